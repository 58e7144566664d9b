"""Who hears whom: graphs that change, the leader's links, and the check that all can agree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from consensus_gym.errors import ScenarioError, within
from consensus_gym.notes import Note
from consensus_gym.scenario.draws import Frozen
from consensus_gym.scenario.graph import Graph, as_graph
from consensus_gym.values import Array, frozen, number, whole_number


@dataclass(frozen=True, eq=False)
class Switching(Frozen):
    """Graphs on the same agents that take turns, each for `dwell` seconds.

    Only their union must be connected. The protocol "sampled" has a certificate on them.

    Args:
        graphs: two or more, each in any form that a scenario takes.
        dwell: how long each stays, a multiple of the scenario's dt.

    Raises:
        ScenarioError: There are fewer than two graphs, or their agents differ.

    Examples:
        >>> turns = [cg.Graph.generate(kind, 6) for kind in ("ring", "star")]
        >>> task = cg.load_scenario("MassSpring-v0").replace(graph=cg.Switching(turns, 0.5))
        >>> task.dwell_steps
        10
    """

    graphs: tuple[Graph, ...]
    dwell: float

    if TYPE_CHECKING:

        def __init__(self, graphs: Sequence[Any], dwell: float) -> None: ...

    def __post_init__(self) -> None:
        if not isinstance(self.graphs, list | tuple) or len(self.graphs) < 2:
            raise ScenarioError("A switching graph needs a list of two graphs or more.")
        graphs = tuple(as_graph(graph) for graph in self.graphs)
        for k, graph in enumerate(graphs):
            if tuple(graph.labels) != tuple(graphs[0].labels):
                raise ScenarioError(
                    f"Switching graph {k} has other agents than graph 0 ({graph.agents} and "
                    f"{graphs[0].agents} of them), or another order.",
                    remedy="Give all the same `agents`.",
                )
        self._set(graphs=graphs, dwell=number(self.dwell, "graph.dwell"))


@dataclass(frozen=True, eq=False)
class RandomGraphs(Frozen):
    """A fresh connected random graph in each episode.

    Args:
        agents: N.
        probability: the chance of each link. Give this or `degree`.
        degree: the mean number of neighbours.

    Raises:
        ScenarioError: A value is out of range, or gives no connected graph.

    Examples:
        >>> cg.load_scenario("MassSpring-v0").replace(graph=cg.RandomGraphs(8, degree=3)).agents
        8
    """

    agents: int
    probability: float | None = None
    degree: float | None = None

    def __post_init__(self) -> None:
        self._set(agents=whole_number(self.agents, "graph.agents", 1))
        _ = self.example

    @cached_property
    def example(self) -> Graph:
        """The graph of seed 0."""
        return self.draw(0)

    def draw(self, seed: int) -> Graph:
        """Draw one of the graphs.

        Args:
            seed: the same seed gives the same graph.

        Returns:
            A connected graph.
        """
        options = {k: v for k, v in self._fields().items() if v is not None}
        return Graph.generate("random", seed=seed, **options)


Topology = Graph | Switching | RandomGraphs


def graphs_of(topology: Topology) -> tuple[Graph, ...]:
    """The graphs that an episode meets; for random graphs, an example."""
    if isinstance(topology, Switching):
        return tuple(topology.graphs)
    return (topology.example if isinstance(topology, RandomGraphs) else topology,)


def union(graphs: Sequence[Graph]) -> sparse.csr_array:
    """The adjacency with every link that any of `graphs` has, at its largest weight."""
    return reduce(lambda a, b: a.maximum(b), (graph.adjacency for graph in graphs))


def ideal_coupling(graphs: Sequence[Graph], pinning: Array) -> sparse.csr_array:
    """H, which is L or L_1, of the network in which every link is always up, both ways."""
    adjacency = union(graphs)
    if any(graph.directed for graph in graphs):
        adjacency = adjacency.maximum(adjacency.T)
    diagonal = adjacency.sum(axis=1) + pinning
    return sparse.csr_array(sparse.diags_array(diagonal) - adjacency)


def check_reach(graphs: Sequence[Graph], pins: Sequence[int]) -> None:
    """Refuse a network in which no agent, or not the leader, reaches all the others."""
    from scipy.sparse.csgraph import connected_components

    adjacency = union(graphs)
    labels = graphs[0].labels
    count, group = connected_components(adjacency, connection="strong")
    hearer, speaker = adjacency.nonzero()
    informed = np.zeros(count, dtype=bool)
    informed[group[hearer[group[hearer] != group[speaker]]]] = True
    informed[group[list(pins)]] = True
    # One agent from each group that hears nobody outside itself.
    first = np.unique(group, return_index=True)[1]
    closed = [labels[i] for i in np.sort(first[~informed])]
    if pins and closed:
        raise ScenarioError(
            f"The leader cannot reach follower {closed[0]!r}: no path leads to it from a pinned "
            "follower.",
            remedy="Pin it, or add an edge.",
        )
    if len(closed) > 1:
        fault = "has no spanning tree" if graphs[0].directed else "is disconnected"
        raise ScenarioError(
            f"The graph {fault}: agents {closed[0]!r} and {closed[1]!r} lie in two of "
            f"{len(closed)} groups that never hear each other.",
            remedy="Add edges to join them.",
        )


Pinned = tuple[Any, ...] | Mapping[Any, float]


def position_of(graph: Graph, label: Any, where: str) -> int:
    """The position of the agent with this label, which the key `where` gave."""
    try:
        return graph.index(label)
    except ScenarioError as error:
        raise within(f"In {where}", error) from None


def pin_weights(pinned: Pinned, graph: Graph) -> Array:
    """Each agent's a_i0, shape (N,). A mask would pass for the labels 0 and 1."""
    if isinstance(pinned, tuple) and _is_mask(pinned, graph.agents):
        remedy = "List those labels alone, each once."
        if len(pinned) == graph.agents and any(pinned):
            meant = {label: mark for label, mark in zip(graph.labels, pinned, strict=True) if mark}
            plain = set(meant.values()) == {1}
            remedy = f"For this mask, write pinned = {list(meant) if plain else meant!r:.200}."
            remedy += "" if plain else " In a file, write = in place of each colon."
        raise ScenarioError(
            "leader.pinned looks like a mask with an entry for each agent, but it must list the "
            "labels of the followers that hear the leader, or map them to weights.",
            remedy=remedy,
        )
    weights = np.zeros(graph.agents)
    for label in pinned:
        i = position_of(graph, label, "leader.pinned")
        if isinstance(pinned, Mapping) and weights[i]:
            raise ScenarioError(
                f"leader.pinned gives follower {label!r} two weights.", remedy="Keep one."
            )
        weights[i] = pinned[label] if isinstance(pinned, Mapping) else 1.0
    return frozen(weights)


def _is_mask(pinned: tuple[Any, ...], agents: int) -> bool:
    if not all(isinstance(mark, int | float | np.number | np.bool_) for mark in pinned):
        return False
    if any(isinstance(mark, bool | np.bool_) for mark in pinned):
        return True
    marks = set(pinned)
    if len(pinned) == agents and any(mark % 1 > 0 for mark in marks):  # These are weights.
        return True
    return len(marks) < len(pinned) and (
        len(pinned) == agents or (len(pinned) > 2 and marks <= {0, 1})
    )


def pin_notes(pinned: Pinned, graph: Graph) -> list[str]:
    """How a list of labels was read, where it could mean something else."""
    if np.count_nonzero(pin_weights(pinned, graph)) < len(pinned):
        return [
            Note(
                "leader.pinned names a follower twice. It hears the leader once, with weight 1.",
                code="pinned-twice",
            )
        ]
    if graph.agents == 2 and pinned == (1, 0):
        return [
            Note(
                "leader.pinned = [1, 0] pins both agents. To pin only the first, write [0].",
                code="pins-may-be-mask",
            )
        ]
    if graph.agents == 2 and pinned == (0, 1):
        return [
            Note(
                "leader.pinned = [0, 1] pins both agents. To pin only the second, write [1].",
                code="pins-may-be-mask",
            )
        ]
    return []
