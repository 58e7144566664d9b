"""The graph's share of a bound from an ellipsoid: aᵀH⁺a, for rows a of weights on the errors.

For a = e_i − e_j it is the resistance between i and j, where each link conducts with its weight
and the leader is the ground.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.synthesis.spectrum import LARGEST_DENSE
from consensus_gym.values import EPS, Array

_ROWS_AT_ONCE = 1024


class Resistances:
    """Exact on a small graph. On a large one, or any that can be drawn, an upper bound."""

    def __init__(self, constants: LoopConstants, pinning: Array) -> None:
        self.constants = constants
        self.pinning = pinning
        self.grounded = bool(pinning.any())

    def of(self, weights: sparse.csr_array) -> Array:
        """aᵀH⁺a for each row a, rounded up."""
        constants = self.constants
        squares = weights.multiply(weights).sum(axis=1)
        if not self.grounded:  # The errors sum to zero, so a's mean does not count.
            squares = np.maximum(squares - weights.sum(axis=1) ** 2 / constants.agents, 0.0)
        by_spectrum = squares / constants.lam
        if constants.H is None:
            return np.asarray(by_spectrum)
        if constants.agents > LARGEST_DENSE:
            return np.asarray(np.minimum(by_spectrum, self._by_paths(weights)))
        round_off = 4 * constants.agents * EPS * constants.lam_max / constants.lam
        return np.asarray(np.minimum(by_spectrum, self._exact(weights) + round_off * by_spectrum))

    @cached_property
    def _inverse(self) -> Array:
        """H⁺. Without a leader, H + s·11ᵀ/N has the inverse H⁺ + 11ᵀ/(sN)."""
        assert self.constants.H is not None
        H = self.constants.H.toarray()
        if self.grounded:
            return np.asarray(np.linalg.inv(H))
        shift = self.constants.lam_max
        return np.asarray(np.linalg.inv(H + shift / len(H)) - 1 / (shift * len(H)))

    def _exact(self, weights: sparse.csr_array) -> Array:
        values = []
        for first in range(0, weights.shape[0], _ROWS_AT_ONCE):
            rows = weights[first : first + _ROWS_AT_ONCE]
            values.append(rows.multiply(rows @ self._inverse).sum(axis=1))
        return np.concatenate(values)

    def _by_paths(self, weights: sparse.csr_array) -> Array:
        """Taking links away only raises a resistance, so any one path gives a bound."""
        assert self.constants.H is not None
        bounds = np.full(weights.shape[0], np.inf)
        if self.grounded:
            # √(aᵀH⁺a) is a norm of a, so the agents' own values add up.
            bounds = (abs(weights) @ np.sqrt(self._to_leader)) ** 2
        is_difference = (np.diff(weights.indptr) == 2) & (weights.sum(axis=1) == 0)
        if is_difference.any():
            at = weights.indptr[:-1][is_difference]
            link = -self.constants.H[weights.indices[at], weights.indices[at + 1]]
            with np.errstate(divide="ignore", invalid="ignore"):
                direct = weights.data[at] ** 2 / abs(link)
            bounds[is_difference] = np.fmin(bounds[is_difference], direct)
        return bounds

    @cached_property
    def _to_leader(self) -> Array:
        """The resistance of each agent's best path to the leader, (N,)."""
        from scipy.sparse.csgraph import dijkstra

        assert self.constants.H is not None
        N = self.constants.agents
        links = sparse.triu(self.constants.H, k=1, format="coo")
        pins = np.flatnonzero(self.pinning)
        lengths = 1 / np.concatenate([abs(links.data), self.pinning[pins]])
        starts = np.concatenate([links.row, pins]).astype(np.int32)
        ends = np.concatenate([links.col, np.full(len(pins), N)]).astype(np.int32)
        network = sparse.csr_array((lengths, (starts, ends)), shape=(N + 1, N + 1))
        return np.asarray(dijkstra(network, directed=False, indices=N)[:N])
