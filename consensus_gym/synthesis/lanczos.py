"""Bounds on the extreme eigenvalues of a large sparse H, in memory proportional to its edges."""

from math import inf, log, sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.sparse import csr_array

from consensus_gym.synthesis.elimination import Elimination, Operator
from consensus_gym.values import Array

EPS = float(np.finfo(np.float64).eps)
RISK = 1e-9  # the share of starting vectors for which the bound without convergence fails
CAUTION = 1e4  # residuals added to a Ritz value, in case it blends a cluster of eigenvalues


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
