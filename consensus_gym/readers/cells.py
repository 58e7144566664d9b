"""Numbers and ids as people and spreadsheets write them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.labels import Label
from consensus_gym.values import Array

Row = tuple[int, list[str]]  # A line's number in the file, and its cells.

# Spreadsheets translate TRUE and FALSE.
TRUTHS = dict.fromkeys(("1", "true", "yes", "wahr", "vrai", "verdadero"), True)
TRUTHS |= dict.fromkeys(("0", "false", "no", "falsch", "faux", "falso"), False)
_NUMBER = re.compile(r"[-+−]?(?:[0-9]++(?:[.,][0-9]*+)?|[.,][0-9]++)(?:[eE][-+−]?[0-9]++)?")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PADDED = re.compile(r"0[0-9]+|[0-9]{16,}")
_MISSING = re.compile(r"n/?a|nan|null|none|-?inf|#n/a|#[a-z/0]{3,6}[!?]", re.IGNORECASE)
# What is left of a line that was split at the wrong character: "0 1", "0;1", "[0", "->".
_FRAGMENT = re.compile(r"[0-9.]++(?:[\s,;|]++[0-9.]*+)++|[\[({]++[0-9]+|[0-9]++[\])};,]+|[-<>=:]+")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def to_float(cell: str) -> float:
    return float(cell.replace(",", ".").replace("−", "-"))


def numbers(rows: Sequence[Row], decimal: str | None = None, usual: str = ".") -> Array:
    """All cells as one flat array. `usual` is the decimal mark that the file's form suggests."""
    if decimal not in (None, ".", ","):
        raise ScenarioError(f'decimal must be "." or ",", not {decimal!r:.60}.')
    lines = {cell: line for line, cells in reversed(rows) for cell in cells}
    wrong = [(line, cell) for cell, line in lines.items() if not is_number(cell)]
    if wrong:
        line, cell = min(wrong)
        found = repr(cell) if cell else "an empty cell"
        raise ScenarioError(
            f"Line {line} has {found:.60} where a number belongs. Write a finite number, without "
            "units or thousands separators."
        )
    # 1,234 is a decimal fraction only if something shows that the comma is the decimal mark.
    marked = {mark: [cell for cell in lines if mark in cell] for mark in ".,"}
    proven = [mark for mark in ".," if not all(map(THOUSANDS.fullmatch, marked[mark]))]
    for mark in ".,":
        if mark not in (decimal or proven or usual):
            for cell in marked[mark]:
                raise ScenarioError(
                    f"Line {lines[cell]} has {cell!r:.60}, where {mark!r} may not be the decimal "
                    f'mark. Remove thousands separators, or set decimal = "{mark}" if it is.'
                )
        elif len(proven) == 2 and not decimal:
            for cell in filter(THOUSANDS.fullmatch, marked[mark]):
                raise ScenarioError(
                    f"Line {lines[cell]} has {cell!r}, and the file mixes decimal points and "
                    "commas. Use one of them throughout."
                )
    values = {cell: to_float(cell) for cell in lines}
    return np.array([values[cell] for _, cells in rows for cell in cells], dtype=np.float64)


def as_labels(names: Iterable[str]) -> list[Label]:
    """3 becomes a number. 007 stays text, so that it prints as it was written."""
    return [int(name) if _INTEGER.fullmatch(name) else name for name in names]


def ids(rows: Sequence[Row]) -> list[Label]:
    """All cells as one flat list of labels. In a file of numbers, 3.0 and 3e0 are the id 3."""
    lines = {cell: line for line, cells in reversed(rows) for cell in cells}
    labels = dict(zip(lines, as_labels(lines), strict=True))
    others = [cell for cell, label in labels.items() if isinstance(label, str)]
    words = [cell for cell in others if not is_number(cell)]
    missing = len(words) < len(lines) and all(map(is_missing, words))
    for cell in reversed(others):
        problem = ""
        if not cell or (missing and is_missing(cell)):
            problem = "Fill in the missing id, or remove the line"
        elif not is_number(cell):
            if _FRAGMENT.fullmatch(cell):
                problem = "Write two ids on each line, with the same delimiter throughout"
            elif cell.isdecimal():
                problem = "Write it with the digits 0 to 9"
        elif _PADDED.fullmatch(cell):
            if cell.lstrip("0") != cell and (cell.lstrip("0") or "0") in labels:
                problem = "Write each id in one way, with or without leading zeros"
        elif not words:
            value = to_float(cell)
            grouped = THOUSANDS.fullmatch(cell) and len(others) < len(lines)
            if grouped or not value.is_integer() or abs(value) > 2**53:
                problem = "Write ids as names, or as whole numbers without separators"
            else:
                labels[cell] = int(value)
        if problem:
            raise ScenarioError(
                f"Line {lines[cell]} has {cell!r:.60} where an agent's id belongs. {problem}."
            )
    return [labels[cell] for _, cells in rows for cell in cells]
