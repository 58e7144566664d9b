"""Moved."""

from consensus_gym.certificates.tolerance import kappa_for

__all__ = ["kappa_for"]
