"""A user's own Python function as a term or a bound."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.draws import Frozen
from consensus_gym.values import Array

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
    def parameters(self) -> tuple[str, ...]:
        """The names of the arguments that it needs. Those with a default are left to it."""
        try:
            parameters = inspect.signature(self.function).parameters.values()
        except (TypeError, ValueError):
            return ()
        positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
        return tuple(p.name for p in positional if p.default is p.empty)

    @property
    def arity(self) -> int:
        return len(self.parameters)

    def check(self, x: Array, i: int, size: int) -> None:
        """Refuse now a function that a run would misread, or could not resolve."""
        names = [name.lower().strip("_") for name in self.parameters]
        first_is_time = bool(names) and names[0] in ("t", "time")
        if self.arity not in (1, 2, 3) or first_is_time != (self.arity == 1):
            raise ScenarioError(
                f"The function {self.name} takes ({', '.join(self.parameters)}), and must take "
                f"{SIGNATURES}, in that order. A lone argument is the time, and must be named t."
            )
        first, second = (self(x.copy(), 0.0, i, size) for _ in range(2))
        if not np.array_equal(first, second, equal_nan=True):
            raise ScenarioError(
                f"The function {self.name} gave two values for the same arguments, which no "
                "solver can follow. Draw random numbers beforehand, and look them up by time."
            )

    def __call__(self, x: Array, t: float, i: int, size: int) -> Array:
        """Its value for agent i, checked to be `size` numbers."""
        result = self.function(*((t,) if self.arity == 1 else (x, t, i)[: self.arity]))
        value = np.asarray(result).ravel()
        if value.dtype.kind not in "biuf" or value.size != size:
            raise ScenarioError(
                f"The function {self.name} returned {result!r:.60}. It must return {size} "
                f"real number{'s' * (size > 1)}."
            )
        return value.astype(np.float64)
