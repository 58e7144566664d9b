"""Turn a candidate P into a `Design` and its bound, believing nothing that a solver said about it.

Each rate is computed as an eigenvalue, then lowered until a Cholesky factorisation succeeds with a
margin that covers the round-off of forming the matrix. A badly conditioned P therefore gives
smaller rates, never larger ones.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from consensus_gym.errors import DesignError
from consensus_gym.values import EPS, Array, frozen


@dataclass(frozen=True)
class Forcing:
    """What drives V' ≤ −aV + 2√(VW) + C, apart from the choice of P.

    `disturbance` is λ_max(H) Σ υ_i² / 2, so that W = disturbance / λ_min(P).
    """

    C: float
    disturbance: float


def steady_level(a: float, C: float, W: float) -> float:
    """V∞, the root of −aV + 2√(VW) + C = 0, for a > 0."""
    return ((sqrt(W) + sqrt(W + a * C)) / a) ** 2


class UnverifiedError(DesignError):
    """No P passed verification, which does not prove that the plant or the gain cannot work."""


@dataclass(frozen=True, eq=False)
class Design:
    """A verified solution of AP + PAᵀ − 2BBᵀ ≺ 0, and what follows from it.

    Attributes:
        P: (n, n), symmetric and positive definite.
        K: (p, n), the gain −BᵀP⁻¹.
        Gamma: (n, n), KᵀK.
        a: The largest a with AP + PAᵀ − 2BBᵀ + aP ⪯ 0, rounded down.
        alpha: The paper's α = −λ_max(AP + PAᵀ − 2BBᵀ) / λ_max(P), rounded down.
        p_min: λ_min(P), rounded down.
        p_max: λ_max(P), rounded up.
        method: How P was found.
        note: What a reader of its bound should know, or "".
        fault: Why K has no certificate, or "". If there is a fault, all but K and Gamma are
            stand-ins that guarantee nothing.
    """

    P: Array
    K: Array
    Gamma: Array
    a: float
    alpha: float
    p_min: float
    p_max: float
    method: str
    note: str = ""
    fault: str = ""

    def __post_init__(self) -> None:
        for name in ("P", "K", "Gamma"):
            object.__setattr__(self, name, frozen(getattr(self, name)))


def gain(design: Design) -> float:
    """‖K‖₂."""
    return float(np.linalg.norm(design.K, 2))


def bound(design: Design, load: Forcing) -> float:
    """λ_max(P)·V∞, to which the static protocol's guaranteed error is proportional."""
    return design.p_max * steady_level(design.a, load.C, load.disturbance / design.p_min)


def verified_design(A: Array, B: Array, P: Array, method: str) -> Design | None:
    """The design of P, or None unless P ≻ 0 and the LMI both hold beyond round-off."""
    n, p = B.shape
    P = (P + P.T) / 2
    if not np.isfinite(P).all():
        return None
    identity = np.eye(n)
    slack = 2 * B @ B.T - A @ P - P @ A.T
    size = 2 * abs(B) @ abs(B).T + abs(A) @ abs(P) + abs(P) @ abs(A).T
    error = (max(n, p) + 2) * EPS / 2 * size
    try:
        a = _largest_shift(slack, error, P)
        if a <= 0:
            return None
        root = inverse_root(P)
        p_min = _proved_shift(P, 0 * P, identity, 1 / np.linalg.norm(root, 2) ** 2)
        p_max = float(np.linalg.eigvalsh(P)[-1]) * (1 + 2 * n * EPS)
        least_slack = 1 / np.linalg.norm(inverse_root(slack), 2) ** 2
    except np.linalg.LinAlgError:
        return None
    if p_min <= 0:
        return None
    # slack ⪰ aP ⪰ a·λ_min(P)·I, so α has a floor even where round-off hides its own test.
    alpha = max(_proved_shift(slack, error, identity, least_slack), a * p_min) / p_max
    K = -(root @ B).T @ root
    return Design(P, K, K.T @ K, a, min(alpha, a), p_min, p_max, method)


def inverse_root(P: Array) -> Array:
    """L⁻¹ for P = LLᵀ, whatever the units of the states. Raises LinAlgError unless P ≻ 0."""
    L = np.linalg.cholesky(P)
    scale = np.sqrt(np.diag(P))
    return np.linalg.inv(L / scale[:, None]) / scale


def _largest_shift(M: Array, error: Array, P: Array) -> float:
    """The least generalised eigenvalue of (M, P), both positive definite, rounded down."""
    # The top of the inverse problem keeps its relative accuracy when the spectrum is wide.
    estimate = 1 / np.linalg.norm(inverse_root(M) @ np.linalg.cholesky(P), 2) ** 2
    return _proved_shift(M, error, P, estimate)


def _proved_shift(M: Array, error: Array, P: Array, estimate: float | np.floating) -> float:
    """Lower `estimate` until M − estimate·P ≻ 0 is certain, or to 0 if it never is."""
    retreat = 8 * len(M) * EPS
    while retreat < 1:
        shift = float(estimate) * (1 - retreat)
        if _surely_definite(M - shift * P, error + EPS * (abs(M) + shift * abs(P))):
            return shift
        retreat *= 4
    return 0.0


def _surely_definite(M: Array, error: Array) -> bool:
    """Whether every symmetric matrix within `error` of M, entry by entry, is positive definite."""
    n, diagonal = len(M), np.diag(M)
    if not (diagonal > 0).all():
        return False
    scale = np.sqrt(diagonal)
    # The first term dominates the error (Gershgorin, scaled); the second, Cholesky's own.
    margin = scale * (error @ (1 / scale)) + (n + 1) ** 2 * EPS / 2 * diagonal
    try:
        return bool(np.isfinite(np.linalg.cholesky(M - np.diag(margin))).all())
    except np.linalg.LinAlgError:
        return False
