"""What a scenario uses, so that nothing is ignored by default.

A feature is a key of the scenario that is not at its default, such as "links.loss"; an optional
section that is present; or a kind of plant, graph or term. The list is read off the dataclasses,
so a new key of a section is a feature at once; a plant, graph or term with a new key must be a
new kind. Each theorem, front, floor, exporter and fingerprint names those that it handles, and
refuses or stands aside for the rest.

The sets below are written out on purpose. Add a name to one only when every user of that set
handles it; else start a new set.
"""

import dataclasses
from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.draws import Frozen, Uniform
from consensus_gym.scenario.terms import Term

# No number depends on these.
LABELS = ("name", "description", "state_names", "input_names", "scene")
_FIELDS = "__dataclass_fields__"


def _names(prefix: str, keys: str) -> frozenset[str]:
    return frozenset(prefix + key for key in keys.split())


# Agents that know their state and hear each other at once. Whoever handles these either reads
# a key, checks it among its own assumptions, or has no number that depends on it.
CORE = (
    _names("", "initial uncertainty disturbance offsets duration dt action_limit input_limit")
    | _names("", "input_gain effort_weight control target divergence_limit leader")
    | _names("plant.", "Plant AgentPlants")
    | _names("graph.", "Graph Switching RandomGraphs")
    | _names("term.", "Linear Saturation Deadzone Constant Sine Pulse Function")
    | _names("leader.", "pinned state input")
    | _names("protocol.", "kappa c c2 tau epsilon phi psi d0 e0 P K gain_limit decay")
    | _names("protocol.", "d e gamma upsilon rho credit state_bound")
    | _names("sampled.", "gain cancel force band reserve")
    | _names("solver.", "tolerance max_step fixed_step budget")
)
LINKS = _names("links.", "loss delay noise stamped keep")
FOLLOW = frozenset({"sampled.follow"})
SENSORS = _names("sensors.", "measured C error noise gain") | {"sensors"}
MESSAGES = _names("messages.", "threshold fading rate relative predict price chosen") | {"messages"}


def features_of(scenario: Any) -> frozenset[str]:
    """For a `Scenario`, which keeps the result as `features`."""
    found = {f"{key}.{_kind(getattr(scenario, key))}" for key in ("plant", "graph")}
    found.update(_set_keys(scenario, "", skip=("plant", "graph", *LABELS)))
    return frozenset(found)


def unhandled(scenario: Any, handled: Set[str]) -> list[str]:
    """The features of a `Scenario` that are not `handled`. A section stands for its keys."""
    rest = scenario.features - handled
    return sorted(name for name in rest if "." not in name or name.split(".")[0] not in rest)


def refuse_unhandled(scenario: Any, handled: Set[str], who: str) -> None:
    """Raise unless `who`, which starts a sentence, handles all that the `Scenario` uses."""
    if rest := unhandled(scenario, handled):
        raise ScenarioError(
            f"{who} cannot take this scenario's {', '.join(rest)}.",
            remedy="Leave that out of the scenario.",
        )


def _set_keys(part: Any, prefix: str, skip: tuple[str, ...] = ()) -> Iterator[str]:
    for field in dataclasses.fields(part):
        if field.name in skip:
            continue
        name = prefix + field.name
        value = getattr(part, field.name)
        if _is_section(value, prefix):
            if field.default is None:
                yield name
            yield from _set_keys(value, f"{name}.")
        elif not _is_default(value, field.default):
            yield name
            yield from _kinds_within(value)


def _kind(part: Any) -> str:
    """The name of its class. A user's subclass that adds no field counts as its base."""
    for kind in type(part).__mro__:
        if kind.__module__.startswith("consensus_gym."):
            return kind.__name__
        if _adds_fields(kind):
            return f"{kind.__name__} (a subclass)"  # Its bare name may be that of its base.
    return type(part).__name__


def _adds_fields(kind: type) -> bool:
    inherited = {name for base in kind.__bases__ for name in getattr(base, _FIELDS, ())}
    return not inherited.issuperset(getattr(kind, _FIELDS, ()))


def _is_section(value: Any, prefix: str) -> bool:
    return not prefix and isinstance(value, Frozen) and not isinstance(value, Uniform)


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(value, np.ndarray):
        return isinstance(default, float) and bool(np.all(value == default))
    return isinstance(value, int | float | str | tuple | None) and value == default


def _kinds_within(value: Any) -> Iterator[str]:
    """The kinds of term in a value, and any kind of draw but `Uniform`."""
    if isinstance(value, tuple):
        for term in value:
            if isinstance(term, Term) or callable(term):
                yield f"term.{_kind(term)}"
                yield from _kinds_within(term)
    elif isinstance(value, Term):
        for parameter in value._fields().values():
            yield from _kinds_within(parameter)
    elif isinstance(value, Uniform) and _kind(value) != "Uniform":
        yield f"draw.{_kind(value)}"
