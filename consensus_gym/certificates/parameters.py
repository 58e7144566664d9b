"""Every number that a built-in law reads, by the name that the docs give it."""

from typing import Any

import numpy as np

from consensus_gym.certificates.continuous import budget_decay
from consensus_gym.protocols import budget
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.layer import Layer
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants


def law_parameters(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> dict[str, Any]:
    """What rebuilds `law`, continuous or held. docs/how-to/export.md has the formulas."""
    bounds, (g_low, g_high) = constants.bounds, scenario.input_gain_range
    values: dict[str, Any] = {
        "K": constants.design.K,
        "kappa": constants.kappa,
        "layer": law.layer.name.lower(),
        "loop_norm": constants.loop_norm,
        "g_low": g_low,
        "g_high": g_high,
    }
    if not law.knows_bounds:
        keys = ("tau", "phi", "d0", "epsilon", "psi", "e0")[: 3 * len(law.states)]
        return values | {key: scenario.parameter(key) for key in keys}
    values |= {"c": constants.c, "c2": constants.c2, "gamma": bounds.gamma}
    if law.layer != Layer.ABSENT:
        values |= {"d": bounds.d, "e": bounds.e}
    if law == budget.BUDGET:
        B_plus = budget.left_inverse(scenario.plant.B, constants.design.P)
        values |= {
            "P": constants.design.P,
            "credit": constants.credit,
            "beta": budget.spending_rate(scenario),
            "budget_decay": budget_decay(scenario),
            "B_plus": B_plus,
            "matched_upsilon": np.linalg.norm(B_plus, 2) * bounds.upsilon,
            "matched_drift": budget.formation_drift(scenario) @ B_plus.T,
        }
    return values
