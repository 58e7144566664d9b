"""The vector environment that PPO and SAC meet: features in, a shaped reward out."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from consensus_gym.policies.actions import parity
from consensus_gym.policies.features import compress
from consensus_gym.training.episodes import Episodes, Scales, team_rewards

WORST_REWARD = 10.0  # in the unit of `Scales.reward`, in which a typical return is near 1


class TrainingEnv(VecEnv):
    """A row for each agent, or for each network if the policy is centralised.

    A row starts with the policy's features. The columns after them are for the critic alone,
    which is thrown away, and so may know what no agent does.
    """

    def __init__(self, episodes: Episodes, scales: Scales) -> None:
        self.episodes = episodes
        self.scales = scales
        self.render_mode = None
        self.settings = episodes.settings
        self.agents = episodes.scenario.agents
        self.team = 1 if self.settings.shared else self.agents
        self.mirror = np.tile(scales.features.mirror, self.team)
        scenario = episodes.scenario
        self.parity = np.tile(parity(scenario.plant.p, scenario.action_size), self.team)
        self.batch = 0
        self._rows = episodes.rows // self.team
        observations = Box(-np.inf, np.inf, self.reset().shape[1:], np.float32)
        actions = Box(-1.0, 1.0, (self.team * episodes.scenario.action_size,), np.float32)
        super().__init__(self._rows, observations, actions)

    def reset(self) -> NDArray[np.float32]:
        """Start the episodes of `self.batch`."""
        self.episodes.begin(self.batch)
        self._memory = self.scales.features.first_memory(self.episodes.rows)
        self._last = np.zeros((self.settings.networks, self.agents))
        return self._observe()

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = np.clip(actions, -1.0, 1.0).reshape(self.episodes.rows, -1)

    def step_wait(self) -> VecEnvStepReturn:
        settings = self.settings
        self.scales.features.remember(self._actions, self._memory)
        own, ended, diverged = self.episodes.step(self._actions)
        self._last = own / self.scales.reward
        rewards = team_rewards(self._last, settings.teamwork if settings.shared else 1.0)
        rewards = np.clip(rewards, -WORST_REWARD, WORST_REWARD)
        # As bad as the worst reward for ever, so that diverging never pays.
        rewards[diverged] = -WORST_REWARD / (1 - settings.gamma)
        if ended.any():
            # The critic knows the time, so the horizon is a true end and needs no bootstrap.
            self.episodes.restart(np.flatnonzero(ended))
            self._memory[np.repeat(ended, self.agents)] = 0.0
            self._last[ended] = 0.0
        dones = np.repeat(ended, self.agents // self.team)
        infos: list[dict[str, Any]] = [{}] * self._rows
        return self._observe(), rewards[:, :: self.team].astype(np.float32).ravel(), dones, infos

    def _observe(self) -> NDArray[np.float32]:
        episodes = self.episodes
        scales = self.scales
        rows = self.episodes.rows
        features = scales.features.read(episodes.seen, self._memory)
        potential = episodes.potential / scales.reward
        paces = self._last / (1 - self.settings.gamma)
        summary = np.empty((*potential.shape, 5))
        summary[..., 0] = episodes.simulator.episodes["step"][:, None] / episodes.horizon
        summary[..., 1] = potential
        summary[..., 2] = potential.sum(axis=1, keepdims=True)
        summary[..., 3] = paces
        summary[..., 4] = paces.sum(axis=1, keepdims=True)
        parts = (
            features,
            compress(episodes.error.reshape(rows, -1) / scales.error),
            compress(episodes.states.reshape(rows, -1) / scales.state),
            np.arcsinh(4 * episodes.push),
            np.arcsinh(summary),
        )
        return np.concatenate([part.reshape(self._rows, -1) for part in parts], 1, dtype=np.float32)

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name)] * self._rows

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        return [getattr(self, method_name)(*args, **kwargs)] * self._rows

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self._rows
