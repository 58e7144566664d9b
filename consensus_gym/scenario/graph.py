"""Who hears whom: the communication graph, and the ways to give one."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.files import PathLike, printable
from consensus_gym.notes import reworded
from consensus_gym.readers import edges as graph_edges
from consensus_gym.readers.edges import EdgeList, Label, as_label, known_length
from consensus_gym.readers.matrices import from_matrix, is_matrix
from consensus_gym.readers.text import file_in, naming
from consensus_gym.scenario import graph_kinds
from consensus_gym.values import check_keys

_SOURCES = {
    "edges": ("agents", "directed", "duplicates"),
    "kind": ("agents", "directed", "seed", "probability", "degree", "columns"),
    "file": (
        *("format", "encoding", "agents", "directed", "duplicates", "convention"),
        *("source", "target", "weight", "label", "variable", "header", "delimiter", "decimal"),
    ),
}
GRAPH_KEYS = tuple(dict.fromkeys(key for way, keys in _SOURCES.items() for key in (way, *keys)))


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Graph:
    """A frozen, sparse graph. Make one with `generate`, `read` or a `from_` method.

    Attributes:
        adjacency: (N, N), read-only. Entry [i, j] is the paper's a_ij: i hears j.
        labels: Each agent's name. Agents are sorted by label, unless a matrix or `agents`
            gives their order.
        directed: Whether edges have a direction.
        notes: What was done about weights, duplicate edges, self-loops and ids.

    Examples:
        >>> cg.Graph.generate("ring", 6)
        Graph(agents=6, edges=6, directed=False)
    """

    adjacency: csr_array
    labels: tuple[Label, ...]
    directed: bool
    notes: tuple[str, ...]
    if TYPE_CHECKING:  # No field, since equal graphs can be made in different ways.
        _recipe: dict[str, Any]  # The arguments of `generate`, if that made it.

    def __init__(self, edges: EdgeList, duplicates: str | None = None) -> None:
        if not isinstance(edges, EdgeList):
            raise ScenarioError(
                "A Graph is not made by calling the class.",
                remedy="Use Graph.from_edges, from_adjacency, from_laplacian, from_networkx, read "
                "or generate.",
            )
        adjacency, notes = graph_edges.assemble(edges, duplicates)
        shown = tuple(reworded(note, printable) for note in notes)
        self.__setstate__((adjacency, edges.labels, edges.directed, shown))

    @classmethod
    def from_edges(
        cls,
        edges: Any,
        *,
        agents: int | Iterable[Label] | None = None,
        directed: bool = False,
        duplicates: str | None = None,
    ) -> "Graph":
        """A graph from a list of its edges.

        Args:
            edges: Rows [i, j] or [i, j, weight], where i and j are whole numbers or names.
            agents: Their number, or their labels in order. This can add agents without edges.
            directed: Whether [i, j] means only that j hears i.
            duplicates: "sum" or "max" of a repeated edge's weights. By default it counts once.

        Returns:
            The graph. Its `notes` say what was merged or dropped.

        Raises:
            ScenarioError: A row is no edge, a weight is negative, or an edge has two weights.

        Examples:
            >>> cg.Graph.from_edges([["b", "c"], ["a", "b", 0.5]]).labels
            ('a', 'b', 'c')
        """
        return cls(graph_edges.from_rows(edges, agents, directed), duplicates)

    @classmethod
    def from_adjacency(
        cls,
        matrix: Any,
        *,
        labels: Iterable[Label] | None = None,
        directed: bool | None = None,
        convention: str = "networkx",
    ) -> "Graph":
        """A graph from its matrix of weights, where 0 is no edge.

        Args:
            matrix: (N, N), dense or sparse.
            labels: A name for each row; by default 0 to N − 1.
            directed: By default, whether the matrix is not symmetric.
            convention: Entry [i, j] means that j hears i in "networkx", and that i hears j in
                "paper", as in `Graph.adjacency`.

        Returns:
            The graph, with its agents in the order of the rows.

        Raises:
            ScenarioError: The matrix is not square, or an entry is negative or not finite.

        Examples:
            >>> cg.Graph.from_adjacency([[0, 1], [0, 0]])
            Graph(agents=2, edges=1, directed=True)
        """
        return cls(
            from_matrix(
                matrix, "adjacency", labels=labels, directed=directed, convention=convention
            )
        )

    @classmethod
    def from_laplacian(
        cls,
        matrix: Any,
        *,
        labels: Iterable[Label] | None = None,
        directed: bool | None = None,
        convention: str | None = None,
    ) -> "Graph":
        """A graph from its Laplacian, without normalisation and without the leader's links.

        Args:
            matrix: (N, N), dense or sparse.
            labels: A name for each row; by default 0 to N − 1.
            directed: By default, whether the matrix is not symmetric.
            convention: L[i, j] < 0 means that j hears i in "networkx", and that i hears j in
                "paper". The rows sum to zero in both, so a directed Laplacian needs this.

        Returns:
            The graph, with its agents in the order of the rows.

        Raises:
            ScenarioError: The matrix is no Laplacian, or could be read in both directions.

        Examples:
            >>> cg.Graph.from_laplacian([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
            Graph(agents=3, edges=2, directed=False)
        """
        return cls(
            from_matrix(
                matrix, "laplacian", labels=labels, directed=directed, convention=convention
            )
        )

    @classmethod
    def from_networkx(
        cls, graph: Any, *, weight: str | bool | None = "weight", duplicates: str | None = None
    ) -> "Graph":
        """A graph from one of networkx.

        Args:
            graph: Of any kind. In a directed one, an edge's target hears its source.
            weight: The edge attribute that holds the weights. False or None ignores them.
            duplicates: "sum" or "max" of parallel edges' weights. By default they count once.

        Returns:
            The graph, with its agents sorted by label.

        Raises:
            ScenarioError: No edge has that attribute, or a weight is negative or no number.

        Examples:
            >>> import networkx as nx
            >>> cg.Graph.from_networkx(nx.petersen_graph())
            Graph(agents=10, edges=15, directed=False)
        """
        return cls(graph_edges.from_networkx(graph, weight), duplicates)

    @classmethod
    def read(cls, path: PathLike, **options: Any) -> "Graph":
        """Read an edge list, a matrix as text, GraphML, GML, Pajek, Matrix Market, .mat or .npz.

        Args:
            path: The file, which may be gzipped. Its content decides the format.
            **options: These settle what a file leaves open, such as `directed`, `header` or
                `weight`. docs/reference/files.md lists them.

        Returns:
            The graph. Its `notes` say how the file was read where there was a choice.

        Raises:
            ScenarioError: The file is missing, damaged or too large, or has two readings.

        Examples:
            >>> from pathlib import Path
            >>> _ = Path("links.csv").write_text("from,to\\nOslo,Bergen\\nBergen,Molde")
            >>> cg.Graph.read("links.csv").labels
            ('Bergen', 'Molde', 'Oslo')
        """
        from consensus_gym.readers.graphs import read_graph

        with naming(path):
            check_keys(options, "the options", _SOURCES["file"])
            duplicates = options.get("duplicates")
            return cls(read_graph(Path(path), options), duplicates)

    @classmethod
    def generate(cls, kind: str, agents: int, **options: Any) -> "Graph":
        """A connected graph of a usual kind.

        Args:
            kind: "ring", "path", "star", "grid", "complete" or "random".
            agents: Their number.
            **options: A ring or path takes `directed` (i + 1 hears i), and a grid `columns`.
                A random graph takes `seed` (default 0), and each pair's `probability` or the
                mean `degree` (default 3).

        Returns:
            The graph, with the labels 0 to N − 1.

        Raises:
            ScenarioError: The kind or an option is unknown, or the graph is too large.

        Examples:
            >>> cg.Graph.generate("grid", 6, columns=3)
            Graph(agents=6, edges=7, directed=False)
        """
        graph = cls(graph_kinds.generate(kind, agents, options))
        vars(graph)["_recipe"] = {"kind": kind.lower(), "agents": agents, **options}
        return graph

    @property
    def agents(self) -> int:
        """The number of agents, N."""
        return len(self.labels)

    @property
    def edges(self) -> int:
        """The number of edges. An undirected one counts once."""
        return int(self.adjacency.nnz) // (1 if self.directed else 2)

    def laplacian(self) -> csr_array:
        """The paper's Laplacian: L_ii = Σ_j a_ij and L_ij = −a_ij.

        Returns:
            A new sparse (N, N) matrix.

        Examples:
            >>> cg.Graph.generate("path", 2).laplacian().toarray().tolist()
            [[1.0, -1.0], [-1.0, 1.0]]
        """
        return csr_array(diags_array(self.adjacency.sum(axis=1)) - self.adjacency)

    def index(self, label: Label) -> int:
        """Find an agent's position in the arrays of states and inputs.

        Args:
            label: The agent's label. 3 and "3" are the same one.

        Returns:
            Its position, from 0.

        Raises:
            ScenarioError: No agent has this label.

        Examples:
            >>> cg.Graph.from_edges([[1, 2], [2, 3]]).index(3)
            2
        """
        name = str(as_label(label))
        if name not in self._positions:
            raise ScenarioError(unknown("agent", label, self._positions))
        return self._positions[name]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {str(label): position for position, label in enumerate(self.labels)}

    def __getstate__(self) -> tuple[Any, ...]:
        # Plain arrays, so that a pickle does not depend on how SciPy keeps a sparse matrix.
        arrays = self.adjacency.data, self.adjacency.indices, self.adjacency.indptr
        return arrays, self.labels, self.directed, self.notes, self._recipe

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        # Up to version 0.3, a pickle holds the matrix itself, and no recipe.
        adjacency, labels, directed, notes, *recipe = state
        if isinstance(adjacency, tuple):
            adjacency = graph_edges._Adjacency(adjacency, shape=(len(labels), len(labels)))
        vars(self).update(adjacency=adjacency, labels=labels, directed=directed, notes=notes)
        vars(self)["_recipe"] = recipe[0] if recipe else {}
        # Copying and unpickling make arrays writable again.
        self.adjacency.has_canonical_format = True
        for array in (self.adjacency.data, self.adjacency.indices, self.adjacency.indptr):
            array.flags.writeable = False

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Graph)
            and (self.labels, self.directed) == (other.labels, other.directed)
            and not (self.adjacency != other.adjacency).nnz
        )

    def __hash__(self) -> int:
        return hash((self.agents, self.edges, self.directed))

    def __repr__(self) -> str:
        return f"Graph(agents={self.agents}, edges={self.edges}, directed={self.directed})"


def as_graph(value: Any) -> Graph:
    """A Graph from a Graph, networkx graph, adjacency or Laplacian matrix, path or edge list."""
    if isinstance(value, Graph):
        return value
    if isinstance(value, str | os.PathLike):
        return Graph.read(value)
    if graph_edges.is_networkx(value):
        return Graph.from_networkx(value)
    if issparse(value):
        return Graph(from_matrix(value))
    graph_edges.check_edges(known_length(value))
    if hasattr(value, "__array__"):
        value = np.asarray(value)
    elif isinstance(value, Iterable) and not isinstance(value, bytes | dict):
        value = list(value)
    else:
        raise ScenarioError(
            "A graph must be a Graph, a networkx graph, a matrix, a path or a list of edges, "
            f"not {value!r:.60}."
        )
    try:
        table = np.asarray(value)
    except ValueError:  # Pairs mixed with triples.
        return Graph.from_edges(value)
    if table.dtype.kind in "biuf" and table.ndim == 2:
        remedy = "Say which, with Graph.from_adjacency or Graph.from_edges."
        if table.shape[1] > 3 or is_matrix(table, remedy):
            return Graph(from_matrix(table))
    return Graph.from_edges(value)


def graph_from_table(table: Mapping[str, Any], folder: Path) -> Graph:
    """The graph of a scenario's [graph] table. A `file` is relative to `folder`."""
    check_keys(table, "[graph]", GRAPH_KEYS)
    ways = [way for way in _SOURCES if way in table]
    if len(ways) != 1:
        found = " and ".join(ways) or "none"
        raise ScenarioError(f"[graph] needs exactly one of edges, kind and file, but has {found}.")
    way = ways[0]
    options = dict(table)
    value = options.pop(way)
    for key in options:
        if key not in _SOURCES[way]:
            raise ScenarioError(
                f"In [graph], {key} has no meaning beside {way}.", remedy="Remove it."
            )
    if way == "edges":
        return Graph.from_edges(value, **options)
    if way == "file":
        return Graph.read(file_in(folder, value, "[graph]"), **options)
    check_keys(table, "[graph]", GRAPH_KEYS, required=["agents"])
    return Graph.generate(value, **options)


def graph_to_table(graph: Graph) -> dict[str, Any]:
    """A [graph] table that needs no file, and gives back an equal graph."""
    entries = graph.adjacency.T.tocsr().tocoo()
    labels = graph.labels
    weighted = (entries.data != 1).any()
    rows = zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True)
    table: dict[str, Any] = {
        "agents": graph.agents if labels == tuple(range(graph.agents)) else list(labels),
        "edges": [
            [labels[i], labels[j], weight] if weighted else [labels[i], labels[j]]
            for i, j, weight in rows
            if graph.directed or i < j
        ],
    }
    return {**table, "directed": True} if graph.directed else table
