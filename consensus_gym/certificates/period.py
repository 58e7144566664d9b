"""Moved."""

from consensus_gym.certificates.tolerance import dt_for

__all__ = ["dt_for"]
