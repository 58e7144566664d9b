"""Moved to `chunks`."""

from consensus_gym.evaluation.chunks import run_in_workers

__all__ = ["run_in_workers"]
