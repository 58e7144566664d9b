"""The paper's theorem, for a law or a guard in continuous time.

    V' ≤ −aV + 2√(VW) + C,        whose right side vanishes at V∞.

The root's tangent there has the slope η, and leaves V' ≤ −(a − η)V + C + W/η. Where the law's
own states fade more slowly than a − η, theirs is the rate. docs/theory/bounds.md has the steps.
"""

import numpy as np

from consensus_gym.certificates.conditions import BEYOND_THE_PAPER, coded
from consensus_gym.certificates.proof import Proof
from consensus_gym.certificates.quadratic import QuadraticProof, shared_faults, shared_notes
from consensus_gym.notes import Note, as_note
from consensus_gym.protocols import budget
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.scenario.features import CORE, FOLLOW, LINKS
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.synthesis.verification import steady_level

# `shared_faults` checks the links, and none of the paper's laws reads `follow`.
HANDLES = CORE | LINKS | FOLLOW


def prove(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, held: bool
) -> Proof | list[str]:
    if held:
        return []
    return faults(scenario, constants, law) or ContinuousProof(scenario, constants, law)


def faults(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> list[str]:
    """One sentence for each assumption that the scenario does not meet."""
    problems = shared_faults(scenario, constants, law, HANDLES)
    # Advice on c is of no use without a P, or on a network that the theorem does not take.
    if constants.design.fault or any(as_note(p).code in BEYOND_THE_PAPER for p in problems):
        return problems
    return [*problems, *(coded(text, "law-assumption") for text in law.faults(scenario, constants))]


class ContinuousProof(QuadraticProof):
    sense = "always"

    def __init__(self, scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> None:
        X = np.asarray(np.linalg.inv(constants.design.P), float)
        super().__init__(scenario, constants, law, X, constants.S)
        C = law.forcing(scenario, constants)
        steady = steady_level(constants.design.a, C, constants.W)
        tangent_rate = constants.rate(C)
        self.rate = tangent_rate
        if leak := law.leak(scenario, constants):
            self.rate = min(self.rate, leak.slowest)
        self.notes = tuple(shared_notes(scenario, constants))
        if law == BUDGET:
            self.rate = min(self.rate, budget.decay(scenario))
            self.notes += (_budget_note(constants.credit),)
        # (C + W/η) / rate, in a form that gives exactly V∞, and so the target, where rate = a − η.
        self.limit = self.S * (steady * (tangent_rate / self.rate))
        self.mean = self.S * steady

    def _with_own(self, V: float) -> float:
        if self.law == BUDGET:
            return (1 + self.constants.credit) * V
        first = self.law.first_states(self.scenario, self.constants, self.scenario.formation)
        return V + self.law.level(self.scenario, self.constants, first)

    def ceiling(self) -> tuple[float, float]:
        # The credit counts for every law, so that all of them diverge at one limit.
        growth = (1 + self.constants.credit) * self._level_per_error
        return self.limit + self.S * self._with_own(0.0), self.S * growth


def _budget_note(credit: float) -> Note:
    return Note(
        f"The budget assumes that each agent measures its own state exactly. Its credit of "
        f"{credit:g} leaves the settled bound and the rate as they are, and starts the envelope "
        f"up to {1 + credit:g} times as high.",
        "This assumes that agents measure their own state exactly.",
        code="exact-own-state",
    )
