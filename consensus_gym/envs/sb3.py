"""The native stable-baselines3 vector environment."""

import time
from copy import deepcopy
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnvIndices,
    VecEnvStepReturn,
    tile_images,
)

from consensus_gym.envs.batch import NEEDS_RESET, Batch, Picture
from consensus_gym.envs.front import Front
from consensus_gym.envs.single import Observation
from consensus_gym.errors import UsageError
from consensus_gym.simulation.status import RUNNING, TIMED_OUT
from consensus_gym.values import whole_number


class ConsensusSB3Env(Front, VecEnv):
    """If `shared`, row e·N + i is agent i of network e; if not, row e is network e.

    It resets in the step that ends an episode, and reports episodes as a `Monitor` does.
    `sb3_vec_env` makes one. Its `state_space` is that of one row, like its other spaces.
    """

    def __init__(self, batch: Batch, shared: bool) -> None:
        self.batch = batch
        self.shared = shared
        self.render_mode = batch.render_mode
        agents = batch.scenario.agents
        self._rows_each = agents if shared else 1
        super().__init__(batch.size * self._rows_each, *batch.spaces(agents // self._rows_each))
        self.metadata = self._render_metadata()
        self._returns = np.zeros(self.num_envs)
        self._actions: Any = None
        self._started = time.time()

    def _by_network(self, values: NDArray[Any]) -> NDArray[Any]:
        return values

    def state(self) -> Observation:
        """For each row, its network's x_i end to end and then the leader's."""
        return super().state().repeat(self._rows_each, axis=0)

    def seed(self, seed: int | None = None) -> list[int | None]:
        """From the next reset, network e meets the episodes of seed + e."""
        drawn = np.random.default_rng().integers(2**32)
        first = whole_number(drawn if seed is None else seed, "The seed")
        self._seeds = [first + row // self._rows_each for row in range(self.num_envs)]
        return list(self._seeds)

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """Options for the next reset: one dict for all networks, or a list with one for each."""
        size = self.batch.size
        each = options if isinstance(options, list | tuple) else [options] * size
        if len(each) != size:
            raise UsageError(
                f"There are {len(each)} options for {size} networks.", remedy="Give one each."
            )
        for own in each:
            self.batch.check_start(own)
        self._options = [own or {} for own in deepcopy(each) for _ in range(self._rows_each)]

    def reset(self) -> Observation:
        batch = self.batch
        seeds = self._seeds[:: self._rows_each]
        options = self._options[:: self._rows_each]
        if any(options):
            for network in range(batch.size):
                batch.begin(network, [seeds[network]], options[network])
        else:
            batch.begin(np.arange(batch.size), seeds)
        self._reset_options()
        self._reset_seeds()
        self._returns[:] = 0.0
        self.reset_infos = self._infos()
        return self._observations()

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        batch = self.batch
        # Rows reset themselves, so they all run unless none has begun or the solver has failed.
        if batch.status.item(-1) != RUNNING:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        batch.load(self._actions, (self.num_envs, batch.actions.size // self.num_envs))
        any_ended = batch.step()
        rewards = batch.agent_rewards().ravel() if self.shared else batch.team_rewards()
        self._returns += rewards
        infos = self._infos()
        dones = np.zeros(self.num_envs, dtype=bool)
        if any_ended:
            dones = np.repeat(batch.status != RUNNING, self._rows_each)
            self._restart(np.flatnonzero(dones), infos)
        return self._observations(), rewards.astype(np.float32), dones, infos

    def _restart(self, rows: NDArray[np.intp], infos: list[dict[str, Any]]) -> None:
        batch = self.batch
        last = self._observations()
        seconds = round(time.time() - self._started, 6)
        for row in rows:
            network = row // self._rows_each
            length = int(batch.episodes["step"][network])
            infos[row]["terminal_observation"] = last[row]
            infos[row]["TimeLimit.truncated"] = bool(batch.status[network] == TIMED_OUT)
            infos[row]["episode"] = {"r": float(self._returns[row]), "l": length, "t": seconds}
        self._returns[rows] = 0.0
        batch.begin(np.flatnonzero(batch.status != RUNNING))
        fresh = self._infos()
        for row in rows:
            self.reset_infos[row] = fresh[row]

    def _observations(self) -> Observation:
        return self.batch.observations.reshape(self.num_envs, -1).copy()

    def _infos(self) -> list[dict[str, Any]]:
        columns = self.batch.infos()
        keys = [*columns, "TimeLimit.truncated"]
        values = [c.tolist() for c in columns.values()]
        networks = [dict(zip(keys, row)) for row in zip(*values, repeat(False))]  # noqa: B905
        if self._rows_each == 1:
            return networks
        return [info.copy() for info in networks for _ in range(self._rows_each)]

    def get_images(self) -> list[Picture | None]:
        """A picture of each network, not of each row."""
        pictures = self._pictures("rgb_array")
        return [None] * self.batch.size if pictures is None else [*pictures]

    def render(self, mode: str | None = None) -> NDArray[Any] | None:
        """All networks in one picture; or None in the mode "human", whose window shows one."""
        pictures = self._pictures(mode)
        return None if pictures is None else tile_images(pictures)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._refuse_subset(indices)
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        self._refuse_subset(indices)
        return [getattr(self, method_name)(*args, **kwargs)] * self.num_envs

    def _refuse_subset(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise UsageError(
                "The rows are one object, so this acts on all.", remedy="Leave `indices` out."
            )

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]
