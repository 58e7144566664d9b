"""The theorem for the paper's static laws with the input held for dt, on the paper's network."""

import numpy as np

from consensus_gym.certificates.held.bound import HeldStep, Recursion, Solution
from consensus_gym.certificates.proof import Proof
from consensus_gym.certificates.quadratic import QuadraticProof, shared_faults, shared_notes
from consensus_gym.notes import Note
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.static import LINEAR, ROUND_OFF, STATIC
from consensus_gym.scenario.features import CORE, FOLLOW, LINKS
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants

# `shared_faults` checks the links, and none of the paper's laws reads `follow`.
HANDLES = CORE | LINKS | FOLLOW
HELD_LAWS = (STATIC, LINEAR)
# The search's time grows with about the fourth power of the number of states.
MOST_STATES = 20


def prove(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, held: bool
) -> Proof | list[str]:
    if not held or law not in HELD_LAWS:
        return []
    if problems := faults(scenario, constants, law):
        return problems
    if proof := prove_at(scenario, constants, law, scenario.dt):
        return proof
    remedy = "Shorten dt: dt_for, or certify --held --error, finds one that serves."
    if constants.c * constants.lam < 1 - ROUND_OFF:
        remedy = "Leave out protocol.c, which is below 1/λ. Then dt_for finds a dt that serves."
    text = f"No certificate was found for acting once every {scenario.dt:g} s. {remedy}"
    return [Note(text, code="no-proof-at-this-dt")]


def faults(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> list[str]:
    """A held law needs neither c ≥ 1/λ nor c_2 ≥ γ: what it lacks of them raises its bound."""
    # Advice on the rest would be of no use while one of these stands.
    if problems := shared_faults(scenario, constants, law, HANDLES):
        return problems
    if scenario.plant.n > MOST_STATES:
        text = (
            f"A bound for acting once a step is sought for up to {MOST_STATES} states, and the "
            f"plant has {scenario.plant.n}. Try the protocol 'sampled'."
        )
        return [Note(text, code="too-many-states")]
    if scenario.protocol.rho is not None:
        text = "A bound for acting once a step needs the numbers d and e in place of rho."
        problems.append(Note(text, code="rho-is-a-function"))
    elif constants.bounds.e.any() and scenario.protocol.state_bound is None:
        text = (
            "The uncertainty grows with the state, and a law that acts once a step has a finite "
            "gain, so no bound holds for all states. To certify those up to some ‖x_i‖, state "
            "protocol.state_bound. The protocol 'sampled' needs none."
        )
        brief = (
            "The forces grow with the state, and can outrun a law that acts once a step. State "
            "protocol.state_bound, the largest state to allow for."
        )
        problems.append(Note(text, brief, code="needs-state-bound"))
    if constants.H is None:
        text = (
            "A bound for acting once a step is for one graph, and each episode draws its own. "
            "Pass certify `graph`, or simulate one episode."
        )
        problems.append(Note(text, code="drawn-graph"))
    return problems


class HeldProof(QuadraticProof):
    """V obeys the recursion of `held.bound` from sample to sample."""

    sense = "samples"

    def __init__(
        self,
        scenario: Scenario,
        constants: LoopConstants,
        law: BuiltInLaw,
        step: HeldStep,
        solution: Solution,
        recursion: Recursion,
    ) -> None:
        S = 2 / (constants.lam * step.least_eigenvalue(solution.Y))
        super().__init__(scenario, constants, law, step.X(solution.Y), S)
        level, self.rate = recursion.settled()
        self.limit = self.mean = S * level
        self.numbers["step"] = {
            "q": 1 - solution.a * step.dt,
            "alpha": solution.alpha,
            "eta": solution.eta,
            "C": recursion.C,
            "D": recursion.D,
            "theta": recursion.theta,
        }
        self.notes = tuple(shared_notes(scenario, constants))
        if constants.bounds.e.any():
            self.state_bound = scenario.protocol.state_bound
            self.force_can_pass = True
            assumes = f"This assumes that every ‖x_i‖ is at most state_bound = {self.state_bound:g}"
            text = f"{assumes} at the samples, which only a run can check."
            self.notes += (Note(text, f"{assumes}.", code="assumes-state-bound"),)

    def ceiling(self) -> tuple[float, float]:
        return self.limit, self.S * self._level_per_error


def prove_at(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, dt: float
) -> HeldProof | None:
    """The best proof found for `law` held for `dt`, or None if none is found."""
    # The import waits, so that no other certificate loads a solver.
    from consensus_gym.certificates.held.search import best_recursion

    with np.errstate(all="ignore"):
        best = best_recursion(scenario, constants, law, dt)
    if best is None:
        return None
    step, solution, recursion = best
    _, rate = recursion.settled()
    return HeldProof(scenario, constants, law, step, solution, recursion) if rate > 0 else None
