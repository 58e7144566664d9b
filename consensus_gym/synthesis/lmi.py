"""The linear matrix inequalities, in X = P⁻¹, and the solvers of their programs.

Each is posed in the states z = T⁻¹x, where TTᵀ is a P already at hand. The unknown
Y = TᵀXT is then near I, however badly the plant is scaled.

A solver minimises cᵀy subject to F_0 + Σ y_i F_i ⪰ 0 in each block.
A block is the stack F_0, ..., F_m, of shape (m + 1, k, k). Answers are only proposals, so a
solver's status is ignored and its last point is returned: `verified_design` decides.
"""

import warnings
from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space

from consensus_gym.synthesis.verification import Design, Forcing, gain, inverse_root, steady_level
from consensus_gym.values import Array, frozen

INSIDE = 1e-6  # relative distance kept from a limit, above the solver's tolerance
TETHER = 1e-6  # weight on trace(Y), which stops X drifting where the bound does not care
# Clarabel factorises a sparse system with a row for every entry of every block. On these dense
# blocks that is tens of times slower than the normal equations once the plant is large.
MOST_STATES_FOR_CLARABEL = 12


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


def solver_name(states: int) -> str:
    small = states <= MOST_STATES_FOR_CLARABEL
    return "cvxpy with Clarabel" if small else "built-in interior-point solver"


def minimise(c: Array, blocks: list[Array], states: int) -> Array | None:
    """The y found by the solver that suits a plant with so many `states`, if it found any."""
    blocks = [symmetric(F) for F in blocks]
    if not all(np.isfinite(F).all() for F in blocks):
        return None
    return (clarabel if states <= MOST_STATES_FOR_CLARABEL else interior_point)(c, blocks)


def symmetric(M: Array) -> Array:
    """The symmetric part of a matrix, or of each in a stack."""
    return (M + M.swapaxes(-1, -2)) / 2


def clarabel(c: Array, blocks: list[Array]) -> Array | None:
    import cvxpy as cp

    y = cp.Variable(len(c))
    constraints = [
        F[0] + cp.reshape(F[1:].reshape(len(c), -1).T @ y, F[0].shape, order="C") >> 0
        for F in blocks
    ]
    with warnings.catch_warnings(action="ignore"):
        try:
            cp.Problem(cp.Minimize(c @ y), constraints).solve(solver=cp.CLARABEL, max_iter=60)
        except cp.SolverError:
            return None
    return y.value


def interior_point(c: Array, blocks: list[Array]) -> Array:
    """Primal–dual path following from an infeasible start, for well-scaled dense blocks.

    S is the slack F(y), and Z its multiplier, with ⟨F_i, Z⟩ = c_i and SZ → 0.
    """
    y = np.zeros(len(c))
    S = [10 * np.eye(F.shape[1]) for F in blocks]
    Z = [np.eye(F.shape[1]) for F in blocks]
    for _ in range(50):
        residuals = [F[0] + np.tensordot(y, F[1:], 1) - s for F, s in zip(blocks, S, strict=True)]
        if _inner(S, Z) < 1e-6 and _inner(residuals, residuals) < 1e-18:
            break
        try:
            y, S, Z = _newton_step(c, blocks, y, S, Z, residuals)
        except (np.linalg.LinAlgError, ValueError):
            break
    return y


def _newton_step(
    c: Array, blocks: list[Array], y: Array, S: list[Array], Z: list[Array], residuals: list[Array]
) -> tuple[Array, list[Array], list[Array]]:
    """Mehrotra's predictor and corrector along the Helmberg–Kojima–Monteiro direction."""
    each = range(len(blocks))
    roots = [np.linalg.inv(np.linalg.cholesky(s)) for s in S]
    S_inv = [root.T @ root for root in roots]
    normal = np.zeros((len(c), len(c)))  # ⟨F_i, S⁻¹ F_j Z⟩
    for k in each:
        G = (roots[k] @ blocks[k][1:] @ np.linalg.cholesky(Z[k])).reshape(len(c), -1)
        normal += G @ G.T
    factor = cho_factor(normal + 1e-14 * np.diag(np.diag(normal)))

    def direction(targets: list[Array]) -> tuple[Array, list[Array], list[Array]]:
        """The step that meets the constraints and makes SZ = targets, to first order."""
        pulls = [S_inv[k] @ (targets[k] - residuals[k] @ Z[k]) for k in each]
        dy = cho_solve(factor, sum(np.tensordot(blocks[k][1:], pulls[k]) for k in each) - c)
        dS = [np.tensordot(dy, blocks[k][1:], 1) + residuals[k] for k in each]
        return dy, dS, [symmetric(S_inv[k] @ (targets[k] - dS[k] @ Z[k])) - Z[k] for k in each]

    _, dS, dZ = direction([0 * s for s in S])
    gap = _inner(S, Z)
    centring = (_inner(_advance(S, dS)[1], _advance(Z, dZ)[1]) / gap) ** 2
    mu = min(centring, 1.0) * gap / sum(len(s) for s in S)
    dy, dS, dZ = direction([mu * np.eye(len(S[k])) - dS[k] @ dZ[k] for k in each])
    length, S = _advance(S, dS)
    return y + length * dy, S, _advance(Z, dZ)[1]


def _advance(points: list[Array], steps: list[Array]) -> tuple[float, list[Array]]:
    """Take as much of the step as keeps every block well inside the cone."""
    shrinkage = 0.0
    for point, step in zip(points, steps, strict=True):
        root = np.linalg.inv(np.linalg.cholesky(point))
        shrinkage = max(shrinkage, -np.linalg.eigvalsh(root @ step @ root.T)[0])
    length = 0.95 / max(shrinkage, 0.95)
    return length, [point + length * step for point, step in zip(points, steps, strict=True)]


def _inner(left: list[Array], right: list[Array]) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(left, right, strict=True)))
