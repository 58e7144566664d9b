"""What stands of a certificate once the episodes have run, since some conditions only show then."""

from collections.abc import Sequence

from consensus_gym.certificates.certificate import Certificate
from consensus_gym.certificates.covering import certificate_for
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array


def judge(
    task: Scenario,
    loop: ClosedLoop,
    scores: dict[str, Array],
    breaches: Sequence[str],
    graph: Graph | None = None,
) -> tuple[Certificate | None, list[str]]:
    """The certificate that covers all these episodes, or None; and the notes that go with that.

    Args:
        scores: what `episode_scores` and `episode_evidence` give, for one episode or many.
        breaches: for each episode that exceeded a stated bound, where it did.
        graph: the graph that a single episode drew.
    """
    certificate, notes = certificate_for(task, loop, graph)
    if breaches:
        several = len(scores["cost"]) > 1
        count = f" A bound is exceeded in {len(breaches)} of the episodes." * several
        return None, [*notes, breaches[0] + count]
    return certificate, [*notes, *(certificate.notes if certificate else ())]
