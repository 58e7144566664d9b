"""Values that differ between agents, and may be drawn afresh in each episode."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.values import Array, check_keys, finite_array


@dataclass(frozen=True, eq=False)
class Frozen:
    """Base of the scenario's parts: copies and pickles stay read-only."""

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return self._fields()

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state)


@dataclass(frozen=True, eq=False)
class Uniform(Frozen):
    """A value drawn between `low` and `high`: each entry, for each agent and episode."""

    low: Any
    high: Any

    def __post_init__(self) -> None:
        self._set(low=finite_array(self.low, "low"), high=finite_array(self.high, "high"))


class Range(NamedTuple):
    """The limits of a value, each of shape (agents, ...). They are equal if it is fixed."""

    low: Array
    high: Array

    @property
    def largest(self) -> Array:
        """The largest magnitude of each entry."""
        return np.maximum(np.abs(self.low), np.abs(self.high))


def as_value(value: Any, name: str) -> Array | Uniform:
    """Read numbers, a `Uniform`, or a table with `low` and `high`."""
    if isinstance(value, Mapping):
        check_keys(value, name, ("low", "high"), required=("low", "high"))
        return Uniform(*(finite_array(value[end], f"{name}.{end}") for end in ("low", "high")))
    return value if isinstance(value, Uniform) else finite_array(value, name)


def per_agent(value: Any, agents: int, shape: tuple[int, ...], name: str) -> Array:
    """Spread one value of `shape`, or one for each agent, to (agents, *shape).

    Axes of length one may be left out. One number fills a vector, but not a matrix, where it
    could as well mean a multiple of the identity.
    """
    array = np.asarray(value, dtype=np.float64)
    full = (agents, *shape)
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
    raise ScenarioError(f"{name} has shape {array.shape}. Give {one}{each}.")


def value_range(value: Any, agents: int, shape: tuple[int, ...], name: str) -> Range:
    """The limits of a fixed or drawn value for each agent."""
    if not isinstance(value, Uniform):
        fixed = per_agent(value, agents, shape, name)
        return Range(fixed, fixed)
    low = per_agent(value.low, agents, shape, f"{name}.low")
    high = per_agent(value.high, agents, shape, f"{name}.high")
    if (low > high).any():
        worst = np.unravel_index(np.argmax(low - high), low.shape)
        raise ScenarioError(f"{name} has low {low[worst]:g} above high {high[worst]:g}. Swap them.")
    return Range(low, high)
