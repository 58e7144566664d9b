"""The theorem for the paper's static laws with the input held for dt, on the paper's network."""

import numpy as np

from consensus_gym.certificates.proof import Proof
from consensus_gym.certificates.quadratic import QuadraticProof, shared_faults, shared_notes
from consensus_gym.notes import Note
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.static import LINEAR, ROUND_OFF, STATIC
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants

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
    remedy = "Shorten dt: dt_for finds one that serves."
    if constants.c * constants.lam < 1 - ROUND_OFF:
        remedy = "Leave out protocol.c, which is below 1/λ. Then dt_for finds a dt that serves."
    return [f"No certificate was found for an input that is held for {scenario.dt:g} s. {remedy}"]


def faults(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> list[str]:
    """A held law needs neither c ≥ 1/λ nor c_2 ≥ γ: what it lacks of them raises its bound."""
    # Advice on the rest would be of no use while one of these stands.
    if problems := shared_faults(scenario, constants, law):
        return problems
    if scenario.plant.n > MOST_STATES:
        return [
            f"A held input's certificate is sought for up to {MOST_STATES} states, and the "
            f"plant has {scenario.plant.n}."
        ]
    if scenario.protocol.rho is not None:
        problems.append("A held input's certificate needs the numbers d and e in place of rho.")
    elif constants.bounds.e.any() and scenario.protocol.state_bound is None:
        problems.append(
            "The uncertainty grows with the state, and an input that is held for dt has a finite "
            "gain, so no bound holds for all states. To certify those up to some ‖x_i‖, state "
            "protocol.state_bound. The protocol 'sampled' needs none."
        )
    if constants.H is None:
        problems.append(
            "A held input's certificate is for one graph, and each episode draws its own. Pass "
            "certify `graph`, or simulate one episode."
        )
    return problems


class HeldProof(QuadraticProof):
    sense = "samples"

    def ceiling(self) -> tuple[float, float]:
        return self.limit, self.S * self._level_per_error


def prove_at(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, dt: float
) -> HeldProof | None:
    """The best proof found for `law` held for `dt`, or None if none is found."""
    # The import waits, so that no other certificate loads a solver.
    from consensus_gym.certificates.held.search import best_recursion

    with np.errstate(all="ignore"):
        if (best := best_recursion(scenario, constants, law, dt)) is None:
            return None
    step, solution, proved = best
    level, rate = proved.settled()
    if not rate > 0:
        return None
    S = 2 / (constants.lam * step.least_eigenvalue(solution.Y))
    proof = HeldProof(scenario, constants, law, step.X(solution.Y), S)
    proof.limit, proof.mean, proof.rate = S * level, S * level, rate
    proof.numbers["step"] = {
        **{"q": 1 - solution.a * dt, "alpha": solution.alpha, "eta": solution.eta},
        **{"C": proved.C, "D": proved.D, "theta": proved.theta},
    }
    proof.notes = tuple(shared_notes(scenario, constants))
    if constants.bounds.e.any():
        proof.state_bound = scenario.protocol.state_bound
        assumption = f"This assumes that every ‖x_i‖ is at most state_bound = {proof.state_bound:g}"
        text = f"{assumption} at the samples, which only a run can check."
        proof.notes += (Note(text, f"{assumption}."),)
    return proof
