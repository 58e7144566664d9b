"""The paper's theorem, for a law or a guard in continuous time: V' ≤ −aV + 2√(VW) + C."""

import numpy as np

from consensus_gym.certificates.conditions import network_faults
from consensus_gym.certificates.proof import Proof
from consensus_gym.certificates.quadratic import QuadraticProof, shared_faults, shared_notes
from consensus_gym.notes import Note
from consensus_gym.protocols import budget
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.synthesis.verification import steady_level


def prove(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, held: bool
) -> Proof | list[str]:
    if held:
        return []
    return faults(scenario, constants, law) or ContinuousProof(scenario, constants, law)


def faults(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> list[str]:
    """One sentence for each assumption that the scenario does not meet."""
    # Advice on c is of no use without a P, or on a network that the theorem does not take.
    own = (
        []
        if constants.design.fault or network_faults(scenario)
        else law.faults(scenario, constants)
    )
    return [*shared_faults(scenario, constants, law), *own]


class ContinuousProof(QuadraticProof):
    sense = "always"

    def __init__(self, scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> None:
        X = np.asarray(np.linalg.inv(constants.design.P), float)
        super().__init__(scenario, constants, law, X, constants.S)
        C, leak = law.forcing(scenario, constants), law.leak(scenario, constants)
        steady, own_rate = steady_level(constants.design.a, C, constants.W), constants.rate(C)
        self.rate = min(own_rate, leak.slowest) if leak else own_rate
        self.notes = tuple(shared_notes(scenario, constants))
        if law == BUDGET:
            self.rate = min(self.rate, budget.decay(scenario))
            text = (
                "The budget assumes that each agent measures its own state exactly. Its credit of "
                f"{constants.credit:g} leaves the limit and the rate as they are, and starts the "
                f"envelope up to {1 + constants.credit:g} times as high."
            )
            self.notes += (Note(text, "This assumes that agents measure their own state exactly."),)
        # (C + W/η) / rate, in a form that gives exactly V∞, and so the target, where rate = a − η.
        self.limit, self.mean = self.S * (steady * (own_rate / self.rate)), self.S * steady

    def _with_own(self, V: float) -> float:
        if self.law == BUDGET:
            return (1 + self.constants.credit) * V
        first = self.law.first_states(self.scenario, self.constants, self.scenario.formation)
        return V + self.law.level(self.scenario, self.constants, first)

    def ceiling(self) -> tuple[float, float]:
        # The credit counts for every law, so that all of them diverge at one limit.
        growth = (1 + self.constants.credit) * self._level_per_error
        return self.limit + self.S * self._with_own(0.0), self.S * growth
