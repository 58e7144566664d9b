"""The assumptions that every proof needs, checked against a scenario."""

from consensus_gym.design.laws import Law, Layer
from consensus_gym.design.setup import Setup
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import Switching

# λ is rounded down, which must not fail a c that is exactly 1/λ.
ROUND_OFF = 1e-9


def failed_assumptions(scenario: Scenario, setup: Setup, law: Law) -> list[str]:
    """One sentence for each assumption of `law`'s theorem that the scenario does not meet."""
    faults = dict(setup.bounds.faults)
    if scenario.protocol.rho is not None and not law.gains:
        faults.pop("f", None)
    return [*network_faults(scenario), *faults.values(), *_law_faults(scenario, setup, law)]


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


def _law_faults(scenario: Scenario, setup: Setup, law: Law) -> list[str]:
    faults, bounds = [], setup.bounds
    if not law.gains and setup.c * setup.lam < 1 - ROUND_OFF:
        faults.append(
            f"c = {setup.c:g} is too small: the theorem needs c ≥ 1/λ = {1 / setup.lam:.10g}. "
            "Raise protocol.c, or leave it out."
        )
    if law.layer == Layer.ABSENT:
        matched = bounds.d.any() or bounds.e.any() or scenario.protocol.rho is not None
        if (scenario.uncertainty and matched) or bounds.drift_d.any() or bounds.gamma:
            faults.append(
                "The linear protocol needs f_i = 0, u_0 = 0 and offsets that hold without input. "
                "Use the static protocol."
            )
    elif not law.gains and setup.c2 < bounds.gamma:
        faults.append(
            f"c2 = {setup.c2:g} is too small: the theorem needs c2 ≥ γ = {bounds.gamma:g}. "
            "Raise protocol.c2, or leave it out."
        )
    if law.gains == 1 and bounds.e.any():
        faults.append(
            f"Remark 5 needs a bounded uncertainty, e = 0, and here e = {bounds.e.max():g}. "
            "Use the adaptive protocol."
        )
    return faults
