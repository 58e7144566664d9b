"""The simulator: a batch of episodes of one scenario. Every front is a view of it."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from consensus_gym.design.laws import GUARDS, Law
from consensus_gym.design.setup import setup_of
from consensus_gym.errors import SimulationError, UsageError, unknown
from consensus_gym.scenario.draws import per_agent
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.scenario.values import Array, finite_array, whole_number
from consensus_gym.simulation import layout, reports
from consensus_gym.simulation.kernel import block, entry
from consensus_gym.simulation.tables import GraphTable, term_table

OBSERVATIONS = ("local", "full")
_POOLS: dict[int, ThreadPoolExecutor] = {}
# A forked child has none of its parent's threads.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_POOLS.clear)


def feature_count(scenario: Scenario, observation: str) -> int:
    """The length of one agent's observation."""
    if observation not in OBSERVATIONS:
        raise UsageError(unknown("observation", observation, OBSERVATIONS))
    return scenario.plant.n * (2 if observation == "full" else 1) + 2


class Simulator:
    """`size` episodes, in rows. Episode k of seed s is the same in any row of any batch.

    Write `actions` (size, N, p), call `step`, and read `observations` (size, N, features),
    `rewards` (size, N) and `outcomes`. These arrays are reused, so copy what you keep.

    Args:
        control: the control mode; the scenario's by default.
        law: a protocol to run in continuous time, in place of the control mode's.
        scoring: keep `scores`. `record` also keeps row 0's trajectory.
    """

    # A copy needs these. The rest holds addresses or views, and is rebuilt.
    _SAVED: tuple[str, ...] = (
        *("scenario", "observation", "size", "control", "shape", "threads", "arrays"),
        *("fresh_graphs", "_graphs", "_graph_table"),
    )

    def __init__(
        self,
        scenario: Scenario,
        size: int = 1,
        *,
        control: str | None = None,
        observation: str = "local",
        law: Law | None = None,
        threads: int = 1,
        scoring: bool = False,
        record: bool = False,
    ) -> None:
        self.scenario, self.observation = scenario, observation
        self.size = whole_number(size, "The number of environments", 1)
        self.control = scenario.control if control is None else control
        scenario.check_control(self.control)
        if law is not None:
            scenario.check_continuous(f"The protocol '{law.name}-ideal'")
        shielded = law is None and self.control == "shielded"
        law = law or GUARDS.get(self.control)
        mode = block.SHIELD if shielded else block.PROTOCOL if law else block.HELD
        features = feature_count(scenario, observation)
        self.shape = layout.Shape(scenario, mode, law, features, size, scoring or record, record)
        self.threads = min(whole_number(threads, "threads", 1), self.shape.blocks)
        self._fixed = layout.fixed_for(self.shape)
        self.arrays = self._fixed.allocate(self.shape.blocks)
        self.fresh_graphs = isinstance(scenario.graph, RandomGraphs)
        self._graphs = list(scenario.graphs) * (size if self.fresh_graphs else 1)
        self._graph_table = GraphTable(self._graphs, scenario.pins)
        self._bind()
        self.targets[:] = setup_of(scenario).target
        if self.fresh_graphs:
            self.episodes["graph"] = np.arange(size)

    def _bind(self) -> None:
        """Point the kernel, and the views by row, at the arrays."""
        self._blocks = self.shape.blocks
        row = self._fixed.row | block.LAYOUT.pack(self._graph_table.fields())
        self._tables = np.full((self.threads, self._blocks, len(row)), row)
        block.LAYOUT.point(self._tables, self.arrays)
        self._scratch = [self._fixed.add_scratch(table) for table in self._tables]
        self._address, *self._other_addresses = (table.ctypes.data for table in self._tables)
        self.actions, self.observations = self._by_row("actions"), self._by_row("observations")
        self.rewards, self.outcomes = self._by_row("rewards"), self._by_row("outcomes")
        self.episodes, self.scores = self._by_row("episodes"), self._by_row("scores")
        self.breaches = self._by_row("breaches")
        self.status, self.targets = self.outcomes["status"], self.scores["target"]

    def _by_row(self, name: str) -> NDArray[Any]:
        array = self.arrays[name]
        return array.reshape(-1, *array.shape[2:])[: self.size]

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self._SAVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Unpickled arrays may be read-only views of someone else's buffer.
        self.arrays = {name: np.array(array) for name, array in self.arrays.items()}
        self._fixed = layout.fixed_for(self.shape)
        self._bind()

    def reset(
        self,
        rows: ArrayLike,
        seeds: ArrayLike,
        numbers: ArrayLike,
        states: ArrayLike | None = None,
        leader: ArrayLike | None = None,
    ) -> None:
        """Begin episode numbers[k] of seeds[k] in rows[k], from `states` and `leader` if given."""
        rows = np.atleast_1d(rows)
        self._place(rows, states, leader)
        self.episodes["seed"][rows], self.episodes["number"][rows] = seeds, numbers
        self.status[rows] = block.PENDING
        if self.fresh_graphs:
            self._draw_graphs(rows.tolist())
        entry.advance(self._address, self._blocks, 0, 0, 0)

    def _read_start(self, rows: int, states: Any, leader: Any) -> list[tuple[str, int, Array]]:
        """Check the given states. Returns each one's flag, first node and values."""
        N = self.scenario.agents
        if leader is not None and self.scenario.leader is None:
            raise UsageError("A leader's state is given, but the scenario has no leader.")
        return [
            (flag, first, self._read_states(value, name, rows, count))
            for flag, name, value, first, count in (
                ("keep_agents", "states", states, 0, N),
                ("keep_leader", "leader", leader, N, 1),
            )
            if value is not None
        ]

    def _place(self, rows: NDArray[Any], states: Any, leader: Any) -> None:
        blocks, lanes = np.divmod(rows, self.shape.lanes)
        for flag, first, values in self._read_start(len(rows), states, leader):
            nodes = slice(first, first + values.shape[1])
            self._nodes("y")[blocks, lanes, nodes, : self.scenario.plant.n] = values
            self.episodes[flag][rows] = True

    def _read_states(self, value: ArrayLike, name: str, rows: int, nodes: int) -> Array:
        array, n = finite_array(value, name), self.scenario.plant.n
        if np.abs(array).max(initial=0.0) > self._fixed.values["state_limit"]:
            raise UsageError(f"{name} is past the limit of divergence. Raise divergence_limit.")
        if array.shape == (rows, nodes, n) or (nodes == 1 and array.shape == (rows, n)):
            return array.reshape(rows, nodes, n)
        return per_agent(array, nodes, (n,), name)[None]

    def _draw_graphs(self, rows: list[int]) -> None:
        scenario, moved = self.scenario, False
        for row in rows:
            episode = [int(self.episodes[key][row]) for key in ("seed", "number")]
            seed = np.random.SeedSequence(episode[0], spawn_key=episode[1:])
            graph = scenario.graph.draw(int(seed.generate_state(1, np.uint64)[0]))
            self._graphs[row] = graph
            moved |= self._graph_table.put(row, graph)
            self.targets[row] = setup_of(scenario).on_graph(graph, scenario.pins).target
        if moved:
            self._bind()

    def step(self, steps: int = 1) -> bool:
        """Hold `actions` for `steps` steps in the running rows. Returns whether any has ended."""
        if self.threads == 1:
            report = entry.advance(self._address, self._blocks, steps, 0, 0)
        else:
            report = self._advance_in_threads(steps)
        if report == entry.NAN_ACTION:
            raise UsageError(reports.nan_action(self))
        if report == entry.SOME_FAILED:
            self._raise_failure()
        return report == entry.SOME_ENDED

    def _advance_in_threads(self, steps: int) -> int:
        if np.isnan(self.actions).any():
            return entry.NAN_ACTION
        if self.threads not in _POOLS:
            _POOLS[self.threads] = ThreadPoolExecutor(self.threads - 1, "consensus-gym")
        pool, claims = _POOLS[self.threads], np.zeros(self._blocks, dtype=np.int64)
        work = (self._blocks, steps, claims.ctypes.data)
        jobs = [
            pool.submit(entry.advance, address, *work, k * self._blocks // self.threads)
            for k, address in enumerate(self._other_addresses, 1)
        ]
        try:
            own = entry.advance(self._address, *work, 0)
        finally:
            others = [job.result() for job in jobs if not job.cancel()]
        return max([own, *others])

    def _raise_failure(self) -> None:
        message = reports.failure(self, int(np.argmax(self.status >= block.OVER_BUDGET)))
        # The batch is part-way through a step, so no row of it can go on.
        self.status[:] = block.IDLE
        for callback in term_table(self.scenario).callbacks:
            error, callback.error = callback.error, None
            if error is not None:
                raise error
        raise SimulationError(message)

    def _nodes(self, name: str) -> Array:
        """A view (blocks, lanes, nodes, rows) of an array that is laid out in columns."""
        array = self.arrays[name]
        return array.reshape(*array.shape[:2], self.shape.nodes, -1).transpose(0, 3, 2, 1)

    def nodes(self, name: str) -> Array:
        """A copy (size, nodes, rows) of "y", "u" or "values". The leader is the last node."""
        view = self._nodes(name)
        return np.array(view).reshape(-1, *view.shape[2:])[: self.size]

    @property
    def states(self) -> Array:
        """x_i, shape (size, N, n)."""
        return self.nodes("y")[:, : self.scenario.agents, : self.scenario.plant.n]

    @property
    def leader_states(self) -> Array | None:
        """x_0, shape (size, n)."""
        return self.nodes("y")[:, -1, : self.scenario.plant.n] if self.scenario.leader else None

    def graph(self, row: int = 0) -> Graph:
        """The graph that the row is on now."""
        return self._graphs[self.episodes["graph"][row]]

    def breach(self, row: int = 0) -> str:
        """Where the row's episode first exceeded a stated bound, or ""."""
        return reports.breach(self.scenario, self.breaches[row])
