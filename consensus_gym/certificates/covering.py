"""Whether a certificate covers a closed loop."""

from functools import lru_cache

from consensus_gym.certificates.certificate import Certificate, certify
from consensus_gym.certificates.conditions import network_faults
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario

HELD = "No theorem covers an input that is held for dt."
OWN_LAW = "No certificate covers a law of your own."
# A short run takes hardly longer than its certificate.
_recent = lru_cache(maxsize=4)(certify)


def certificate_for(
    task: Scenario, loop: ClosedLoop, graph: Graph | None = None
) -> tuple[Certificate | None, list[str]]:
    """The certificate that covers `loop`, or None and the reasons why none does."""
    if loop.feedback is None:
        return None, [OWN_LAW if loop.user_law else HELD, *network_faults(task)]
    scenario, name = loop.parameters(task), loop.feedback.name
    certificate = _recent(scenario, name) if graph is None else certify(scenario, name, graph=graph)
    return (certificate, []) if certificate.valid else (None, list(certificate.problems))
