"""The edge list that every source of a graph is turned into, and its one clean-up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.readers.labels import (
    Label,
    as_label,
    check_agents,
    choose_labels,
    distinct_labels,
    in_order,
    known_length,
    label_notes,
    order_notes,
)
from consensus_gym.values import Array, check_flag, finite_array

Indices = NDArray[np.int64]

MAX_EDGES = 20_000_000
_MERGES: dict[str, np.ufunc] = {"sum": np.add, "max": np.maximum}


@dataclass
class EdgeList:
    """Edges as given, between positions in `labels`. If directed, the target hears the source."""

    labels: tuple[Label, ...]
    sources: Indices
    targets: Indices
    weights: Array | None = None
    directed: bool = False
    notes: list[str] = field(default_factory=list)

    def name(self, edge: int) -> str:
        return f"[{self.labels[self.sources[edge]]!r:.40}, {self.labels[self.targets[edge]]!r:.40}]"


class _Adjacency(csr_array):
    """`setdiag` and `resize` replace a matrix's arrays, which read-only arrays do not prevent."""

    def setdiag(self, *args: Any, **kwargs: Any) -> None:
        self._check_writable()
        super().setdiag(*args, **kwargs)

    def resize(self, *shape: Any) -> None:
        self._check_writable()
        super().resize(*shape)

    def _check_writable(self) -> None:
        if not self.data.flags.writeable:
            raise ValueError("A graph's adjacency matrix is read-only. Edit a copy.")


def check_edges(count: float) -> None:
    if count > MAX_EDGES:
        raise ScenarioError(
            f"The graph has {count:,.0f} edges, above the limit of {MAX_EDGES:,}. "
            "Use a sparser one."
        )


def between_labels(
    ends: Sequence[Label], weights: Array | None, agents: Any, directed: bool
) -> EdgeList:
    """Edges from `ends`, which holds source, target, source, target, ..."""
    labels = choose_labels(set(ends), agents)
    position = {str(label): i for i, label in enumerate(labels)}
    try:
        index = np.array([position[str(end)] for end in ends], dtype=np.int64)
    except KeyError as error:
        raise ScenarioError(f"In an edge: {unknown('agent', error.args[0], position)}") from None
    directed = check_flag(directed, "directed")
    return EdgeList(labels, index[::2], index[1::2], weights, directed, label_notes(labels))


def from_rows(edges: Any, agents: Any, directed: bool) -> EdgeList:
    """Edges from rows [i, j] or [i, j, weight]."""
    check_edges(known_length(edges))
    if hasattr(edges, "__array__"):
        edges = np.asarray(edges).tolist()
    if isinstance(edges, str | bytes | dict) or not isinstance(edges, Iterable):
        raise ScenarioError("edges must be a list of [i, j] or [i, j, weight].")
    ends: list[Label] = []
    weights = []
    for edge in edges:
        row = edge.tolist() if isinstance(edge, np.ndarray) else edge
        if not isinstance(row, list | tuple) or len(row) not in (2, 3):
            raise ScenarioError(f"An edge must be [i, j] or [i, j, weight], not {edge!r:.60}.")
        ends += as_label(row[0]), as_label(row[1])
        weights.append(row[2] if len(row) == 3 else 1.0)
    return between_labels(ends, _weights(weights), agents, directed)


def from_networkx(graph: Any, weight: str | bool | None) -> EdgeList:
    """Edges of a networkx graph. Nodes that are neither numbers nor text are named by `str`."""
    if not is_networkx(graph):
        raise ScenarioError(f"Expected a networkx graph, not {graph!r:.60}.")
    check_agents(len(graph))
    names: dict[Any, Label] = {
        node: int(node) if isinstance(node, int | np.integer) else str(node) for node in graph
    }
    key = "weight" if weight is True or not weight else weight
    rows = list(graph.edges(data=key))
    weighted = any(row[2] is not None for row in rows)
    if rows and not weighted and key != "weight":
        found = sorted({str(name) for *_, data in graph.edges(data=True) for name in data})
        raise ScenarioError(unknown("edge attribute", key, found or ["weight"]))
    values = _weights([1.0 if row[2] is None else row[2] for row in rows]) if weight else None
    ends = [names[node] for row in rows for node in row[:2]]
    labels = in_order(distinct_labels(names.values()))
    edges = between_labels(ends, values, labels, graph.is_directed())
    edges.notes += order_notes(list(names.values()), labels)
    if weighted and not weight:
        edges.notes.append("Weights were ignored: every edge has weight 1.")
    elif weighted:
        edges.notes.append(f"Weights come from the attribute {key!r}; weight=False ignores them.")
    return edges


def is_networkx(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("is_directed", "is_multigraph", "edges"))


def _weights(values: list[Any]) -> Array:
    for value in values:
        if not isinstance(value, int | float | np.number):
            raise ScenarioError(f"An edge's weight must be a number, not {value!r:.60}.")
    return finite_array(values, "The list of edge weights")


def assemble(edges: EdgeList, duplicates: str | None) -> tuple[csr_array, list[str]]:
    """The canonical matrix a_ij (i hears j), and notes on what was dropped or merged."""
    if duplicates not in (None, *_MERGES):
        raise ScenarioError(unknown("rule for duplicates", duplicates, _MERGES))
    check_edges(len(edges.sources))
    agents = len(edges.labels)
    notes = list(edges.notes)
    rows, columns = edges.targets, edges.sources
    weights = np.ones(len(rows)) if edges.weights is None else edges.weights
    loops = rows == columns
    bad = ~np.isfinite(weights) | ((weights < 0) & ~loops)
    if bad.any():
        first = int(bad.argmax())
        raise ScenarioError(
            f"The edge {edges.name(first)} has weight {weights[first]:g}. "
            "Weights must be finite and not negative."
        )
    if loops.any():
        notes.append(f"Dropped {loops.sum()} self-loop(s), which do not change the Laplacian.")
    if not edges.directed:
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)

    keys = rows * agents + columns
    # Sorting by weight too makes a sum independent of the order of the list.
    order = np.lexsort((weights, keys)) if duplicates else np.argsort(keys, kind="stable")
    order = order[~loops[order]]
    keys, weights = keys[order], weights[order]
    repeats = keys[1:] == keys[:-1]
    if repeats.any():
        clash = repeats & ~np.isclose(weights[1:], weights[:-1], rtol=1e-12, atol=0)
        if duplicates is None and clash.any():
            at = int(clash.argmax())
            raise ScenarioError(
                f"The edge {edges.name(order[at])} is given with weights {weights[at]:g} and "
                f'{weights[at + 1]:g}. Keep one, or set duplicates = "sum" or "max"'
                + ("." if edges.directed else ", or directed = true if the directions differ.")
            )
        starts = np.flatnonzero(np.r_[True, ~repeats])
        with np.errstate(over="ignore"):
            keys, weights = keys[starts], _MERGES[duplicates or "max"].reduceat(weights, starts)
        rule = f"weight is the {duplicates}" if duplicates else "counts once"
        each = "each edge's" if duplicates else "each edge"
        notes.append(f"Merged {repeats.sum()} duplicate edge(s): {each} {rule}.")
    if not weights.all():
        notes.append(f"Dropped {(weights == 0).sum()} edge(s) of weight 0.")
        keys, weights = keys[weights > 0], weights[weights > 0]
    if (weights != 1).any():
        if weights.max() > 1e100:
            raise ScenarioError(f"An edge has weight {weights.max():g}. Scale it below 1e100.")
        notes.append(f"Edges are weighted, from {weights.min():g} to {weights.max():g}.")
    if not edges.directed:
        keys = np.concatenate([keys, keys % agents * agents + keys // agents])
        order = np.argsort(keys, kind="stable")
        keys, weights = keys[order], np.concatenate([weights, weights])[order]
    starts = np.searchsorted(keys, np.arange(agents + 1) * agents)
    parts = weights, (keys % agents).astype(np.int32), starts.astype(np.int32)
    return _Adjacency(parts, shape=(agents, agents)), notes
