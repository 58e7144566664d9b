"""A graph's matrix from delimited text, Matrix Market, MATLAB or NumPy files."""

import io
import re
from typing import Any

import numpy as np
from scipy.sparse import issparse

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.graph_edges import EdgeList, check_edges, from_rows
from consensus_gym.scenario.graph_labels import Label, check_agents
from consensus_gym.scenario.graph_matrix import from_matrix, is_matrix
from consensus_gym.scenario.readers.arrays import find_variable, parse_arrays
from consensus_gym.scenario.readers.cells import Row, as_labels, is_number, numbers
from consensus_gym.scenario.readers.delimited import Sheet
from consensus_gym.scenario.readers.edge_table import MAX_TITLE_ROWS, endpoint_columns

FORMS = ("adjacency", "laplacian")
_SAY_WHICH = 'Set format = "edges" or "adjacency".'
_BANNER = re.compile(r"%+\s*matrixmarket\s+matrix\s+(\w+)\s+(\w+)\s+([\w-]+)", re.IGNORECASE)


def _edges(matrix: Any, options: dict[str, Any], labels: list[Label] | None = None) -> EdgeList:
    for key in ("source", "target", "weight"):
        if not isinstance(options.get(key, False), bool):
            raise ScenarioError(f"The file holds a matrix, where {key} names nothing. Remove it.")
    agents = options.get("agents")
    if isinstance(agents, int):
        if agents != matrix.shape[0]:
            raise ScenarioError(f"agents is {agents}, but the matrix has {matrix.shape[0]} rows.")
        agents = None
    if labels is not None and agents is not None:
        raise ScenarioError("The matrix labels its own rows. Remove agents.")
    edges = from_matrix(
        matrix,
        options["format"] if options.get("format") in FORMS else None,
        labels=labels or agents,
        directed=options.get("directed"),
        convention=options.get("convention"),
    )
    if labels is None and agents is None:
        edges.notes.append("The matrix has no labels: its first row is agent 0.")
    return edges


def read_sheet(sheet: Sheet, options: dict[str, Any]) -> EdgeList | None:
    """The matrix in these rows, with or without labels; None if they are an edge list."""
    stated = options.get("format") in FORMS
    size = len(sheet.rows[-1][1])
    for titles, (_, cells) in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        if not stated and size < 4 and endpoint_columns(cells):
            return None
        if layout := _layout(sheet.rows[titles:], size):
            break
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
    if not stated and not (across and down):
        if size < 4 and not all(is_number(cell) for _, cells in body for cell in cells):
            return None
        if (across and endpoint_columns(across) and size < 8) or (down and size < 4):
            return None
    usual = "," if sheet.delimiter == ";" else "."
    matrix = numbers(body, options.get("decimal"), usual).reshape(len(body), -1)
    if not stated and not (across and down) and not is_matrix(matrix, _SAY_WHICH):
        return None
    if across and len(across) == 2 and not down and not stated:
        return None  # Two edges under a header.
    if across and down:
        matrix = matrix[:, _column_order(across, down)]
    names = down or across
    edges = _edges(matrix, options, as_labels(names) if names else None)
    if titles:
        edges.notes.append(f"The matrix starts on line {sheet.rows[titles][0]}, below a title.")
    return edges


def _layout(rows: list[Row], size: int) -> tuple[list[Row], list[str], list[str]] | None:
    """The square of values, the labels across its top, and those down its side."""
    top = rows[0][1]
    if any(len(cells) != size for _, cells in rows[1:]) or len(top) not in (size - 1, size):
        return None
    side = [cells[0] for _, cells in rows]
    inner = [(line, cells[1:]) for line, cells in rows]
    if len(rows) == size > 1 and (len(top) < size or not is_number(top[0])):
        across = top[1 - size :]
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


def _column_order(across: list[str], down: list[str]) -> list[int]:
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


def read_matrix_market(text: str, options: dict[str, Any]) -> EdgeList:
    from scipy.io import mmread

    banner = _BANNER.search(text)
    storage, field, symmetry = map(str.lower, banner.groups()) if banner else ("", "", "")
    if (
        storage not in ("coordinate", "array")
        or field not in ("real", "double", "integer", "pattern")
        or symmetry not in ("general", "symmetric")
    ):
        raise ScenarioError(
            "A graph in Matrix Market form is real, integer or pattern, and general or symmetric. "
            "Start it with a line like: %%MatrixMarket matrix coordinate real general"
        )
    lines = enumerate(text.split("\n"), start=1)
    rows = [(n, cells) for n, line in lines if (cells := re.split("[%#]", line)[0].split())]
    sparse = storage == "coordinate"
    size = rows[0][1] if rows else []
    if len(size) != 2 + sparse or not all(re.fullmatch("[0-9]{1,18}", cell) for cell in size):
        raise ScenarioError(f"Expected the matrix's size below the banner, not {size!r:.60}.")
    agents = check_agents(int(size[0]))
    if int(size[1]) != agents:
        raise ScenarioError(f"A graph's matrix must be square, not {size[0]} by {size[1]}.")
    full = agents * agents if symmetry == "general" else agents * (agents + 1) // 2
    count = int(size[2]) if sparse else full
    check_edges(count / 2)
    if len(rows) - 1 != count:
        raise ScenarioError(
            f"Line {rows[0][0]} declares {count} entries, but {len(rows) - 1} follow. "
            "Check that the file is complete."
        )
    # SciPy's reader stops at the first odd character and takes 0,5 for 0, so it gets clean text.
    width = 2 * sparse + (field != "pattern")
    for line, cells in rows[1:]:
        places = cells[: 2 * sparse]
        if len(cells) != width or not all(_is_index(cell, agents) for cell in places):
            raise ScenarioError(
                f"Line {line} is {' '.join(cells)!r:.60}, but an entry has {width} number(s), with "
                f"row and column from 1 to {agents}. Correct the line or the banner."
            )
    column = [(line, cells[2 * sparse :] or ["1"]) for line, cells in rows[1:]]
    values = zip(rows[1:], numbers(column, options.get("decimal")).tolist(), strict=True)
    clean = [f"%%MatrixMarket matrix {storage} real {symmetry}", " ".join(size)]
    clean += [" ".join([*cells[: 2 * sparse], repr(value)]) for (_, cells), value in values]
    matrix = mmread(io.BytesIO("\n".join([*clean, ""]).encode()))
    repeats = matrix.nnz - matrix.tocsr().nnz if sparse else 0
    if repeats and field != "pattern" and options.get("duplicates") != "sum":
        raise ScenarioError(
            "An entry is given twice; a symmetric file lists only one triangle. Remove the "
            'repeats, or set duplicates = "sum".'
        )
    edges = _edges(matrix.tocsr() > 0 if repeats and field == "pattern" else matrix, options)
    if repeats:
        edges.notes.append("Merged entries that were given more than once.")
    return edges


def _is_index(cell: str, agents: int) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 19 and 1 <= int(cell) <= agents


def read_binary(data: bytes, options: dict[str, Any]) -> EdgeList:
    variables = parse_arrays(data)
    found = [name for name, value in variables.items() if _could_be_graph(value)]
    if "variable" in options:
        found = [find_variable(variables, options["variable"], "variable")]
    elif "Problem.A" in found:  # The SuiteSparse collection's layout.
        found = ["Problem.A"]
    if len(found) != 1:
        raise ScenarioError(
            f"{'Several variables' if found else 'No variable'} could be the graph's matrix or "
            f'edge list, among: {", ".join(found or variables):.300}. Set variable = "...".'
        )
    array, form = variables[found[0]], options.get("format")
    listed = not issparse(array) and array.ndim == 2 and array.shape[1] in (2, 3)
    if form not in (*FORMS, "edges") and listed and array.dtype.kind in "iuf":
        form = "adjacency" if is_matrix(array.astype(float), _SAY_WHICH) else "edges"
    if form == "edges":
        if not listed:
            raise ScenarioError(f"{found[0]} has shape {array.shape}; edges need 2 or 3 columns.")
        check_edges(len(array))
        rows = array[:, :2] if options.get("weight") is False else array
        edges = from_rows(rows, options.get("agents"), options.get("directed", False))
    else:
        edges = _edges(array, options)
    edges.notes.append(f"The graph is the variable {found[0]!r}.")
    return edges


def _could_be_graph(value: Any) -> bool:
    if value is None or value.ndim != 2 or value.shape[0] < 2:
        return False
    if value.shape[0] == value.shape[1]:
        return True
    listed = not issparse(value) and value.shape[1] in (2, 3) and value.dtype.kind in "iuf"
    return listed and bool((value[:, :2] == np.floor(value[:, :2])).all())
