"""The assumptions that every proof needs, checked against a scenario."""

from consensus_gym.protocols.base import Feedback
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import Switching
from consensus_gym.synthesis.constants import Constants


def failed_assumptions(scenario: Scenario, constants: Constants, law: Feedback) -> list[str]:
    """One sentence for each assumption of `law`'s theorem that the scenario does not meet."""
    faults = dict(constants.bounds.faults)
    if scenario.protocol.rho is not None and law.knows_bounds:
        faults.pop("f", None)
    return [*network_faults(scenario), *faults.values(), *law.faults(scenario, constants)]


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
