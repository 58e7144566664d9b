"""The semidefinite programs, in X = P⁻¹, solved by Clarabel through cvxpy.

Each is posed in the states z = T⁻¹x, where TTᵀ is a P already at hand. The unknown
Y = TᵀXT is then near I, however badly the plant is scaled. Answers are only proposals:
the caller rechecks them.
"""

import warnings
from dataclasses import dataclass
from math import sqrt
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

from consensus_gym.design.levels import Load, steady_level
from consensus_gym.design.recheck import Design, gain, inverse_root
from consensus_gym.scenario.values import Array

SOLVER = "cvxpy with Clarabel"
INSIDE = 1e-6  # relative distance kept from a limit, above the solver's tolerance
TETHER = 1e-6  # weight on trace(Y), which stops X drifting where the bound does not care


@dataclass(frozen=True)
class Frame:
    """A plant and a gain in the states z = T⁻¹x."""

    T: Array
    T_inv: Array
    A: Array
    B: Array
    K: Array

    @classmethod
    def around(cls, A: Array, B: Array, K: Array, P: Array) -> "Frame":
        T, T_inv = np.linalg.cholesky(P), inverse_root(P)
        return cls(T, T_inv, T_inv @ A @ T, T_inv @ B, K @ T)

    def P(self, Y: Array) -> Array:
        """T Y⁻¹ Tᵀ. Raises LinAlgError unless Y ≻ 0."""
        root = inverse_root(Y) @ self.T.T
        return root.T @ root

    def unknown_with_gain(self) -> Any:
        """Every symmetric Y with BᵀY = −K. The equality is built in, so it holds to round-off."""
        lengths = np.linalg.norm(self.B, axis=0)
        lengths[lengths == 0] = 1.0
        B, K = self.B / lengths, self.K / lengths[:, None]
        B_plus, free = np.linalg.pinv(B, rcond=1e-12), null_space(B.T, rcond=1e-12)
        along = -B_plus.T @ K
        fixed = _symmetric(2 * along - along @ B @ B_plus)
        if not free.size:
            return cp.Constant(fixed)
        return fixed + free @ cp.Variable((free.shape[1],) * 2, symmetric=True) @ free.T

    def derivative(self, Y: Any) -> Any:
        """An upper bound on YA + AᵀY − 2YBBᵀY that is linear in Y, and exact where BᵀY = −K.

        It drops the square −2(BᵀY + K)ᵀ(BᵀY + K).
        """
        return 2 * _symmetric(Y @ (self.A + 2 * self.B @ self.K)) + 2 * self.K.T @ self.K

    def negative(self, M: Any) -> Any:
        """The constraint M ⪯ 0, scaled by its size at Y = I so that fast modes hide no slow one."""
        closed = self.A + self.B @ self.K
        values, vectors = np.linalg.eigh(-closed - closed.T)
        scale = vectors / np.sqrt(np.maximum(abs(values), 1e-14 * abs(values).max()))
        return _symmetric(scale.T @ M @ scale) << 0


def fit_gain(frame: Frame, decay: float) -> Array | None:
    """The Y that has the frame's gain and meets the LMI at a = `decay` by the widest margin."""
    identity = np.eye(len(frame.A))
    closed = frame.A + frame.B @ frame.K + decay / 2 * identity
    Y, margin = frame.unknown_with_gain(), cp.Variable()
    constraints = [
        frame.negative(2 * _symmetric(Y @ closed) - margin * (closed + closed.T)),
        _symmetric(Y) >> margin * identity,
    ]
    size = cp.trace(Y) / len(identity)
    return Y.value if _solve(TETHER**2 * size - margin, constraints) else None


def lower_gain(frame: Frame, design: Design, decay: float) -> Array | None:
    """A Y with a ≥ `decay` and a smaller ‖K‖ than `design`, around which the frame is built."""
    n = len(frame.A)
    Y = cp.Variable((n, n), symmetric=True)
    # Y may shrink only so far in a step, so that the next frame is well conditioned.
    constraints = [
        frame.negative(frame.derivative(Y) + max(decay * (1 + INSIDE), design.a / 10) * Y),
        Y >> np.eye(n) / 10,
    ]
    norm = cp.sigma_max(frame.B.T @ Y @ frame.T_inv / gain(design))
    return Y.value if _solve(norm + TETHER * cp.trace(Y) / n, constraints) else None


def lower_bound(
    frame: Frame, design: Design, load: Load, decay: float, limit: float | None, stride: float
) -> tuple[Array, float] | None:
    """A Y that lowers the bound to first order, and the factor by which it expects a to change.

    ‖K‖ stays within `limit`; K itself stays if that is None. The factor is within 1 + `stride`.
    """
    n, a = len(frame.A), design.a
    identity = np.eye(n)
    Y = frame.unknown_with_gain() if limit is None else cp.Variable((n, n), symmetric=True)
    # a, λ_min(X) and λ_max(X), each as a multiple of its present value.
    rate, low, high = cp.Variable(), cp.Variable(), cp.Variable()
    constraints = [
        frame.negative(frame.derivative(Y) + a * Y + a * (rate - 1) * identity),
        _symmetric(Y) >> low * (frame.T.T @ frame.T / design.p_max),
        rate >= max(1 / (1 + stride), min(1.0, decay * (1 + INSIDE) / a)),
        rate <= 1 + stride,
    ]
    if limit is not None:
        constraints.append(cp.sigma_max(frame.B.T @ Y @ frame.T_inv / limit) <= 1)
    # d log(bound) = −d log λ_min(X) + (η d log λ_max(X) − a d log a) / (a − η)
    W = load.disturbance / design.p_min
    eta = sqrt(W / steady_level(a, load.C, W))
    cost = cp.inv_pos(low) + a / (a - eta) * cp.inv_pos(rate) + TETHER * cp.trace(Y) / n
    if W > 0:
        X = design.p_min * frame.T_inv.T @ Y @ frame.T_inv
        constraints.append(_symmetric(X) << high * identity)
        cost += eta / (a - eta) * high
    if not _solve(cost, constraints) or rate.value is None:
        return None
    return Y.value, float(rate.value)


def _symmetric(M: Any) -> Any:
    return (M + M.T) / 2


def _solve(cost: Any, constraints: list[Any]) -> bool:
    """Whether the solver left a point. Its status is ignored, because the recheck decides."""
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(solver=cp.CLARABEL, max_iter=60, accept_unknown=True, max_threads=1)
        except cp.SolverError:
            return False
    return problem.status in cp.settings.SOLUTION_PRESENT
