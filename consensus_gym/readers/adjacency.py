"""Adjacency and Laplacian matrices as edge lists."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.readers.edges import EdgeList, check_edges
from consensus_gym.readers.labels import check_agents, distinct_labels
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
        raise ScenarioError(f"There are {len(names)} labels for {agents} rows. Give one for each.")
    symmetric = not (abs(square - square.T) > 1e-12 * abs(square)).nnz
    directed = not symmetric if directed is None else check_flag(directed, "directed")

    notes = []
    if form is None and (square.data < 0).any():
        form = "laplacian"
        notes.append("The matrix has negative entries, and was read as a Laplacian.")
    entries = square.tocoo()
    rows, columns, weights = entries.row, entries.col, entries.data
    keep = np.ones(len(rows), dtype=bool)
    if form == "laplacian":
        zero_rows = _check_laplacian(square)
        if directed and not symmetric and zero_rows and convention is None:
            # The rows sum to zero in both conventions, so nothing tells them apart.
            raise ScenarioError(
                'This Laplacian is directed, and could be read either way. Set convention = "paper"'
                ' if L[i, j] < 0 means that i hears j, or "networkx" if it means that j hears i '
                "(in Python, with Graph.from_laplacian)."
            )
        keep, weights = rows != columns, -weights
    if symmetric and not directed:
        keep &= rows <= columns
    elif not directed:
        notes.append("The matrix is not symmetric: each entry was read as an undirected edge.")
    if convention == "paper":
        rows, columns = columns, rows
    if directed:
        meaning = "i hears j" if convention == "paper" else "j hears i, as in networkx"
        notes.append(f"The graph is directed: the matrix's entry [i, j] means that {meaning}.")
    sources, targets = rows[keep].astype(np.int64), columns[keep].astype(np.int64)
    return EdgeList(names, sources, targets, weights[keep], directed, notes)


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
        "adjacency matrix has no negative entry. Give the Laplacian without normalisation, and "
        "without the leader's links."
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
    raise ScenarioError(f"{table.tolist()} could be a matrix or a list of edges. {remedy}")
