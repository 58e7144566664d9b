"""The assumptions that the proofs need: those that a scenario shows, and those that a run does."""

from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.protocols.static import LINEAR, STATIC
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import Switching
from consensus_gym.synthesis.constants import LoopConstants

HELD_LAWS = (STATIC, LINEAR)
HELD = "No theorem covers this input: when held for dt, only static and linear have one."
# The search's time grows with about the fourth power of the number of states.
MOST_HELD_STATES = 20


def failed_assumptions(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, held: bool = False
) -> list[str]:
    """One sentence for each assumption of `law`'s theorem that the scenario does not meet."""
    faults = dict(constants.bounds.faults)
    if scenario.protocol.rho is not None and law.knows_bounds:
        faults.pop("f", None)
    if "gain" in faults:
        return [*network_faults(scenario), *faults.values()]
    own = _held_faults(scenario, constants, law) if held else law.faults(scenario, constants)
    return [*network_faults(scenario), *faults.values(), *own]


def network_faults(scenario: Scenario) -> list[str]:
    faults = []
    if any((g.adjacency != g.adjacency.T).nnz for g in scenario.graphs if g.directed):
        faults.append("The graph is directed, and the proofs need an undirected one.")
    if isinstance(scenario.graph, Switching):
        faults.append("The graph switches, and the proofs need a fixed one.")
    if scenario.links.faults:
        present = ", ".join(scenario.links.faults)
        faults.append(
            f"The links are faulty ({present}), and the proofs need exact, current states."
        )
    return faults


def _held_faults(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> list[str]:
    """A held law needs neither c ≥ 1/λ nor c_2 ≥ γ: what it lacks of them raises its bound."""
    if law.guards:
        return [
            f"The control mode {law.name!r} acts in continuous time, and its certificate already "
            "covers any held action. Leave `held` out."
        ]
    if law not in HELD_LAWS:
        return [HELD]
    faults = []
    if scenario.protocol.rho is not None:
        faults.append("A held input's certificate needs the numbers d and e in place of rho.")
    elif constants.bounds.e.any() and scenario.protocol.state_bound is None:
        faults.append(
            "The uncertainty grows with the state, and an input that is held for dt has a finite "
            "gain, so no bound holds for all states. To certify those up to some ‖x_i‖, state "
            "protocol.state_bound."
        )
    if constants.H is None:
        faults.append(
            "A held input's certificate is for one graph, and each episode draws its own."
        )
    if scenario.plant.n > MOST_HELD_STATES:
        faults.append(
            f"A held input's certificate is sought for up to {MOST_HELD_STATES} states, and the "
            f"plant has {scenario.plant.n}."
        )
    return faults


def caveats(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, held: bool) -> list[str]:
    """What a valid certificate takes on trust, and how to read it."""
    notes = []
    if scenario.protocol.rho or any(channel.functions for channel in scenario.channels.values()):
        notes.append(
            "This rests on the stated bounds of your functions, which only a run can check."
        )
    if constants.H is None:
        notes.append("These bounds hold for every connected graph; an episode's own are smaller.")
    limited = scenario.input_limit is not None
    if held or limited:
        names = " or ".join(["action_limit"] * held + ["input_limit"] * limited)
        notes.append(
            f"This assumes that no input meets {names}, which only a run can check. The envelope "
            "starts afresh after the last step in which one does."
        )
    if held:
        notes.append(
            f"The bounds are on the error at the sampling instants, {scenario.dt:g} s apart."
        )
    if held and constants.bounds.e.any():
        notes.append(
            f"This assumes that every ‖x_i‖ is at most state_bound = "
            f"{scenario.protocol.state_bound:g} at those instants, which only a run can check."
        )
    if law == BUDGET:
        notes.append(
            "The budget assumes that each agent measures its own state exactly. Its credit of "
            f"{constants.credit:g} leaves the limit and the rate as they are, and starts the "
            f"envelope up to {1 + constants.credit:g} times as high."
        )
    if constants.design.note:
        notes.append(constants.design.note)
    return notes
