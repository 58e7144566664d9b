"""The static protocol: Theorems 1, 3 and 5, with Remark 1 and Corollary 1 as special cases.

    u_i = (c w_i + R_i² w_i / max(R_i‖w_i‖, κ)) / g_i⁻,    R_i = ρ_i(x_i, t) + c_2

The paper has g_i = 1. Dividing by the least input gain keeps its proof for unequal actuators.
"""

from dataclasses import dataclass
from typing import Any

from consensus_gym.notes import Note
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.layer import SLACK, Layer, law_gain
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants, constants_of
from consensus_gym.values import Array

# λ is rounded down, which must not fail a c that is exactly 1/λ.
ROUND_OFF = 1e-9


def gain(
    w_norm: float,
    rho: float,
    c: float,
    c2: float,
    gamma: float,
    kappa: float,
    layer: int,
    g_low: float,
) -> float:
    """The k of u_i = k w_i. Under a policy, `rho` includes what its action can do, g_i⁺‖v_i‖."""
    k = law_gain(c, rho + c2, rho + gamma, w_norm, kappa, layer)
    return k if g_low == 1.0 else k / g_low  # A division is slow enough to be worth skipping.


@dataclass(frozen=True)
class Static(BuiltInLaw):
    """Each agent is told a bound ρ_i on its uncertainty, and a coupling gain c ≥ 1/λ."""

    kind = "static"
    held_reads = ("c", "c2", "gamma", "kappa", "d", "e", "g_low")

    @staticmethod
    def held(own: Any, w_norm: float, state_norm: float, layer: int, states: Array) -> float:
        rho = own.d + own.e * state_norm
        return gain(w_norm, rho, own.c, own.c2, own.gamma, own.kappa, layer, own.g_low)

    def parameters(self, scenario: Scenario) -> dict[str, Any]:
        constants = constants_of(scenario)
        values: dict[str, Any] = {"c": constants.c, "c2": constants.c2}
        values["gamma"] = constants.bounds.gamma
        if self.layer != Layer.ABSENT:
            values |= {"d": constants.bounds.d, "e": constants.bounds.e}
        return super().parameters(scenario) | values

    def faults(self, scenario: Scenario, constants: LoopConstants) -> list[str]:
        faults: list[str] = []
        bounds = constants.bounds
        if constants.c * constants.lam < 1 - ROUND_OFF:
            text = (
                f"c = {constants.c:g} is too small: the theorem needs c ≥ 1/λ = "
                f"{1 / constants.lam:.10g}. Raise protocol.c, or leave it out."
            )
            faults.append(Note(text, code="c-too-small"))
        if self.layer == Layer.ABSENT:
            matched = bounds.own_d.any() or bounds.e.any() or scenario.protocol.rho is not None
            uncertain = scenario.channels["uncertainty"]
            present = uncertain.terms or uncertain.functions
            if (present and matched) or bounds.drift_d.any() or bounds.gamma:
                text = (
                    "The linear protocol needs f_i = 0, u_0 = 0 and offsets that hold without "
                    "input. Use the static protocol."
                )
                faults.append(Note(text, code="needs-no-force"))
        elif constants.c2 < bounds.gamma:
            text = (
                f"c2 = {constants.c2:g} is too small: the theorem needs c2 ≥ γ = "
                f"{bounds.gamma:g}. Raise protocol.c2, or leave it out."
            )
            faults.append(Note(text, code="c2-too-small"))
        return faults

    def forcing(self, scenario: Scenario, constants: LoopConstants) -> float:
        return constants.agents * constants.kappa * SLACK[self.layer]


STATIC = Static("static", "Theorems 1, 3 and 5")
LINEAR = Static("linear", "Remark 1", Layer.ABSENT)
SLIDING = Static("sliding", "Corollary 1", Layer.NONE)
PRINTED = Static("static-printed", "Theorems 1, 3 and 5, layer as printed", Layer.PRINTED)
RESIDUAL = Static("residual-static", STATIC.source, guards=True)
