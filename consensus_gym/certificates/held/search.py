"""The search for the X, q, α and η that prove the least bound for a held input.

A semidefinite program proposes X, α and η for each decay rate, and `HeldStep.decay` checks them.
The inequality is scaled so that X has a fixed least eigenvalue, which gives its middle term a
free weight ν. Σ C_i is convex in (α, ν, η), and enters through its tangents.
"""

import math
from dataclasses import replace

import clarabel
import numpy as np
from scipy import sparse

from consensus_gym.certificates.held.agents import Agents, agents_of
from consensus_gym.certificates.held.bound import (
    HeldStep,
    Recursion,
    Solution,
    displacement,
    recursion,
)
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.values import Array

# Keeps a proposal strictly inside each condition, beyond the solver's tolerance.
INSIDE = 1e-5
GOLDEN = (math.sqrt(5) - 1) / 2
MOST_KINDS = 12


class StepProgram:
    """Its unknowns are Y's entries; α, ν and η/η₀; and bounds on C and on two displacements."""

    def __init__(self, step: HeldStep, usual_decay: float, usual_eta: float) -> None:
        self.step = step
        self.units = np.array([1.0, 1.0, usual_eta])
        # Y = Σ entry · basis.
        n = step.n
        rows, columns = np.tril_indices(n)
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
        entries = len(self.basis)
        limits = self._linear_limits(tangents, far_rows, prices[0])
        supplies = self.step.supplies() * self.units[:, None, None]
        step_inequality = np.concatenate([-self.step.growth(self.basis, a), supplies]) * self.scale
        # Each of these is positive semidefinite: the step's slack, Y − floor, and the room that
        # each displacement leaves under its bound.
        blocks = [
            self._stack(step_inequality),
            self._stack(self.basis),
            *(self._stack(-M, entries + 4 + k) for k, M in enumerate(self.squares)),
        ]
        matrix = np.vstack([limits, *(_packed(block).T for block in blocks)])
        constant = np.zeros(len(matrix))
        floor_at = len(limits) + len(_packed(blocks[0][0]))
        constant[floor_at : floor_at + entries] = -_packed(self.floor)
        cones = [clarabel.NonnegativeConeT(len(limits))]
        cones += [clarabel.PSDTriangleConeT(block.shape[-1]) for block in blocks]
        cost = np.concatenate([np.zeros(entries + 3), [1.0], prices[1:]])

        found = _minimise(cost, matrix, constant, cones)
        if found is None or not found[entries + 1] > 0:
            return None
        found = found / found[entries + 1]  # Back to ν = 1.
        alpha, _, eta = found[entries : entries + 3] * self.units * (1 + INSIDE)
        Y = np.tensordot(found[:entries], self.basis, 1)
        return Y, max(alpha, 1e-12), eta

    def _linear_limits(self, tangents: Array, far_rows: Array, price: float) -> Array:
        """Rows whose product with the unknowns is at least zero. C is in units of its `price`.

        They say that C lies above each tangent, that each C_i is finite, and that α, C ≥ 0.
        """
        entries = len(self.basis)
        # α and η are raised afterwards, which near a pole of C is no small change.
        tangents = tangents * [1 + INSIDE, 1.0, 1 + INSIDE]
        far_rows = far_rows * [1 + 3 * INSIDE, 1.0, 1 + 3 * INSIDE]
        limits = np.zeros((len(tangents) + len(far_rows), entries + 6))
        limits[:, entries : entries + 3] = -np.vstack([tangents * price, far_rows]) * self.units
        limits[: len(tangents), entries + 3] = 1.0
        limits /= np.linalg.norm(limits, axis=1, keepdims=True)
        signs = np.eye(entries + 6)[[entries, entries + 3]]
        return np.vstack([limits, signs])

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
    settings.verbose = False
    settings.max_iter = 60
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


def best_recursion(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, dt: float
) -> tuple[HeldStep, Solution, Recursion] | None:
    """The best checked solution for `law` held for `dt`, and the recursion that it proves."""
    design = constants.design
    plant = scenario.plant
    # A proposal that overflows, or is not positive definite, fails verification.
    try:
        step = HeldStep(plant.A, plant.B, design.K, design.P, dt)
        agents = agents_of(scenario, constants, law, dt)
        if not np.isfinite(agents.far_rows).all() or not constants.loop_norm:
            return None
        found = _Search(step, agents, constants).run()
    except np.linalg.LinAlgError:
        return None
    if found is None:
        return None
    C = agents.forcing(found.alpha, found.eta)
    return step, found, recursion(step, agents, constants.lam_max, found, C)


class _Search:
    """A golden-section search over the decay a. For each, a few programs refine their own model."""

    def __init__(self, step: HeldStep, agents: Agents, constants: LoopConstants) -> None:
        self.step = step
        self.constants = constants
        self.far_rows = agents.far_rows
        self.agents = agents.few(MOST_KINDS)
        if not (agents.F_high.any() or agents.upsilon.any()):
            # Every bound is zero, so choose as against a small disturbance.
            self.agents = replace(self.agents, upsilon=self.agents.upsilon + 1.0)
        self.usual_decay = min(constants.design.a, 0.5 / step.dt)
        eta = step.dt * constants.loop_norm / 2
        self.program = StepProgram(step, self.usual_decay, eta)
        self.tangents: list[Array] = []
        self.binding: set[int] = set()
        self.best: Solution | None = None
        self.best_bound = math.inf
        for share in (1.0, 1.3, 2.0, 4.0):
            self._add_tangents(share * eta, np.geomspace(1e-4, 0.9, 9))
        first = Solution(np.eye(step.n), self.usual_decay / 2, self._top_alpha(eta) * 0.9, eta)
        self.prices = np.ones(3)
        self._assess(first)

    def run(self) -> Solution | None:
        low = math.log(self.usual_decay / 1000)
        high = math.log(min(16 * self.constants.design.a, 0.99 / self.step.dt))
        left, right = high - GOLDEN * (high - low), low + GOLDEN * (high - low)
        at_left, at_right = self._least_bound(left), self._least_bound(right)
        while high - low > (0.01 if self.best else 0.1):
            if at_left <= at_right:
                high = right
                right, at_right = left, at_left
                left = high - GOLDEN * (high - low)
                at_left = self._least_bound(left)
            else:
                low = left
                left, at_left = right, at_right
                right = low + GOLDEN * (high - low)
                at_right = self._least_bound(right)
        return self.best

    def _least_bound(self, log_decay: float) -> tuple[float, float]:
        """The least bound at this decay. Among infinite ones, the second number shows the way."""
        least = math.inf, math.exp(log_decay)
        for _ in range(5):
            tangents = np.reshape(self.tangents, (-1, 3))
            prices = self.prices
            far_rows = self.far_rows[sorted(self.binding)]
            proposal = self.program.solve(math.exp(log_decay), tangents, far_rows, prices)
            if proposal is None:
                break
            Y, alpha, eta = proposal
            top = self._top_alpha(eta)
            a = self.step.decay(Y, alpha, eta)
            if not a:
                break
            if alpha >= top:
                continue
            found = Solution(Y, a, alpha, eta)
            bound, C = self._assess(found)
            # A decay that is feasible and proves nothing is too slow to outweigh θ.
            least = min(least, (bound, -a))
            if bound < self.best_bound:
                self.best = found
                self.best_bound = bound
            modelled = np.max(tangents @ [alpha, 1.0, eta], initial=0.0)
            if modelled * 1.002 < C:
                self._add_tangents(eta, (1 - alpha / top) * np.array([0.8, 1.0, 1.25]))
            elif np.allclose(prices, self.prices, rtol=0.3):
                break
        return least

    def _top_alpha(self, eta: float) -> float:
        """The α from which some C_i is infinite. Its row joins the program's."""
        tops = -(self.far_rows[:, 1:] @ [1.0, eta]) / self.far_rows[:, 0]
        self.binding.add(int(tops.argmin()))
        return float(tops.min())

    def _add_tangents(self, eta: float, gaps: Array) -> None:
        top = self._top_alpha(eta)
        rows = [self.agents.tangent(top * (1 - gap), eta) for gap in gaps]
        self.tangents += [row for row in rows if np.isfinite(row).all() and row.any()]

    def _assess(self, found: Solution) -> tuple[float, float]:
        """About the bound that `found` proves, and its C. The prices become that bound's slopes."""
        step = self.step
        agents = self.agents
        lam_max = self.constants.lam_max
        tangent = agents.tangent(found.alpha, found.eta)
        C = max(float(tangent @ [found.alpha, 1.0, found.eta]), 0.0)
        proved = recursion(step, agents, lam_max, found, C)
        # The program's unknowns are scaled so that X has the least eigenvalue of P⁻¹.
        scale = step.least_eigenvalue(found.Y) * self.constants.design.p_max
        D = displacement(agents, lam_max, *step.displacements(found.Y))
        prices = self._slopes(found, replace(proved, D=D, theta=0.0)) * scale
        if np.isfinite(prices).all():
            self.prices = prices
        return proved.settled()[0] / scale, C

    def _slopes(self, found: Solution, proved: Recursion) -> Array:
        """The derivatives of the level's logarithm by C and by the program's two sizes."""
        level, _ = proved.settled()
        moves = np.array(self.step.displacements(found.Y))
        # Finite differences, in which each of the three rises by 1%.
        more_C = 0.01 * max(proved.C, 1e-3 * proved.a * level)
        changed = [replace(proved, C=proved.C + more_C)]
        for more in np.sqrt(1 + 0.01 * np.eye(2)):
            D = displacement(self.agents, self.constants.lam_max, *(moves * more))
            changed.append(replace(proved, D=D))
        gains = np.array([each.settled()[0] for each in changed]) / level - 1
        # A small price on the sizes keeps X bounded where nothing else does.
        sizes = np.maximum(self.program.sizes(found.Y), 1e-6)
        return np.asarray((gains + np.array([0.0, 1e-8, 1e-7])) / [more_C, *(0.01 * sizes)])
