"""Checks on what a user hands to an environment: options, a reward function, actions."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import UsageError, unknown
from consensus_gym.scenario.model import Scenario

_RESET_OPTIONS = ("states", "leader")
_ELSEWHERE = {
    "adversary": "An adversary is one more agent, so it needs parallel_env or aec_env.",
    "seed": "Give the seed to reset(seed=...).",
    "states": 'Give initial states to reset(options={"states": ...}).',
}


def refuse_unknown(extra: Mapping[str, Any], maker: Callable[..., Any]) -> None:
    """Refuse the keywords that `maker` does not take, and say where each belongs."""
    for name in extra:
        if name in {field.name for field in fields(Scenario)}:
            raise UsageError(
                f"{name!r} belongs to the scenario, not to the environment.",
                remedy=f"Pass scenario=cg.load_scenario(...).replace({name}=...).",
            )
        if name in _ELSEWHERE:
            raise UsageError(f"This environment has no option {name!r}.", remedy=_ELSEWHERE[name])
        parameters = inspect.signature(maker).parameters.values()
        known = [p.name for p in parameters if p.kind != p.VAR_KEYWORD]
        raise UsageError(unknown("option", name, known))


def check_reward(reward: Any) -> None:
    """Refuse a reward that cannot be called with one `Transition`."""
    if not callable(reward):
        raise UsageError(f"reward must be a function of a Transition, not {reward!r:.60}.")
    try:
        signature = inspect.signature(reward)
    except (TypeError, ValueError):  # Some compiled functions do not say.
        return
    try:
        signature.bind(None)
    except TypeError:
        raise UsageError(
            f"The reward function takes {signature}, and it is called with one argument, a "
            "Transition.",
            remedy="Write `def reward(step)`, and read step.states, step.action and so on.",
        ) from None


def checked_options(options: Any) -> Mapping[str, Any]:
    """Other libraries pass options of their own, so only a slip for one of ours is refused."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise UsageError("options must be a dict, with the keys 'states' or 'leader'.")
    for key in options.keys() - {*_RESET_OPTIONS, "reset_mask"}:
        name = str(key).lower().removeprefix("initial_")
        for meant in get_close_matches(name, _RESET_OPTIONS, n=1, cutoff=0.85):
            raise UsageError(f"Unknown reset option {key!r}. Did you mean {meant!r}?")
    return options


def checked_action(
    action: Any, shape: tuple[int, ...], name: str, remedy: str = ""
) -> NDArray[Any]:
    """The action as an array. `remedy` is for one of another shape."""
    try:
        array = np.asarray(action)
    except ValueError:
        remedy = f"Give shape {shape}."
        if isinstance(action, tuple):
            remedy += " `predict` returns (action, state): pass the first."
        raise UsageError(f"{name} has rows of unequal length.", remedy=remedy) from None
    if array.dtype.kind not in "fiu":
        raise UsageError(f"{name} must be real numbers of shape {shape}, not {action!r:.60}.")
    if array.shape != shape:
        raise UsageError(
            f"{name} has shape {array.shape}. It must have shape {shape}.", remedy=remedy
        )
    return array
