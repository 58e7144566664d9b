"""How the agents move while their inputs are held.

    x_i' = A x_i + B (g_i u_i + f_i) + ω_i        x_0' = A x_0 + B u_0

States are (nodes, n): the N agents, and then the leader if there is one.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from consensus_gym.jax.terms import Moment, times, total
from consensus_gym.scenario.model import Scenario

Drawn = Mapping[str, Array]
# What a channel, such as "uncertainty", comes to at these states and this moment.
Terms = Callable[[str, Array, Moment], Array]
# The classical Runge–Kutta method: each stage's time within the substep, and its weight.
_SHARES, _WEIGHTS = np.array([0.0, 0.5, 0.5, 1.0]), np.array([1, 2, 2, 1]) / 6


def own_terms(scenario: Scenario, drawn: Drawn) -> Terms:
    """The scenario's f_i, ω_i and u_0, with the parameters that an episode drew."""
    return lambda name, x, at: total(scenario, name, drawn, x, at)


def rates(scenario: Scenario, terms: Terms, x: Array, u: Array, gains: Array, at: Moment) -> Array:
    """x', under the inputs u (N, p) and the input gains (N,)."""
    agents, leader = x[: scenario.agents], x[scenario.agents :]
    matched = gains[:, None] * u + terms("uncertainty", agents, at)
    rest = terms("disturbance", agents, at)
    if scenario.unmatched is not None:
        rest += times(scenario.unmatched[0], agents) + times(scenario.unmatched[1], matched)
    if scenario.leader is not None:
        matched = jnp.concatenate([matched, terms("leader.input", leader, at)])
        rest = jnp.concatenate([rest, jnp.zeros_like(leader)])
    return times(scenario.plant.A, x) + times(scenario.plant.B, matched) + rest


def squared_errors(scenario: Scenario, x: Array) -> Array:
    """‖err_i‖², shape (N,)."""
    return jnp.sum(scenario.consensus_error(x[: scenario.agents], x[-1]) ** 2, axis=1)


def hold(
    scenario: Scenario,
    terms: Terms,
    x: Array,
    u: Array,
    gains: Array,
    t: Array,
    h: float,
    substeps: int,
) -> tuple[Array, Array]:
    """Hold u from time t for so many Runge–Kutta steps of length h.

    Returns the new states, and each agent's part of ∫ (‖err‖² + effort_weight·‖u‖²) / N dt.
    """
    u = jnp.clip(u, -scenario.input_limits, scenario.input_limits)

    def substep(x: Array, start: Array) -> tuple[Array, Array]:
        # A loop, and not four copies of `rates`, which would take many times as long to compile.
        def stage(slope: Array, share: Array) -> tuple[Array, tuple[Array, Array]]:
            trial = x + share * h * slope
            slope = rates(scenario, terms, trial, u, gains, Moment(start, h, share))
            return slope, (slope, squared_errors(scenario, trial))

        _, stages = jax.lax.scan(stage, jnp.zeros_like(x), jnp.asarray(_SHARES))
        change, error = (h * jnp.sum(part.T * _WEIGHTS, axis=-1).T for part in stages)
        return x + change, error

    x, errors = jax.lax.scan(substep, x, t + h * jnp.arange(substeps))
    effort = substeps * h * jnp.sum(u**2, axis=1)
    return x, (errors.sum(axis=0) + scenario.effort_weight * effort) / scenario.agents


def length(vectors: Array) -> Array:
    """The norm of each row. Its gradient at zero is zero, and not NaN."""
    squares = jnp.sum(vectors**2, axis=-1)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1.0)), 0.0)
