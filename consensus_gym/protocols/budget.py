"""The shield with a budget: an agent need only have done its share so far, not at every instant.

Its own motion tells it what really acted on it, m_i = B⁺(x_i' − A x_i), so it can keep an account:

    E_i' = −r E_i + w_iᵀm_i − c‖w_i‖² − γ‖w_i‖ + κ/4
    g_i w_iᵀu_i ≥ c‖w_i‖² + (ρ_i + γ + ‖B⁺‖υ_i)‖w_i‖ − κ/4 − β E_i

Then E_i' ≥ −(r + β) E_i, so the budget never goes below zero, and V + Σ E_i obeys the static
protocol's inequality, whose rate is r. This assumes that the agent measures its state exactly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_gym.protocols import shield
from consensus_gym.protocols.base import LawState
from consensus_gym.protocols.shield import Shield
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants, constants_of
from consensus_gym.values import Array


def demand(w_norm: float, R: float, c: float, kappa: float, budget: float, beta: float) -> float:
    """b_i: the plain shield's, less what the budget can pay."""
    return shield.demand(w_norm, R, c, kappa) - beta * budget


def rate(
    budget: float, work: float, w_norm: float, c: float, gamma: float, kappa: float, r: float
) -> float:
    """E_i', where `work` is w_iᵀm_i."""
    return work - shield.demand(w_norm, gamma, c, kappa) - r * budget


def first_budget(s_X_s: float, degree: float, credit: float) -> float:
    """E_i(0), from s_iᵀP⁻¹s_i and H_ii. Over the agents it sums to at most `credit`·V(0)."""
    return credit * s_X_s / (4.0 * degree) if degree > 0.0 else 0.0


def spending_rate(scenario: Scenario) -> float:
    """β: an agent may spend about its whole budget in one step."""
    return 1 / scenario.dt


def decay(scenario: Scenario) -> float:
    """r, the rate at which budgets fade. It is the same whichever graph an episode draws."""
    constants = constants_of(scenario)
    return constants.rate(BUDGET.forcing(scenario, constants))


def left_inverse(B: Array, P: Array) -> Array:
    """B⁺ = (BᵀXB)⁺BᵀX. It projects in the norm of X = P⁻¹, so the rest of ω is no longer than ω."""
    root = np.linalg.inv(np.linalg.cholesky(P))
    return np.asarray(np.linalg.pinv(root @ B, rcond=1e-13) @ root)


def formation_drift(scenario: Scenario) -> Array:
    """What the offsets add to each err_i', shape (N, n). Its part B⁺ counts as part of m_i."""
    at_origin = np.zeros_like(scenario.formation)
    return np.asarray(-scenario.consensus_error(at_origin, at_origin[0]) @ scenario.plant.A.T)


@dataclass(frozen=True)
class BudgetShield(Shield):
    """The limit and the rate are the static protocol's; the envelope starts higher."""

    kind = "budget"

    def parameters(self, scenario: Scenario) -> dict[str, Any]:
        constants = constants_of(scenario)
        B_plus = left_inverse(scenario.plant.B, constants.design.P)
        return super().parameters(scenario) | {
            "P": constants.design.P,
            "credit": constants.credit,
            "beta": spending_rate(scenario),
            "budget_decay": decay(scenario),
            "B_plus": B_plus,
            "matched_upsilon": np.linalg.norm(B_plus, 2) * constants.bounds.upsilon,
            "matched_drift": formation_drift(scenario) @ B_plus.T,
        }

    def fastest_rate(self, scenario: Scenario) -> float:
        return spending_rate(scenario) + constants_of(scenario).design.a

    def first_states(self, scenario: Scenario, constants: LoopConstants, s: Array) -> Array:
        assert constants.H is not None
        squares = np.sum(s * np.linalg.solve(constants.design.P, s.T).T, axis=1)
        pairs = zip(squares, constants.H.diagonal(), strict=True)
        return np.array([[first_budget(*pair, constants.credit)] for pair in pairs])

    def level(self, scenario: Scenario, constants: LoopConstants, states: Array) -> float:
        return float(states.sum())


# An episode opens each account with the credit of `first_budget`, once it has drawn its states.
_ACCOUNT = {"budget": LawState("budget", first=None, lowest=0.0)}
BUDGET = BudgetShield("shielded-budget", shield.SHIELD.source, states=_ACCOUNT, guards=True)
