"""The limit and the rate of the envelope on ‖err‖², in continuous time and for a held input."""

from dataclasses import dataclass, field

import numpy as np

from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants, constants_of
from consensus_gym.synthesis.levels import steady_level
from consensus_gym.values import Array, frozen


@dataclass(frozen=True)
class Limits:
    """What is proved of ‖err‖² ≤ S·V, with V = ½ errᵀ(H ⊗ X)err; or why nothing is."""

    guaranteed: float | None = None
    mean: float | None = None
    rate: float | None = None
    S: float = np.inf
    X: Array | None = None
    step: dict[str, float] = field(default_factory=dict)
    problems: tuple[str, ...] = ()


def continuous_limits(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> Limits:
    """From V' ≤ −aV + 2√(VW) + C."""
    C, leak = law.forcing(scenario, constants), law.leak(scenario, constants)
    steady, own_rate = steady_level(constants.design.a, C, constants.W), constants.rate(C)
    rate = min(own_rate, leak.slowest) if leak else own_rate
    if law == BUDGET:
        rate = min(rate, budget_decay(scenario))
    # (C + W/η) / rate, in a form that gives exactly V∞, and so the target, where rate = a − η.
    S, X = constants.S, np.linalg.inv(constants.design.P)
    return Limits(S * (steady * (own_rate / rate)), S * steady, rate, S, frozen((X + X.T) / 2))


def budget_decay(scenario: Scenario) -> float:
    """The rate at which budgets fade. It is the same whichever graph an episode draws."""
    constants = constants_of(scenario)
    return constants.rate(BUDGET.forcing(scenario, constants))


def held_limits(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, dt: float) -> Limits:
    """From the search for the best inequality of one step."""
    # The import waits, so that no other certificate loads a solver.
    from consensus_gym.certificates.held.search import prove_held

    proof = prove_held(scenario, constants, law, dt)
    if proof is None:
        reason = (
            f"No certificate was found for an input that is held for dt = {dt:g} s. Shorten dt "
            "(dt_for finds one that serves), or if c is below 1/λ, raise it."
        )
        return Limits(problems=(reason,))
    bound = proof.S * proof.level
    return Limits(bound, bound, proof.rate, proof.S, proof.X, proof.numbers)
