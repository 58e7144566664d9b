"""A scenario's terms as the tables that the kernel reads."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.draws import Range
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.terms import Term
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.compiler.callbacks import Callback
from consensus_gym.simulation.functions import term_callback
from consensus_gym.simulation.kernel import block
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array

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


class Place(NamedTuple):
    """Where a drawn quantity is kept: its nodes, and each entry's slot, or −1 if it needs none."""

    nodes: range
    slots: NDArray[np.intp]


@dataclass
class TermTable:
    """The entries of the terms, and the slots of the values that an episode draws for them."""

    nodes: int
    entries: list[tuple[int, ...]] = field(default_factory=list)
    callbacks: list[Callback] = field(default_factory=list)
    low: list[Array] = field(default_factory=list)
    high: list[Array] = field(default_factory=list)
    streams: list[int] = field(default_factory=list)
    places: dict[str, Place] = field(default_factory=dict)  # by the names of `Scenario.ranges`
    rho: int = 0
    gain_slot: int = 0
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
        (key, sizes), *timing = ranges.items()
        slots = [self.add_slot(f"{name}.{key}", nodes.start, *span) for key, span in timing]
        for (own, _), slot in zip(timing, slots, strict=True):
            self.places[f"{name}.{own}"] = Place(nodes, np.array(slot))
        self.timed |= bool(slots)
        if "frequency" in ranges:
            self.top_frequency = max(self.top_frequency, ranges["frequency"].largest.max())
        kind, timing_slot = _KINDS[term.kind], slots[0] if slots else 0
        self.places[f"{name}.{key}"] = self.add_entries(
            name, sizes, kind, channel, nodes, timing_slot
        )

    def add_entries(
        self, name: str, sizes: Range, kind: int, channel: int, nodes: range, timing: int = 0
    ) -> Place:
        """One entry for each element of a gain or an amplitude that is not always zero."""
        slots = np.full(sizes.low.shape[1:], -1)
        for index in np.argwhere(sizes.largest.any(axis=0)).tolist():
            low, high = (np.moveaxis(end, 0, -1)[tuple(index)] for end in sizes)
            slots[tuple(index)] = slot = self.add_slot(f"{name}{index}", nodes.start, low, high)
            row, source = [*index, 0][:2]
            self.entries.append(
                (kind, channel, row, source, slot, timing, nodes.start, nodes.stop, 0)
            )
        return Place(nodes, slots)

    def add_callback(self, scenario: Scenario, function: Function, size: int, nodes: range) -> int:
        agents = nodes if nodes.start < scenario.agents else range(1)
        self.callbacks.append(term_callback(scenario, function, size, agents))
        self.timed = True
        return self.callbacks[-1].address


_TABLES: WeakKeyDictionary[Scenario, TermTable] = WeakKeyDictionary()
_OWN_RHO: WeakKeyDictionary[Scenario, Callback] = WeakKeyDictionary()


def term_table(scenario: Scenario, adversary: Adversary | None = None) -> TermTable:
    """Lay out the scenario's terms, or an adversary's in their place. Functions compile once."""
    if scenario not in _TABLES:
        _TABLES[scenario] = _own_terms(scenario)
    return _TABLES[scenario] if adversary is None else _adverse_terms(scenario, adversary)


def _plant_terms(scenario: Scenario) -> TermTable:
    """The initial states, the input gains, and how the agents' own plants differ."""
    N, n = scenario.agents, scenario.plant.n
    table, agents = TermTable(N + (scenario.leader is not None)), range(N)
    start, leader = scenario.initial_range, scenario.leader_range
    low, high = (np.vstack(pair)[: table.nodes] for pair in zip(start, leader, strict=True))
    for k in range(n):
        table.add_slot(f"initial[{k}]", 0, low[:, k], high[:, k])
    table.places["initial"] = Place(agents, np.arange(n))
    if scenario.leader is not None:
        table.places["leader.state"] = Place(range(N, N + 1), np.arange(n))
    if (np.array(scenario.input_gain_range) != 1).any():
        table.gain_slot = table.add_slot("input_gain", 0, *scenario.input_gain_range)
    table.places["input_gain"] = Place(agents, np.array(table.gain_slot or -1))
    for kind, extra in zip((block.LINEAR, block.INPUT), scenario.unmatched or (), strict=False):
        table.add_entries("unmatched", Range(extra, extra), kind, block.DISTURBANCE, agents)
    return table


def _own_terms(scenario: Scenario) -> TermTable:
    N, table = scenario.agents, _plant_terms(scenario)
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
            address = table.add_callback(scenario, function, channel.size, nodes)
            table.entries.append((block.FUNCTION, code, 0, 0, 0, 0, nodes[0], nodes.stop, address))
    if scenario.protocol.rho is not None:
        table.rho = table.add_callback(scenario, scenario.protocol.rho, 1, range(N))
    table.entries.sort(key=lambda entry: entry[1] == block.DISTURBANCE)
    return table


def _adverse_terms(scenario: Scenario, adversary: Adversary) -> TermTable:
    N, table, bounds = scenario.agents, _plant_terms(scenario), constants_of(adversary.task).bounds
    reach, rho = adversary.reach, scenario.protocol.rho
    if reach.matched is not None:
        own_plants = Range(reach.matched, reach.matched)
        table.add_entries("matched", own_plants, block.LINEAR, block.UNCERTAINTY, range(N))
    if rho is not None:
        own = term_table(scenario)
        table.rho, table.callbacks, table.timed = own.rho, own.callbacks[-1:], True
    if rho is not None and reach.matched is not None:  # A law's ρ covers M_i x, and this must not.
        if scenario not in _OWN_RHO:
            alone = replace(rho, growth=np.zeros(N))
            _OWN_RHO[scenario] = term_callback(scenario, alone, 1, range(N))
        table.callbacks.append(_OWN_RHO[scenario])
    own_rho = table.callbacks[-1].address if table.callbacks else 0
    moves = (
        (block.UNCERTAINTY, range(N), reach.d, reach.e, reach.cap, own_rho),
        (block.LEADER_INPUT, range(N, table.nodes), bounds.gamma, 0.0, math.inf, 0),
        (block.DISTURBANCE, range(N), bounds.own_upsilon, 0.0, math.inf, 0),
    )
    for channel, nodes, d, e, cap, address in moves:
        if nodes and (np.any(d) or np.any(e) or address):
            sizes = [np.broadcast_to(value, len(nodes)) for value in (d, e, cap)]
            slot, *_ = [table.add_slot("adversary", nodes.start, size, size) for size in sizes]
            first = scenario.plant.p * (channel == block.DISTURBANCE)
            where = (slot, 0, nodes.start, nodes.stop, address)
            table.entries.append((block.ADVERSE, channel, 0, first, *where))
    table.entries.sort(key=lambda entry: entry[1] == block.DISTURBANCE)
    return table
