"""A released path of `synthesis.verification`."""

from consensus_gym.synthesis.verification import Forcing as Load
from consensus_gym.synthesis.verification import steady_level

__all__ = ["Load", "steady_level"]
