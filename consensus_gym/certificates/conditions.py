"""What a scenario shows about its features, network and limits, for any theorem to ask."""

from collections.abc import Set

from consensus_gym.notes import UNCODED, Note, as_note
from consensus_gym.scenario.features import unhandled
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import Switching
from consensus_gym.values import Array

# The problems of the paper's theorems that no other gain would mend.
BEYOND_THE_PAPER = frozenset(
    {"unhandled-feature", "directed-graph", "switching-graph", "faulty-links"}
)


def unhandled_problems(scenario: Scenario, handles: Set[str], who: str) -> list[str]:
    """Why `who`, a theorem at the start of a sentence, stands aside; or nothing."""
    rest = unhandled(scenario, handles)
    if not rest:
        return []
    return [Note(f"{who} does not cover {', '.join(rest)}.", code="unhandled-feature")]


def network_faults(scenario: Scenario) -> list[str]:
    """How the network differs from the paper's, which is fixed, undirected and exact."""
    faults: list[str] = []
    if any((g.adjacency != g.adjacency.T).nnz for g in scenario.graphs if g.directed):
        text = "The graph is directed, and the paper's proof needs an undirected one."
        faults.append(Note(text, code="directed-graph"))
    if isinstance(scenario.graph, Switching):
        text = "The graph switches, and the paper's proof needs a fixed one."
        faults.append(Note(text, code="switching-graph"))
    if scenario.links.faults:
        present = ", ".join(scenario.links.faults)
        text = f"The links are faulty ({present}), and the paper's proof needs sound ones."
        faults.append(Note(text, code="faulty-links"))
    return faults


def coded(text: str, code: str) -> Note:
    """The note as it is, or with this code if it has none."""
    note = as_note(text)
    if note.code != UNCODED:
        return note
    return Note(note, note.brief, code=code, severity=note.severity)


def input_limits(scenario: Scenario, held: bool) -> Array:
    """Where each input is clipped, (p,). `action_limit` binds only a held one."""
    return scenario.held_limits if held else scenario.input_limits
