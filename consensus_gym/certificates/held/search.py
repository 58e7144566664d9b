"""The search for the X, q, α and η that prove the least bound for a held input."""

import math
from dataclasses import replace

import numpy as np

from consensus_gym.certificates.held.agents import Agents, agents_of
from consensus_gym.certificates.held.bound import Recursion, Solution, displacement, recursion
from consensus_gym.certificates.held.program import StepProgram
from consensus_gym.certificates.held.step import HeldStep
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.values import Array

GOLDEN = (math.sqrt(5) - 1) / 2
MOST_KINDS = 12


def best_recursion(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, dt: float
) -> tuple[HeldStep, Solution, Recursion] | None:
    """The best checked solution for `law` held for `dt`, and the recursion that it proves."""
    design, plant = constants.design, scenario.plant
    # A proposal that overflows, or is not positive definite, fails its recheck.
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
        self.step, self.constants, self.far_rows = step, constants, agents.far_rows
        self.agents = agents.few(MOST_KINDS)
        if not (agents.F_high.any() or agents.upsilon.any()):
            # Every bound is zero, so choose as against a small disturbance.
            self.agents = replace(self.agents, upsilon=self.agents.upsilon + 1.0)
        self.usual_decay = min(constants.design.a, 0.5 / step.dt)
        eta = step.dt * constants.loop_norm / 2
        self.program = StepProgram(step, self.usual_decay, eta)
        self.tangents: list[Array] = []
        self.binding: set[int] = set()
        self.best: tuple[float, Solution | None] = math.inf, None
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
        while high - low > (0.01 if self.best[1] else 0.1):
            if at_left <= at_right:
                high, right, at_right = right, left, at_left
                left = high - GOLDEN * (high - low)
                at_left = self._least_bound(left)
            else:
                low, left, at_left = left, right, at_right
                right = low + GOLDEN * (high - low)
                at_right = self._least_bound(right)
        return self.best[1]

    def _least_bound(self, log_decay: float) -> tuple[float, float]:
        """The least bound at this decay. Among infinite ones, the second number shows the way."""
        least = math.inf, math.exp(log_decay)
        for _ in range(5):
            tangents, prices = np.reshape(self.tangents, (-1, 3)), self.prices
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
            if bound < self.best[0]:
                self.best = bound, found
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
        step, agents, lam_max = self.step, self.agents, self.constants.lam_max
        C = max(float(agents.tangent(found.alpha, found.eta) @ [found.alpha, 1.0, found.eta]), 0.0)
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
        level, moves = proved.settled()[0], np.array(self.step.displacements(found.Y))
        more_C = 0.01 * max(proved.C, 1e-3 * proved.a * level)
        changed = [replace(proved, C=proved.C + more_C)]
        for more in np.sqrt(1 + 0.01 * np.eye(2)):
            D = displacement(self.agents, self.constants.lam_max, *(moves * more))
            changed.append(replace(proved, D=D))
        gains = np.array([each.settled()[0] for each in changed]) / level - 1
        # A small price on the sizes keeps X bounded where nothing else does.
        sizes = np.maximum(self.program.sizes(found.Y), 1e-6)
        return np.asarray((gains + np.array([0.0, 1e-8, 1e-7])) / [more_C, *(0.01 * sizes)])
