"""The linear matrix inequalities, in X = P⁻¹.

Each is posed in the states z = T⁻¹x, where TTᵀ is a P already at hand. The unknown
Y = TᵀXT is then near I, however badly the plant is scaled.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy.linalg import null_space

from consensus_gym.synthesis.sdp import minimise, symmetric
from consensus_gym.synthesis.verification import Design, Forcing, gain, inverse_root, steady_level
from consensus_gym.values import Array, frozen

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
        T, T_inv = frozen(np.linalg.cholesky(P)), inverse_root(P)
        return cls(T, T_inv, T_inv @ A @ T, T_inv @ B, K @ T)

    def P(self, Y: Array) -> Array:
        """T Y⁻¹ Tᵀ. Raises LinAlgError unless Y ≻ 0."""
        root = inverse_root(Y) @ self.T.T
        return root.T @ root

    def scaled(self, M: Array) -> Array:
        """M in units of the closed loop's rates, so that fast modes hide no slow one."""
        values, vectors = np.linalg.eigh(-2 * symmetric(self.A + self.B @ self.K))
        scale = vectors / np.sqrt(np.maximum(abs(values), 1e-14 * abs(values).max()))
        return scale.T @ M @ scale


class Program:
    """A semidefinite program in a symmetric Y and some scalars.

    An expression is affine in the m unknowns, and is held as its m + 1 coefficients stacked
    along the first axis. Sums and products with constants then read as in the mathematics,
    except that a constant term is written `one * constant`.
    """

    def __init__(self, frame: Frame, scalars: int, *, keep_gain: bool) -> None:
        self.frame, n = frame, len(frame.A)
        fixed, free = _matrices_with_gain(frame) if keep_gain else (np.eye(n), np.eye(n))
        rows, columns = np.triu_indices(free.shape[1])
        basis = symmetric(free.T[rows, :, None] * free.T[columns, None, :])
        self.Y = np.concatenate([fixed[None], np.zeros((scalars, n, n)), basis])
        self.one, *self.scalars = np.eye(1 + scalars, len(self.Y))[:, :, None, None]
        self.size = np.trace(self.Y, axis1=1, axis2=2)[:, None, None] / n
        self._blocks: list[Array] = []

    def require(self, M: Array) -> None:
        """M ⪰ 0."""
        self._blocks.append(M)

    def require_decay(self, aY: Array) -> None:
        """YA + AᵀY − 2YBBᵀY + aY ⪯ 0, by an upper bound that is linear in Y.

        The bound drops the square −2(BᵀY + K)ᵀ(BᵀY + K), so it is exact at the frame's gain.
        """
        A, B, K = self.frame.A, self.frame.B, self.frame.K
        derivative = 2 * symmetric(self.Y @ (A + 2 * B @ K)) + self.one * (2 * K.T @ K)
        self.require(-self.frame.scaled(derivative + aY))

    def require_gain(self, share: Array, limit: float) -> None:
        """‖BᵀX‖₂ ≤ share·limit, which is convex in X as it stands."""
        K = self.frame.B.T @ self.Y @ self.frame.T_inv / limit
        _, p, n = K.shape
        self.require(np.block([[share * np.eye(p), K], [K.swapaxes(1, 2), share * np.eye(n)]]))

    def require_reciprocal(self, above: Array, x: Array) -> None:
        """above ≥ 1/x > 0."""
        self.require(np.block([[above, self.one], [self.one, x]]))

    def minimise(self, cost: Array) -> Array | None:
        """The Y at the least cost, if the solver finds one."""
        y = minimise(cost[1:, 0, 0], self._blocks, states=len(self.frame.A))
        return None if y is None else self.Y[0] + np.tensordot(y, self.Y[1:], 1)


def fit_gain(frame: Frame, decay: float) -> Array | None:
    """The Y that has the frame's gain and meets the LMI at a = `decay` by the widest margin."""
    program = Program(frame, 1, keep_gain=True)
    Y, (margin,), identity = program.Y, program.scalars, np.eye(len(frame.A))
    closed = frame.A + frame.B @ frame.K + decay / 2 * identity
    program.require(-frame.scaled(2 * symmetric((Y - margin * identity) @ closed)))
    program.require(Y - margin * identity)
    return program.minimise(TETHER**1.5 * program.size - margin)


def lower_gain(frame: Frame, design: Design, decay: float) -> Array | None:
    """A Y with a ≥ `decay` and a smaller ‖K‖ than `design`, around which the frame is built."""
    program = Program(frame, 1, keep_gain=False)
    Y, (share,) = program.Y, program.scalars
    # Y and a may shrink only so far in a step, so that the next frame is well conditioned.
    program.require_decay(max(decay * (1 + INSIDE), design.a / 10) * Y)
    program.require(Y - program.one * np.eye(len(frame.A)) / 10)
    program.require_gain(share, gain(design))
    return program.minimise(share + TETHER * program.size)


def lower_bound(
    frame: Frame, design: Design, load: Forcing, decay: float, limit: float | None, stride: float
) -> Array | None:
    """A Y that lowers the bound to first order, moving a by at most a factor 1 + `stride`.

    ‖K‖ stays within `limit`. If that is None, K itself stays.
    """
    a, W = design.a, load.disturbance / design.p_min
    program = Program(frame, 5 if W else 4, keep_gain=limit is None)
    Y, one, identity = program.Y, program.one, np.eye(len(frame.A))
    # a and λ_min(X) as multiples of their present values, and the reciprocals of those.
    rate, low, per_rate, per_low = program.scalars[:4]
    program.require_decay(a * Y + a * (rate - one) * identity)
    program.require(Y - low * (frame.T.T @ frame.T / design.p_max))
    program.require(rate - one * max(1 / (1 + stride), min(1.0, decay * (1 + INSIDE) / a)))
    program.require(one * (1 + stride) - rate)
    program.require_reciprocal(per_rate, rate)
    program.require_reciprocal(per_low, low)
    if limit is not None:
        program.require_gain(one, limit)
    # d log(bound) = −d log λ_min(X) + (η d log λ_max(X) − a d log a) / (a − η)
    eta = sqrt(W / steady_level(a, load.C, W))
    cost = per_low + a / (a - eta) * per_rate + TETHER * program.size
    if W:
        high = program.scalars[4]
        program.require(high * identity - design.p_min * frame.T_inv.T @ Y @ frame.T_inv)
        cost += eta / (a - eta) * high
    return program.minimise(cost)


def _matrices_with_gain(frame: Frame) -> tuple[Array, Array]:
    """(Y_0, N) such that BᵀY = −K exactly for the matrices Y_0 + NZNᵀ, Z symmetric."""
    lengths = np.linalg.norm(frame.B, axis=0)
    lengths[lengths == 0] = 1.0
    B, K = frame.B / lengths, frame.K / lengths[:, None]
    B_plus, free = np.linalg.pinv(B, rcond=1e-12), null_space(B.T, rcond=1e-12)
    along = -B_plus.T @ K
    return symmetric(2 * along - along @ B @ B_plus) + free @ free.T, free
