"""A released path of `synthesis.gains`."""

from consensus_gym.synthesis.gains import Design, design_gains

__all__ = ["Design", "design_gains"]
