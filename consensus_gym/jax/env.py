"""The task under direct control, as pure functions."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from consensus_gym.errors import UsageError, unknown
from consensus_gym.jax.accuracy import substeps_for
from consensus_gym.jax.motion import Drawn, hold, own_terms, squared_errors
from consensus_gym.jax.network import Network
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import observation_spec

Transition = tuple[Array, "State", Array, Array, dict[str, Array]]


class State(NamedTuple):
    """An episode at one instant. It is a pytree, and `_replace` gives a changed copy.

    Attributes:
        time: the steps taken so far.
        x: the agents' states and then the leader's, shape (nodes, n).
        drawn: what the episode drew, by the names of `Scenario.ranges`. A fresh random graph is
            "adjacency", shape (N, N).
        earlier: x in each step of the links' delay, the oldest first.
        lost, noise: what befalls this step's message on each link; None without that fault.

    Examples:
        >>> import jax
        >>> from consensus_gym.jax import make
        >>> _, state = make("Platoon-v0").reset(jax.random.key(0))
        >>> state.x.shape, state.drawn["leader.input[0].start"].shape
        ((6, 3), (1,))
    """

    time: Array
    x: Array
    drawn: dict[str, Array]
    earlier: Array
    lost: Array | None
    noise: Array | None


class Env:
    """A scenario's task as pure functions, which `jit`, `vmap` and `grad` go through.

    `make` gives one. Observation, action and reward are the Gymnasium environment's under
    control="direct".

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

    def __init__(self, scenario: Scenario, observation: str = "local") -> None:
        self.scenario: Scenario = scenario
        self.substeps: int = substeps_for(scenario)
        self.spec, self.network = observation_spec(scenario, observation), Network(scenario)
        self.observation_size: int = scenario.agents * self.spec.size
        self.action_size: int = scenario.agents * scenario.plant.p

    @partial(jax.jit, static_argnums=0)
    def reset(self, key: Array, *, drawn: Drawn | None = None) -> tuple[Array, State]:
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
        state = State(jnp.zeros((), int), x, values, earlier, *self.network.draw_faults(fault_key))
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

        Examples:
            >>> import jax
            >>> from consensus_gym.jax import make
            >>> env, key = make("MassSpring-v0"), jax.random.key(0)
            >>> int(env.step_env(key, env.reset(key)[1], np.zeros(6))[1].time)
            1
        """
        scenario, dt = self.scenario, self.scenario.dt
        action = _shaped(action, (self.action_size,), "The action").reshape(scenario.agents, -1)
        u, gains = jnp.clip(action, -1.0, 1.0) * scenario.action_limits, state.drawn["input_gain"]
        terms, h = own_terms(scenario, state.drawn), dt / self.substeps
        x, costs = hold(scenario, terms, state.x, u, gains, state.time * dt, h, self.substeps)

        left, state = (scenario.steps - state.time) * dt, self.moved(key, state, x)
        diverged = self.diverged(state)
        # Diverging costs the error at the limit and the largest action, for the time that was left.
        effort = scenario.effort_weight * np.sum(scenario.action_limits**2)
        costs += jnp.where(diverged, left * (self._error_limit(state) + effort) / len(costs), 0.0)

        timed_out = (state.time >= scenario.steps) & ~diverged
        info = {"terminated": diverged, "truncated": timed_out, "rewards": -costs}
        info |= {"cost": costs.sum(), "squared_error": squared_errors(scenario, x).sum()}
        return self.observe(state).ravel(), state, -costs.sum(), diverged | timed_out, info

    def moved(self, key: Array, state: State, x: Array) -> State:
        """The state one step on, where the nodes are at x."""
        earlier = jnp.concatenate([state.earlier, state.x[None]])[1:]
        return State(state.time + 1, x, state.drawn, earlier, *self.network.draw_faults(key))

    def observe(self, state: State) -> Array:
        """Each agent's observation, in rows. Its own part is current; a neighbour's may be late."""
        weights = self.network.weights(state.drawn, state.time)
        gaps = self.network.gaps(state.x, state.earlier[0] if len(state.earlier) else state.x)
        if state.lost is not None:
            weights = jnp.where(state.lost, 0.0, weights)
        if state.noise is not None:
            gaps -= state.noise
        return self.network.observe(self.spec, state.drawn, state.x, weights, gaps)

    def diverged(self, state: State) -> Array:
        """Whether an agent's error has passed its limit, or a state has run off or is NaN."""
        scale = self.scenario.scale
        furthest = max(1e9 * scale, 1e3 * (self.scenario.divergence_limit or 0.0))
        near = jnp.abs(state.x).max() <= min(furthest, _largest(state))
        return ~(near & (squared_errors(self.scenario, state.x).max() <= self._error_limit(state)))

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
            f"{name} has shape {array.shape}, and must have {shape}. For a batch, use jax.vmap."
        )
    return array


def make(scenario: ScenarioLike, *, observation: str = "local") -> Env:
    """A scenario's task under direct control, as pure JAX functions.

    Args:
        scenario: a preset's name, a path or a `Scenario`, whose terms hold no Python function.
            Its `control` is not read: the action is the whole input.
        observation: "local", "full" or "links".

    Returns:
        An environment with `reset(key)` and `step(key, state, action)`.

    Raises:
        ScenarioError: A term is a Python function, the plant is too fast for fixed steps, or the
            states are too far from the origin for JAX's precision.

    Examples:
        >>> import jax
        >>> from consensus_gym.jax import make
        >>> env, key = make("MassSpring-v0"), jax.random.key(0)
        >>> obs, state = env.reset(key)
        >>> obs, state, reward, done, info = env.step(key, state, np.zeros(6))
        >>> obs.shape, bool(done)
        ((24,), False)
    """
    return Env(load_scenario(scenario), observation)
