"""The simulator: a batch of episodes of one scenario. Every front is a view of it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from consensus_gym.errors import SimulationError, UsageError
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.sampled import SAMPLED
from consensus_gym.scenario import features
from consensus_gym.scenario.draws import per_agent
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation import layout
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.compiler.cache import compile_together
from consensus_gym.simulation.compiler.jit import check_enabled, source_digest
from consensus_gym.simulation.force_bound import largest_forces
from consensus_gym.simulation.graph_table import GraphTable, fixed_graphs
from consensus_gym.simulation.kernel import block, entry, loop_block
from consensus_gym.simulation.observation import neighbours_of, observation_spec
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.simulation.status import IDLE, OVER_BUDGET, PENDING, RUNNING
from consensus_gym.simulation.trajectory import (
    Trajectory,
    link_draws,
    push_draws,
    sensor_draws,
    unpack,
)
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array, finite_array, whole_number

HANDLES = features.CORE | features.LINKS | features.FOLLOW | features.SENSORS | features.MESSAGES
MOST_ENVIRONMENTS, MOST_THREADS = 1_000_000, 1024
_POOLS: dict[int, ThreadPoolExecutor] = {}
# A forked child has none of its parent's threads.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_POOLS.clear)


class Simulator:
    """`size` episodes, in rows. Episode k of seed s is the same in any row of any batch.

    Write `actions` (size, N, action_size), call `step`, and read `observations` (size, N,
    features), `rewards` (size, N), `outcomes`, and `sent_share` (size,), which is the share of
    `senders`. These arrays are reused, so copy what you keep.

    Args:
        task: the scenario. `self.scenario` is the same, with the loop's own protocol parameters.
        loop: what runs. Its `policy`, if any, is for the caller to ask.
        adversary: takes the place of the scenario's terms. Write its `alpha` (size, N, p), `sigma`
            (size, N, n) and `mu` (size, p) before a step; each is shortened to its unit ball.
        scoring: keep `scores`. `record` also keeps row 0's `trajectory`.
    """

    # A copy needs these. The rest holds addresses or views, and is rebuilt.
    _SAVED: tuple[str, ...] = (
        *("task", "scenario", "loop", "spec", "size", "plan", "threads", "arrays"),
        *("fresh_graphs", "_graphs", "_graph_table"),
    )

    def __init__(
        self,
        task: Scenario,
        size: int,
        loop: ClosedLoop,
        *,
        adversary: Adversary | None = None,
        threads: int = 1,
        scoring: bool = False,
        record: bool = False,
    ) -> None:
        check_enabled()
        self.task, self.loop = task, loop
        self.size = size = _count(size, "The number of environments", MOST_ENVIRONMENTS)
        self.plan = _plan(task, size, loop, adversary, scoring or record, record)
        self.scenario = scenario = self.plan.scenario
        self.spec = self.plan.spec
        self.threads = min(_count(threads, "threads", MOST_THREADS), self.plan.blocks)
        self._shared = layout.shared_fields(self.plan)
        self.arrays = self._shared.allocate(self.plan.blocks, self.threads)
        self.fresh_graphs = isinstance(scenario.graph, RandomGraphs)
        self._graphs = list(scenario.graphs) * (size if self.fresh_graphs else 1)
        named = self.plan.names_links
        if self.fresh_graphs:
            self._graph_table = GraphTable(scenario, self._graphs, named)
        else:
            with_union = self.plan.follows and len(scenario.graphs) > 1
            self._graph_table = fixed_graphs(scenario, named, with_union)
        self._bind()
        self.actions[..., scenario.plant.p :] = 1.0  # Until told otherwise, the whole threshold.
        self.targets[:] = constants_of(scenario).target
        if self.fresh_graphs:
            self.episodes["graph"] = np.arange(size)

    def _bind(self) -> None:
        """Point the kernel, and the views by row, at the arrays."""
        self._blocks, self._advance = self.plan.blocks, self.plan.entry_point
        graphs = self._graph_table.fields()
        graphs["link_columns"] = graphs["link_room"] * self.plan.lanes
        self.arrays["link_memory"] = self._shared.widened_link_memory(
            self.arrays["link_memory"], graphs["link_columns"]
        )
        row = self._shared.row | block.LAYOUT.pack(graphs)
        self._tables = np.full((self.threads, self._blocks, len(row)), row)
        block.LAYOUT.point(self._tables, self.arrays)
        self._scratch = [self._shared.add_scratch(table) for table in self._tables]
        self._address, *self._other_addresses = (table.ctypes.data for table in self._tables)
        self.actions, self.observations = self._by_row("actions"), self._by_row("observations")
        self.rewards, self.outcomes = self._by_row("rewards"), self._by_row("outcomes")
        self.episodes, self.scores = self._by_row("episodes"), self._by_row("scores")
        self.breaches = self._by_row("breaches")
        self.sent_share = self._by_row("sent_share")
        self._moves, N, p = self._by_row("moves"), self.scenario.agents, self.scenario.plant.p
        self.alpha, self.sigma = self._moves[:, :N, :p], self._moves[:, :N, p:]
        self.mu = self._moves[:, N, :p] if self.scenario.leader else None
        self.status, self.targets = self.outcomes["status"], self.scores["target"]

    def _by_row(self, name: str) -> NDArray[Any]:
        array = self.arrays[name]
        return array.reshape(len(array) * array.shape[1], *array.shape[2:])[: self.size]

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self._SAVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Unpickled arrays may be read-only views of someone else's buffer.
        self.arrays = {name: np.array(array) for name, array in self.arrays.items()}
        self._shared = layout.shared_fields(self.plan)
        self._bind()

    def reset(
        self,
        rows: ArrayLike,
        seeds: ArrayLike,
        numbers: ArrayLike,
        states: ArrayLike | None = None,
        leader: ArrayLike | None = None,
        drawn: Mapping[str, Array] | None = None,
    ) -> None:
        """Begin episode numbers[k] of seeds[k] in rows[k], from `states` and `leader` if given.

        `drawn` replaces any of the episode's draws, in the form of `drawn()` for these rows.
        """
        rows = np.atleast_1d(rows)
        given = {**(drawn or {}), **self.read_start(len(rows), states, leader)}
        for callback in self._shared.callbacks:
            callback.refresh()
        if given:
            self._place(rows, given)
        self.episodes["seed"][rows], self.episodes["number"][rows] = seeds, numbers
        self.status[rows] = PENDING
        if self.fresh_graphs:
            self._draw_graphs(rows.tolist())
        self._advance(self._address, self._blocks, 0, 0, 0)

    def read_start(self, rows: int, states: Any, leader: Any) -> dict[str, Array]:
        """Check the initial states that are given for so many rows."""
        if leader is not None and self.scenario.leader is None:
            raise UsageError("A leader's state is given, but the scenario has no leader.")
        return {
            key: self._read_states(value, name, rows, count)
            for key, name, value, count in (
                ("initial", "states", states, self.scenario.agents),
                ("leader.state", "leader", leader, 1),
            )
            if value is not None
        }

    def _place(self, rows: NDArray[Any], given: Mapping[str, Array]) -> None:
        view = self._nodes("values")
        values = np.full((len(rows), *view.shape[2:]), np.nan)
        for name, value in given.items():
            nodes, slots = self._shared.table.places[name]
            values[:, nodes.start : nodes.stop, slots[slots >= 0]] = value[..., slots >= 0]
        view[np.divmod(rows, self.plan.lanes)] = values
        self.episodes["given"][rows] = True

    def drawn(self) -> dict[str, Array]:
        """What each row's episode drew, (size, *shape), by the names of `Scenario.ranges`.

        Against an adversary there are no terms, and so only the states and input gains.
        """
        values, drawn = self._by_node("values"), {}
        for name, (nodes, slots) in self._shared.table.places.items():
            kept = values[:, nodes.start : nodes.stop][..., slots]
            drawn[name] = np.where(slots >= 0, kept, self.scenario.ranges[name].low)
        return drawn

    def _read_states(self, value: ArrayLike, name: str, rows: int, nodes: int) -> Array:
        array, n = finite_array(value, name), self.scenario.plant.n
        # The default limits follow the given states, as far as double precision can.
        default = 0.0 if self.scenario.divergence_limit else 1e15 * self.scenario.scale
        if np.abs(array).max(initial=0.0) > max(self._shared.values["state_limit"], default):
            raise UsageError(
                f"{name} is past the limit of divergence.", remedy="Raise divergence_limit."
            )
        if array.shape == (rows, nodes, n) or (nodes == 1 and array.shape == (rows, n)):
            return array.reshape(rows, nodes, n)
        return per_agent(array, nodes, (n,), name)[None]

    def _draw_graphs(self, rows: list[int]) -> None:
        scenario, moved = self.scenario, False
        assert isinstance(scenario.graph, RandomGraphs)
        for row in rows:
            episode = [int(self.episodes[key][row]) for key in ("seed", "number")]
            seed = np.random.SeedSequence(episode[0], spawn_key=episode[1:])
            graph = scenario.graph.draw(int(seed.generate_state(1, np.uint64)[0]))
            self._graphs[row] = graph
            moved |= self._graph_table.put(row, graph)
            self.targets[row] = constants_of(scenario).on_graph(graph, scenario.pinning).target
        if moved:
            self._bind()

    def step(self, steps: int = 1) -> bool:
        """Hold `actions` for `steps` steps in the running rows. Returns whether any has ended."""
        if self.threads == 1:
            report = self._advance(self._address, self._blocks, steps, 0, 0)
        else:
            report = self._advance_in_threads(steps)
        if self._shared.callbacks and report != entry.SOME_FAILED:
            # Only the watch on a stated bound can have failed, and it notes that as a breach.
            self._raise_errors(ignoring=Exception)
        if report == entry.NAN_ACTION:
            raise _nan_action_error(self.actions, self.status)
        if report == entry.SOME_FAILED:
            self._raise_failure()
        return report == entry.SOME_ENDED

    def _advance_in_threads(self, steps: int) -> int:
        if any(
            np.isnan(a).any() and np.isnan(a[self.status == RUNNING]).any()
            for a in (self.actions, self._moves)
        ):
            return entry.NAN_ACTION
        if self.threads not in _POOLS:
            _POOLS[self.threads] = ThreadPoolExecutor(self.threads - 1, "consensus-gym")
        pool, claims = _POOLS[self.threads], np.zeros(self._blocks, dtype=np.int64)
        work = (self._blocks, steps, claims.ctypes.data)
        jobs = [
            pool.submit(self._advance, address, *work, k * self._blocks // self.threads)
            for k, address in enumerate(self._other_addresses, 1)
        ]
        try:
            own = self._advance(self._address, *work, 0)
        finally:
            others = [job.result() for job in jobs if not job.cancel()]
        return max([own, *others])

    def _raise_failure(self) -> None:
        row, callbacks = int(np.argmax(self.status >= OVER_BUDGET)), self._shared.callbacks
        t, names = self._by_row("clocks")["t"][row], [callback.name for callback in callbacks]
        error = _solver_error(self.plan, self.status[row], t, self.states[row], names)
        # The batch is part-way through a step, so no row of it can go on.
        self.status[:] = IDLE
        self._raise_errors(ignoring=())
        raise error

    def _raise_errors(self, ignoring: type[BaseException] | tuple[()]) -> None:
        """Raise what a user's function raised. No later run may find it still there."""
        errors = [callback.error for callback in self._shared.callbacks]
        for callback in self._shared.callbacks:
            callback.error = None
        for error in errors:
            if error is not None and not isinstance(error, ignoring):
                raise error

    def _nodes(self, name: str) -> Array:
        """A view (blocks, lanes, nodes, rows) of an array that is laid out in columns."""
        array = self.arrays[name]
        return array.reshape(*array.shape[:2], self.plan.nodes, -1).transpose(0, 3, 2, 1)

    def _by_node(self, name: str, rows: int | None = None) -> Array:
        """A copy (size, nodes, rows) of the leading rows of such an array."""
        view = self._nodes(name)[..., :rows]
        return np.array(view).reshape(-1, *view.shape[2:])[: self.size]

    @property
    def node_states(self) -> Array:
        """Every x_i and then the leader's, shape (size, nodes, n)."""
        return self._by_node("y", self.scenario.plant.n)

    @property
    def states(self) -> Array:
        """x_i, shape (size, N, n)."""
        return self.node_states[:, : self.scenario.agents]

    @property
    def leader_states(self) -> Array | None:
        """x_0, shape (size, n)."""
        return self.node_states[:, -1] if self.scenario.leader else None

    @property
    def estimates(self) -> Array | None:
        """x̂_i, shape (size, N, n); None without [sensors]."""
        if self.scenario.sensors is None:
            return None
        return self._by_node("estimates", self.scenario.plant.n)[:, : self.scenario.agents]

    @property
    def senders(self) -> NDArray[np.bool_] | None:
        """Who sent as the last step began, (size, nodes); None without [messages]."""
        if self.scenario.messages is None:
            return None
        by_lane = self.arrays["senders"].reshape(self._blocks, self.plan.nodes, -1).swapaxes(1, 2)
        return np.asarray(by_lane.reshape(-1, self.plan.nodes)[: self.size] > 0)

    @property
    def inputs(self) -> Array:
        """The u_i that is being applied, shape (size, N, p)."""
        return self._by_node("u")[:, : self.scenario.agents]

    @property
    def own_states(self) -> dict[str, Array]:
        """The states of the built-in law by name, each (size, N) or (size, N, p)."""
        law, (n, p) = self.plan.feedback or self.plan.sampled, self.scenario.plant.B.shape
        if law is None:
            return {}
        rows = self._by_node("discrete") if law.sampled else self._by_node("y")[..., n:]
        return law.by_name(rows[:, : self.scenario.agents], p)

    @property
    def wanted(self) -> Array:
        """The sampled protocol's b_i for the coming step, before the limit; (size, N, p)."""
        return self._by_node("wanted")[:, : self.scenario.agents]

    @property
    def fixed_step(self) -> float:
        """The solver's step where it has no error control, or 0."""
        return float(self._shared.values["fixed_step"])

    @property
    def input_per_state(self) -> Array:
        """About how much a small change of a state now changes the input, (size,); 0 if held."""
        return np.asarray(self._by_row("clocks")["rate"] / self._shared.values["B_norm"])

    def trajectory(self) -> Trajectory:
        """Row 0's episode so far, if it was recorded."""
        samples = self.episodes["step"][0] + 1
        t = np.arange(samples) * self.scenario.dt
        t[-1] = self.arrays["clocks"]["t"].item(0)
        return unpack(self.plan, self.graph(), t, self.arrays)

    def link_draws(self) -> tuple[NDArray[np.bool_], Array]:
        """Whether each message of row 0's episode arrives, (steps, links), and the noise on it.

        The noise is (steps, links, n), and the links are in the order of `links_of`.
        """
        return link_draws(self.plan, self.graph(), self.episodes["key"][0])

    def push_draws(self) -> Array:
        """The noise on the push in each of those messages, (steps, links, p)."""
        return push_draws(self.plan, self.graph(), self.episodes["key"][0])

    def sensor_draws(self) -> Array:
        """The error of each reading in row 0's episode, (steps + 1, N, outputs)."""
        return sensor_draws(self.plan, self.episodes["key"][0])

    def largest_forces(self) -> Array:
        """Under the sampled law, a bound on every ‖f_i‖ that each row has met, (size,)."""
        N = self.scenario.agents
        values, extremes = self._by_node("values")[:, :N], self._by_node("extremes")[:, :N]
        forces = largest_forces(self.scenario, self._shared.values["terms"], values, extremes)
        return np.where(self.breaches["node"] < 0, forces, np.inf)  # It trusts the stated bounds.

    def neighbours(self, row: int = 0) -> NDArray[np.intp]:
        """Whom each slot of the observation "links" hears in this row, shape (N, slots)."""
        return neighbours_of(self.scenario, self.graph(row))

    def notes(self) -> list[str]:
        """Which of a user's functions run in the interpreter."""
        return [callback.note for callback in self._shared.callbacks if callback.note]

    def graph(self, row: int = 0) -> Graph:
        """The graph that the row is on now."""
        return self._graphs[self.episodes["graph"][row]]

    def breach(self, row: int = 0) -> str:
        """Where the row's episode first exceeded a stated bound, or ""."""
        return _breach_text(self.scenario, self.breaches[row])


def compile_ahead(task: Scenario, batches: Iterable[tuple[ClosedLoop, int]]) -> None:
    """Compile side by side what these loops will need, in batches of these sizes."""
    builds = []
    for loop, size in batches:
        with suppress(Exception):  # It goes wrong again in the run, which reports it.
            check_enabled()
            builds.append(_plan(task, size, loop, None, True, False).entry_point)
    compile_together([build for build in entry.SLOWEST_FIRST if build in builds])


def _plan(
    task: Scenario,
    size: int,
    loop: ClosedLoop,
    adversary: Adversary | None,
    scoring: bool,
    record: bool,
) -> BatchPlan:
    scenario = task if loop.held_protocol else loop.parameters(task)
    features.refuse_unhandled(scenario, HANDLES, "The simulator")
    if continuous := loop.feedback if loop.held else loop.law:
        scenario.check_continuous(f"The law {continuous.name!r}")
    spec = observation_spec(scenario, loop.observation)
    return BatchPlan(
        scenario=scenario,
        feedback=loop.feedback,
        law=loop.user_law,
        held=loop.held,
        # A tuner tries thousands of parameters, and cannot wait for each one's held certificate.
        held_protocol=None if loop.tuned else loop.held_protocol,
        sampled=loop.sampled,
        proposes=loop.policy is None and loop.law == SAMPLED,
        runs_law=loop.law is not None,
        spec=spec,
        adversary=adversary,
        episodes=size,
        scoring=scoring,
        record=record,
    )


_IF_STIFF = {
    loop_block.HELD: "Lower dt, rescale the plant, or raise solver.budget.",
    loop_block.USER: "If your law jumps, as a sign does, run it once a step with held=True "
    "(--control direct), smooth it, or set solver.fixed_step. If not, raise solver.budget.",
}
_IF_HIGH_GAIN = (
    "The loop's gain is R²/κ, where R grows with d, e and the states: raise kappa, lower those "
    "bounds or the duration; or raise solver.budget."
)


def _nan_action_error(actions: Array, status: Any) -> UsageError:
    found = np.argwhere(np.isnan(actions) & (status == RUNNING)[:, None, None])
    if not len(found):
        cause = "The adversary's action is NaN, so no step was taken."
        return UsageError(cause, remedy="Check its policy.")
    row, agent, _ = found[0]
    where = f" of environment {row}" if len(actions) > 1 else ""
    cause = f"The action of agent {agent}{where} is NaN, so no step was taken."
    return UsageError(cause, remedy="Check the policy.")


def _solver_error(
    plan: BatchPlan, status: int, t: float, states: Array, functions: Sequence[str]
) -> SimulationError:
    when = f"at t = {t:.6g} s"
    size = f"the largest state is {np.abs(states).max():.3g}"
    if status == OVER_BUDGET:
        return SimulationError(
            f"The solver cannot resolve the loop {when}: it is too stiff for the budget of work "
            f"in one step ({size}).",
            remedy=_IF_STIFF.get(plan.code, _IF_HIGH_GAIN),
        )
    remedy = "Rescale the plant, or raise kappa."
    if functions:
        remedy = f"Check that these functions return finite numbers there: {', '.join(functions)}."
    if plan.code == loop_block.USER:
        remedy += " If your law jumps, run it once a step with held=True (--control direct)."
    return SimulationError(
        f"The solver cannot resolve the dynamics {when}: no step gives a finite, accurate result "
        f"({size}).",
        remedy=remedy,
    )


def _breach_text(scenario: Scenario, found: Any) -> str:
    if found["node"] < 0:
        return ""
    if found["channel"] == block.LEADER_INPUT:
        what = "the leader's input"
    else:
        term = "uncertainty" if found["channel"] == block.UNCERTAINTY else "disturbance"
        what = f"the {term} of agent {scenario.graphs[0].labels[found['node']]!r}"
    return (
        f"The certificate is void: at t = {found['t']:.4g} s {what} reached {found['size']:.4g}, "
        f"above its stated bound of {found['bound']:.4g}."
    )


def release_digest() -> str:
    """Differs between two checkouts whose simulators differ, even at the same version."""
    return source_digest()


def _count(value: int, name: str, most: int) -> int:
    if whole_number(value, name, 1) > most:
        raise UsageError(f"{name} is {value:,}, above the limit of {most:,}.")
    return int(value)
