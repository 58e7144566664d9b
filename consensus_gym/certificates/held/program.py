"""The semidefinite program that proposes X, α and η for one decay rate. The recheck decides.

The inequality is scaled so that X has a fixed least eigenvalue, which gives its middle term a
free weight ν. Σ C_i is convex in (α, ν, η), and enters through its tangents.
"""

import clarabel
import numpy as np
from scipy import sparse

from consensus_gym.certificates.held.step import HeldStep
from consensus_gym.values import Array

# Keeps a proposal strictly inside each condition, beyond the solver's tolerance.
INSIDE = 1e-5


class StepProgram:
    """Its unknowns are Y's entries; α, ν and η/η₀; and bounds on C and on two displacements."""

    def __init__(self, step: HeldStep, usual_decay: float, usual_eta: float) -> None:
        n, rows, columns = step.n, *np.tril_indices(step.n)
        self.step, self.units = step, np.array([1.0, 1.0, usual_eta])
        self.basis = np.zeros((len(rows), n, n))
        self.basis[np.arange(len(rows)), rows, columns] = 1.0
        self.basis[np.arange(len(rows)), columns, rows] = 1.0
        scale = np.repeat([usual_decay, usual_eta], [n, step.p]) ** -0.5
        self.scale = np.outer(scale, scale)
        floor = step.root.T @ step.root
        self.floor = floor / np.linalg.eigvalsh(floor)[-1]
        # The mean square of a response stands in for the square of its integral.
        self.squares = []
        for response in step.responses:
            moment = np.einsum("tia,tjb->ijab", response, response) / len(response)
            size = np.linalg.norm(np.trace(moment), 2)
            self.squares.append(np.tensordot(self.basis, moment, 2) / (size or 1.0))

    def sizes(self, Y: Array) -> Array:
        """The stand-ins for the two squared displacements."""
        entries = Y[np.tril_indices(len(Y))]
        return np.array([np.linalg.norm(np.tensordot(entries, M, 1), 2) for M in self.squares])

    def solve(
        self, a: float, tangents: Array, far_rows: Array, prices: Array
    ) -> tuple[Array, float, float] | None:
        """Y, α and η that minimise `prices` times (C, the two `sizes`), if there are any."""
        entries, unit = len(self.basis), np.eye(len(self.basis) + 6)
        supplies = self.step.supplies() * self.units[:, None, None]
        blocks = [
            self._stack(np.concatenate([-self.step.growth(self.basis, a), supplies]) * self.scale),
            self._stack(self.basis),
            *(self._stack(-M, entries + 4 + k) for k, M in enumerate(self.squares)),
        ]
        # Each row times the unknowns is at least zero. The unknown C is in units of its price.
        limits = np.zeros((len(tangents) + len(far_rows), entries + 6))
        # α and η are raised afterwards, which near a pole of C is no small change.
        tangents = tangents * [1 + INSIDE, 1.0, 1 + INSIDE]
        far_rows = far_rows * [1 + 3 * INSIDE, 1.0, 1 + 3 * INSIDE]
        limits[:, entries : entries + 3] = -np.vstack([tangents * prices[0], far_rows]) * self.units
        limits[: len(tangents), entries + 3] = 1.0
        limits /= np.linalg.norm(limits, axis=1, keepdims=True)
        limits = np.vstack([limits, unit[[entries, entries + 3]]])
        matrix = np.vstack([limits, *(_packed(block).T for block in blocks)])
        constant = np.zeros(len(matrix))
        start = len(limits) + len(_packed(blocks[0][0]))
        constant[start : start + entries] = -_packed(self.floor)
        cones = [clarabel.PSDTriangleConeT(block.shape[-1]) for block in blocks]
        cost = np.concatenate([np.zeros(entries + 3), [1.0], prices[1:]])
        found = _minimise(cost, matrix, constant, [clarabel.NonnegativeConeT(len(limits)), *cones])
        if found is None or not found[entries + 1] > 0:
            return None
        found = found / found[entries + 1]
        alpha, _, eta = found[entries : entries + 3] * self.units * (1 + INSIDE)
        return np.tensordot(found[:entries], self.basis, 1), max(alpha, 1e-12), eta

    def _stack(self, first: Array, bounded_by: int | None = None) -> Array:
        """A matrix for each unknown: these for the first ones, and the identity for one more."""
        stack = np.zeros((len(self.basis) + 6, *first.shape[1:]))
        stack[: len(first)] = first
        if bounded_by is not None:
            stack[bounded_by] = np.eye(first.shape[1])
        return stack


def _packed(matrices: Array) -> Array:
    """Symmetric matrices as Clarabel's vectors."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return np.asarray(matrices[..., rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2)))


def _minimise(cost: Array, matrix: Array, constant: Array, cones: list[object]) -> Array | None:
    """The x of least cost with `constant` + `matrix`·x in the cones.

    Clarabel is called directly, since cvxpy takes longer to load than the whole search to run.
    """
    if not (np.isfinite(matrix).all() and np.isfinite(cost).all()):
        return None
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, 60
    quadratic = sparse.csc_matrix((len(cost), len(cost)))
    problem = quadratic, cost, sparse.csc_matrix(-matrix), constant, cones, settings
    try:
        answer = clarabel.DefaultSolver(*problem).solve()
    except BaseException as error:
        # Rust's panics derive from BaseException, and their class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        return None
    x = np.array(answer.x)
    return x if "Infeasible" not in str(answer.status) and np.isfinite(x).all() else None
