"""One training episode as a function of the policy's weights."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from consensus_gym.jax import Env, State
from consensus_gym.jax.motion import Terms, hold, own_terms, squared_errors
from consensus_gym.jax.vectors import Vectors
from consensus_gym.policies.features import Features
from consensus_gym.policies.saved import network_output
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.training.gradient.opponent import Opponent, Signals
from consensus_gym.training.gradient.shield import HeldShield
from consensus_gym.training.settings import Settings


class EpisodeLoss:
    """The task, with the settings' shield and adversary, for the length of the horizon."""

    def __init__(self, env: Env, settings: Settings, loop: ClosedLoop) -> None:
        self.env = env
        self.settings = settings
        self.scenario = env.scenario
        self.horizon = settings.horizon_steps(env.scenario)
        self.shield = HeldShield(env, loop.guard == BUDGET) if loop.feedback else None
        self.opponent = None
        if settings.adversary is not None:
            self.opponent = Opponent(env.scenario, settings.adversary, self.horizon)

    def __call__(
        self, features: Features, layers: Sequence[Any], key: Array, signals: Signals | None = None
    ) -> Array:
        """The episode's cost; or against an adversary's `signals`, its second half's error."""
        env, scenario = self.env, self.scenario
        mirror = features.mirror if self.settings.odd else None
        # With one output the last layer is no matrix product, and XLA's gradient of it is slow.
        layers = [*layers[:-1], [jnp.concatenate([part, part], axis=-1) for part in layers[-1]]]

        def step(carry: Any, key: Array) -> tuple[Any, Array]:
            state, memory, budgets = carry
            inputs, memory = features.after_seeing(env.observe(state), memory, jnp)
            output = network_output(layers, inputs, mirror, jnp)[:, : scenario.plant.p]
            action = jnp.clip(output, -1.0, 1.0)
            memory = features.after_acting(action, memory, jnp)
            terms = own_terms(scenario, state.drawn)
            if self.opponent is not None and signals is not None:
                terms = self.opponent.terms(signals, state.time)
            v = action * scenario.action_limits
            u = v if env.shield is None else env.shield.applied(state, v)
            x, budgets, cost = self._act(state, terms, u, budgets)
            if env.shield is not None:
                cost += self._charge(u - v, scenario.dt)
            if env.trigger is not None:
                cost += env.trigger.costs(state).sum()
            if signals is not None:
                late = 2 * state.time >= self.horizon
                cost = late * scenario.dt * squared_errors(scenario, Vectors.of(x)).mean()
            # A diverged network stays where it is, and goes on paying for its error.
            x = jnp.where(env.diverged(state), state.x, x)
            return (env.moved(key, state, x, u), memory, budgets), cost

        keys = jax.random.split(key, 1 + self.horizon)
        _, state = env.reset(keys[0])
        budgets = self.shield.first_budgets(state) if self.shield else None
        first = state, jnp.asarray(features.first_memory(scenario.agents)), budgets
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, keys[1:])[1].sum()

    def _act(self, state: State, terms: Terms, v: Array, budgets: Any) -> tuple[Array, Any, Array]:
        """The states, the budgets and the cost after one step with the policy's input v."""
        scenario, shield = self.scenario, self.shield
        substeps = (self.env.substeps + 1) // 2  # A direction needs less accuracy than a score.
        t = state.time * scenario.dt
        gains = state.drawn["input_gain"]
        if shield is None:
            x, costs = hold(scenario, terms, state.x, v, gains, t, scenario.dt / substeps, substeps)
            return x, budgets, costs.sum()

        def substep(carry: Any, start: Array) -> tuple[Any, Array]:
            x, budgets = carry
            correction = shield.correction(state, x, v, budgets)
            moved, costs = hold(scenario, terms, x, v + correction, gains, start, shield.h, 1)
            after = moved, shield.budgets_after(state, x, moved, budgets)
            return after, costs.sum() + self._charge(correction, shield.h)

        starts = t + shield.h * jnp.arange(shield.substeps)
        (x, budgets), costs = jax.lax.scan(substep, (state.x, budgets), starts)
        return x, budgets, costs.sum()

    def _charge(self, correction: Array, seconds: float) -> Array:
        return self.settings.correction_weight * seconds * jnp.sum(correction**2) / len(correction)
