"""A released path of `evaluation.workers.cluster`."""

from consensus_gym.evaluation.workers.cluster import connected

__all__ = ["connected"]
