"""A released path of `synthesis.spectrum`."""

from consensus_gym.synthesis.spectrum import extreme_eigenvalues

__all__ = ["extreme_eigenvalues"]
