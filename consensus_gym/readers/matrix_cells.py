"""What spreadsheets put in a matrix besides its numbers: blanks, TRUE and FALSE, and totals."""

from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.cells import TRUTHS, Row, is_number
from consensus_gym.readers.delimited import Sheet
from consensus_gym.readers.header import MAX_TITLE_ROWS, fold
from consensus_gym.readers.text import check_cells
from consensus_gym.values import Array

_BLANKS = frozenset(("", "-", "–", "—"))
_TRUTHS = {word: str(int(value)) for word, value in TRUTHS.items() if word.isalpha()}
_TOTALS = ("total", "totals", "grandtotal", "sum", "sums", "summe", "gesamt", "somme")


def in_numbers(sheet: Sheet, options: dict[str, Any]) -> tuple[list[Row], str] | None:
    """The rows with a number in every cell, and a note, if a matrix has blanks or truth values."""
    rows = sheet.rows
    width = max(len(cells) for _, cells in rows)
    for titles in range(max(len(rows) - width - 1, 0), min(len(rows) - 1, MAX_TITLE_ROWS)):
        # Labels on both sides come first: numbered ones could pass for values.
        for top, left in ((1, 1), (1, 0), (0, 1), (0, 0)):
            head, body = rows[: titles + top], rows[titles + top :]
            size = len(body)
            if size < 2 or not _is_labelled(rows[titles][1] if top else None, body, left):
                continue
            if sheet.delimiter == " " and any(len(cells) < size + left for _, cells in body):
                continue  # Spaces do not show which cell is the empty one.
            check_cells(size * size)
            square = [cells[left:] + [""] * (size + left - len(cells)) for _, cells in body]
            if filled := _filled(square, bool(top and left), options):
                lines = zip(body, filled[0], strict=True)
                return head + [(n, cells[:left] + new) for (n, cells), new in lines], filled[1]
        if any(is_number(cell) or cell.lower() in _TRUTHS for cell in rows[titles][1]):
            break  # Data, and so no title.
    return None


def _is_labelled(top: list[str] | None, body: list[Row], left: int) -> bool:
    """Whether `body` is a square with the labels `top` above it and `left` columns of labels."""
    size, side = len(body), [cells[0] for _, cells in body] if left else []
    if max(len(cells) for cells in (top or [], *(cells for _, cells in body))) != size + left:
        return False
    labels = side if top is None else top[-size:]
    if any(label in _BLANKS or label.lower() in _TRUTHS for label in labels):
        return False
    if top is not None and left:
        corner = top[0] if len(top) > size else ""
        alike = set(labels) == set(side) or are_r_names(labels, side)
        return not is_number(corner) and len(set(side)) == size and alike
    return top == [str(i) for i in range(size)] or not any(map(is_number, labels))


def are_r_names(across: list[str], down: list[str]) -> bool:
    """R writes V1, V2, ... above the rows 1, 2, ... of a matrix that has no names."""
    return across == [f"V{name}" for name in down]


def _filled(
    square: list[list[str]], labelled: bool, options: dict[str, Any]
) -> tuple[list[list[str]], str] | None:
    cells = set().union(*square)
    truths = {cell: _TRUTHS[cell.lower()] for cell in cells if cell.lower() in _TRUTHS}
    blanks = dict.fromkeys(cells & _BLANKS, "0")
    others = cells - truths.keys() - blanks.keys()
    # Between two sets of labels, a cell that is no number is reported later, with its line.
    if not (labelled or all(map(is_number, others))) or not (blanks or truths):
        return None
    if truths and others:
        return None
    if blanks:
        zeros = {cell for cell in cells if not truths.get(cell, cell).strip("0.,")} - {""}
        if not (labelled or truths or all(row[i] in _BLANKS for i, row in enumerate(square))):
            return None
        blank = np.array([[cell in _BLANKS for cell in row] for row in square])
        zero = np.array([[cell in zeros for cell in row] for row in square])
        if not _blank_is_zero(blank, zero, options):
            return None
    numbers = truths | blanks
    notes = ["True was read as 1, and false as 0."] if truths else []
    notes += ["Empty cells were read as 0, which is no edge."] if blanks else []
    return [[numbers.get(cell, cell) for cell in row] for row in square], " ".join(notes)


def _blank_is_zero(blank: Any, zero: Any, options: dict[str, Any]) -> bool:
    """Where zeros are written, a blank is a missing value, unless a whole half is left out."""
    above = np.triu(np.ones_like(blank), 1)
    if blank[above].all() != blank[above.T].all():
        if "directed" not in options:
            raise ScenarioError(
                "One half of the matrix is empty. Set directed = false if it mirrors the other "
                "half, or directed = true if its edges go one way."
            )
        return True
    return not (blank[above | above.T].any() and zero[above | above.T].any())


def check_no_totals(rows: list[Row]) -> None:
    """Refuse a last row or column that is named like totals, and like no agent."""
    line, last = rows[-1]
    if fold(last[0]) in _TOTALS:
        names = {cell for cell in last[:2] if cell and not is_number(cell)}
        if all(names.isdisjoint(cells) for _, cells in rows[:-1]):
            raise ScenarioError(f"Line {line} looks like a row of totals. Remove it.")
    for at, (line, cells) in enumerate(rows[:MAX_TITLE_ROWS]):
        if fold(cells[-1]) in _TOTALS and len(cells) > 3:
            side = [row[0] for _, row in rows[at + 1 :]]
            if side == cells[1:-1]:
                raise ScenarioError(f"Line {line} ends in a column of totals. Remove that column.")


def check_no_margins(matrix: Array, names: list[str]) -> None:
    """Refuse a square whose last or first row and column add up the others."""
    for at, which in ((-1, "last"), (0, "first")):
        inner = np.delete(np.delete(matrix, at, 0), at, 1).clip(-1e100, 1e100)
        row, column = np.delete(matrix[at], at), np.delete(matrix[:, at], at)
        # Without a name or a grand total, sums prove nothing: a triangle's matrix has them.
        named = bool(names) and fold(names[at]) in _TOTALS
        marked = named or (len(inner) > 1 and np.isclose(matrix[at, at], inner.sum(), 1e-3, 0))
        sums = np.allclose(np.r_[row, column], np.r_[inner.sum(0), inner.sum(1)], 1e-3, 0)
        if marked and sums and inner.sum() > 0:
            raise ScenarioError(f"The {which} row and column look like totals. Remove them.")
