"""A scenario's graphs as the tables that the kernel reads."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.links import links_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import union
from consensus_gym.simulation.layout import MOST_BYTES
from consensus_gym.values import check_memory


class GraphTable:
    """Graphs in compressed rows, with the leader as node N. A row can be replaced.

    If `named`, each arc also has its place in `links_of`, and its slot in `neighbours_of`. With
    `with_union`, a last row has every link of the graphs, at its largest weight.
    """

    def __init__(
        self, scenario: Scenario, graphs: Sequence[Graph], named: bool, with_union: bool = False
    ) -> None:
        self.scenario, self.named, N = scenario, named, scenario.agents
        self.pins = np.array(scenario.pins, dtype=np.intp)
        # Graphs that take turns have more links between them than any one has arcs.
        self._switched_links = len(links_of(scenario)) if named and len(scenario.graphs) > 1 else 0
        adjacencies = [graph.adjacency for graph in graphs]
        if with_union:
            adjacencies.append(union(graphs))
        rows = len(adjacencies)
        arcs = max(adjacency.nnz for adjacency in adjacencies) + len(self.pins)
        size = rows * (arcs * (12 + 8 * named) + 12 * N)
        check_memory(size, MOST_BYTES, "Each environment keeps its own graph: use fewer of them.")
        self.starts = np.zeros((rows, N + 1), dtype=np.uint32)
        self.degrees = np.zeros((rows, N))
        self.by_arc = {
            "speakers": np.zeros((rows, arcs), dtype=np.uint32),
            "weights": np.zeros((rows, arcs)),
            "link_ids": np.zeros((rows, arcs * named), dtype=np.uint32),
            "link_slots": np.zeros((rows, arcs * named), dtype=np.uint32),
        }
        for row, graph in enumerate(graphs):
            self.put(row, graph)
        if with_union:
            self._put(rows - 1, adjacencies[-1], None)

    def put(self, row: int, graph: Graph) -> bool:
        """Store a graph. Returns whether the arrays had to move to make room."""
        return self._put(row, graph.adjacency, graph)

    def _put(self, row: int, adjacency: sparse.csr_array, graph: Graph | None) -> bool:
        N = self.scenario.agents
        counts, speakers, weights = np.diff(adjacency.indptr), adjacency.indices, adjacency.data
        if len(self.pins):
            counts[self.pins] += 1
            speakers = np.insert(speakers, adjacency.indptr[self.pins + 1], N)
            weights = np.insert(
                weights, adjacency.indptr[self.pins + 1], self.scenario.pinning[self.pins]
            )
        hearers = np.repeat(np.arange(N), counts)
        values = {"speakers": speakers, "weights": weights}
        if self.named:
            keys = links_of(self.scenario, graph) @ (N + 1, 1)
            values["link_ids"] = ids = np.searchsorted(keys, hearers * (N + 1) + speakers)
            values["link_slots"] = ids - np.searchsorted(keys, hearers * (N + 1))
        room = self.by_arc["speakers"].shape[1]
        for name, value in values.items():
            if len(speakers) > room:
                more = ((0, 0), (0, len(speakers) * 5 // 4 - room))
                self.by_arc[name] = np.pad(self.by_arc[name], more)
            self.by_arc[name][row, : len(value)] = value
        self.starts[row, 1:] = np.cumsum(counts)
        self.degrees[row] = np.bincount(hearers, weights, minlength=N)
        return len(speakers) > room

    def fields(self) -> dict[str, Any]:
        (graphs, arcs), N = self.by_arc["speakers"].shape, self.degrees.shape[1]
        sizes = {"graphs": graphs, "arcs": arcs, "named_arcs": arcs * self.named, "agents": N}
        return {
            **sizes,
            "start_count": N + 1,
            "link_room": max(arcs, self._switched_links) if self.named else 0,
            "starts": self.starts,
            "degrees": self.degrees,
        } | self.by_arc


@lru_cache(maxsize=8)
def fixed_graphs(scenario: Scenario, named: bool, with_union: bool) -> GraphTable:
    """The table of graphs that no episode replaces, which simulators can therefore share."""
    return GraphTable(scenario, scenario.graphs, named, with_union)
