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
from consensus_gym.jax.network import LinkTable
from consensus_gym.jax.shield import ReserveShield
from consensus_gym.jax.state import State
from consensus_gym.jax.vectors import Vectors, total
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import observation_spec

Transition = tuple[Array, State, Array, Array, dict[str, Array]]
CONTROLS = {"direct": False, "shielded-sampled": True}  # whether each has the sampled shield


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
        scenario.check_control(control)
        if control not in CONTROLS:
            raise UsageError(
                f"The control mode {control!r} acts in continuous time, which JAX's fixed steps "
                "cannot follow.",
                remedy="Choose 'direct' or 'shielded-sampled', or use the Gymnasium environment.",
            )
        self.scenario: Scenario = scenario
        self.substeps: int = substeps_for(scenario)
        self.spec, self.network = observation_spec(scenario, observation), LinkTable(scenario)
        self.shield = ReserveShield(self.network) if CONTROLS[control] else None
        self.observation_size: int = scenario.agents * self.spec.size
        self.action_size: int = scenario.agents * scenario.plant.p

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
        # Until the first delay has passed, agents hear the initial states.
        earlier = jnp.broadcast_to(x, (scenario.delay_steps, *x.shape))
        faults, memory = self.network.draw_faults(fault_key), self.network.first_memory()
        shield = None if self.shield is None else self.shield.first()
        state = State(jnp.zeros((), int), x, values, earlier, *faults, memory, shield)
        return self.observe(state).ravel(), state

    @partial(jax.jit, static_argnums=0)
    def step(self, key: Array, state: State, action: ArrayLike) -> Transition:
        """Hold the action for dt. If the episode ends, begin the next, as gymnax does.

        Args:
            key: draws the link faults, and the next episode.
            state: from `reset` or the step before.
            action: N·p values, clipped to [−1, 1], times the scenario's `action_limit`.

        Returns:
            The observation, the state, the reward, whether the episode ended, and the info:
            "terminated" (it diverged), "truncated" (time ran out), "final_observation" (the one
            before any restart), "squared_error", "cost", and each agent's share in "rewards".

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
        scenario, dt = self.scenario, self.scenario.dt
        action = _shaped(action, (self.action_size,), "The action").reshape(scenario.agents, -1)
        v = jnp.clip(action, -1.0, 1.0) * scenario.action_limits
        u = v if self.shield is None else self.shield.applied(state, v)
        terms, gains = own_terms(scenario, state.drawn), state.drawn["input_gain"]
        h = dt / self.substeps
        x, costs = hold(scenario, terms, state.x, u, gains, state.time * dt, h, self.substeps)

        left, state = jnp.maximum(steps - state.time, 1) * dt, self.moved(key, state, x, u)
        diverged = self.diverged(state)
        # Diverging costs the error at the limit and the largest action, for the time that was left.
        effort = scenario.effort_weight * np.sum(scenario.action_limits**2)
        costs += jnp.where(diverged, left * (self._error_limit(state) + effort) / len(costs), 0.0)

        timed_out, cost = (state.time >= steps) & ~diverged, total(costs)
        info = {"terminated": diverged, "truncated": timed_out, "rewards": -costs, "cost": cost}
        info["squared_error"] = total(squared_errors(scenario, Vectors.of(x)))
        return self.observe(state).ravel(), state, -cost, diverged | timed_out, info

    def moved(self, key: Array, state: State, x: Array, u: Array | None = None) -> State:
        """The state one step on, where the nodes are at x. A shield needs the inputs u too."""
        earlier = jnp.concatenate([state.earlier, state.x[None]])[1:]
        memory = self.network.listen(state, self.scenario.links.stamped, state.memory).memory
        shield = (
            state.shield if self.shield is None or u is None else self.shield.after(state, x, u)
        )
        faults = self.network.draw_faults(key)
        return State(state.time + 1, x, state.drawn, earlier, *faults, memory, shield)

    def observe(self, state: State) -> Array:
        """Each agent's observation, in rows."""
        return self.network.observe(self.spec, state)

    def diverged(self, state: State) -> Array:
        """Whether an agent's error has passed its limit, or a state has run off or is NaN."""
        scenario, x = self.scenario, Vectors.of(state.x)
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


def _shaped(value: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    array = jnp.asarray(value, float)
    if array.shape != shape:
        raise UsageError(
            f"{name} has shape {array.shape}, and must have {shape}.",
            remedy="For a batch, use jax.vmap.",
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
