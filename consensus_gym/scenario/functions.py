"""A user's own Python function as a term or a bound."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.draws import Frozen
from consensus_gym.scenario.values import Array

SIGNATURES = "(t), (x, t) or (x, t, i)"


@dataclass(frozen=True, eq=False)
class Function(Frozen):
    """A function of (t), (x, t) or (x, t, i), for all agents or the one labelled `agent`."""

    function: Callable[..., Any]
    agent: int | str | None = None

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    @cached_property
    def arity(self) -> int:
        """How many arguments it needs. Those with a default are left to it."""
        try:
            parameters = inspect.signature(self.function).parameters.values()
        except (TypeError, ValueError):
            return getattr(self.function, "nin", 0)
        positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
        return sum(p.default is p.empty for p in positional)

    def __call__(self, x: Array, t: float, i: int, size: int) -> Array:
        """Its value for agent i, checked to be `size` finite numbers."""
        if self.arity not in (1, 2, 3):
            raise ScenarioError(f"The function {self.name} must take {SIGNATURES}.")
        result = self.function(*((t,) if self.arity == 1 else (x, t, i)[: self.arity]))
        value = np.asarray(result).ravel()
        if value.dtype.kind not in "biuf" or value.size != size:
            raise ScenarioError(
                f"The function {self.name} returned {result!r:.60}. It must return {size} "
                f"real number{'s' * (size > 1)}."
            )
        return value.astype(np.float64)
