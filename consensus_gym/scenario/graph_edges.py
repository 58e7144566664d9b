"""Where a scenario that version 0.1 pickled looks for this class."""

from consensus_gym.readers.edges import _Adjacency

__all__ = ["_Adjacency"]
