"""Bounds on the extreme eigenvalues of a large sparse H, in memory proportional to its edges.

λ comes from Lanczos's iteration on H⁻¹ where H factorises cheaply, as rings, trees and grids do,
and else on H. Only Gershgorin's bounds are proofs. A residual shows that some eigenvalue lies near
an estimate; that it is the extreme one assumes that the seeded starting vector is not nearly
orthogonal to its eigenvector. An estimate that has not converged is widened by the bound of
Kuczyński and Woźniakowski. The allowance for round-off is an estimate.
"""

from collections.abc import Callable
from math import inf, log, sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import cg, splu

from consensus_gym.values import EPS, Array

RISK = 1e-9  # the share of starting vectors for which the bound without convergence fails
CAUTION = 1e4  # residuals added to a Ritz value, in case it blends a cluster of eigenvalues
Operator = Callable[[Array], Array]

# The largest band, in entries and in operations, for which the core is factorised.
MOST_ENTRIES = 3e7
MOST_WORK = 2e10


def sparse_extremes(H: csr_array, grounded: bool) -> tuple[float, float]:
    """A lower bound on λ and an upper bound on λ_max."""
    N, diagonal = H.shape[0], H.diagonal()
    # Gershgorin's discs, of D⁻¹HD for the top: nearly exact on rings, paths, stars and grids.
    ceiling = float((abs(H) @ diagonal / diagonal).max())
    floor = float(H.sum(axis=1).min()) if grounded else 0.0
    error = (16 + sqrt(np.diff(H.indptr).max())) * EPS * ceiling
    upper = _top(lambda x: H @ x, N, steps=1000, enough=ceiling * (1 - 1e-4))[1]
    high = min(ceiling, upper) * (1 + 1e-10) + error

    def centred(x: Array) -> Array:
        return x if grounded else x - x.mean()

    # Without a leader, holding one node at zero makes H invertible. Centring the solution
    # then gives the pseudo-inverse, whose largest eigenvalue is 1/λ_2.
    free = np.arange(N) if grounded else np.delete(np.arange(N), diagonal.argmax())
    elimination = Elimination(H[free][:, free])
    if not elimination.direct:
        # Factors fill in on well-connected graphs, which is where products alone converge.
        value, upper = _top(lambda x: centred(high * x - H @ x), N, steps=3000, origin=high)
        floor = max(floor, high - upper)
        if floor >= (high - value) * (1 - 1e-2):
            return floor - error, high

    def inverse(x: Array) -> Array:
        solution = np.zeros(N)
        solution[free] = elimination.solve(centred(x)[free])
        return centred(solution)

    try:
        upper = _top(inverse, N, steps=300 if elimination.direct else 100)[1]
    except np.linalg.LinAlgError:
        return floor - error, high
    return max(floor, (1 - 1e-8) / upper) - error, high


def _top(
    apply: Operator, N: int, *, steps: int, origin: float = 0.0, enough: float = inf
) -> tuple[float, float]:
    """An estimate of a semidefinite operator's largest eigenvalue, and a bound above it.

    Lanczos' recurrence keeps only three vectors: lost orthogonality repeats Ritz values but does
    not move the extreme one. It stops once the distance from `origin` is known to six digits,
    or the estimate reaches `enough`, where the caller has a bound of its own.
    """
    vector = np.random.default_rng(0).standard_normal(N)
    vector /= np.linalg.norm(vector)
    previous, beta = np.zeros(N), 0.0
    alphas: list[float] = []
    betas: list[float] = []
    value, upper = 0.0, inf
    for step in range(1, steps + 1):
        image = apply(vector) - beta * previous
        alphas.append(float(vector @ image))
        image -= alphas[-1] * vector
        beta = float(np.linalg.norm(image))
        if step < 50 or step % (10 if step <= 300 else 50) == 0 or beta == 0:
            values, vectors = eigh_tridiagonal(
                alphas, betas, select="i", select_range=(step - 1, step - 1)
            )
            value, residual = float(values[0]), beta * abs(float(vectors[-1, 0]))
            upper = min(upper if upper >= value * (1 - 1e-12) else inf, value + CAUTION * residual)
            if upper - value <= 1e-6 * abs(value - origin) or beta == 0:
                return value, max(upper, value)
            if value >= enough:
                return value, inf
        betas.append(beta)
        previous, vector = vector, image / beta
    # Kuczyński and Woźniakowski: whatever the spectrum, the chance of a relative error above ε
    # is at most 1.648 √N exp(−√ε (2·steps − 1)).
    shortfall = (log(1.648 * sqrt(N) / RISK) / (2 * steps - 1)) ** 2
    return value, min(upper, value / (1 - shortfall))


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
