"""How the agents move while their inputs are held.

    x_i' = A x_i + B (g_i u_i + f_i) + ω_i        x_0' = A x_0 + B u_0

The rows of x are the N agents, and then the leader if there is one.
"""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import accumulate
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from consensus_gym.jax.vectors import FEW, Vectors, mix, times
from consensus_gym.scenario.model import Scenario


class Stage(NamedTuple):
    """The time `share` of the way through the substep of length `h` that begins at `start`."""

    start: Array
    h: float
    share: float


_SHARES = 0.0, 0.5, 0.5, 1.0  # of a Runge–Kutta step, at which it takes its four slopes
Drawn = Mapping[str, Array]
# The terms of a channel, such as "uncertainty", at these states and this time.
Terms = Callable[[str, Vectors, Stage], list[Vectors]]


def rates(scenario: Scenario, terms: Terms, x: Vectors, push: Vectors, at: Stage) -> Vectors:
    """x', where `push` is g_i u_i."""
    agents, leader = x[: scenario.agents], x[scenario.agents :]
    matched = sum(terms("uncertainty", agents, at), push)
    rest = terms("disturbance", agents, at)
    if scenario.unmatched is not None:
        rest.append(times(scenario.unmatched[0], agents, scenario.unmatched[1], matched))
    if scenario.leader is not None:
        matched = matched.above(sum(terms("leader.input", leader, at), push[:1].zeros()))
        rest = [term.above(leader.zeros()) for term in rest]
    return sum(rest, times(scenario.plant.A, x, scenario.plant.B, matched))


def less_offsets(scenario: Scenario, x: Vectors) -> Vectors:
    """x_i − h_i. The leader has no offset."""
    if scenario.offsets is None:
        return x
    return x - Vectors.of(np.pad(scenario.formation, [(0, int(bool(scenario.leader))), (0, 0)]))


def squared_errors(scenario: Scenario, x: Vectors) -> Array:
    """‖err_i‖², shape (N,): from the leader or, without one, from the agents' mean."""
    N = scenario.agents
    y = less_offsets(scenario, x)
    if scenario.leader is not None:
        error = y[:N] - y[N:]
    elif N <= FEW:
        error = y.map(partial(mix, np.eye(N) - 1 / N))
    else:
        error = y.map(lambda values: values - values.mean(axis=-1, keepdims=True))
    return error.dot(error)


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
    """Hold u (N, p) from time t for so many Runge–Kutta steps of length h.

    Returns the new states, and each agent's part of ∫ (‖err‖² + effort_weight·‖u‖²) / N dt.
    """
    if scenario.input_limit is not None:
        u = jnp.clip(u, -scenario.input_limits, scenario.input_limits)
    applied = Vectors.of(u)
    errors = partial(squared_errors, scenario)
    # This is g_i u_i. XLA stores a quotient, where it would repeat a product, and with it the whole
    # step's gradient, for each unit of a policy's last layer.
    nonzero = 1 + jnp.abs(gains)
    push = applied.map(lambda values: values * (gains * nonzero) / nonzero)
    # With many terms, a loop over the stages compiles and runs faster than four copies of them.
    looped = sum(len(channel.terms) for channel in scenario.channels.values()) > 2

    def substep(k: Array | int, carry: tuple[Vectors, Array]) -> tuple[Vectors, Array]:
        @jax.jit  # so that it is traced once
        def slope(x: Vectors, share: float) -> Vectors:
            return rates(scenario, terms, x, push, Stage(t + k * h, h, share))

        x, cost = carry
        middle, end = runge_kutta(slope, x, h, looped)
        # Stacked, these two are faster to differentiate. XLA shares the end's with the caller.
        before, within = jnp.unstack(jax.vmap(errors)(x.map(lambda *two: jnp.stack(two), middle)))
        return end, cost + simpson(before, within, errors(end), h)

    first = Vectors.of(x), scenario.effort_weight * substeps * h * applied.dot(applied)
    # XLA cannot fuse a loop with what surrounds it, even a loop of one turn.
    y, cost = jax.lax.fori_loop(0, substeps, substep, first) if substeps > 1 else substep(0, first)
    return y.array, cost / scenario.agents


def runge_kutta(
    slope: Callable[[Any, Any], Any], x: Any, h: float, looped: bool = False
) -> tuple[Any, Any]:
    """x at the middle and at the end of one step of the classical method."""

    def stage(k: Any, share: Any) -> Any:
        return slope(x + k * (share * h), share)

    if looped:
        _, stacked = jax.lax.scan(lambda *both: (stage(*both),) * 2, x.zeros(), jnp.array(_SHARES))
        k1, k2, k3, k4 = (stacked.map(itemgetter(i)) for i in range(4))
    else:
        k1, k2, k3, k4 = accumulate(_SHARES[1:], stage, initial=slope(x, 0.0))
    end = x + (k1 + (k2 + k3) * 2 + k4) * (h / 6)
    # The middle lies on the cubic that has both ends' values, and the slopes k1 and k4 there.
    return (x + end) * 0.5 + (k1 - k4) * (h / 8), end


def simpson(start: Any, middle: Any, end: Any, h: float) -> Any:
    """The integral over a step, from three values."""
    return h / 6 * (start + 4 * middle + end)


def own_terms(scenario: Scenario, drawn: Drawn) -> Terms:
    """The scenario's f_i, ω_i and u_0, with the parameters that an episode drew."""

    def terms(name: str, x: Vectors, at: Stage) -> list[Vectors]:
        return [
            FORMULAS[term.kind](x, at, **{key: drawn[f"{name}[{k}].{key}"] for key in ranges})
            for k, (term, ranges) in enumerate(scenario.channels[name].terms)
        ]

    return terms


def _clipped(x: Vectors) -> Vectors:
    return x.map(lambda values: jnp.clip(values, -1.0, 1.0))


def _sine(x: Vectors, at: Stage, amplitude: Array, frequency: Array, phase: Array) -> Vectors:
    return Vectors.of(amplitude) * jnp.sin(frequency * (at.start + at.share * at.h) + phase)


def _pulse(
    x: Vectors, at: Stage, amplitude: Array, period: Array, width: Array, start: Array
) -> Vectors:
    """The straight line that has the pulse's area and centre within this substep.

    So an edge acts at its own time, and a pulse shorter than the substep is not missed.
    """
    cycle = jnp.maximum(jnp.floor((at.start - start) / period), 0.0)
    level = jnp.zeros_like(start)
    for begin in (start + cycle * period, start + (cycle + 1) * period):
        edges = (begin, begin + jnp.minimum(width, period))
        on, off = (jnp.clip((edge - at.start) / at.h, 0.0, 1.0) for edge in edges)
        level += (off - on) * (1 + 6 * (on + off - 1) * (at.share - 0.5))
    return Vectors.of(amplitude) * level


FORMULAS: dict[str, Callable[..., Vectors]] = {
    "linear": lambda x, at, gain: times(gain, x),
    "saturation": lambda x, at, gain: times(gain, _clipped(x)),
    "deadzone": lambda x, at, gain: times(gain, x - _clipped(x)),
    "constant": lambda x, at, amplitude: Vectors.of(amplitude),
    "sine": _sine,
    "pulse": _pulse,
}
