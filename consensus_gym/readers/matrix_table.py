"""A matrix in rows of cells, and what spreadsheets add: labels, blanks, truths, totals, units."""

from dataclasses import replace
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.notes import Note
from consensus_gym.readers.cells import (
    TRUTHS,
    Row,
    Sheet,
    as_labels,
    is_missing,
    is_number,
    numbers,
    to_float,
)
from consensus_gym.readers.edge_table import MAX_TITLE_ROWS, endpoint_columns, fold
from consensus_gym.readers.edges import EdgeList
from consensus_gym.readers.matrices import FORMS, SAY_WHICH, is_matrix, matrix_edges
from consensus_gym.readers.text import check_cells
from consensus_gym.values import Array


def read_sheet(sheet: Sheet, options: dict[str, Any]) -> EdgeList | None:
    """The matrix in these rows, with or without labels; None if they are an edge list."""
    stated = options.get("format") in FORMS
    sheet = replace(sheet, rows=_with_labels_first(sheet.rows))
    filled = in_numbers(sheet, options)
    if filled:
        sheet = replace(sheet, rows=filled[0])
        stated = True
    size = len(sheet.rows[-1][1])
    if not stated and len(sheet.rows) > size + MAX_TITLE_ROWS:
        return None
    for titles, (_, cells) in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        if layout := _layout(sheet.rows[titles:], size):
            break
        if not stated and endpoint_columns(cells):
            return None
        if all(map(is_number, cells)) or (len(cells) == size and is_number(cells[-1])):
            break  # Data, and so no title.
    if not layout:
        if stated:
            line, cells = max(sheet.rows, key=lambda row: abs(len(row[1]) - size))
            raise ScenarioError(
                f"The matrix is not square: there are {len(sheet.rows)} rows, and line {line} has "
                f"{len(cells)} cells.",
                remedy="Write a number in every cell, with 0 for no edge.",
            )
        return None
    body, across, down = layout
    certain = stated or (bool(down) and sorted(across) == sorted(down))
    if not certain:
        # An edge list is square too, if it happens to have as many rows as columns.
        numeric = all(is_number(cell) for _, cells in body for cell in cells)
        header = sheet.rows[titles][1] if across or down else sheet.commented_header
        if len(header) == size and endpoint_columns(header) and not (numeric and _fits(body)):
            return None
        if size < 4 and (down or len(across) == 2 or not numeric):
            return None
    order = _column_order(across, down) if across and down else slice(None)
    matrix = numbers(body, options.get("decimal"), sheet.decimal).reshape(len(body), -1)[:, order]
    if not certain and not down and not is_matrix(matrix, SAY_WHICH):
        return None
    names = down or across
    check_no_margins(matrix, names)
    edges = matrix_edges(matrix, options, as_labels(names) if names else None)
    if filled:
        edges.notes.append(filled[1])
    first_line = sheet.rows[titles][0]
    if filled and down and all(map(is_number, down)):
        text = "The first row and column were read as the agents' labels."
        edges.notes.append(Note(text, code="numbers-as-labels"))
    if across and not down:
        text = f"Line {first_line} was read as the agents' labels."
        edges.notes.append(Note(text, code="header-as-labels"))
    if titles:
        text = f"The matrix starts on line {first_line}, below a title."
        edges.notes.append(Note(text, code="title-skipped"))
    return edges


def _with_labels_first(rows: list[Row]) -> list[Row]:
    """The same rows; but a later column that repeats the header's labels is moved to the front."""
    size = len(rows[-1][1])
    if not 2 < size <= len(rows) <= size + MAX_TITLE_ROWS:
        return rows
    table = [(line, cells + [""] * (size - len(cells))) for line, cells in rows[-size:]]
    top, *body = (cells for _, cells in table)
    if size == 3 and any(map(is_number, top)):
        return rows  # It could as well be three weighted edges.
    if len(rows[-size][1]) < size and sorted(rows[-size][1]) == sorted(row[0] for row in body):
        return rows  # A header without a corner.
    for at, corner in enumerate(top[:size]):
        if is_number(corner) or body[0][at] not in top:
            continue
        if sorted(cells[at] for cells in body) == sorted(top[:at] + top[at + 1 :]):
            moved = [(line, [row[at], *row[:at], *row[at + 1 :]]) for line, row in table]
            return rows[:-size] + moved if at else rows
    return rows


def _fits(body: list[Row]) -> bool:
    """Whether the numbers have an adjacency matrix's zero diagonal or a Laplacian's zero sums."""
    matrix = np.array([[to_float(cell) for cell in cells] for _, cells in body]).clip(-1e100, 1e100)
    sums = abs(matrix.sum(axis=1))
    return not matrix.diagonal().any() or bool((sums <= 1e-3 * matrix.diagonal()).all())


def _layout(rows: list[Row], size: int) -> tuple[list[Row], list[str], list[str]] | None:
    """The square of values, the labels across its top, and those down its side."""
    top = rows[0][1]
    if any(len(cells) != size for _, cells in rows[1:]) or len(top) not in (size - 1, size):
        return None
    side = [cells[0] for _, cells in rows]
    inner = [(line, cells[1:]) for line, cells in rows]
    if len(rows) == size > 2 and (len(top) < size or not is_number(top[0])):
        across = top[1 - size :]
        if len(top) == size and all(map(is_number, across)) and not _are_ids(top[0], across):
            return rows, [], []  # The corner is a spoilt number, and will be reported as one.
        if size > 3 or sorted(across) == sorted(side[1:]):
            return inner[1:], across, side[1:]
    if len(top) != size:
        return None
    if len(rows) == size and is_number(top[0]):
        return rows, [], []
    counting = any(top == [str(i + first) for i in range(size)] for first in (0, 1))
    if len(rows) == size + 1 and ((counting and size > 2) or not any(map(is_number, top))):
        return rows[1:], top, []
    if len(rows) == size - 1 and not any(map(is_number, side)) and is_number(top[-1]):
        return inner, [], side
    return None


def _are_ids(corner: str, across: list[str]) -> bool:
    plain = not is_missing(corner) and not any(map(str.isdigit, corner))
    return plain and all(map(str.isdigit, across)) and len(set(across)) == len(across)


def _column_order(across: list[str], down: list[str]) -> list[int]:
    if are_r_names(across, down):
        return list(range(len(down)))
    columns = {name.casefold(): i for i, name in enumerate(across)}
    if sorted(across) == sorted(down):
        columns.update({name: i for i, name in enumerate(across)})
    order = [columns.get(name, columns.get(name.casefold(), -1)) for name in down]
    if -1 in order:
        raise ScenarioError(
            f"The matrix has a row {down[order.index(-1)]!r:.60} but no such column.",
            remedy="Label rows and columns alike, or set source and target if this is an edge "
            "list.",
        )
    return order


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
    size = len(body)
    side = [cells[0] for _, cells in body] if left else []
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
    filled = [[numbers.get(cell, cell) for cell in row] for row in square]
    return filled, Note(" ".join(notes), code="cells-filled")


def _blank_is_zero(blank: Any, zero: Any, options: dict[str, Any]) -> bool:
    """Where zeros are written, a blank is a missing value, unless a whole half is left out."""
    above = np.triu(np.ones_like(blank), 1)
    if blank[above].all() != blank[above.T].all():
        if "directed" not in options:
            raise ScenarioError(
                "One half of the matrix is empty.",
                remedy="Set directed = false if it mirrors the other half, or directed = true if "
                "its edges go one way.",
            )
        return True
    return not (blank[above | above.T].any() and zero[above | above.T].any())


def check_no_totals(rows: list[Row]) -> None:
    """Refuse a last row or column that is named like totals, and like no agent."""
    line, last = rows[-1]
    if fold(last[0]) in _TOTALS:
        names = {cell for cell in last[:2] if cell and not is_number(cell)}
        if all(names.isdisjoint(cells) for _, cells in rows[:-1]):
            raise ScenarioError(f"Line {line} looks like a row of totals.", remedy="Remove it.")
    for at, (line, cells) in enumerate(rows[:MAX_TITLE_ROWS]):
        if fold(cells[-1]) in _TOTALS and len(cells) > 3:
            side = [row[0] for _, row in rows[at + 1 :]]
            if side == cells[1:-1]:
                raise ScenarioError(
                    f"Line {line} ends in a column of totals.", remedy="Remove that column."
                )


def row_of_units(rows: list[Row]) -> Row | None:
    """A row of words between a header and its numbers, which would pass for an edge."""
    for at, (line, cells) in enumerate(rows[1:MAX_TITLE_ROWS], start=1):
        above = rows[at - 1][1]
        if at + 1 == len(rows) or any(map(is_number, [*above, *cells])):
            return None
        below = [row for _, row in rows[at + 1 :]]
        words = {cell for cell in cells if cell not in _BLANKS and cell.lower() not in _TRUTHS}
        # No header repeats a name or starts with a bracket.
        unnamed = len(set(cells)) < len(cells) or cells[0].startswith(("[", "(", "-"))
        headed = endpoint_columns(above) or (unnamed and len(above) == len(cells))
        # A row of dashes alone could be a matrix's, unless the header shows that it needs a name.
        dashes = not words and (endpoint_columns(above) or above[0] == cells[0] == "")
        over_numbers = (
            all(is_number("".join(row[column : column + 1])) for row in below[:MAX_TITLE_ROWS])
            for column, cell in enumerate(cells)
            if (cell in words and not is_missing(cell)) or (cell and dashes)
        )
        suspect = headed and len(cells) > 1 and not endpoint_columns(cells) and any(over_numbers)
        if suspect and all(map(words.isdisjoint, below)):
            return line, cells
    return None


def units_error(units: Row) -> ScenarioError:
    line, cells = units
    return ScenarioError(
        f"Line {line}, {cells!r:.60}, looks like a row of units.",
        remedy="Remove it, or start it with # as a comment.",
    )


def units_notes(units: Row, edges: EdgeList) -> list[str]:
    """Accept such a row if it was skipped as a header, or joins two agents with plain names."""
    line, cells = units
    named = set(cells).intersection(edges.labels)
    if not named:
        return []
    if len(named) < 2 or any(name.startswith(("[", "(")) for name in named):
        raise units_error(units)
    text = f"Line {line}, {cells!r:.60}, was read as an edge. If it is a row of units, remove it."
    return [Note(text, code="edge-may-be-units")]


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
            raise ScenarioError(
                f"The {which} row and column look like totals.", remedy="Remove them."
            )
