"""A scenario's terms and graphs as the tables that the kernel reads."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from consensus_gym.scenario.draws import Range
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.terms import Term
from consensus_gym.scenario.values import Array
from consensus_gym.simulation.callbacks import Callback
from consensus_gym.simulation.kernel import block

CHANNELS = {
    "uncertainty": block.UNCERTAINTY,
    "disturbance": block.DISTURBANCE,
    "leader.input": block.LEADER_INPUT,
}
_KINDS = {
    "linear": block.LINEAR,
    "saturation": block.SATURATION,
    "deadzone": block.DEADZONE,
    "constant": block.CONSTANT,
    "sine": block.SINE,
    "pulse": block.PULSE,
}


@dataclass
class TermTable:
    """The entries of the terms, and the slots of the values that an episode draws for them."""

    nodes: int
    entries: list[tuple[int, ...]] = field(default_factory=list)
    callbacks: list[Callback] = field(default_factory=list)
    low: list[Array] = field(default_factory=list)
    high: list[Array] = field(default_factory=list)
    streams: list[int] = field(default_factory=list)
    rho: int = 0
    top_frequency: float = 0.0
    timed: bool = False

    def add_slot(self, name: str, first: int, low: Array, high: Array) -> int:
        """A value for the nodes from `first` on. Its name picks its random stream."""
        for rows, values in ((self.low, low), (self.high, high)):
            rows.append(np.zeros(self.nodes))
            rows[-1][first : first + len(values)] = values
        self.streams.append(int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little"))
        return len(self.streams) - 1

    def add_term(
        self, name: str, term: Term, ranges: dict[str, Range], channel: int, nodes: range
    ) -> None:
        (_, sizes), *timing = ranges.items()
        slots = [self.add_slot(f"{name}.{key}", nodes.start, *span) for key, span in timing]
        self.timed |= bool(slots)
        if "frequency" in ranges:
            self.top_frequency = max(self.top_frequency, ranges["frequency"].largest.max())
        for index in np.argwhere(sizes.largest.any(axis=0)).tolist():
            low, high = (np.moveaxis(end, 0, -1)[tuple(index)] for end in sizes)
            slot = self.add_slot(f"{name}{index}", nodes.start, low, high)
            row, source = [*index, 0][:2]
            where = (slot, slots[0] if slots else 0, nodes.start, nodes.stop, 0)
            self.entries.append((_KINDS[term.kind], channel, row, source, *where))

    def add_callback(self, function: Function, size: int, sample: Array, agent: int) -> int:
        self.callbacks.append(Callback(function, size, sample, agent))
        self.timed = True
        return self.callbacks[-1].address or 0


_TABLES: WeakKeyDictionary[Scenario, TermTable] = WeakKeyDictionary()


def term_table(scenario: Scenario) -> TermTable:
    """Lay out the scenario's terms and compile its functions, once."""
    if scenario not in _TABLES:
        _TABLES[scenario] = _build(scenario)
    return _TABLES[scenario]


def _build(scenario: Scenario) -> TermTable:
    N = scenario.agents
    table = TermTable(N + (scenario.leader is not None))
    start, leader = scenario.initial_range, scenario.leader_range
    low, high = (np.vstack(pair)[: table.nodes] for pair in zip(start, leader, strict=True))
    for k in range(scenario.plant.n):
        table.add_slot(f"initial[{k}]", 0, low[:, k], high[:, k])
    for name, channel in scenario.channels.items():
        code = CHANNELS[name]
        everyone = range(N, N + 1) if code == block.LEADER_INPUT else range(N)
        for k, (term, ranges) in enumerate(channel.terms):
            table.add_term(f"{name}[{k}]", term, ranges, code, everyone)
        for function in channel.functions:
            nodes = everyone
            if function.agent is not None:
                i = scenario.position(function.agent, name)
                nodes = range(i, i + 1)
            address = table.add_callback(function, channel.size, high[nodes[0]], nodes[0] % N)
            table.entries.append((block.FUNCTION, code, 0, 0, 0, 0, nodes[0], nodes.stop, address))
    if scenario.protocol.rho is not None:
        table.rho = table.add_callback(scenario.protocol.rho, 1, high[0], 0)
    table.entries.sort(key=lambda entry: entry[1] == block.DISTURBANCE)
    return table


class GraphTable:
    """Graphs in compressed rows, with the leader as node N. A row can be replaced."""

    def __init__(self, graphs: Sequence[Graph], pins: Sequence[int]) -> None:
        self.pins, N = np.array(pins, dtype=np.intp), graphs[0].agents
        arcs = max(graph.adjacency.nnz for graph in graphs) + len(pins)
        self.starts = np.zeros((len(graphs), N + 1), dtype=np.uint32)
        self.speakers = np.zeros((len(graphs), arcs), dtype=np.uint32)
        self.weights = np.zeros((len(graphs), arcs))
        self.degrees = np.zeros((len(graphs), N))
        for row, graph in enumerate(graphs):
            self.put(row, graph)

    def put(self, row: int, graph: Graph) -> bool:
        """Store a graph. Returns whether the arrays had to move to make room."""
        adjacency, N = graph.adjacency, graph.agents
        counts, speakers, weights = np.diff(adjacency.indptr), adjacency.indices, adjacency.data
        if len(self.pins):
            counts[self.pins] += 1
            speakers = np.insert(speakers, adjacency.indptr[self.pins + 1], N)
            weights = np.insert(weights, adjacency.indptr[self.pins + 1], 1.0)
        moved = len(speakers) > self.speakers.shape[1]
        if moved:
            room = ((0, 0), (0, len(speakers) * 5 // 4 - self.speakers.shape[1]))
            self.speakers, self.weights = np.pad(self.speakers, room), np.pad(self.weights, room)
        self.starts[row, 1:] = np.cumsum(counts)
        self.speakers[row, : len(speakers)], self.weights[row, : len(weights)] = speakers, weights
        self.degrees[row] = np.bincount(np.repeat(np.arange(N), counts), weights, minlength=N)
        return moved

    def fields(self) -> dict[str, Any]:
        graphs, arcs = self.speakers.shape
        arrays = {k: getattr(self, k) for k in ("starts", "speakers", "weights", "degrees")}
        N = self.degrees.shape[1]
        return {"graphs": graphs, "arcs": arcs, "agents": N, "posts": N + 1, **arrays}
