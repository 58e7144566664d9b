"""Whether a certificate covers a closed loop."""

from functools import lru_cache

from consensus_gym.certificates.certificate import NO_THEOREM, Certificate, certify
from consensus_gym.certificates.held.theorem import HELD_LAWS, faults
from consensus_gym.notes import Note
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import constants_of

OWN_LAW = Note("No certificate covers a law of your own.", code="no-theorem")
NO_CONTROL = Note("No certificate covers an input that no law or shield checks.", code="no-theorem")
# With more states than this, the search for a held input's certificate takes seconds.
MOST_STATES_UNASKED = 10
# A short run takes hardly longer than its certificate.
_recent = lru_cache(maxsize=16)(certify)


def deciding_law(loop: ClosedLoop) -> tuple[BuiltInLaw | None, bool]:
    """The built-in law that has the last word on the input, if any; and whether it is held."""
    law = loop.sampled or loop.feedback or loop.held_protocol
    return law, loop.feedback is None and loop.held


def why_no_theorem(loop: ClosedLoop) -> Note:
    """For a loop without a `deciding_law`."""
    if loop.policy is None and loop.law is None:
        return NO_CONTROL
    return OWN_LAW if loop.user_law and not loop.held else NO_THEOREM


def certificate_for(
    task: Scenario, loop: ClosedLoop, graph: Graph | None = None
) -> tuple[Certificate | None, list[str]]:
    """The certificate that covers `loop`, or None and the reasons why none does.

    Some of its conditions only show in a run: `evaluation.guarantee.judge` checks those.
    """
    law, held = deciding_law(loop)
    if law is None:
        return None, [why_no_theorem(loop)]
    scenario = loop.parameters(task)
    slow = held and law in HELD_LAWS and scenario.plant.n > MOST_STATES_UNASKED
    if slow and not faults(scenario, constants_of(scenario), law):
        text = (
            f"With over {MOST_STATES_UNASKED} states, a bound for acting once a step is sought "
            "only on request: certify(..., held=True)."
        )
        return None, [Note(text, code="only-on-request")]
    find = _recent if graph is None else certify
    try:
        certificate = find(scenario, law.name, graph=graph, held=held)
    except Exception as error:
        if not held:
            raise
        # The episodes have run, and must not be lost to a numerical search.
        text = f"The search for the certificate failed: {error!r}."
        return None, [Note(text, code="search-failed")]
    return (certificate, []) if certificate.valid else (None, list(certificate.problems))


def envelope_ceiling(task: Scenario, loop: ClosedLoop) -> tuple[float, float] | None:
    """(a, b) such that the loop's envelope never passes a + b‖err(0)‖², where that is known."""
    # The sampled theorem states no ceiling, so a simulator need not wait for it.
    certificate = None if loop.sampled else certificate_for(task, loop)[0]
    return certificate._proof.ceiling() if certificate and certificate._proof else None
