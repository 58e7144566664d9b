"""By how much the sampled loop's errors grow in a step; under loss, their root mean square.

Link l adds (θ − its mean)·D_l ξ to the mean loop, so the second moment X = E[ξξᵀ] follows

    X⁺ = T(X) = 𝒜 X 𝒜ᵀ + loss·(1 − loss) · Σ_l D_l X D_lᵀ,

and the growth is the root of T's spectral radius. T keeps X positive semidefinite, so that radius
is an eigenvalue, and the one furthest to the right.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from consensus_gym.synthesis.sampled.bound import STABLE_BELOW
from consensus_gym.synthesis.sampled.linear import LinearLoop, under_own_forces
from consensus_gym.synthesis.sampled.loop import LoopData
from consensus_gym.synthesis.sampled.response import spectral_radius, transposed
from consensus_gym.values import Array

MOST_WRITTEN_OUT = 5e5  # period·m⁴, up to which T is written as a matrix
MOST_ITERATED = 3e7  # period·m³, up to which its eigenvalue is found by iteration
MODES_FROM = 8  # agents


def growth_of(data: LoopData, gain: Array, cancel: float) -> float | None:
    """The growth with the input gains at `data.g`, or None if the loop is too large to tell.

    Where only its mean can be told, and that is unstable, it is the mean's.
    """
    if _has_modes(data) and not data.loss:
        return _growth_of_errors_by_modes(data, gain, cancel)
    if data.count_states() > data.most_states:
        return None
    loop = LinearLoop(data, gain, cancel)
    if not data.loss:
        return loop.growth()
    if data.period * loop.size**4 <= MOST_WRITTEN_OUT:
        return math.sqrt(spectral_radius(_written_out(loop)))
    growth = _iterated(loop) if data.period * loop.size**3 <= MOST_ITERATED else None
    if growth is None and (of_mean := loop.growth()) > STABLE_BELOW:
        return of_mean
    return growth


def growth_under(data: LoopData, gain: Array, cancel: float, slopes: Array) -> float | None:
    """That of the agents' mean states, if f_i = slopes_i·x_i. `slopes` is (N, p, n)."""
    if _has_modes(data) and not data.keep and (slopes == slopes[0]).all():
        alone = partial(under_own_forces, gain=gain, cancel=cancel, slopes=slopes[:1])
        return _growth_by_modes(data, np.linalg.eigvalsh(data.couplings[0]), alone)
    if data.count_states() > data.most_states:
        return None
    return spectral_radius(under_own_forces(data, gain, cancel, slopes))


def finds_critical_gains(data: LoopData) -> bool:
    """Whether `critical_gains` takes this loop: that of one small agent on a fixed graph."""
    small = data.count_states() ** 4 <= 4 * MOST_WRITTEN_OUT
    return data.agents == 1 and data.period == 1 and small


def critical_gains(data: LoopData, gain: Array, cancel: float) -> list[Array]:
    """Every input gain in a lone agent's range at which it may turn unstable.

    With g = middle + δ·spread, T = T₀ + δT₁ + δ²T₂. It turns unstable only where I − T is
    singular, and 1/δ is then an eigenvalue of a companion matrix. T₀ must be stable.
    """
    low, middle, high = (
        _written_out(LinearLoop(replace(data, g=data.g + end * data.spread), gain, cancel))[0]
        for end in (-1, 0, 1)
    )
    linear = (high - low) / 2
    quadratic = (high + low) / 2 - middle
    size = len(middle)
    top = np.linalg.solve(np.eye(size) - middle, np.hstack([linear, quadratic]))
    roots = np.linalg.eigvals(np.vstack([top, np.eye(size, 2 * size)]))
    within = (abs(roots) >= 1) & (abs(roots.imag) < 1e-3 * abs(roots))
    return [data.g + data.spread / root.real for root in roots[within]]


def _deviations(loop: LinearLoop) -> tuple[Array, Array]:
    """The factors of D_l = enters·news: (period, links, m, width) and (period, links, width, m)."""
    period, m, _ = loop.A.shape
    news = loop.rows[:, len(loop.felt) :].reshape(period, -1, loop.width, m)
    enters = transposed(transposed(loop.links).reshape(period, -1, loop.width, m))
    return enters, news


def _written_out(loop: LinearLoop) -> Array:
    """T at each step of the period, as a matrix on the upper triangle of X."""
    i, j = np.triu_indices(loop.size)
    counted_once = np.where(i == j, 0.5, 1.0)

    def congruence(M: Array) -> Array:
        """X ↦ M X Mᵀ."""
        upper = M[:, i][:, :, i] * M[:, j][:, :, j]
        lower = M[:, i][:, :, j] * M[:, j][:, :, i]
        return np.asarray((upper + lower) * counted_once)

    T = congruence(loop.A)
    loss = loop.data.loss
    if loss:
        enters, news = _deviations(loop)
        for D in (enters @ news).swapaxes(0, 1):
            T += loss * (1 - loss) * congruence(D)
    return T


def _iterated(loop: LinearLoop) -> float | None:
    """The growth by Arnoldi's method on a whole period of T, or None if that does not converge."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    period, m, _ = loop.A.shape
    enters, news = _deviations(loop)
    variance = loop.data.loss * (1 - loop.data.loss)

    def step(X: Array, k: int) -> Array:
        of_news = (news[k].reshape(-1, m) @ X).reshape(news[k].shape) @ transposed(news[k])
        spread = (of_news @ transposed(enters[k])).reshape(-1, m)
        return np.asarray(loop.A[k] @ X @ loop.A[k].T + variance * loop.links[k] @ spread)

    # A rough growth first, in whose units a long period neither overflows nor vanishes.
    start = np.eye(m)
    logs = []
    for k in range(period * math.ceil(30 / period)):
        start = step(start, k % period)
        size = float(np.trace(start))
        if not 0 < size < math.inf:
            return math.inf if size else 0.0
        logs.append(math.log(size))
        start /= size
    rough = math.exp(np.mean(logs[-period:]))

    def whole_period(flat: Array) -> Array:
        X = flat.reshape(m, m)
        for k in range(period):
            X = step(X, k) / rough
        return X.ravel()

    operator = LinearOperator((m * m, m * m), whole_period, dtype=float)
    try:
        values = eigs(operator, 1, which="LR", v0=start.ravel(), ncv=30, maxiter=200, tol=1e-9)[0]
    except ArpackError:
        return None
    return math.sqrt(rough * float(abs(values[0])) ** (1 / period))


def _has_modes(data: LoopData) -> bool:
    """Whether the mean loop falls apart into a lone follower for each eigenvalue of H."""
    if data.agents < MODES_FROM or data.period > 1 or data.follow or np.ptp(data.g):
        return False
    return bool((data.couplings[0] == data.couplings[0].T).all())


def _growth_of_errors_by_modes(data: LoopData, gain: Array, cancel: float) -> float | None:
    modes = np.linalg.eigvalsh(data.couplings[0])
    in_common = 0.0
    if not data.led:
        # The motion that all share is no error, but the forces that they feel in it count.
        modes = modes[1:]
        in_common = growth_of(_follower(data, 0.0), gain, cancel) or 0.0
    growth = _growth_by_modes(data, modes, lambda alone: LinearLoop(alone, gain, cancel).A)
    return None if growth is None else max(growth, in_common)


def _follower(data: LoopData, weight: float) -> LoopData:
    return data.among(np.zeros(1, dtype=np.intp), np.array([[[0.0, weight]]]))


def _growth_by_modes(
    data: LoopData, modes: Array, step_of: Callable[[LoopData], Array]
) -> float | None:
    """A follower's 𝒜 is affine in the weight with which it hears, so two weights give them all."""
    if len(modes) * _follower(data, 1.0).count_states() ** 3 > 3e9:
        return None
    at_one = step_of(_follower(data, 1.0))
    slope = step_of(_follower(data, 2.0)) - at_one
    if not np.isfinite(slope).all():
        return math.inf
    steps = (at_one + (mode - 1) * slope for mode in modes)
    return max(float(np.abs(np.linalg.eigvals(step)).max()) for step in steps)
