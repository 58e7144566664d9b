"""Values that differ between agents, and may be drawn afresh in each episode."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.errors import ScenarioError
from consensus_gym.values import Array, bounded_array, check_count, check_keys


@dataclass(frozen=True, eq=False)
class Frozen:
    """Base of the scenario's parts: copies and pickles stay read-only."""

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _stated(self) -> dict[str, Any]:
        """The fields that are set. A new one that is left off then changes no file or digest."""
        return {k: v for k, v in self._fields().items() if v is not None and v is not False}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {k: dict(v) if isinstance(v, Mapping) else v for k, v in self._fields().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state)


@dataclass(frozen=True, eq=False)
class Uniform(Frozen):
    """A value that each episode draws afresh, for each agent and each entry on its own.

    Controllers know the range, never the value drawn. In a file it is `{ low = …, high = … }`.

    Args:
        low: the least value: one for all agents, or one for each.
        high: the greatest value, likewise.

    Raises:
        ScenarioError: An end is not made of finite numbers. The scenario that takes the value
            refuses a wrong shape, and a `low` above `high`.

    Examples:
        >>> start = cg.Uniform([-1.0, 0.0], [1.0, 0.0])  # anywhere within 1 m, at rest
        >>> task = cg.load_scenario("MassSpring-v0").replace(initial=start)
    """

    low: Array
    high: Array

    if TYPE_CHECKING:

        def __init__(self, low: ArrayLike, high: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        self._set(low=bounded_array(self.low, "low"), high=bounded_array(self.high, "high"))


Value = Array | Uniform
ValueLike = ArrayLike | Uniform | Mapping[str, Any]


class Range(NamedTuple):
    """The limits of a value, each of shape (agents, ...). They are equal if it is fixed."""

    low: Array
    high: Array

    @property
    def largest(self) -> Array:
        """The largest magnitude of each entry."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    def times(self, factors: Array) -> "Range":
        """Each agent's limits multiplied by its own positive factor."""
        return Range((self.low.T * factors).T, (self.high.T * factors).T)


def as_value(value: Any, name: str) -> Value:
    """Read numbers, a `Uniform`, or a table with `low` and `high`."""
    if isinstance(value, Mapping):
        check_keys(value, name, ("low", "high"), required=("low", "high"))
        return Uniform(*(bounded_array(value[end], f"{name}.{end}") for end in ("low", "high")))
    return value if isinstance(value, Uniform) else bounded_array(value, name)


def per_agent(value: Any, agents: int, shape: tuple[int, ...], name: str) -> Array:
    """Spread one value of `shape`, or one for each agent, to (agents, *shape).

    Axes of length one may be left out. One number fills a vector, but not a matrix, where it
    could as well mean a multiple of the identity.
    """
    array = np.asarray(value, dtype=np.float64)
    full = (agents, *shape)
    check_count(math.prod(full), name)
    short = tuple(length for length in shape if length != 1)
    if array.shape == full:
        return array
    if array.shape in (shape, short):
        return np.broadcast_to(array.reshape(shape), full)
    if array.shape == (agents, *short):
        return array.reshape(full)
    if array.ndim == 0 and len(shape) < 2:
        return np.broadcast_to(array, full)
    one = f"shape {shape}" if shape else "one number"
    each = f" for all agents, or shape {full} for one each" if agents > 1 else ""
    raise ScenarioError(f"{name} has shape {array.shape}.", remedy=f"Give {one}{each}.")


def value_range(value: Any, agents: int, shape: tuple[int, ...], name: str) -> Range:
    """The limits of a fixed or drawn value for each agent."""
    if not isinstance(value, Uniform):
        fixed = per_agent(value, agents, shape, name)
        return Range(fixed, fixed)
    low = per_agent(value.low, agents, shape, f"{name}.low")
    high = per_agent(value.high, agents, shape, f"{name}.high")
    if (low > high).any():
        worst = np.unravel_index(np.argmax(low - high), low.shape)
        raise ScenarioError(
            f"{name} has low {low[worst]:g} above high {high[worst]:g}.", remedy="Swap them."
        )
    return Range(low, high)
