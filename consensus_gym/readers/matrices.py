"""A graph from its adjacency or Laplacian matrix: an array, a saved variable or Matrix Market."""

import io
import re
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.notes import Note, detail
from consensus_gym.readers.arrays import find_variable
from consensus_gym.readers.cells import numbers
from consensus_gym.readers.edges import (
    EdgeList,
    Label,
    check_agents,
    check_edges,
    distinct_labels,
    from_rows,
)
from consensus_gym.values import Array, check_flag, check_memory, finite_array

MAX_DENSE_BYTES = 8e9
# Row i of a matrix lists the agents that i sends to (networkx), or that i hears (paper).
_CONVENTIONS = ("networkx", "paper")


def from_matrix(
    matrix: Any,
    form: str | None = None,
    *,
    labels: Any = None,
    directed: bool | None = None,
    convention: str | None = None,
) -> EdgeList:
    """Edges of an "adjacency" or "laplacian" matrix; by default, negative entries tell which."""
    if convention not in (None, *_CONVENTIONS):
        raise ScenarioError(unknown("convention", convention, _CONVENTIONS))
    square = _square(matrix)
    agents = square.shape[0]
    if labels is not None and not np.iterable(labels):
        raise ScenarioError(f"The labels of a matrix must be a list, not {labels!r:.60}.")
    names = tuple(range(agents)) if labels is None else distinct_labels(labels)
    if len(names) != agents:
        raise ScenarioError(
            f"There are {len(names)} labels for {agents} rows.", remedy="Give one for each."
        )
    symmetric = not (abs(square - square.T) > 1e-12 * abs(square)).nnz
    directed = not symmetric if directed is None else check_flag(directed, "directed")

    notes: list[str] = []
    if form is None and (square.data < 0).any():
        form = "laplacian"
        notes.append(
            Note(
                "The matrix has negative entries, and was read as a Laplacian.",
                code="read-as-laplacian",
            )
        )
    entries = square.tocoo()
    rows, columns, weights = entries.row, entries.col, entries.data
    keep = np.ones(len(rows), dtype=bool)
    if form == "laplacian":
        zero_rows = _check_laplacian(square)
        if directed and not symmetric and zero_rows and convention is None:
            # The rows sum to zero in both conventions, so nothing tells them apart.
            raise ScenarioError(
                "This Laplacian is directed, and could be read either way.",
                remedy='Set convention = "paper" if L[i, j] < 0 means that i hears j, or '
                '"networkx" if it means that j hears i (in Python, with Graph.from_laplacian).',
            )
        keep = rows != columns
        weights = -weights
    if symmetric and not directed:
        keep &= rows <= columns
    elif not directed:
        notes.append(
            Note(
                "The matrix is not symmetric: each entry was read as an undirected edge.",
                code="read-as-undirected",
            )
        )
    if convention == "paper":
        rows, columns = columns, rows
    if directed:
        meaning = "i hears j" if convention == "paper" else "j hears i, as in networkx"
        notes.append(
            Note(
                f"The graph is directed: the matrix's entry [i, j] means that {meaning}.",
                code="directed",
            )
        )
    return EdgeList(names, rows[keep], columns[keep], weights[keep], directed, notes)


def _square(matrix: Any) -> csr_array:
    """A float64 copy. Unsigned and logical entries must be converted before any arithmetic."""
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2:
        check_memory(8 * matrix.size, MAX_DENSE_BYTES, "Give the graph as a sparse matrix.")
    if not issparse(matrix):
        logical = getattr(matrix, "dtype", None) == np.bool_
        matrix = finite_array(np.asarray(matrix, float) if logical else matrix, "The matrix")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ScenarioError(f"A graph's matrix must be square, not of shape {matrix.shape}.")
    check_agents(matrix.shape[0])
    if matrix.dtype.kind not in "biuf":
        raise ScenarioError(f"A graph's matrix must hold real numbers, not {matrix.dtype}.")
    check_edges((matrix.nnz if issparse(matrix) else np.count_nonzero(matrix)) / 2)
    square = csr_array(coo_array(matrix, copy=True).astype(np.float64))
    finite_array(square.data, "The matrix")
    square.eliminate_zeros()
    return square


def _check_laplacian(square: csr_array) -> bool:
    """Refuse what is no Laplacian, and tell whether the rows, or only the columns, sum to zero."""
    entries = square.tocoo()
    positive = (entries.row != entries.col) & (entries.data > 0)
    if positive.any():
        at = positive.argmax()
        raise ScenarioError(
            f"The matrix has {entries.data[at]:g} at [{entries.row[at]}, {entries.col[at]}], so it "
            "is no Laplacian, which has no positive entry off its diagonal. An adjacency matrix "
            "must have no negative entry."
        )
    # MATLAB prints five significant digits, and people paste what it prints.
    slack = 1e-3 * abs(square.diagonal())
    sums = square.sum(axis=1)
    if (abs(sums) <= slack).all():
        return True
    if (abs(square.sum(axis=0)) <= slack).all():
        return False
    row = int((abs(sums) > slack).argmax())
    raise ScenarioError(
        f"Row {row} of the matrix sums to {sums[row]:g}, but a Laplacian's rows sum to 0 and an "
        "adjacency matrix has no negative entry.",
        remedy="Give the Laplacian without normalisation, and without the leader's links.",
    )


def is_matrix(table: Array, remedy: str) -> bool:
    """Tell a matrix from an edge list. Only two pairs or three triples could be either."""
    if table.ndim != 2 or table.shape[0] != table.shape[1]:
        return False
    if len(table) not in (2, 3) or table.tolist() == [[0, 1], [1, 0]]:
        return True  # The last is the same graph either way.
    table = table.astype(float)
    ids = table[:, :2]
    could_be_edges = (ids >= 0).all() and (ids == np.floor(ids)).all()
    # People seldom write self-loops or edges of weight 0, so those count against a reading.
    likely_edges = could_be_edges and (ids[:, 0] != ids[:, 1]).all() and (table[:, 2:] > 0).all()
    likely_matrix = not table.diagonal().any() or (table < 0).any()
    if not could_be_edges or likely_edges != likely_matrix:
        return not likely_edges
    raise ScenarioError(f"{table.tolist()} could be a matrix or a list of edges.", remedy=remedy)


FORMS = ("adjacency", "laplacian")
SAY_WHICH = 'Set format = "edges" or "adjacency".'


def matrix_edges(
    matrix: Any, options: dict[str, Any], labels: list[Label] | None = None
) -> EdgeList:
    for key in ("source", "target", "weight"):
        if not isinstance(options.get(key, False), bool):
            raise ScenarioError(
                f"The file holds a matrix, where {key} names nothing.", remedy="Remove it."
            )
    agents = options.get("agents")
    if isinstance(agents, int):
        if agents != matrix.shape[0]:
            raise ScenarioError(f"agents is {agents}, but the matrix has {matrix.shape[0]} rows.")
        agents = None
    if labels is not None and agents is not None:
        raise ScenarioError("The matrix labels its own rows.", remedy="Remove agents.")
    edges = from_matrix(
        matrix,
        options["format"] if options.get("format") in FORMS else None,
        labels=labels or agents,
        directed=options.get("directed"),
        convention=options.get("convention"),
    )
    if labels is None and agents is None:
        edges.notes.append(
            detail("The matrix has no labels: its first row is agent 0.", code="ids-from-zero")
        )
    return edges


def read_variables(variables: dict[str, Any], options: dict[str, Any]) -> EdgeList:
    variables = {k: None if isinstance(value, list) else value for k, value in variables.items()}
    found = [name for name, value in variables.items() if _could_be_graph(value)]
    if "variable" in options:
        found = [find_variable(variables, options["variable"], "variable")]
    elif "Problem.A" in found:  # The SuiteSparse collection's layout.
        found = ["Problem.A"]
    if len(found) != 1:
        raise ScenarioError(
            f"{'Several variables' if found else 'No variable'} could be the graph's matrix or "
            f"edge list, among: {', '.join(found or variables):.300}.",
            remedy='Set variable = "...".',
        )
    array = variables[found[0]]
    form = options.get("format")
    listed = not issparse(array) and array.ndim == 2 and array.shape[1] in (2, 3)
    if form not in (*FORMS, "edges") and listed and array.dtype.kind in "iuf":
        form = "adjacency" if is_matrix(array, SAY_WHICH) else "edges"
    if form == "edges":
        if not listed:
            raise ScenarioError(f"{found[0]} has shape {array.shape}; edges need 2 or 3 columns.")
        check_edges(len(array))
        rows = array[:, :2] if options.get("weight") is False else array
        edges = from_rows(rows, options.get("agents"), options.get("directed", False))
    else:
        edges = matrix_edges(array, options)
    edges.notes.append(detail(f"The graph is the variable {found[0]!r}.", code="variable-chosen"))
    return edges


def _could_be_graph(value: Any) -> bool:
    if value is None or value.ndim != 2 or value.shape[0] < 2:
        return False
    if value.shape[0] == value.shape[1]:
        return True
    listed = not issparse(value) and value.shape[1] in (2, 3) and value.dtype.kind in "iuf"
    return listed and bool((value[:, :2] == np.floor(value[:, :2])).all())


_BANNER = re.compile(r"%[ \t]*matrixmarket\s+matrix\s+(\w+)\s+([\w-]+)\s+([\w-]+)", re.IGNORECASE)


def read_matrix_market(text: str, options: dict[str, Any]) -> EdgeList:
    """SciPy reads it, once every line is known to be sound."""
    from scipy.io import mmread

    banner = _BANNER.search(text)
    storage, field, symmetry = map(str.lower, banner.groups()) if banner else ("", "", "")
    if (
        storage not in ("coordinate", "array")
        or field not in ("real", "double", "integer", "unsigned-integer", "pattern")
        or symmetry not in ("general", "symmetric", "hermitian")
        or (storage, field) == ("array", "pattern")
    ):
        raise ScenarioError(
            "A graph in Matrix Market form is real, integer or pattern, and general or symmetric.",
            remedy="Start it with a line like: %%MatrixMarket matrix coordinate real general",
        )
    if re.search(r"^%[ \t]*kind:.*bipartite", text[:20_000], re.IGNORECASE | re.MULTILINE):
        raise ScenarioError(
            "The header declares a bipartite graph, whose rows and columns are different agents.",
            remedy="Save the matrix [[0, M], [Mᵀ, 0]] of all the agents.",
        )
    lines = enumerate(text.split("\n"), start=1)
    entries = ((n, cells) for n, line in lines if (cells := re.split("[%#]", line)[0].split()))
    sparse = storage == "coordinate"
    size_line, size = next(entries, (0, []))
    if len(size) != 2 + sparse or not all(re.fullmatch("[0-9]{1,18}", cell) for cell in size):
        raise ScenarioError(f"Expected the matrix's size below the banner, not {size!r:.60}.")
    agents = check_agents(int(size[0]))
    if int(size[1]) != agents:
        raise ScenarioError(f"A graph's matrix must be square, not {size[0]} by {size[1]}.")
    full = agents * agents if symmetry == "general" else agents * (agents + 1) // 2
    count = int(size[2]) if sparse else full
    check_edges(count / 2)
    rows = list(entries)
    if len(rows) != count:
        raise ScenarioError(
            f"Line {size_line} declares {count} entries, but {len(rows)} follow.",
            remedy="Check that the file is complete.",
        )
    # SciPy's reader stops at the first odd character and takes 0,5 for 0, so it gets clean text.
    width = 2 * sparse + (field != "pattern")
    for line, cells in rows:
        places = cells[: 2 * sparse]
        if len(cells) != width or not all(_is_index(cell, agents) for cell in places):
            raise ScenarioError(
                f"Line {line} is {' '.join(cells)!r:.60}, but an entry has {width} number(s), "
                f"with row and column from 1 to {agents}.",
                remedy="Correct the line or the banner.",
            )
    column = [(line, cells[2 * sparse :] or ["1"]) for line, cells in rows]
    values = zip(rows, numbers(column, options.get("decimal")).tolist(), strict=True)
    clean = [f"%%MatrixMarket matrix {storage} real {symmetry}", " ".join(size)]
    clean += [" ".join([*cells[: 2 * sparse], repr(value)]) for (_, cells), value in values]
    matrix = mmread(io.BytesIO("\n".join([*clean, ""]).encode()))
    repeats = matrix.nnz - matrix.tocsr().nnz if sparse else 0
    if repeats and field != "pattern" and options.get("duplicates") != "sum":
        raise ScenarioError(
            "An entry is given twice; a symmetric file lists only one triangle.",
            remedy='Remove the repeats, or set duplicates = "sum".',
        )
    edges = matrix_edges(matrix.tocsr() > 0 if repeats and field == "pattern" else matrix, options)
    if repeats:
        edges.notes.append(
            Note("Merged entries that were given more than once.", code="duplicates-merged")
        )
    return edges


def _is_index(cell: str, agents: int) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 19 and 1 <= int(cell) <= agents
