"""What a scenario shows about its network and its actuator, for any theorem to ask."""

from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import Switching
from consensus_gym.synthesis.constants import LoopConstants


def network_faults(scenario: Scenario) -> list[str]:
    """How the network differs from the paper's, which is fixed, undirected and exact."""
    faults = []
    if any((g.adjacency != g.adjacency.T).nnz for g in scenario.graphs if g.directed):
        faults.append("The graph is directed, and this law's proof needs an undirected one.")
    if isinstance(scenario.graph, Switching):
        faults.append("The graph switches, and this law's proof needs a fixed one.")
    if scenario.links.faults:
        present = ", ".join(scenario.links.faults)
        faults.append(
            f"The links are faulty ({present}), and this law's proof needs exact, current states."
        )
    return faults


def failed_assumptions(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> list[str]:
    return [
        *network_faults(scenario),
        *(v for k, v in constants.bounds.faults.items() if k != "f" or not scenario.protocol.rho),
        *law.faults(scenario, constants),
    ]
