"""Whether a certificate covers a closed loop."""

from functools import lru_cache

from consensus_gym.certificates.certificate import NO_THEOREM, SAMPLED, Certificate, certify
from consensus_gym.certificates.held.theorem import HELD_LAWS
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
    scenario, law = loop.parameters(task), loop.held_protocol or loop.guard or loop.feedback
    if law is None:
        return None, [OWN_LAW if loop.user_law and not loop.held else NO_THEOREM]
    held = loop.direct or law.name in SAMPLED
    if held and law in HELD_LAWS and scenario.plant.n > MOST_STATES_UNASKED:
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


def envelope_ceiling(task: Scenario, loop: ClosedLoop) -> tuple[float, float] | None:
    """(a, b) such that the loop's envelope never passes a + b‖err(0)‖², where that is known."""
    # Every episode asks this, and the sampled theorem states no ceiling.
    law = loop.held_protocol or loop.guard or loop.feedback
    certificate = None if law is None or law.name in SAMPLED else certificate_for(task, loop)[0]
    return certificate._proof.ceiling() if certificate and certificate._proof else None
