"""The formula of each kind of term, for f_i, ω_i and u_0."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from consensus_gym.scenario.model import Scenario


class Moment(NamedTuple):
    """The time `share` of the way through the substep of length `h` that begins at `start`."""

    start: Array
    h: float
    share: Array


def times(matrix: ArrayLike, vectors: Array) -> Array:
    """M v for each row v, with one M or one for each row.

    Unlike a matrix product, this keeps its full precision on every device.
    """
    return jnp.sum(matrix * vectors[:, None, :], axis=-1)


def total(scenario: Scenario, name: str, drawn: Mapping[str, Array], x: Array, at: Moment) -> Array:
    """The sum of the terms of the channel `name`, at the states x (rows, n)."""
    channel = scenario.channels[name]
    value = jnp.zeros((len(x), channel.size), x.dtype)
    for k, (term, ranges) in enumerate(channel.terms):
        value += FORMULAS[term.kind](x, at, **{key: drawn[f"{name}[{k}].{key}"] for key in ranges})
    return value


def _sine(x: Array, at: Moment, amplitude: Array, frequency: Array, phase: Array) -> Array:
    return amplitude * jnp.sin(frequency * (at.start + at.share * at.h) + phase)[:, None]


def _pulse(
    x: Array, at: Moment, amplitude: Array, period: Array, width: Array, start: Array
) -> Array:
    """The straight line that has the pulse's area and centre within this substep.

    So an edge acts at its own time, and a pulse shorter than the substep is not missed.
    """
    cycle = jnp.maximum(jnp.floor((at.start - start) / period), 0.0)
    level = jnp.zeros_like(start)
    for begin in (start + cycle * period, start + (cycle + 1) * period):
        edges = (begin, begin + jnp.minimum(width, period))
        on, off = (jnp.clip((edge - at.start) / at.h, 0.0, 1.0) for edge in edges)
        level += (off - on) * (1 + 6 * (on + off - 1) * (at.share - 0.5))
    return amplitude * level[:, None]


FORMULAS: dict[str, Callable[..., Array]] = {
    "linear": lambda x, at, gain: times(gain, x),
    "saturation": lambda x, at, gain: times(gain, jnp.clip(x, -1.0, 1.0)),
    "deadzone": lambda x, at, gain: times(gain, x - jnp.clip(x, -1.0, 1.0)),
    "constant": lambda x, at, amplitude: amplitude,
    "sine": _sine,
    "pulse": _pulse,
}
