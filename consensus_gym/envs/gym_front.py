"""What Gymnasium expects of both its fronts: a random generator, and a spec that is JSON."""

import copy
import os
import secrets
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding

from consensus_gym.envs.front import Front
from consensus_gym.errors import ScenarioError, UsageError
from consensus_gym.scenario.file import load_scenario, to_table
from consensus_gym.scenario.model import Scenario

# Gymnasium's `np_random_seed` once a generator has been assigned to `np_random`.
_ASSIGNED = -1


class NotJSONError(UsageError, TypeError):
    """Minari takes a TypeError to mean that a data set is to be kept without its spec."""


class PortableSpec(EnvSpec):
    """A spec that keeps a user's objects, and writes them as plain data when asked for JSON."""

    def to_json(self) -> str:
        plain = copy.copy(self)
        plain.kwargs = {name: _plain(name, value) for name, value in self.kwargs.items()}
        return EnvSpec.to_json(plain)


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, Scenario | Mapping):
        try:
            return to_table(load_scenario(value))
        except ScenarioError as error:
            raise NotJSONError(f"This environment's spec cannot be JSON. {error}") from None
    if callable(value):
        raise NotJSONError(
            f"This environment's spec cannot be JSON, since its {name} is a function. Save the "
            f"spec of one without it, and pass {name}= to gym.make again."
        )
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Enum):
        return value.value
    return value.item() if isinstance(value, np.generic) else value


class GymFront(Front):
    """The base of the single and the vector environment."""

    _spec: EnvSpec | None = None
    _np_random: np.random.Generator | None
    _np_random_seed: int | None

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's recipe for this environment. Its `to_json` writes a `Scenario` out whole."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        # A spec that is plain already stays an EnvSpec, and so equals its copy from JSON.
        if spec and not all(isinstance(v, str | int | None) for v in spec.kwargs.values()):
            given, spec = spec, PortableSpec(spec.id)
            vars(spec).update(vars(given))
        self._spec = spec

    def _implied_seed(self) -> tuple[int, bool]:
        """The seed for a reset that names none, and whether rows that have one take it too."""
        if self._np_random is None or self._np_random_seed is None:
            self._np_random, self._np_random_seed = seeding.np_random(secrets.randbits(63))
        if self._np_random_seed == _ASSIGNED:
            return _draw_seed(self._np_random), True
        return self._np_random_seed, False


def _draw_seed(generator: np.random.Generator) -> int:
    """An unused `default_rng(s)` gives s, so that assigning it starts as `reset(seed=s)` does."""
    if not isinstance(generator, np.random.Generator):
        raise UsageError(
            f"np_random is {generator!r:.60}. Assign a generator, such as np.random.default_rng(0)."
        )
    drawn = int(generator.integers(2**63))
    seed = getattr(getattr(generator.bit_generator, "seed_seq", None), "entropy", None)
    if isinstance(seed, int | np.integer) and np.random.default_rng(seed).integers(2**63) == drawn:
        return int(seed)
    return drawn
