"""Solve Hx = b for a large grounded Laplacian, without ever building a factor that fills in."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import cg, splu

from consensus_gym.values import Array

Operator = Callable[[Array], Array]

# The largest band, in entries and in operations, for which the core is factorised.
MOST_ENTRIES = 3e7
MOST_WORK = 2e10


class Elimination:
    """Gaussian elimination of the nodes with few neighbours, and a solver for the core left over.

    Chains and trees, which make iterations slow, vanish without adding an edge. The core is
    factorised if that is cheap (`direct`), and otherwise left to conjugate gradients.
    """

    def __init__(self, H: csr_array) -> None:
        self._rounds: list[tuple[np.ndarray, np.ndarray, Array, csr_array]] = []
        rng = np.random.default_rng(0)
        while H.shape[0] > 100 and len(self._rounds) < 60:
            chosen = _independent_thin_nodes(H, rng)
            gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
            if not gone.size or not kept.size:
                break
            pivots, rows = H.diagonal()[gone], H[kept]
            coupling = rows[:, gone]
            multipliers = csr_array(coupling @ diags_array(1 / pivots))
            self._rounds.append((gone, kept, pivots, multipliers))
            H = csr_array(rows[:, kept] - multipliers @ coupling.T)
        self._core = H
        self._factor: Operator | None = None
        self.direct = _has_narrow_band(H)

    def solve(self, b: Array) -> Array:
        """H⁻¹b. Raises LinAlgError if H is singular to working precision."""
        parts = []
        for gone, kept, pivots, multipliers in self._rounds:
            parts.append(b[gone] / pivots)
            b = b[kept] - multipliers @ b[gone]
        x = self._solve_core(b)
        for gone, kept, _, multipliers in reversed(self._rounds):
            whole = np.empty(len(gone) + len(kept))
            whole[gone], whole[kept] = parts.pop() - multipliers.T @ x, x
            x = whole
        if not np.isfinite(x).all():
            raise np.linalg.LinAlgError("H is singular to working precision.")
        return x

    def _solve_core(self, b: Array) -> Array:
        H = self._core
        if not self.direct:
            x, failed = cg(H, b, rtol=1e-12, maxiter=20_000, M=diags_array(1 / H.diagonal()))
            if failed:
                raise np.linalg.LinAlgError("Conjugate gradients did not converge.")
            return x
        if self._factor is None:
            try:
                self._factor = splu(
                    H.tocsc(),
                    permc_spec="MMD_AT_PLUS_A",
                    diag_pivot_thresh=0.0,
                    options={"SymmetricMode": True},
                ).solve
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from None
        return self._factor(b)


def _independent_thin_nodes(H: csr_array, rng: np.random.Generator) -> np.ndarray:
    """A mask of nodes with at most two neighbours, no two of them adjacent."""
    N = H.shape[0]
    rank = np.where(np.diff(H.indptr) <= 3, rng.permutation(N) + 1, 0)
    rows = np.repeat(np.arange(N), np.diff(H.indptr))
    chosen = (rank > 0) & (H.diagonal() > 0)
    chosen[rows[rank[H.indices] > rank[rows]]] = False
    return chosen


def _has_narrow_band(H: csr_array) -> bool:
    """Whether a band ordering keeps the factor small. Minimum degree then does better still."""
    N = H.shape[0]
    place = np.argsort(reverse_cuthill_mckee(H, symmetric_mode=True))
    first = place.copy()
    np.minimum.at(first, np.repeat(np.arange(N), np.diff(H.indptr)), place[H.indices])
    # Column j of the factor reaches the later rows whose first entry is at or before j.
    heights = np.cumsum(np.bincount(first, minlength=N) - 1.0)
    return bool(heights.sum() <= MOST_ENTRIES and heights @ heights <= MOST_WORK)
