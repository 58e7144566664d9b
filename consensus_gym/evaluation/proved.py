"""How every report of runs shows what is proved: the task's bound on the settled squared error."""

from collections.abc import Iterable, Sequence

from consensus_gym.certificates.amounts import at_most
from consensus_gym.certificates.wording import footnote, mark
from consensus_gym.notes import as_note
from consensus_gym.reports import Cell, number_cell, share

MEAN_SQUARE = "mean square"
PROVED_HEADING = "proved"
Conditions = Sequence[str] | None


def proved_cell(bound: float | None, conditions: Conditions, sense: str | None) -> Cell:
    """Such as "settles below 2.22 *". A bound in mean square speaks of no single run."""
    if bound is None:
        return number_cell(None, "nothing")
    return Cell(f"{_verb(sense)} below {at_most(bound)}", bound, mark=mark(conditions))


def proved_number(bound: float | None, conditions: Conditions) -> Cell:
    """The same for a narrow table, whose legend then needs `proved_meaning`."""
    if bound is None:
        return number_cell(None, "–")
    return Cell(at_most(bound), bound, mark=mark(conditions))


def proved_meaning(senses: Iterable[str | None]) -> str:
    """Of one task's bounds, which are all in mean square if one is."""
    sense = MEAN_SQUARE if MEAN_SQUARE in senses else None
    return f"Proved: the squared error {_verb(sense)} below this."


def _verb(sense: str | None) -> str:
    return "averages" if sense == MEAN_SQUARE else "settles"


def proved_legend(rows: Iterable[tuple[Conditions, str | None]]) -> list[str]:
    """The footnotes to such cells, from the conditions and the sense of each that has a bound."""
    rows = list(rows)
    lines = [footnote(conditions for conditions, _ in rows)]
    if any(sense == MEAN_SQUARE for _, sense in rows):
        lines.insert(
            0, "Averages: over lost messages and noise, once settled. One run can be worse."
        )
    return list(filter(None, lines))


def beyond_footnotes(notes: Iterable[str], share_shown: bool = False) -> list[str]:
    """The notes that add to `proved_legend`, and to `clipped_share` if that is shown too."""
    said = ("mean-square", "clipped-runs") if share_shown else ("mean-square",)
    return [note for note in notes if as_note(note).code not in said]


def clipped_share(name: str, clipped: float) -> str:
    """How often a bound in mean square, which needs that no run clips, did not apply."""
    return f"{name} reaches the limit in {share(clipped)} of the episodes."
