"""The errors and warnings that the library raises."""

import importlib
from collections.abc import Iterable
from difflib import get_close_matches
from typing import TypeVar


class _Message(str):
    """A message from which an error takes both its cause and its remedy."""

    cause: str
    remedy: str


class _Explained(Exception):
    """An error whose message is its cause and then its remedy, each also kept apart."""

    def __init__(self, *args: object, remedy: str = "") -> None:
        if len(args) == 1 and isinstance(args[0], _Message):
            remedy = f"{args[0].remedy} {remedy}".rstrip()
            args = (args[0].cause,)
        self.cause = " ".join(map(str, args))
        self.remedy = remedy
        if remedy:
            args = (f"{self.cause} {remedy}",)
        super().__init__(*args)


class UsageError(_Explained, ValueError):
    """A caller's mistake. The command line prints it and ends with status 2.

    Attributes:
        cause: what is wrong.
        remedy: what to do; empty where the cause says it. The message is both, in this order.
    """


class ScenarioError(UsageError):
    """A scenario, or a file that it names, cannot be used."""


class DesignError(ScenarioError):
    """No verified gain exists for the request, as when the input cannot stabilise the plant."""


class SimulationError(_Explained, RuntimeError):
    """The solver cannot resolve the loop within its budget of work.

    The scenario's `Solver` sets that budget. An episode that diverges is a result, not this error.
    """


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the command that installs it."""


class SlowFunctionWarning(UserWarning):
    """Numba cannot compile a user's function, so it runs in the interpreter.

    The numbers are the same, and take longer.
    """


_E = TypeVar("_E", bound=_Explained)


def within(place: str, error: _E) -> _E:
    """The same error, with the place where it happened before its cause."""
    return type(error)(f"{place}: {error.cause}", remedy=error.remedy)


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Word the message for a name that is not among `known`, with the nearest one."""
    names = list(known)
    # Comparing is slow, and a large graph has millions of names.
    folded = {choice.lower()[:100]: choice for choice in names[:10_000]}
    near = get_close_matches(str(name).lower()[:100], folded, n=1)
    hint = f"Did you mean {folded[near[0]]!r}? " if near else ""
    shown = [choice if choice.isprintable() else repr(choice) for choice in names[:30]]
    listed = ", ".join(shown) + (", ..." if len(names) > 30 else "")
    cause = f"Unknown {what} {name!r}."
    remedy = f"{hint}Choose from: {listed}."
    message = _Message(f"{cause} {remedy}")
    message.cause = cause
    message.remedy = remedy
    return message


def require(module: str, extra: str) -> None:
    """Import an optional dependency, or say how to install it."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.replace('_', '-')}, from the extra consensus-gym[{extra}]. "
            f'In a checkout, run: pip install ".[{extra}]"'
        ) from error
