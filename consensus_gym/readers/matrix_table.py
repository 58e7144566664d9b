"""A matrix in rows of cells, with labels on either side, both or neither."""

from dataclasses import replace
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.adjacency import is_matrix
from consensus_gym.readers.cells import (
    Row,
    as_labels,
    is_missing,
    is_number,
    numbers,
    to_float,
)
from consensus_gym.readers.delimited import Sheet
from consensus_gym.readers.edges import EdgeList
from consensus_gym.readers.header import MAX_TITLE_ROWS, endpoint_columns
from consensus_gym.readers.matrices import FORMS, SAY_WHICH, matrix_edges
from consensus_gym.readers.matrix_cells import are_r_names, check_no_margins, in_numbers


def read_sheet(sheet: Sheet, options: dict[str, Any]) -> EdgeList | None:
    """The matrix in these rows, with or without labels; None if they are an edge list."""
    stated = options.get("format") in FORMS
    filled = in_numbers(sheet, options)
    if filled:
        sheet, stated = replace(sheet, rows=filled[0]), True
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
                f"{len(cells)} cells. Write a number in every cell, with 0 for no edge."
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
    if filled and down and all(map(is_number, down)):
        edges.notes.append("The first row and column were read as the agents' labels.")
    if across and not down:
        edges.notes.append(f"Line {sheet.rows[titles][0]} was read as the agents' labels.")
    if titles:
        edges.notes.append(f"The matrix starts on line {sheet.rows[titles][0]}, below a title.")
    return edges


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
            f"The matrix has a row {down[order.index(-1)]!r:.60} but no such column. Label rows "
            "and columns alike, or set source and target if this is an edge list."
        )
    return order
