"""A released path of `synthesis.levels`."""

from consensus_gym.synthesis.levels import Forcing as Load
from consensus_gym.synthesis.levels import steady_level

__all__ = ["Load", "steady_level"]
