"""Whether a certificate covers a closed loop."""

from functools import lru_cache

from consensus_gym.certificates.certificate import Certificate, certify
from consensus_gym.certificates.conditions import HELD, HELD_LAWS, network_faults
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario

OWN_LAW = "No certificate covers a law of your own."
# With more states than this, the search for a held input's certificate takes seconds.
MOST_STATES_UNASKED = 10
# A short run takes hardly longer than its certificate.
_recent = lru_cache(maxsize=16)(certify)


def certificate_for(
    task: Scenario, loop: ClosedLoop, graph: Graph | None = None
) -> tuple[Certificate | None, list[str]]:
    """The certificate that covers `loop`, or None and the reasons why none does.

    Some of its conditions only show in a run: `evaluation.guarantee.judge` checks those.
    """
    scenario, held = loop.parameters(task), loop.held_protocol in HELD_LAWS
    law = loop.held_protocol if held else loop.feedback
    if law is None:
        return None, [OWN_LAW if loop.user_law else HELD, *network_faults(task)]
    if held and scenario.plant.n > MOST_STATES_UNASKED:
        return None, [
            f"With over {MOST_STATES_UNASKED} states, a held input's certificate is sought only "
            "on request: certify(..., held=True)."
        ]
    try:
        certificate = (_recent if graph is None else certify)(
            scenario, law.name, graph=graph, held=held
        )
    except Exception as error:
        if not held:
            raise
        # The episodes have run, and must not be lost to a numerical search.
        return None, [f"The search for the held input's certificate failed: {error!r}."]
    return (certificate, []) if certificate.valid else (None, list(certificate.problems))
