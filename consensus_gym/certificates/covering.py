"""Whether a certificate covers a closed loop."""

from functools import lru_cache

from consensus_gym.certificates.certificate import NO_THEOREM, Certificate, certify
from consensus_gym.certificates.held.theorem import HELD_LAWS, faults
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import constants_of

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
    # Only the law that has the last word on the input counts.
    law = loop.sampled or loop.feedback or loop.held_protocol
    scenario, held = loop.parameters(task), loop.feedback is None and loop.held
    if law is None and loop.policy is None and loop.law is None:
        return None, ["No certificate covers an input that no law or shield checks."]
    if law is None:
        return None, [OWN_LAW if loop.user_law and not loop.held else NO_THEOREM]
    slow = held and law in HELD_LAWS and scenario.plant.n > MOST_STATES_UNASKED
    if slow and not faults(scenario, constants_of(scenario), law):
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
    # The sampled theorem states no ceiling, so a simulator need not wait for it.
    certificate = None if loop.sampled else certificate_for(task, loop)[0]
    return certificate._proof.ceiling() if certificate and certificate._proof else None
