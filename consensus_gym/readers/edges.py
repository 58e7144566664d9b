"""Agents' labels, the edge list that every source of a graph becomes, and its one clean-up."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from consensus_gym.errors import ScenarioError, unknown, within
from consensus_gym.notes import Note, detail
from consensus_gym.values import Array, check_flag, finite_array, whole_number

Label = int | str

MAX_AGENTS = 2_000_000
_DIGITS = re.compile(r"([0-9]{1,18})")
_ORNAMENT = re.compile(r"(?<![0-9])(?:[\W_]++|0+(?=[0-9]))|[\W_]++(?![0-9])")


def check_agents(count: Any) -> int:
    """Read a number of agents, before anything of that size is allocated."""
    agents = whole_number(count, "The number of agents", least=1)
    if agents > MAX_AGENTS:
        raise ScenarioError(
            f"The graph has {agents:,} agents, above the limit of {MAX_AGENTS:,}.",
            remedy="Use fewer.",
        )
    return agents


def known_length(values: Any) -> int:
    """The length of a list or array, so that it can be refused before it is read; else 0."""
    try:
        return len(values)
    except TypeError:
        return 0


def as_label(value: Any) -> Label:
    if type(value) is int:
        return value
    if isinstance(value, str) and value:
        return str(value)
    # An array of [i, j, weight] rows holds its ids as floats.
    if isinstance(value, np.integer | float | np.floating) and float(value).is_integer():
        return int(value)
    raise ScenarioError(f"An agent's label must be a whole number or text, not {value!r:.60}.")


def distinct_labels(values: Iterable[Any]) -> tuple[Label, ...]:
    """Read labels that differ even as text, because 3 and "3" name the same agent."""
    check_agents(known_length(values) or 1)
    labels = tuple(map(as_label, values))
    check_agents(len(labels))
    if len(set(map(str, labels))) < len(labels):
        twice = Counter(map(str, labels)).most_common(1)[0][0]
        raise ScenarioError(
            f"Two agents have the label {twice!r:.60}.",
            remedy="Give each its own, and write it everywhere as a number or everywhere as text.",
        )
    return labels


def in_order(labels: Iterable[Label]) -> list[Label]:
    """Numbers by value, then text as people sort it: bus2 before bus10."""
    given = list(labels)
    numbers = sorted(label for label in given if isinstance(label, int))
    names = sorted((label for label in given if isinstance(label, str)), key=_natural)
    return [*numbers, *names]


def _natural(name: str) -> tuple[list[Any], str]:
    parts: list[Any] = _DIGITS.split(name)
    parts[1::2] = map(int, parts[1::2])
    return parts, name


def choose_labels(used: set[Label], agents: Any) -> tuple[Label, ...]:
    """All agents in order, from the labels that edges use and a count or list, if given."""
    if agents is None:
        if not used:
            raise ScenarioError("The graph has no edges.", remedy="Add some, or set agents = 1.")
        check_agents(len(used))
        return distinct_labels(in_order(used))
    if isinstance(agents, Iterable) and not isinstance(agents, str):
        return distinct_labels(agents)
    count = check_agents(agents)
    if len(used) == count:
        return distinct_labels(in_order(used))
    for first in (0, 1):
        if all(isinstance(label, int) and first <= label < first + count for label in used):
            return tuple(range(first, first + count))
    raise ScenarioError(
        f"agents is {count}, but the edges name {len(used)} agents, and not by ids from 0 to "
        f"{count - 1} or 1 to {count}.",
        remedy="Leave agents out, or list every label in it.",
    )


def label_notes(labels: tuple[Label, ...]) -> list[str]:
    """Warn where a numeric label is not the agent's position, or a label may be mistyped."""
    names = [label for label in labels if isinstance(label, str)]
    if names:
        return _name_notes(names, mixed=len(names) < len(labels))
    if labels == tuple(range(len(labels))):
        return []
    if labels == tuple(range(1, len(labels) + 1)):
        return [
            Note(
                "Ids start at 1 and are kept as labels: the agent at position 0 has label 1.",
                code="ids-from-one",
            )
        ]
    return [
        Note(
            f"Ids are kept as labels, and are not the positions 0 to {len(labels) - 1}.",
            code="ids-are-labels",
        )
    ]


def _name_notes(names: list[str], mixed: bool) -> list[str]:
    notes: list[str] = []
    if mixed:
        text = f"Labels mix numbers with text, such as {names[0]!r:.60}."
        notes.append(Note(text, code="mixed-labels"))
    if pair := _lookalikes(names):
        text = (
            f"{pair[0]!r:.60} and {pair[1]!r:.60} are two agents, whose names differ only in "
            "letter case, punctuation or one slip. If they are one, spell it in one way."
        )
        notes.append(Note(text, code="lookalike-labels"))
    return notes


def _lookalikes(names: list[str]) -> tuple[str, str] | None:
    """Two names that could be one name, typed in two ways."""
    plain: dict[str, str] = {}
    for name in names:
        # Without accents, punctuation and leading zeros. 1.11 and 11.1 stay apart.
        key = _ORNAMENT.sub("", unicodedata.normalize("NFKD", name).casefold())
        if key and plain.setdefault(key, name) != name:
            return plain[key], name
    words = [key for key in plain if key.isalpha() and 5 <= len(key) <= 40]
    # Among thousands of words, some are a slip apart by chance.
    for word in words if len(words) < 1000 else ():
        for at in range(len(word) - 1):
            dropped = word[:at] + word[at + 1 :]
            swapped = word[:at] + word[at + 1] + word[at] + word[at + 2 :]
            for slip in (dropped, swapped, word[:-1]):
                if slip != word and slip in plain:
                    return plain[word], plain[slip]
    return None


def order_notes(declared: list[Label], chosen: list[Label]) -> list[str]:
    if declared == chosen:
        return []
    return [
        Note(
            "Agents are sorted by label, which is not the order that the nodes were given in.",
            code="agents-sorted",
        )
    ]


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

    def __post_init__(self) -> None:
        # Edges are sorted by source × agents + target, which overflows Windows' default 32 bits.
        self.sources = self.sources.astype(np.int64, copy=False)
        self.targets = self.targets.astype(np.int64, copy=False)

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
            f"The graph has {count:,.0f} edges, above the limit of {MAX_EDGES:,}.",
            remedy="Use a sparser one.",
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
        raise within(
            "In an edge", ScenarioError(unknown("agent", error.args[0], position))
        ) from None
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
        edges.notes.append(
            detail("Weights were ignored: every edge has weight 1.", code="weights-ignored")
        )
    elif weighted:
        edges.notes.append(
            Note(
                f"Weights come from the attribute {key!r}; weight=False ignores them.",
                code="weights-source",
            )
        )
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
            f"The edge {edges.name(first)} has weight {weights[first]:g}.",
            remedy="Make every weight finite and not negative.",
        )
    if loops.any():
        notes.append(
            detail(
                f"Dropped {loops.sum()} self-loop(s), which do not change the Laplacian.",
                code="self-loops-dropped",
            )
        )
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
            other = "" if edges.directed else ", or directed = true if the directions differ"
            raise ScenarioError(
                f"The edge {edges.name(order[at])} is given with weights {weights[at]:g} and "
                f"{weights[at + 1]:g}.",
                remedy=f'Keep one, or set duplicates = "sum" or "max"{other}.',
            )
        starts = np.flatnonzero(np.r_[True, ~repeats])
        with np.errstate(over="ignore"):
            keys, weights = keys[starts], _MERGES[duplicates or "max"].reduceat(weights, starts)
        rule = f"weight is the {duplicates}" if duplicates else "counts once"
        each = "each edge's" if duplicates else "each edge"
        notes.append(
            Note(
                f"Merged {repeats.sum()} duplicate edge(s): {each} {rule}.",
                code="duplicates-merged",
            )
        )
    if not weights.all():
        notes.append(
            Note(f"Dropped {(weights == 0).sum()} edge(s) of weight 0.", code="zero-edges-dropped")
        )
        keys, weights = keys[weights > 0], weights[weights > 0]
    if (weights != 1).any():
        if weights.max() > 1e100:
            raise ScenarioError(
                f"An edge has weight {weights.max():g}.", remedy="Scale it below 1e100."
            )
        notes.append(
            detail(
                f"Edges are weighted, from {weights.min():g} to {weights.max():g}.", code="weighted"
            )
        )
    if not edges.directed:
        keys = np.concatenate([keys, keys % agents * agents + keys // agents])
        order = np.argsort(keys, kind="stable")
        keys, weights = keys[order], np.concatenate([weights, weights])[order]
    starts = np.searchsorted(keys, np.arange(agents + 1, dtype=np.int64) * agents)
    parts = weights, (keys % agents).astype(np.int32), starts.astype(np.int32)
    return _Adjacency(parts, shape=(agents, agents)), notes
