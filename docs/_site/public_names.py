"""What the API reference shows. tests/test_docstrings.py holds the same names to its standard."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple

# Each page of the reference, with its title and the subpackages whose exports it shows.
PAGES = {
    "scenarios": ("Scenarios", ["scenario"]),
    "environments": ("Environments", ["envs"]),
    "policies": ("Policies and laws", ["policies", "protocols"]),
    "evaluation": ("Runs, scores and worst cases", ["evaluation", "worst_case"]),
    "certificates": ("Certificates", ["certificates"]),
    "learning": ("Training and tuning", ["training", "tuning"]),
    "pictures": ("Pictures", ["pictures"]),
    "jax": ("JAX", ["jax"]),
    "errors": ("Errors and warnings", ["errors"]),
}
# Classes that a user meets without importing them: what `gym.make` and its like return.
RETURNED = {
    "consensus_gym.envs.single": ["ConsensusEnv"],
    "consensus_gym.envs.vector": ["ConsensusVectorEnv"],
    "consensus_gym.envs.multi": ["ConsensusParallelEnv"],
}
# Methods by which the package's parts talk to each other.
INTERNAL = {
    "Term": "bound ranges",
    "Law": "first_link_states first_states parts",
    "Scenario": "check_continuous check_control parameter position",
    "Env": "applied diverged moved observe step_until",
}
# Methods that Gymnasium and PettingZoo define and document.
STANDARD = {
    "Front": "reset step render close observation_space action_space",
}


class Public(NamedTuple):
    module: str
    name: str
    value: Any

    @property
    def page(self) -> str:
        package = self.value.__module__.split(".")[1]
        return {own: page for page, (_, owns) in PAGES.items() for own in owns}[package]


def public_names() -> Iterator[Public]:
    exports = {name: import_module(name).__all__ for name in ("consensus_gym", "consensus_gym.jax")}
    for module, names in (exports | RETURNED).items():
        for name in names:
            yield Public(module, name, getattr(import_module(module), name))


def members(owner: Any) -> dict[str, Any]:
    """The public methods and properties that this package gives a class."""
    if not inspect.isclass(owner):
        return {}
    left_out = " ".join((INTERNAL | STANDARD).get(base.__name__, "") for base in owner.__mro__)
    found = {}
    for name in dir(owner):
        home = next(base for base in owner.__mro__ if name in vars(base))
        if name[0] == "_" or name in left_out.split() or "consensus_gym" not in home.__module__:
            continue
        member = getattr(owner, name)
        if inspect.isroutine(member) or isinstance(member, property):
            found[name] = member
    return found


def is_property(member: Any) -> bool:
    return isinstance(member, property | cached_property)
