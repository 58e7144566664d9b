"""The four ways to a verified P: given, from K, under a gain limit, or by default."""

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.errors import DesignError
from consensus_gym.synthesis.progress import reporting
from consensus_gym.synthesis.verification import Design, Forcing, inverse_root, verified_design
from consensus_gym.values import Array, finite_array, number


def design_gains(
    A: ArrayLike,
    B: ArrayLike,
    *,
    load: Forcing,
    P: ArrayLike | None = None,
    K: ArrayLike | None = None,
    gain_limit: float | None = None,
    decay: float | None = None,
) -> Design:
    """Find or check a P ≻ 0 with AP + PAᵀ − 2BBᵀ ≺ 0, and the gain K = −BᵀP⁻¹.

    Args:
        A: (n, n).
        B: (n, p).
        load: What the bound depends on besides P. A free P is chosen to make that bound small.
        P: (n, n). Use this P.
        K: (p, n). Use the best P that has this gain.
        gain_limit: Use the best P with ‖K‖₂ at most this. Give at most one of the three.
        decay: The least rate a, the ε of Theorems 5 and 6. A given P or K that cannot reach
            it is not refused: compare it with the design's `a`.

    Raises:
        DesignError: No verified P meets the request.
    """
    A, B = finite_array(A, "A"), finite_array(B, "B")
    if B.ndim != 2 or not B.size or A.shape != (len(B), len(B)):
        raise DesignError(f"A must be n×n and B n×p, not of shapes {A.shape} and {B.shape}.")
    choices = {"P": P, "K": K, "gain_limit": gain_limit}
    given = [name for name, value in choices.items() if value is not None]
    if len(given) > 1:
        raise DesignError(
            f"{' and '.join(given)} each fix the gain.", remedy="Give only one of them."
        )
    rate = 0.0 if decay is None else number(decay, "decay", positive=False)
    if load.C == 0 and load.disturbance == 0:
        load = Forcing(1.0, 0.0)  # Every bound is zero, so choose as for any small C.

    # A candidate that overflows fails verification. The imports wait because SciPy's solvers
    # and cvxpy take far longer to load than a given P takes to check.
    with np.errstate(all="ignore"), reporting(len(A)):
        if P is not None:
            return _given(A, B, _matrix(P, "P", A.shape))
        if K is not None:
            from consensus_gym.synthesis.search import design_for_gain

            return design_for_gain(A, B, _matrix(K, "K", B.T.shape), load, rate)
        if gain_limit is not None:
            from consensus_gym.synthesis.search import design_under_limit

            return design_under_limit(A, B, number(gain_limit, "gain_limit"), load, rate)
        from consensus_gym.synthesis.riccati import default_design

        return default_design(A, B, load, rate)


def _matrix(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    matrix = finite_array(value, name)
    if np.atleast_2d(matrix).shape != shape:
        raise DesignError(
            f"{name} must have shape {shape} to fit A and B, not {matrix.shape}.",
            remedy="Write it as a list of rows.",
        )
    return np.atleast_2d(matrix)


def _given(A: Array, B: Array, P: Array) -> Design:
    remedy = (
        "Correct P, or leave it out to have one designed. A copy of a scenario keeps the P of "
        "its old plant: drop it with protocol={'P': None}."
    )
    scale = np.sqrt(abs(np.diag(P)))
    if (abs(P - P.T) > 1e-8 * np.outer(scale, scale)).any():
        raise DesignError(
            f"P must be symmetric, but is off by {abs(P - P.T).max():.3g}.", remedy=remedy
        )
    design = verified_design(A, B, P, "given")
    if design is not None:
        return design

    from consensus_gym.synthesis.riccati import plain_design

    plain_design(A, B, 0.0)  # If no P can work, the plant is at fault and this says so.
    try:
        inverse_root(P)
    except np.linalg.LinAlgError:
        raise DesignError(
            "P must be positive definite, but its least eigenvalue is "
            f"{np.linalg.eigvalsh(P)[0]:.4g}.",
            remedy=remedy,
        ) from None
    worst = np.linalg.eigvalsh(A @ P + P @ A.T - 2 * B @ B.T)[-1]
    raise DesignError(
        f"P does not meet the LMI AP + PAᵀ − 2BBᵀ ≺ 0: the largest eigenvalue is {worst:.4g}, and "
        "must be below zero by more than round-off.",
        remedy=remedy,
    )
