"""Whether a certificate covers a way of running a scenario."""

from functools import lru_cache

from consensus_gym.design.certificate import Certificate, certify
from consensus_gym.design.conditions import network_faults
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario

HELD = "No theorem covers an input that is held for dt."
# A short run takes hardly longer than its certificate.
_recent = lru_cache(maxsize=4)(certify)


def coverage(
    scenario: Scenario, loop: str, graph: Graph | None = None
) -> tuple[Certificate | None, list[str]]:
    """The certificate that covers `loop`, or None and the reasons why none does.

    `loop` is a control mode, or the name of a protocol that runs in continuous time.
    """
    if loop == "direct":
        return None, [HELD, *network_faults(scenario)]
    certificate = _recent(scenario, loop) if graph is None else certify(scenario, loop, graph=graph)
    return (certificate, []) if certificate.valid else (None, list(certificate.problems))
