"""The one rule by which every table marks a bound, and the words for a bound's conditions."""

from collections.abc import Iterable, Mapping, Sequence

from consensus_gym.certificates.proof import FORCE, UNSATURATED

MARK = "*"
UNCONDITIONAL = "holds for the task as defined"
_CLAUSES = {
    UNSATURATED: "no input reaches its limit",
    FORCE: "the forces stay within the size assumed",
}


def mark(conditions: Sequence[str] | None) -> str:
    """What follows a bound in a table. None stands for conditions that a file did not record."""
    return MARK if conditions is None or conditions else ""


def only_if(conditions: Sequence[str] | None, exact: Mapping[str, str] | None = None) -> str:
    """The sentence "Only if …", or nothing for a bound that holds for the task as defined.

    Args:
        exact: clauses with the numbers of one certificate, by condition, in place of general ones.
    """
    if conditions is None:
        conditions = tuple(_CLAUSES)
    known = _CLAUSES | dict(exact or {})
    clauses = [clause for name, clause in known.items() if name in conditions]
    clauses += [f"a run meets {name!r}" for name in conditions if name not in known]
    return f"Only if {' and '.join(clauses)}." if clauses else ""


def footnote(rows: Iterable[Sequence[str] | None]) -> str:
    """The one footnote of a table, from the conditions of each of its bounds; or nothing."""
    names: list[str] = []
    for conditions in rows:
        names += _CLAUSES if conditions is None else conditions
    return f"{MARK} {only_if(list(dict.fromkeys(names)))}" if names else ""
