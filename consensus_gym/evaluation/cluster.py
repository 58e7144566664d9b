"""A released path of `workers.cluster`."""

from consensus_gym.workers.cluster import connected

__all__ = ["connected"]
