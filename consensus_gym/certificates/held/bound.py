"""From a solution of the step's inequality to the bound that it proves.

    √V⁺ ≤ √(qV + dt·C) + D + θ√V

D is what f does beside its mean, and ω, within a step. θ is the share of that which grows with
the input. Both also hold what it costs that the law sees s_i in single precision.
"""

import math
from dataclasses import dataclass

import numpy as np

from consensus_gym.certificates.held.agents import HALF_UNIT, Agents
from consensus_gym.certificates.held.step import HeldStep
from consensus_gym.values import Array


@dataclass(frozen=True)
class Solution:
    """X, a, α and η for which the step's inequality was checked. Y is X in the step's terms."""

    Y: Array
    a: float
    alpha: float
    eta: float


@dataclass(frozen=True)
class Recursion:
    """The numbers of the inequality above, with q = 1 − a·dt."""

    dt: float
    a: float
    C: float
    D: float
    theta: float

    def settled(self) -> tuple[float, float]:
        """V's fixed point, and the rate of the tangent there, which bounds the concave map."""
        # θ√V ≤ θ√(V + dt·C/q), so θ acts as a larger q and C.
        root_q = math.sqrt(1 - self.a * self.dt)
        fall = self.a * self.dt - self.theta * (2 * root_q + self.theta)
        if not fall > 0:
            return math.inf, 0.0
        q, push = 1 - fall, self.dt * self.C * (1 + self.theta / root_q) ** 2
        root = (self.D + math.sqrt(q * self.D * self.D + fall * push)) / fall
        if not math.isfinite(root * root):
            return math.inf, 0.0
        slowing = math.log1p(-self.D / root) if self.D else 0.0
        return root * root, (slowing - math.log1p(-fall)) / self.dt


def recursion(
    step: HeldStep, agents: Agents, lam_max: float, found: Solution, C: float
) -> Recursion:
    """The recursion that `found` proves, where `C` bounds Σ C_i."""
    ripple, shake = step.displacements(found.Y)
    # Over all agents ‖w‖ ≤ size·√V, and rounding s moves w by at most HALF_UNIT times that.
    size = step.sensitivity(found.Y) * math.sqrt(2 * lam_max) * (1 + 4 * HALF_UNIT)
    own_ripple = ripple * float(np.max(agents.largest_gain * agents.F_per_u))
    # C_i holds at the rounded w. The true w adds at most the gap times ‖m‖ + 3α‖w‖/λ.
    excess = (1 + agents.F_per_u) * agents.g_high / agents.g_low
    m_per_w = float(np.max(excess * agents.c + 3 * found.alpha * agents.y_weight))
    m_at_zero = math.sqrt(agents.count @ (excess * agents.R_high + agents.F_high) ** 2)
    gap = step.dt * HALF_UNIT * size / (2 * math.sqrt(1 - found.a * step.dt))
    D = displacement(agents, lam_max, ripple, shake) + gap * m_at_zero
    theta = (math.sqrt(lam_max / 2) * own_ripple + gap * m_per_w) * size
    return Recursion(step.dt, found.a, C, D, theta)


def displacement(agents: Agents, lam_max: float, ripple: float, shake: float) -> float:
    """D, from how far a unit of f and a unit of ω can move an agent within a step."""
    moves = ripple * agents.F_high + shake * agents.upsilon
    return math.sqrt(lam_max / 2 * float(agents.count @ moves**2))
