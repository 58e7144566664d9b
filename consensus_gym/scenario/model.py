"""The scenario: everything that defines a task."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.scenario.draws import Frozen, Range, Uniform, as_value, per_agent, value_range
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.graph import Graph, as_graph
from consensus_gym.scenario.parts import PER_AGENT, Leader, Links, Protocol, Solver
from consensus_gym.scenario.plant import as_plant
from consensus_gym.scenario.terms import AnyTerm, Deadzone, Linear, Term, as_terms
from consensus_gym.scenario.topology import RandomGraphs, Switching, check_reach, graphs_of
from consensus_gym.values import (
    Array,
    as_names,
    check_keys,
    check_sign,
    finite_array,
    frozen,
    number,
)

CONTROLS = ("direct", "residual-static", "residual-adaptive", "shielded", "shielded-budget")
SECTIONS: dict[str, Any] = {
    "leader": Leader,
    "protocol": Protocol,
    "links": Links,
    "solver": Solver,
}
MOST_STEPS = 10**9


class Channel(NamedTuple):
    """One of f_i, ω_i and u_0: its size, its terms with their ranges, and its functions."""

    size: int
    terms: list[tuple[Term, dict[str, Range]]]
    functions: list[Function]


@dataclass(frozen=True, eq=False, repr=False)
class Scenario(Frozen):
    """A network of agents x_i' = A x_i + B (u_i + f_i) + ω_i that must agree.

    A scenario is frozen; `replace` gives a changed copy.

    Args:
        plant: a `Plant`, a pair (A, B), a state-space object, or a .mat or .npz file.
        graph: a `Graph`, networkx graph, matrix or file; or `Switching` or `RandomGraphs`.
        initial: x_i(0): shape (n,) or (N, n), or a `Uniform`.
        uncertainty, disturbance: the terms or functions that add up to f_i and to ω_i.
        leader, protocol, links, solver: the class of that name, or a dict of its arguments.
        offsets: h_i, shape (N, n). The agents then agree on x_i − h_i.
        duration, dt: the length of an episode, and the control and output period, in seconds.
        action_limit: the input at action 1: one number, or one for each input.
        input_limit: where the actuator saturates, likewise; by default nowhere.
        input_gain: g_i in B (g_i u_i + f_i): one value, one for each agent, or a `Uniform`.
        effort_weight: the weight of ‖u‖² in the cost.
        control: the default control mode.
        target: the ‖err‖² to reach; by default what the static protocol guarantees.
        divergence_limit: the ‖err_i‖ that ends an episode; by default 1,000 times `scale`.
        state_names, input_names: one text for each, such as "speed (m/s)".
    """

    plant: Any
    graph: Any
    _: KW_ONLY
    initial: Any = field(default_factory=lambda: Uniform(-1.0, 1.0))
    uncertainty: Any = ()
    disturbance: Any = ()
    leader: Any = None
    protocol: Any = field(default_factory=Protocol)
    offsets: Any = None
    links: Any = field(default_factory=Links)
    solver: Any = field(default_factory=Solver)
    duration: float = 20.0
    dt: float = 0.05
    action_limit: Any = 10.0
    input_limit: Any = None
    input_gain: Any = None
    effort_weight: float = 0.01
    control: str = "direct"
    target: float | None = None
    divergence_limit: float | None = None
    name: str = "custom"
    description: str = ""
    state_names: Any = None
    input_names: Any = None

    def __post_init__(self) -> None:
        changing = isinstance(self.graph, Switching | RandomGraphs)
        self._set(
            plant=as_plant(self.plant),
            graph=self.graph if changing else as_graph(self.graph),
            initial=as_value(self.initial, "initial.states"),
            uncertainty=as_terms(self.uncertainty, "uncertainty"),
            disturbance=as_terms(self.disturbance, "disturbance"),
            effort_weight=number(self.effort_weight, "effort_weight", positive=False),
            name=str(self.name),
            description=str(self.description),
        )
        for key in ("duration", "dt"):
            self._set(**{key: number(getattr(self, key), key)})
        self._set(action_limit=self._limit(self.action_limit, "action_limit"))
        if self.input_limit is not None:
            self._set(input_limit=self._limit(self.input_limit, "input_limit"))
        if self.input_gain is not None:
            self._set(input_gain=as_value(self.input_gain, "input_gain"))
            check_sign(self.input_gain_range.low, "input_gain", positive=True)
        for key in ("target", "divergence_limit"):
            if getattr(self, key) is not None:
                self._set(**{key: number(getattr(self, key), key)})
        for key in SECTIONS:
            if key != "leader" or self.leader is not None:
                self._set(**{key: _section(key, getattr(self, key))})
        if self.offsets is not None:
            self._set(offsets=finite_array(self.offsets, "formation.offsets"))
        self._set(
            state_names=as_names(self.state_names, "state_names", self.plant.n),
            input_names=as_names(self.input_names, "input_names", self.plant.p),
        )
        self._check()

    def _limit(self, value: Any, name: str) -> float | Array:
        limit = finite_array(value, name)
        check_sign(limit, name, positive=True)
        if limit.shape not in ((), (self.plant.p,)):
            raise ScenarioError(
                f"{name} has shape {limit.shape}. Give one number, or one for each of the plant's "
                f"{self.plant.p} input(s)."
            )
        return limit if limit.size > 1 else limit.item()

    def _check(self) -> None:
        if self.agents < 2 and self.leader is None:
            raise ScenarioError("One agent has nobody to agree with. Add agents, or a leader.")
        check_reach(self.graphs, self.pins)
        self.check_control(self.control)
        # Each of these raises if its shapes or times do not fit.
        _ = self.steps, self.delay_steps, self.dwell_steps, self.scale, self.channels
        for key in PER_AGENT:
            if getattr(self.protocol, key) is not None:
                self.parameter(key)
        if self.protocol.rho is not None:
            self._probe(self.protocol.rho, 1, self.initial_range, "protocol.rho")
        if any(isinstance(term, Linear | Deadzone) for term in self.disturbance):
            raise ScenarioError(
                "A disturbance must be bounded, and linear and deadzone terms grow with the "
                "state. Move them to the uncertainty, or into A."
            )
        if self.leader is None and (self.protocol.gamma or self.protocol.c2):
            raise ScenarioError(
                "protocol.gamma and protocol.c2 concern the leader's input, and there is no "
                "leader. Add one, or remove them."
            )

    def check_control(self, control: str) -> None:
        """Refuse a control mode that does not exist, or makes no sense on these links."""
        if control not in CONTROLS:
            raise ScenarioError(unknown("control mode", control, CONTROLS))
        if control != "direct":
            self.check_continuous(f"The control mode {control!r}")

    def check_continuous(self, what: str) -> None:
        if self.links.faults:
            raise ScenarioError(
                f"{what} hears its neighbours in continuous time, so it cannot have "
                f"{' or '.join(self.links.faults)}, which act on messages sent once a step. Use "
                "a held input (control 'direct'), or remove the faults from `links`."
            )

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with `changes`. A dict for a section changes only the keys that it names."""
        if "formation" in changes:
            raise ScenarioError("In replace(), a formation is given as `offsets`.")
        for key in changes.keys() & self.protocol._fields():
            raise ScenarioError(f"{key} belongs to the protocol: use protocol={{{key!r}: ...}}.")
        check_keys(changes, "replace()", self._fields())
        for key, update in changes.items():
            old = getattr(self, key)
            if key in SECTIONS and isinstance(update, Mapping) and old is not None:
                rivals = {"P", "K", "gain_limit"}
                stale = rivals if rivals & set(update) else set()
                changes[key] = {k: v for k, v in old._fields().items() if k not in stale}
                changes[key].update(update)
        if "plant" in changes:
            plant = changes["plant"] = as_plant(changes["plant"])
            if (plant.n, plant.p) != (self.plant.n, self.plant.p):
                changes = {"state_names": None, "input_names": None} | changes
        return dataclasses.replace(self, **changes)

    @property
    def state_labels(self) -> tuple[str, ...]:
        """`state_names`, or "state 1", "state 2" and so on."""
        return self.state_names or tuple(f"state {k + 1}" for k in range(self.plant.n))

    @property
    def input_labels(self) -> tuple[str, ...]:
        """`input_names`, or "input 1", "input 2" and so on."""
        return self.input_names or tuple(f"input {k + 1}" for k in range(self.plant.p))

    @property
    def graphs(self) -> tuple[Graph, ...]:
        return graphs_of(self.graph)

    @cached_property
    def agents(self) -> int:
        """N, without the leader."""
        return self.graphs[0].agents

    @cached_property
    def pins(self) -> tuple[int, ...]:
        """The positions of the followers that hear the leader."""
        pinned = self.leader.pinned if self.leader else ()
        return tuple(sorted({self.position(label, "leader.pinned") for label in pinned}))

    def position(self, label: Any, where: str) -> int:
        try:
            return self.graphs[0].index(label)
        except ScenarioError as error:
            raise ScenarioError(f"In {where}: {error}") from None

    @cached_property
    def steps(self) -> int:
        return self._in_steps(self.duration, "duration")

    @cached_property
    def delay_steps(self) -> int:
        if self.links.delay > self.duration:
            raise ScenarioError("links.delay is longer than the episode. It is in seconds.")
        return self._in_steps(self.links.delay, "links.delay")

    @cached_property
    def dwell_steps(self) -> int:
        switching = isinstance(self.graph, Switching)
        return self._in_steps(self.graph.dwell, "graph.dwell") if switching else self.steps

    def _in_steps(self, seconds: float, name: str) -> int:
        if seconds / self.dt > MOST_STEPS:
            raise ScenarioError(f"{name} is over {MOST_STEPS:,} steps of dt. Raise dt.")
        steps = round(seconds / self.dt)
        if abs(steps * self.dt - seconds) > 1e-9 * seconds:
            raise ScenarioError(
                f"{name} = {seconds:g} is not a whole number of steps of dt = {self.dt:g}. "
                f"Use {max(steps, 1) * self.dt:.12g}, or change dt."
            )
        return steps

    @cached_property
    def initial_range(self) -> Range:
        return value_range(self.initial, self.agents, (self.plant.n,), "initial.states")

    @cached_property
    def leader_range(self) -> Range:
        state = self.leader.state if self.leader else 0.0
        return value_range(state, 1, (self.plant.n,), "leader.state")

    @cached_property
    def action_limits(self) -> Array:
        """The input at action 1, shape (p,)."""
        return frozen(np.broadcast_to(self.action_limit, self.plant.p))

    @cached_property
    def input_limits(self) -> Array:
        """Where each input saturates, shape (p,); infinite if it does not."""
        limit = np.inf if self.input_limit is None else self.input_limit
        return frozen(np.broadcast_to(limit, self.plant.p))

    @cached_property
    def input_gain_range(self) -> Range:
        """g_i⁻ and g_i⁺, each of shape (N,)."""
        gain = 1.0 if self.input_gain is None else self.input_gain
        return value_range(gain, self.agents, (), "input_gain")

    @property
    def unmatched(self) -> tuple[Array, Array] | None:
        """What the agents' own plants add outside the model: to A (N, n, n) and B (N, n, p)."""
        return None

    @cached_property
    def formation(self) -> Array:
        """The offsets h_i, shape (N, n); zero without a formation."""
        offsets = 0.0 if self.offsets is None else self.offsets
        return per_agent(offsets, self.agents, (self.plant.n,), "formation.offsets")

    @cached_property
    def scale(self) -> float:
        """The largest magnitude among the initial states and the offsets, and at least 1."""
        parts = (self.initial_range.largest, self.leader_range.largest, np.abs(self.formation))
        return max(1.0, *(float(part.max()) for part in parts))

    @cached_property
    def ranges(self) -> dict[str, Range]:
        """Everything that an episode draws, by a name such as "uncertainty[0].gain"."""
        ranges = {"initial": self.initial_range, "input_gain": self.input_gain_range}
        if self.leader is not None:
            ranges["leader.state"] = self.leader_range
        for name, channel in self.channels.items():
            for k, (_, own) in enumerate(channel.terms):
                ranges |= {f"{name}[{k}].{key}": span for key, span in own.items()}
        return ranges

    def consensus_error(self, states: Any, leader: Any = None) -> Any:
        """err_i: x_i − h_i less the leader's state or, without a leader, less their mean.

        `states` is (..., N, n) and `leader` (..., n), in NumPy or JAX.
        """
        shifted = states - self.formation
        if self.leader is None:
            return shifted - shifted.mean(axis=-2, keepdims=True)
        return shifted - leader[..., None, :]

    def parameter(self, key: str) -> Array:
        """A protocol parameter for each agent, shape (N,)."""
        return per_agent(getattr(self.protocol, key), self.agents, (), f"protocol.{key}")

    @cached_property
    def channels(self) -> dict[str, Channel]:
        n, p, start = self.plant.n, self.plant.p, self.initial_range
        inputs = self.leader.input if self.leader else ()
        return {
            "uncertainty": self._channel("uncertainty", self.uncertainty, p, start),
            "disturbance": self._channel("disturbance", self.disturbance, n, start),
            "leader.input": self._channel("leader.input", inputs, p, self.leader_range),
        }

    def _channel(self, name: str, terms: tuple[AnyTerm, ...], size: int, start: Range) -> Channel:
        channel = Channel(size, [], [])
        for k, term in enumerate(terms):
            if isinstance(term, Function):
                self._probe(term, size, start, name)
                channel.functions.append(term)
            else:
                ranges = term.ranges(len(start.low), size, self.plant.n, f"{name}[{k}]")
                channel.terms.append((term, ranges))
        return channel

    def _probe(self, function: Function, size: int, start: Range, where: str) -> None:
        """Call a user's function, so that a mistake in it shows now and not in a run."""
        if function.agent is not None and where == "leader.input":
            raise ScenarioError("leader.input takes a function, not one for each agent.")
        ends = {0, len(start.high) - 1}
        agents = ends if function.agent is None else {self.position(function.agent, where)}
        try:
            for i in sorted(agents):
                function.check(start.high[i], i, size)
        except ScenarioError as error:
            raise ScenarioError(f"In {where}: {error}") from None

    def __repr__(self) -> str:
        leader = " and a leader" if self.leader else ""
        sizes = f"n = {self.plant.n}, p = {self.plant.p}"
        return f"<Scenario {self.name!r}: {self.agents} agents{leader}, {sizes}>"


def _section(key: str, value: Any) -> Any:
    kind = SECTIONS[key]
    if isinstance(value, kind):
        return value
    names = [field.name for field in dataclasses.fields(kind)]
    check_keys(value, f"[{key}]", names, required=["pinned"] if kind is Leader else [])
    return kind(**value)
