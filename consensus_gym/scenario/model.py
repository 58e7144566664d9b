"""The scenario: everything that defines a task, and the checks of what a user gives for it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.notes import as_note
from consensus_gym.scenario.draws import (
    Frozen,
    Range,
    Uniform,
    Value,
    ValueLike,
    as_value,
    per_agent,
    value_range,
)
from consensus_gym.scenario.features import features_of
from consensus_gym.scenario.graph import Graph, as_graph
from consensus_gym.scenario.graph_section import changed_topology, topology_from_table
from consensus_gym.scenario.notes import kept_pins_note, reading_notes, say_once
from consensus_gym.scenario.parts import PER_AGENT, Leader, Links, Protocol, Sampled, Solver
from consensus_gym.scenario.plant import AgentPlants, Plant, Split, as_plants
from consensus_gym.scenario.sensing import Messages, Sensors, fitted_sensors
from consensus_gym.scenario.states import Scene, state_positions
from consensus_gym.scenario.terms import (
    AnyTerm,
    Channel,
    Deadzone,
    Linear,
    as_terms,
    in_nominal_plant,
    make_channel,
    probe,
)
from consensus_gym.scenario.topology import (
    RandomGraphs,
    Switching,
    Topology,
    check_reach,
    graphs_of,
    pin_weights,
    position_of,
)
from consensus_gym.values import (
    Array,
    as_names,
    bounded_array,
    check_keys,
    check_sign,
    frozen,
    number,
)

# These act in continuous time, so they need sound links.
_CONTINUOUS = ("residual-static", "residual-adaptive", "shielded", "shielded-budget")
CONTROLS = ("direct", *_CONTINUOUS, "shielded-sampled")
SECTIONS: dict[str, Any] = {
    "leader": Leader,
    "protocol": Protocol,
    "sampled": Sampled,
    "links": Links,
    "solver": Solver,
    "sensors": Sensors,
    "messages": Messages,
    "scene": Scene,
}
# Keys of a section that decide the same thing, so that a new one replaces the others.
_RIVALS = {"protocol": {"P", "K", "gain_limit"}, "sensors": {"measured", "C"}}
_REQUIRED = {"leader": ["pinned"], "scene": ["positions"]}
MOST_STEPS = 10**9


@dataclass(frozen=True, eq=False, repr=False)
class Scenario(Frozen):
    """A task: a network of agents x_i' = A x_i + B (g_i u_i + f_i) + ω_i that must agree.

    A plant and a graph are enough. A scenario is frozen; `replace` gives a changed copy.

    Args:
        plant: a `Plant`, a pair (A, B), a state-space model, or a .mat or .npz file. For unequal
            agents, a dict from labels to those, a list in the order of `graph.labels`, or a pair
            of stacked arrays; the attribute's A and B are then their mean.
        graph: a `Graph`, networkx graph, matrix or file; `Switching` or `RandomGraphs`; or a
            dict laid out like a file's [graph].
        initial: x_i(0): shape (n,) or (N, n), or a `Uniform`.
        uncertainty: the terms or functions that add up to f_i.
        disturbance: those that add up to ω_i.
        leader: a `Leader`, or a dict of its arguments. By default there is none.
        protocol: a `Protocol`, or a dict of its arguments.
        sampled: a `Sampled`, or a dict of its arguments.
        offsets: h_i, shape (N, n). The agents then agree on x_i − h_i.
        links: a `Links`, or a dict of its arguments.
        solver: a `Solver`, or a dict of its arguments.
        duration: the length of an episode, in seconds.
        dt: the time between actions, and between outputs, in seconds.
        action_limit: the input at action 1: one number, or one for each input.
        input_limit: where the actuator saturates, likewise; by default nowhere.
        input_gain: g_i > 0: one value, one for each agent, or a `Uniform`; by default 1.
        effort_weight: the weight of ‖u‖² in the cost.
        control: the default control mode.
        target: the ‖err‖² to reach; by default what the static protocol guarantees.
        divergence_limit: the ‖err_i‖ that ends an episode; by default 1,000 times `scale`.
        name: the title of its results.
        description: one line about it.
        state_names: one text for each state, such as "speed (m/s)", for figures and files.
        input_names: one text for each input.
        sensors: a `Sensors`, or a dict of its arguments. By default agents know their states.
        messages: a `Messages`, or a dict of its arguments. By default agents send in every step.
        scene: a `Scene`, or a dict of its arguments, for pictures.

    Raises:
        ScenarioError: A value is wrong, or does not fit the others.

    Examples:
        >>> carts = [([[0, 1], [0, 0]], [0, 1 / mass]) for mass in (1.0, 2.0, 4.0)]
        >>> task = cg.Scenario(carts, cg.Graph.generate("ring", 3), uncertainty=cg.Sine(0.5))
        >>> task
        <Scenario 'custom': 3 agents, n = 2, p = 1>
        >>> cg.certify(task).valid
        True
    """

    plant: Plant
    graph: Topology
    _: KW_ONLY
    initial: Value = field(default_factory=lambda: Uniform(-1.0, 1.0))
    uncertainty: tuple[AnyTerm, ...] = ()
    disturbance: tuple[AnyTerm, ...] = ()
    leader: Leader | None = None
    protocol: Protocol = field(default_factory=Protocol)
    sampled: Sampled = field(default_factory=Sampled)
    offsets: Array | None = None
    links: Links = field(default_factory=Links)
    solver: Solver = field(default_factory=Solver)
    duration: float = 20.0
    dt: float = 0.05
    action_limit: float | Array = 10.0
    input_limit: float | Array | None = None
    input_gain: Value | None = None
    effort_weight: float = 0.01
    control: str = "direct"
    target: float | None = None
    divergence_limit: float | None = None
    name: str = "custom"
    description: str = ""
    state_names: tuple[str, ...] | None = None
    input_names: tuple[str, ...] | None = None
    sensors: Sensors | None = None
    messages: Messages | None = None
    scene: Scene | None = None

    if TYPE_CHECKING:  # The constructor takes more than the attributes hold.

        def __init__(
            self,
            plant: Any,
            graph: Any,
            *,
            initial: ValueLike = ...,
            uncertainty: Any = (),
            disturbance: Any = (),
            leader: Leader | Mapping[str, Any] | None = None,
            protocol: Protocol | Mapping[str, Any] = ...,
            sampled: Sampled | Mapping[str, Any] = ...,
            offsets: ArrayLike | None = None,
            links: Links | Mapping[str, Any] = ...,
            solver: Solver | Mapping[str, Any] = ...,
            duration: float = 20.0,
            dt: float = 0.05,
            action_limit: ArrayLike = 10.0,
            input_limit: ArrayLike | None = None,
            input_gain: ValueLike | None = None,
            effort_weight: float = 0.01,
            control: str = "direct",
            target: float | None = None,
            divergence_limit: float | None = None,
            name: str = "custom",
            description: str = "",
            state_names: Sequence[str] | None = None,
            input_names: Sequence[str] | None = None,
            sensors: Sensors | Mapping[str, Any] | None = None,
            messages: Messages | Mapping[str, Any] | None = None,
            scene: Scene | Mapping[str, Any] | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        self._set(**_read_fields(self._fields()))
        if self.agents < 2 and self.leader is None:
            raise ScenarioError(
                "One agent has nobody to agree with.", remedy="Add agents, or a leader."
            )
        check_reach(self.graphs, self.pins)
        if self.sensors is not None:
            self._set(sensors=fitted_sensors(self.sensors, self.plant, self.state_labels, self.dt))
        if self.scene is not None:
            positions = state_positions(self.scene.positions, self.state_labels, "scene.positions")
            self._set(scene=Scene(positions))
        self.check_control(self.control)
        # Each of these raises if its shapes or times do not fit.
        _ = self.steps, self.delay_steps, self.dwell_steps, self.scale, self.ranges
        for key in PER_AGENT:
            if getattr(self.protocol, key) is not None:
                self.parameter(key)
        if self.protocol.rho is not None:
            probe("protocol.rho", self.protocol.rho, 1, self.initial_range, self.graphs[0])
        for note in self.notes:
            if as_note(note).severity != "info":
                say_once(note)

    def check_control(self, control: str) -> None:
        """Refuse a control mode that does not exist, or makes no sense on these links."""
        if control not in CONTROLS:
            raise ScenarioError(unknown("control mode", control, CONTROLS))
        if control in _CONTINUOUS:
            self.check_continuous(f"The control mode {control!r}")

    def check_continuous(self, what: str) -> None:
        """Refuse `what`, a loop in continuous time, where agents sense or send once a step."""
        held = "Act once a step (control 'direct' or 'shielded-sampled')"
        if self.links.faults:
            raise ScenarioError(
                f"{what} hears its neighbours in continuous time, so it cannot have "
                f"{' or '.join(self.links.faults)}, which act on messages sent once a step.",
                remedy=f"{held}, or remove the faults from `links`.",
            )
        for section in ("sensors", "messages"):
            if getattr(self, section) is not None:
                raise ScenarioError(
                    f"{what} acts in continuous time, so it cannot have [{section}], which act "
                    "once a step.",
                    remedy=f"{held}, or remove `{section}`.",
                )

    @cached_property
    def features(self) -> frozenset[str]:
        """The names of what it uses, such as "leader", "links.loss" or "sensors"."""
        return features_of(self)

    @property
    def action_size(self) -> int:
        """The entries of an agent's action: p, and one more if it chooses its threshold."""
        return self.plant.p + int(self.messages is not None and self.messages.chosen)

    def replace(self, **changes: Any) -> "Scenario":
        """Make a changed copy.

        Args:
            **changes: arguments of `Scenario`. A dict for a section or the graph changes only
                the keys that it names. A plant of other sizes drops the names of states and
                inputs, and the scene.

        Returns:
            The new scenario. This one stays as it is.

        Raises:
            ScenarioError: A key is unknown, or a value does not fit the rest.

        Examples:
            >>> task = cg.load_scenario("MassSpring-v0").replace(dt=0.01, protocol={"kappa": 0.1})
            >>> task.steps, task.protocol.kappa, task.protocol.tau
            (2000, 0.1, 10.0)
        """
        changed = type(self)(**_merged_changes(self._fields(), changes))
        if self.leader and _keeps_pins(changes) and changed.graphs != self.graphs:
            note = kept_pins_note(changed)
            vars(changed)["notes"] = (*changed.notes, note)
            say_once(note)
        return changed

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
        """The graphs that an episode meets; for random graphs, an example."""
        return graphs_of(self.graph)

    @cached_property
    def agents(self) -> int:
        """N, without the leader."""
        return self.graphs[0].agents

    @cached_property
    def pins(self) -> tuple[int, ...]:
        """The positions of the followers that hear the leader."""
        return tuple(np.flatnonzero(self.pinning).tolist())

    @cached_property
    def pinning(self) -> Array:
        """The weight with which each agent hears the leader, shape (N,); zero if it does not."""
        return pin_weights(self.leader.pinned if self.leader else (), self.graphs[0])

    def position(self, label: Any, where: str) -> int:
        """The position of the agent with this label, which the key `where` gave."""
        return position_of(self.graphs[0], label, where)

    @cached_property
    def steps(self) -> int:
        """The steps of dt in an episode."""
        return in_steps(self.duration, self.dt, "duration")

    @cached_property
    def delay_steps(self) -> int:
        """The age of a message, in steps."""
        if self.links.delay > self.duration:
            raise ScenarioError(
                "links.delay is longer than the episode.", remedy="Give it in seconds."
            )
        return in_steps(self.links.delay, self.dt, "links.delay")

    @cached_property
    def dwell_steps(self) -> int:
        """The steps for which one graph stays."""
        if isinstance(self.graph, Switching):
            return in_steps(self.graph.dwell, self.dt, "graph.dwell")
        return self.steps

    @cached_property
    def initial_range(self) -> Range:
        """The least and the greatest x_i(0), each of shape (N, n)."""
        return value_range(self.initial, self.agents, (self.plant.n,), "initial.states")

    @cached_property
    def leader_range(self) -> Range:
        """The least and the greatest x_0(0), each of shape (1, n)."""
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

    @property
    def held_limits(self) -> Array:
        """Where a held input is clipped, by `action_limit` or `input_limit`; shape (p,)."""
        return np.minimum(self.action_limits, self.input_limits)

    @cached_property
    def input_gain_range(self) -> Range:
        """g_i⁻ and g_i⁺, each of shape (N,), against the B of `plant`."""
        gain = 1.0 if self.input_gain is None else self.input_gain
        span = value_range(gain, self.agents, (), "input_gain")
        if span.low.min() <= 0:
            raise ScenarioError(
                f"input_gain reaches {span.low.min():g}, but must stay above 0: no law can steer "
                "an agent whose input may do nothing, or the opposite.",
                remedy="Raise its lowest value.",
            )
        check_sign(span.low, "input_gain", positive=True)
        return span if self._split is None else span.times(self._split.gains)

    @property
    def _split(self) -> Split | None:
        return self.plant.split if isinstance(self.plant, AgentPlants) else None

    @property
    def unmatched(self) -> tuple[Array, Array] | None:
        """What the agents' own plants add outside the model: dA_i x_i + dB_i (g_i u_i + f_i).

        The shapes are (N, n, n) and (N, n, p). g_i and f_i are as in `ranges` and `channels`.
        """
        return None if self._split is None else self._split.unmatched

    @cached_property
    def formation(self) -> Array:
        """The offsets h_i, shape (N, n); zero without a formation."""
        offsets: Any = 0.0 if self.offsets is None else self.offsets
        n = self.plant.n
        if np.ndim(offsets) == 2 and len(offsets) == self.agents and np.shape(offsets)[1] < n:
            raise ScenarioError(
                f"formation.offsets has shape {np.shape(offsets)}, and the plant has {n} states.",
                remedy="Give a column for each state, with zeros for those such as speeds.",
            )
        return per_agent(offsets, self.agents, (n,), "formation.offsets")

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

        Args:
            states: the x_i, shape (..., N, n), in NumPy or JAX.
            leader: x_0, shape (..., n), if the scenario has a leader.

        Returns:
            The errors, in the shape of `states`.

        Examples:
            >>> states = np.arange(12.0).reshape(6, 2)
            >>> cg.load_scenario("MassSpring-v0").consensus_error(states)[0].tolist()
            [-5.0, -5.0]
        """
        shifted = states - self.formation
        if self.leader is None:
            return shifted - shifted.mean(axis=-2, keepdims=True)
        return shifted - leader[..., None, :]

    def parameter(self, key: str) -> Array:
        """A protocol parameter for each agent, shape (N,)."""
        return per_agent(getattr(self.protocol, key), self.agents, (), f"protocol.{key}")

    @cached_property
    def given_uncertainty(self) -> Channel:
        """f_i as it was given, which enters through each agent's own B."""
        start = self.initial_range
        graph = self.graphs[0]
        return make_channel("uncertainty", self.uncertainty, self.plant.p, start, graph)

    @cached_property
    def channels(self) -> dict[str, Channel]:
        """f_i, ω_i and u_0 of the model. f_i includes how the agents' own plants differ."""
        n = self.plant.n
        p = self.plant.p
        graph = self.graphs[0]
        given = self.given_uncertainty
        inputs = self.leader.input if self.leader else ()
        return {
            "uncertainty": given if self._split is None else in_nominal_plant(given, self._split),
            "disturbance": make_channel(
                "disturbance", self.disturbance, n, self.initial_range, graph
            ),
            "leader.input": make_channel("leader.input", inputs, p, self.leader_range, graph),
        }

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """How values that could mean two things were read. A warning is also logged, once."""
        return tuple(reading_notes(self))

    def __repr__(self) -> str:
        leader = " and a leader" if self.leader else ""
        sizes = f"n = {self.plant.n}, p = {self.plant.p}"
        return f"<Scenario {self.name!r}: {self.agents} agents{leader}, {sizes}>"


def _read_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Scenario`, as the types of its attributes."""
    plant = as_plants(given["plant"])
    graph = given["graph"]
    if isinstance(graph, dict):
        graph = topology_from_table(graph, Path())
    elif not isinstance(graph, Switching | RandomGraphs):
        graph = as_graph(graph)
    plant = plant.on(graphs_of(graph)[0]) if isinstance(plant, AgentPlants) else plant
    fields: dict[str, Any] = {
        "plant": plant,
        "graph": graph,
        "initial": as_value(given["initial"], "initial.states"),
        "uncertainty": as_terms(given["uncertainty"], "uncertainty"),
        "disturbance": as_terms(given["disturbance"], "disturbance"),
        "duration": number(given["duration"], "duration"),
        "dt": number(given["dt"], "dt"),
        "action_limit": _limit(given["action_limit"], "action_limit", plant.p),
        "effort_weight": number(given["effort_weight"], "effort_weight", positive=False),
        "name": str(given["name"]),
        "description": str(given["description"]),
        "state_names": as_names(given["state_names"], "state_names", plant.n),
        "input_names": as_names(given["input_names"], "input_names", plant.p),
    }
    optional: dict[str, Any] = {
        "input_limit": lambda value, key: _limit(value, key, plant.p),
        "input_gain": as_value,
        "offsets": lambda value, key: bounded_array(value, f"formation.{key}"),
        "target": number,
        "divergence_limit": number,
        "leader": _section,
        "sensors": _section,
        "messages": _section,
        "scene": _section,
    }
    fields |= {k: read(given[k], k) for k, read in optional.items() if given[k] is not None}
    fields |= {key: _section(given[key], key) for key in ("protocol", "sampled", "links", "solver")}
    fields["sampled"] = _with_gain_as_matrix(fields["sampled"], plant)
    if any(isinstance(term, Linear | Deadzone) for term in fields["disturbance"]):
        raise ScenarioError(
            "A disturbance must be bounded, and linear and deadzone terms grow with the state.",
            remedy="Move them to the uncertainty, or into A.",
        )
    if given["leader"] is None and (fields["protocol"].gamma or fields["protocol"].c2):
        raise ScenarioError(
            "protocol.gamma and protocol.c2 concern the leader's input, and there is no leader.",
            remedy="Add one, or remove them.",
        )
    return fields | {"protocol": _for_plant(fields["protocol"], plant)}


def _limit(value: Any, name: str, inputs: int) -> float | Array:
    limit = bounded_array(value, name)
    if limit.shape not in ((), (inputs,)):
        raise ScenarioError(
            f"{name} has shape {limit.shape}, but the plant has {inputs} input(s).",
            remedy="Give one number, or one for each input. A limit holds for all agents and both "
            "signs.",
        )
    check_sign(limit, name, positive=True)
    return limit if limit.size > 1 else limit.item()


def _section(value: Any, key: str) -> Any:
    kind = SECTIONS[key]
    if isinstance(value, kind):
        return value
    names = [field.name for field in dataclasses.fields(kind)]
    check_keys(value, f"[{key}]", names, required=_REQUIRED.get(key, []))
    return kind(**value)


def _with_gain_as_matrix(sampled: Sampled, plant: Plant) -> Sampled:
    gain = sampled.gain
    shape = (plant.p, plant.n)
    if gain is None or gain.shape == shape:
        return sampled
    if np.atleast_2d(gain).shape != shape:
        raise ScenarioError(
            f"sampled.gain has shape {gain.shape}, and this plant needs {shape}.",
            remedy="Give a row for each input, and a column for each state.",
        )
    return dataclasses.replace(sampled, gain=gain.reshape(shape))


def _for_plant(protocol: Protocol, plant: Plant) -> Protocol:
    """`rho` bounds the user's f_i, and the law needs a bound on b_i f_i + M_i x."""
    if protocol.rho is None:
        return protocol
    split = plant.split if isinstance(plant, AgentPlants) else None
    scale, growth = (None, None) if split is None else (split.gains, split.growth)
    rho = dataclasses.replace(protocol.rho, scale=scale, growth=growth)
    return protocol if scale is protocol.rho.scale else dataclasses.replace(protocol, rho=rho)


def _merged_changes(old: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a copy of the scenario with the fields `old`, as `replace` makes it."""
    if "formation" in changes:
        raise ScenarioError("replace() has no `formation`.", remedy="Give it as `offsets`.")
    for key in changes:
        homes = [name for name, kind in SECTIONS.items() if key in kind.__dataclass_fields__]
        if homes:
            raise ScenarioError(
                f"{key} belongs to [{'] or ['.join(homes)}].",
                remedy=f"Use {homes[0]}={{{key!r}: ...}}.",
            )
    check_keys(changes, "replace()", old)
    new = {**old, **changes}
    for key, update in changes.items():
        if key in SECTIONS and isinstance(update, Mapping) and old[key] is not None:
            rivals = _RIVALS.get(key, set())
            stale = rivals if rivals & set(update) else set()
            new[key] = {k: v for k, v in old[key]._fields().items() if k not in stale} | {**update}
    if isinstance(new["graph"], dict):
        new["graph"] = changed_topology(old["graph"], new["graph"])
    new["plant"] = as_plants(new["plant"])
    if new["plant"].B.shape != old["plant"].B.shape:
        outdated = ("state_names", "input_names", "scene")
        new |= {key: None for key in outdated if key not in changes}
    return new


def _keeps_pins(changes: Mapping[str, Any]) -> bool:
    leader = changes.get("leader", {})
    return isinstance(leader, Mapping) and "pinned" not in leader


def in_steps(seconds: float, dt: float, name: str) -> int:
    """How many steps of `dt` the time under the key `name` is."""
    if seconds / dt > MOST_STEPS:
        raise ScenarioError(f"{name} is over {MOST_STEPS:,} steps of dt.", remedy="Raise dt.")
    steps = round(seconds / dt)
    if abs(steps * dt - seconds) > 1e-9 * seconds:
        raise ScenarioError(
            f"{name} = {seconds:g} is not a whole number of steps of dt = {dt:g}.",
            remedy=f"Use {max(steps, 1) * dt:.12g}, or change dt.",
        )
    return steps
