"""Solve a semidefinite program: minimise cᵀy subject to F_0 + Σ y_i F_i ⪰ 0 in each block.

A block is the stack F_0, ..., F_m, of shape (m + 1, k, k). Answers are only proposals, so a
solver's status is ignored and its last point is returned: the recheck decides.
"""

import warnings

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from consensus_gym.values import Array

# Clarabel factorises a sparse system with a row for every entry of every block. On these dense
# blocks that is tens of times slower than the normal equations once the plant is large.
MOST_STATES_FOR_CLARABEL = 12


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
