"""A user's own Python function as a term or a bound."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.notes import Note
from consensus_gym.scenario.draws import Frozen
from consensus_gym.values import Array

SIGNATURES = "(t), (x, t) or (x, t, i)"


# What an argument's name says that it is. Any other name is taken to be right where it stands.
_NAMES = {
    "the time": "t time",
    "the agent's index": "i idx index agent agent_index agent_id node",
    "the input": "u ui u_i u0 uu u_in u_cmd inp input inputs control controls control_input ctrl "
    "action act command cmd force torque thrust",
    "a state": "x state states v xdot x_dot dx vel velocity",
    "a parameter": "params parameters args theta dt rng",
}
_MEANINGS = {name: meaning for meaning, names in _NAMES.items() for name in names.split()}
_PASSED = ("a state", "the time", "the agent's index")


@dataclass(frozen=True, eq=False)
class Function(Frozen):
    """A function of (t), (x, t) or (x, t, i), for all agents or the one labelled `agent`.

    Where agents have their own plants, agent i's value is scale[i] times it, plus growth[i]‖x‖.
    """

    function: Callable[..., Any]
    agent: int | str | None = None
    scale: Array | None = None
    growth: Array | None = None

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

    @property
    def notes(self) -> list[str]:
        """A first argument may be the state under another name, as u or i, or a mistake."""
        meaning = _meaning(self.parameters[0]) if self.arity > 1 else None
        if meaning in (None, "a state"):
            return []
        return [
            Note(
                f"In the function {self.name}, {self.parameters[0]} is the state, not {meaning}.",
                code="argument-is-state",
            )
        ]

    def check(self, x: Array, i: int, size: int) -> None:
        """Refuse now a function that a run would misread, or could not resolve."""
        self._check_names()
        first, second = (self(x.copy(), 0.0, i, size) for _ in range(2))
        if not np.array_equal(first, second, equal_nan=True):
            raise ScenarioError(
                f"The function {self.name} gave two values for the same arguments, which no "
                "solver can follow.",
                remedy="Draw random numbers beforehand, and look them up by time.",
            )

    def _check_names(self) -> None:
        meanings = [_meaning(name) for name in self.parameters]
        takes = f"The function {self.name} takes ({', '.join(self.parameters)})"
        if "the input" in meanings[1:]:
            raise ScenarioError(
                f"{takes}, but no function gets the input: it must take {SIGNATURES}, where i is "
                "the agent's index.",
                remedy="For an actuator that is weaker or stronger, use input_gain; for one that "
                "saturates, input_limit.",
            )
        first_is_time = meanings[:1] == ["the time"]
        if self.arity not in (1, 2, 3) or first_is_time != (self.arity == 1):
            raise ScenarioError(
                f"{takes}, and must take {SIGNATURES}, in that order.",
                remedy="A lone argument is the time, and must be named t.",
            )
        for k, (name, meaning) in enumerate(zip(self.parameters, meanings, strict=True)):
            vertex = (k, name) == (2, "v")
            if k and meaning not in (None, _PASSED[k]) and not vertex:
                raise ScenarioError(
                    f"{takes}, but its {name} would get {_PASSED[k]}, not {meaning}.",
                    remedy=f"It must take {SIGNATURES}, in that order, where x is the whole state.",
                )

    def __call__(self, x: Array, t: float, i: int, size: int) -> Array:
        """Its value for agent i, checked to be `size` numbers."""
        norm = 0.0 if self.growth is None else np.linalg.norm(x)  # The function may change x.
        result = self.function(*((t,) if self.arity == 1 else (x, t, i)[: self.arity]))
        value = np.asarray(result).ravel()
        if value.dtype.kind not in "biuf" or value.size != size:
            raise ScenarioError(
                f"The function {self.name} returned {result!r:.60}.",
                remedy=f"It must return {size} real {'numbers' if size > 1 else 'number'}.",
            )
        if self.scale is None or self.growth is None:
            return value.astype(np.float64)
        return self.scale[i] * value.astype(np.float64) + self.growth[i] * norm


def _meaning(name: str) -> str | None:
    return _MEANINGS.get(name.lower().strip("_"))
