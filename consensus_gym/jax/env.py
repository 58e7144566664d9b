"""The task as pure functions."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from consensus_gym.errors import UsageError, unknown
from consensus_gym.jax.accuracy import substeps_for
from consensus_gym.jax.motion import Drawn, hold, own_terms, squared_errors
from consensus_gym.jax.network import LinkTable, kept_links
from consensus_gym.jax.sensors import Sensing
from consensus_gym.jax.shield import ReserveShield
from consensus_gym.jax.state import Knowledge, State
from consensus_gym.jax.trigger import Trigger
from consensus_gym.jax.vectors import Vectors, total
from consensus_gym.policies.actions import threshold_remedy
from consensus_gym.scenario import features
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import observation_spec
from consensus_gym.synthesis.estimator import estimator_of
from consensus_gym.synthesis.sampled.design import sampled_design

Transition = tuple[Array, State, Array, Array, dict[str, Array]]
CONTROLS = {"direct": False, "shielded-sampled": True}  # whether each has the sampled shield
HANDLES = features.CORE | features.LINKS | features.FOLLOW | features.SENSORS | features.MESSAGES


class Env:
    """A scenario's task as pure functions, which `jit`, `vmap` and `grad` go through.

    `make` gives one. Observation, action and reward are the Gymnasium environment's in the
    same control mode.

    Attributes:
        scenario: the task.
        observation_size, action_size: the lengths of the whole network's observation and action.
        substeps: the Runge–Kutta steps in one dt.

    Examples:
        >>> from consensus_gym.jax import make
        >>> env = make("MassSpring-v0")
        >>> env.observation_size, env.action_size, env.substeps
        (24, 6, 1)
    """

    def __init__(
        self, scenario: Scenario, observation: str = "local", control: str = "direct"
    ) -> None:
        features.refuse_unhandled(scenario, HANDLES, "The JAX environment")
        scenario.check_control(control)
        if control not in CONTROLS:
            raise UsageError(
                f"The control mode {control!r} acts in continuous time, which JAX's fixed steps "
                "cannot follow.",
                remedy="Choose 'direct' or 'shielded-sampled', or use the Gymnasium environment.",
            )
        self.scenario: Scenario = scenario
        self.substeps: int = substeps_for(scenario)
        self.spec = observation_spec(scenario, observation)
        self._follows = CONTROLS[control] and sampled_design(scenario).follow > 0
        self.network = LinkTable(scenario, self._follows)
        estimator = estimator_of(scenario)
        self.sensing = None if estimator is None else Sensing(scenario, estimator)
        rule = scenario.messages
        self.trigger = None if rule is None else Trigger(self.network, rule)
        self.shield = ReserveShield(self.network) if CONTROLS[control] else None
        self.observation_size: int = scenario.agents * self.spec.size
        self.action_size: int = scenario.agents * scenario.action_size

    @partial(jax.jit, static_argnums=0)
    def reset(self, key: Array, drawn: Drawn | None = None) -> tuple[Array, State]:
        """Begin an episode.

        Args:
            key: draws the initial states, the uncertain parameters and the first link faults.
            drawn: values to use in place of any of those draws, named as in `State.drawn`.

        Returns:
            The observation and the state.

        Raises:
            UsageError: `drawn` has an unknown name, or a value of the wrong shape.

        Examples:
            >>> import jax
            >>> from consensus_gym.jax import make
            >>> agreed = {"initial": np.ones((6, 2))}
            >>> _, state = make("MassSpring-v0").reset(jax.random.key(0), drawn=agreed)
            >>> state.x[0].tolist()
            [1.0, 1.0]
        """
        if not isinstance(drawn, Mapping | None):
            raise UsageError(
                f"`drawn` must be a dict of values, not {type(drawn).__name__}.",
                remedy="For a learner that passes gymnax's parameters, use "
                "LegacyStepAPIWrapper(to_gymnax(env)).",
            )
        scenario = self.scenario
        value_key, graph_key, fault_key = jax.random.split(key, 3)
        lows, unravel = ravel_pytree({name: span.low for name, span in scenario.ranges.items()})
        highs, _ = ravel_pytree({name: span.high for name, span in scenario.ranges.items()})
        values = unravel(lows + (highs - lows) * jax.random.uniform(value_key, lows.shape))
        if self.network.random:
            values["adjacency"] = self.network.draw_graph(graph_key)
        for name, value in (drawn or {}).items():
            if name not in values:
                raise UsageError(unknown("drawn value", name, values))
            values[name] = _shaped(value, values[name].shape, f"drawn[{name!r}]")
        x = jnp.concatenate([values[k] for k in ("initial", "leader.state") if k in values])
        state = self._first_state(fault_key, x, values)
        return self.observe(state).ravel(), state

    def _first_state(self, key: Array, x: Array, drawn: dict[str, Array]) -> State:
        scenario, network = self.scenario, self.network
        estimates = x
        forces = jnp.zeros((scenario.agents, scenario.plant.p))
        if self.sensing is not None:
            key, sensor_key = jax.random.split(key)
            estimates, forces = self.sensing.first(sensor_key, x)
        # Everyone sends, and nobody has pushed yet.
        told = jnp.pad(estimates, [(0, 0), (0, len(network.carry) - scenario.plant.n)])
        sent = jnp.ones((scenario.delay_steps + 1, len(x)), bool)
        kept = network.first_memory()
        knowledge = Knowledge(estimates, forces, told, sent, network.first_inbox(), kept)
        memory = knowledge if self.sensing or self.trigger or self._follows else kept
        # Until the first delay has passed, agents hear the first messages.
        earlier = jnp.broadcast_to(told, (scenario.delay_steps, *told.shape))
        shield = None if self.shield is None else self.shield.first()
        lost, noise = network.draw_faults(key)
        return State(jnp.zeros((), int), x, drawn, earlier, lost, noise, memory, shield)

    @partial(jax.jit, static_argnums=0)
    def step(self, key: Array, state: State, action: ArrayLike) -> Transition:
        """Hold the action for dt. If the episode ends, begin the next, as gymnax does.

        Args:
            key: draws the link faults, the sensors' errors, and the next episode.
            state: from `reset` or the step before.
            action: N·p values, clipped to [−1, 1], times the scenario's `action_limit`. With
                `messages.chosen`, each agent's inputs are followed by its choice of threshold.

        Returns:
            The observation, the state, the reward, whether the episode ended, and the info:
            "terminated" (it diverged), "truncated" (time ran out), "final_observation" (the one
            before any restart), "squared_error", "cost", and each agent's share in "rewards".
            With [messages], "messages" is the share of nodes that sent as the step began.

        Raises:
            UsageError: The action has the wrong shape.

        Examples:
            >>> import jax
            >>> from consensus_gym.jax import make
            >>> env, key = make("MassSpring-v0"), jax.random.key(0)
            >>> _, state = env.reset(key)
            >>> jax.grad(lambda action: env.step(key, state, action)[2])(np.zeros(6)).shape
            (6,)
        """
        step_key, reset_key = jax.random.split(key)
        observation, state, reward, done, info = self.step_env(step_key, state, action)
        pairs = self.reset(reset_key), (observation, state)
        first, state = jax.tree.map(partial(jnp.where, done), *pairs)
        return first, state, reward, done, info | {"final_observation": observation}

    @partial(jax.jit, static_argnums=0)
    def step_env(self, key: Array, state: State, action: ArrayLike) -> Transition:
        """`step` without the restart, and so faster. Stop, or mask the rest, once it is done.

        Args:
            key, state, action: as for `step`.

        Returns:
            What `step` does, but for "final_observation".
        """
        return self._step_until(key, state, action, self.scenario.steps)

    def _step_until(self, key: Array, state: State, action: ArrayLike, steps: Any) -> Transition:
        """`step_env` in an episode of so many steps."""
        scenario = self.scenario
        dt = self.scenario.dt
        action = _shaped(action, (self.action_size,), "The action", threshold_remedy(scenario))
        action = action.reshape(scenario.agents, -1)
        v = jnp.clip(action[:, : scenario.plant.p], -1.0, 1.0) * scenario.action_limits
        u = v if self.shield is None else self.shield.applied(state, v)
        terms = own_terms(scenario, state.drawn)
        gains = state.drawn["input_gain"]
        h = dt / self.substeps
        x, costs = hold(scenario, terms, state.x, u, gains, state.time * dt, h, self.substeps)
        info = {}
        if self.trigger is not None:
            costs += self.trigger.costs(state)
            info["messages"] = state.knowledge.sent[-1].mean(dtype=x.dtype)

        left = jnp.maximum(steps - state.time, 1) * dt
        state = self.moved(key, state, x, u, action)
        diverged = self.diverged(state)
        # Diverging costs the error at the limit and the largest action, for the time that was left.
        effort = scenario.effort_weight * np.sum(scenario.action_limits**2)
        costs += jnp.where(diverged, left * (self._error_limit(state) + effort) / len(costs), 0.0)
        if self.trigger is not None:
            skipped = diverged * jnp.maximum(steps - state.time, 0)
            costs += skipped * self.trigger.rule.price / len(costs)

        timed_out = (state.time >= steps) & ~diverged
        cost = total(costs)
        info |= {"terminated": diverged, "truncated": timed_out, "rewards": -costs, "cost": cost}
        info["squared_error"] = total(squared_errors(scenario, Vectors.of(x)))
        return self.observe(state).ravel(), state, -cost, diverged | timed_out, info

    def moved(
        self,
        key: Array,
        state: State,
        x: Array,
        u: Array | None = None,
        action: Array | None = None,
    ) -> State:
        """The state one step on, where the inputs u have brought the nodes to x.

        Sensors and a shield need u. Without the agents' `action`, thresholds stay whole.
        """
        kept = self.network.listen(state, self.scenario.links.stamped, kept_links(state)).memory
        if isinstance(state.memory, Knowledge):
            assert u is not None
            key, sensor_key = jax.random.split(key)
            memory: Any = self._learnt(sensor_key, state, x, u, action)._replace(kept=kept)
            told = state.memory.pictures
        else:
            memory = kept
            told = state.x
        shield = state.shield
        if self.shield is not None and u is not None:
            felt = memory.forces if self.sensing else self.shield.felt(state, x, u)
            shield = self.shield.after(state, u, felt)
        earlier = jnp.concatenate([state.earlier, told[None]])[1:]
        lost, noise = self.network.draw_faults(key)
        return State(state.time + 1, x, state.drawn, earlier, lost, noise, memory, shield)

    def _learnt(
        self, key: Array, state: State, x: Array, u: Array, action: Array | None
    ) -> Knowledge:
        """Sense, push and send at the new states x."""
        before = state.knowledge
        estimates = x
        forces = before.forces
        if self.sensing is not None:
            estimates, forces = self.sensing.after(key, before, x, u)
        news = estimates
        if self.shield is not None and self._follows:
            felt = forces if self.sensing else self.shield.felt(state, x, u)
            news = jnp.hstack([estimates, self.shield.pushes(state, x, u, felt)])
        pictures = news
        sends = jnp.ones(len(x), bool)
        if self.trigger is not None:
            pictures, sends = self.trigger.after(state, news, action)
        sent = jnp.concatenate([before.sent[1:], sends[None]])
        inbox = self.network.received(state)
        return Knowledge(estimates, forces, pictures, sent, inbox, before.kept)

    def observe(self, state: State) -> Array:
        """Each agent's observation, in rows."""
        return self.network.observe(self.spec, state)

    def diverged(self, state: State) -> Array:
        """Whether an agent's error has passed its limit, or a state has run off or is NaN."""
        scenario = self.scenario
        x = Vectors.of(state.x)
        furthest = max(1e9 * scenario.scale, 1e3 * (scenario.divergence_limit or 0.0))
        near = x.largest() <= min(furthest, _largest(state))
        return ~(near.all() & (squared_errors(scenario, x) <= self._error_limit(state)).all())

    def _error_limit(self, state: State) -> Array | float:
        """On ‖err_i‖². By default it grows with initial states that were given."""
        if self.scenario.divergence_limit:
            return min(self.scenario.divergence_limit, _largest(state)) ** 2
        starts = [state.drawn[name] for name in ("initial", "leader.state") if name in state.drawn]
        return (1e3 * jnp.maximum(self.scenario.scale, jnp.abs(jnp.concatenate(starts)).max())) ** 2


def _largest(state: State) -> float:
    """A size whose square, summed over an episode, the state's numbers can still hold."""
    return float(jnp.finfo(state.x.dtype).max) ** 0.4


def _shaped(value: ArrayLike, shape: tuple[int, ...], name: str, remedy: str = "") -> Array:
    array = jnp.asarray(value, float)
    if array.shape != shape:
        raise UsageError(
            f"{name} has shape {array.shape}, and must have {shape}.",
            remedy=remedy if remedy and array.ndim == 1 else "For a batch, use jax.vmap.",
        )
    return array


def make(scenario: ScenarioLike, *, observation: str = "local", control: str | None = None) -> Env:
    """A scenario's task as pure JAX functions.

    Args:
        scenario: a preset's name, a path or a `Scenario`, whose terms hold no Python function.
        observation: "local", "full" or "links".
        control: "direct" or "shielded-sampled". By default it is the scenario's if that is one
            of these, and otherwise "direct".

    Returns:
        An environment with `reset(key)` and `step(key, state, action)`.

    Raises:
        ScenarioError: A term is a Python function, the plant is too fast for fixed steps, or the
            states are too far from the origin for JAX's precision.
        UsageError: `control` names a mode that acts in continuous time.

    Examples:
        >>> import jax
        >>> from consensus_gym.jax import make
        >>> env, key = make("MassSpring-v0"), jax.random.key(0)
        >>> obs, state = env.reset(key)
        >>> obs, state, reward, done, info = env.step(key, state, np.zeros(6))
        >>> obs.shape, bool(done)
        ((24,), False)
    """
    scenario = load_scenario(scenario)
    usual = scenario.control if scenario.control in CONTROLS else "direct"
    return Env(scenario, observation, usual if control is None else control)
