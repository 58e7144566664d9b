"""The attributes and options that every environment has.

Gymnasium's two also need a random generator, and a spec that is JSON.
"""

import copy
import os
import secrets
from collections.abc import Mapping
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box
from gymnasium.utils import seeding
from numpy.typing import NDArray

from consensus_gym.certificates.certificate import Certificate
from consensus_gym.envs.batch import Batch, Picture, frame_rate
from consensus_gym.envs.fields import Fields, as_array, split
from consensus_gym.envs.transition import RewardFunction
from consensus_gym.errors import ScenarioError, UsageError, unknown
from consensus_gym.scenario.file import ScenarioLike, load_scenario, to_table
from consensus_gym.scenario.model import Scenario

RENDER_MODES = ("human", "rgb_array")
# Gymnasium's `np_random_seed` once a generator has been assigned to `np_random`.
_ASSIGNED = -1


def make_batch(
    scenario: ScenarioLike | None,
    size: int,
    control: str | None,
    observation: str,
    reward: RewardFunction | None,
    render_mode: str | None,
    threads: int = 1,
    strength: float | None = None,
) -> Batch:
    if scenario is None:
        raise UsageError(
            "Custom-v0 needs a scenario.", remedy="Pass scenario='mine.toml', or a Scenario."
        )
    arguments = scenario, size, control, observation, reward, threads, strength
    if render_mode is None:
        return Batch(*arguments)
    _check_mode(render_mode)
    from consensus_gym.envs.rendering import RenderingBatch

    return RenderingBatch(render_mode, *arguments)


def _check_mode(mode: str | None) -> None:
    if mode is not None and mode not in RENDER_MODES:
        raise UsageError(unknown("render_mode", mode, RENDER_MODES))


class Front:
    """What every environment has, whatever its library. Under wrappers, use `env.unwrapped`."""

    batch: Batch

    @property
    def scenario(self) -> Scenario:
        """The task."""
        return self.batch.scenario

    @property
    def control(self) -> str:
        """The control mode, which says what becomes of an action."""
        return self.batch.loop.control

    @property
    def observation_mode(self) -> str:
        """What an agent sees: "local", "full" or "links"."""
        return self.batch.loop.observation

    @property
    def certificate(self) -> Certificate | None:
        """The `Certificate` that covers every policy in this environment, or None."""
        return self.batch.certificate

    @property
    def neighbours(self) -> NDArray[np.intp]:
        """Whom each slot of the observation "links" hears, shape (N, D).

        N stands for the leader, and −1 for nobody. Where each episode draws its graph, this is
        the running episode's; a vector environment then gives each network's, (E, N, D).

        Examples:
            >>> cg.parallel_env("MassSpring-v0", observation="links").neighbours[0].tolist()
            [1, 5]
        """
        if not self.batch.fresh_graphs:
            return self._fixed_neighbours.copy()
        self.batch.check_started()
        return self._by_network(np.array([*map(self.batch.neighbours, range(self.batch.size))]))

    @cached_property
    def _fixed_neighbours(self) -> NDArray[np.intp]:
        return self.batch.neighbours()

    def _by_network(self, values: NDArray[Any]) -> NDArray[Any]:
        """Only a vector environment has a first axis of networks."""
        return values[0]

    def fields(self, observation: Any) -> Fields:
        """Split an observation into its named fields, so that nobody has to count columns.

        Args:
            observation: an array of NumPy, torch or JAX with any leading axes. If its last axis
                is a whole network's observation, the fields gain an axis of agents.

        Returns:
            `disagreement`, `state_norm`, `degree`, `state`, `link_weights` and `link_differences`.

        Raises:
            UsageError: It is not an observation of this environment.

        Examples:
            >>> env = gym.make("consensus_gym/MassSpring-v0", observation="links")
            >>> env.unwrapped.fields(env.reset(seed=0)[0]).link_differences.shape
            (6, 2, 2)
        """
        seen = as_array(observation)
        spec = self.batch.spec
        N = self.scenario.agents
        if seen.shape[-1] == spec.size:
            return split(spec, seen)
        if seen.shape[-1] == N * spec.size:
            return split(spec, seen.reshape(*seen.shape[:-1], N, spec.size))
        raise UsageError(
            f"The observation has shape {tuple(seen.shape)}. Here its last axis must hold "
            f"{spec.size} numbers for an agent, or {N * spec.size} for the network."
        )

    @cached_property
    def state_space(self) -> Box:
        """The space in which `state()` lies."""
        return self.batch.state_space()

    def state(self) -> NDArray[np.float32]:
        """Every agent's x_i end to end, then the leader's, for a centralised critic.

        Returns:
            The states now. A vector environment gives a row for each row of its observations.

        Raises:
            gymnasium.error.ResetNeeded: No episode has begun.

        Examples:
            >>> envs = gym.make_vec("consensus_gym/MassSpringLeader-v0", 4)
            >>> _ = envs.reset(seed=0)
            >>> envs.unwrapped.state().shape
            (4, 14)
        """
        return self._by_network(self.batch.state())

    def _render_metadata(self) -> dict[str, Any]:
        return {"render_modes": list(RENDER_MODES), "render_fps": frame_rate(self.scenario)}

    def _pictures(self, mode: str | None) -> list[Picture] | None:
        _check_mode(mode)
        return self.batch.pictures(mode)

    def render(self, mode: str | None = None) -> Any:
        """The picture, (480, 800, 3), or None if it goes to the window. RLlib passes `mode`."""
        pictures = self._pictures(mode)
        return None if pictures is None else pictures[0]

    def close(self) -> None:
        """Shut the window, if there is one."""
        self.batch.close()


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
            cause = f"This environment's spec cannot be JSON. {error.cause}"
            raise NotJSONError(cause, remedy=error.remedy) from None
    if callable(value):
        raise NotJSONError(
            f"This environment's spec cannot be JSON, since its {name} is a function.",
            remedy=f"Save the spec of one without it, and pass {name}= to gym.make again.",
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
            given = spec
            spec = PortableSpec(spec.id)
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
            f"np_random is {generator!r:.60}.",
            remedy="Assign a generator, such as np.random.default_rng(0).",
        )
    drawn = int(generator.integers(2**63))
    seed = getattr(getattr(generator.bit_generator, "seed_seq", None), "entropy", None)
    if isinstance(seed, int | np.integer) and np.random.default_rng(seed).integers(2**63) == drawn:
        return int(seed)
    return drawn
