"""The vector environment that the learner meets: features in, a shaped reward out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from consensus_gym.policies.features import Features, compress
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED
from consensus_gym.training.reward import cost_to_go, credit, sampled
from consensus_gym.training.settings import FIRST_TRAINING_SEED, Settings
from consensus_gym.values import Array

WORST_REWARD = 10.0  # in the unit of `Scales.reward`, in which a typical return is near 1
_EPISODES_PER_BATCH = 2**32  # so that no two batches meet the same episode


@dataclass(frozen=True, eq=False)
class Scales:
    """Typical sizes: the policy's own, then those of err_i (n,), x_i (n,) and a return."""

    features: Features
    error: Array
    state: Array
    reward: float


class Episodes:
    """A batch of networks in training episodes, each restarted when it ends."""

    def __init__(self, scenario: Scenario, settings: Settings) -> None:
        self.scenario, self.settings = scenario, settings
        loop = ClosedLoop.of(scenario, settings.control, settings.observation)
        self.simulator = Simulator(scenario, settings.networks, loop)
        self.rows = settings.networks * scenario.agents
        self.horizon = settings.horizon_steps(scenario)
        self._X = cost_to_go(scenario)
        self._A, self._B = sampled(scenario)
        self._to_action = np.linalg.pinv(self._B).T / scenario.action_limit
        self.push = np.zeros((settings.networks, scenario.agents, scenario.plant.p))
        self._next = 0

    def begin(self, batch: int) -> None:
        """Start the episodes of this batch, whatever came before."""
        self._next = batch * _EPISODES_PER_BATCH
        self.restart(np.arange(self.settings.networks))

    def restart(self, networks: NDArray[np.intp]) -> None:
        numbers = self._next + np.arange(len(networks))
        self._next += len(networks)
        self.simulator.reset(networks, FIRST_TRAINING_SEED + self.settings.seed, numbers)
        self._look()
        self.push[networks] = 0.0

    def step(self, actions: Array) -> tuple[Array, NDArray[np.bool_], NDArray[np.bool_]]:
        """The agents' rewards (networks, N), and the networks that ended and that diverged."""
        simulator, before, relative = self.simulator, self.potential, self._relative
        simulator.actions[:] = actions.reshape(simulator.actions.shape)
        simulator.step()
        self._look()
        # What moved each agent besides its action: its uncertainty, a protocol, the leader.
        moved = (self._relative - relative @ self._A.T) @ self._to_action
        self.push = moved - np.clip(simulator.actions, -1.0, 1.0)
        rewards = simulator.rewards + self.settings.shaping * (before - self.potential)
        diverged = simulator.status >= DIVERGED
        return rewards, diverged | (simulator.episodes["step"] >= self.horizon), diverged

    def _look(self) -> None:
        simulator, scenario = self.simulator, self.scenario
        self.seen = simulator.observations.reshape(self.rows, -1).astype(np.float64)
        self.states = simulator.states
        leader = simulator.leader_states
        self._relative = self.states if leader is None else self.states - leader[:, None]
        self.error = scenario.consensus_error(self.states, leader)
        self.potential: Array = np.einsum("eij,eij->ei", self.error @ self._X, self.error)


class Task(VecEnv):
    """A row for each agent, or for each network if the policy is centralised.

    A row starts with the policy's features. The columns after them are for the critic alone,
    which is thrown away, and so may know what no agent does.
    """

    def __init__(self, episodes: Episodes, scales: Scales) -> None:
        self.episodes, self.scales, self.render_mode = episodes, scales, None
        self.settings, self.agents = episodes.settings, episodes.scenario.agents
        self.team = 1 if self.settings.shared else self.agents
        self.mirror = np.tile(scales.features.mirror, self.team)
        self.batch = 0
        self._rows = episodes.rows // self.team
        observations = Box(-np.inf, np.inf, self.reset().shape[1:], np.float32)
        actions = Box(-1.0, 1.0, (self.team * episodes.scenario.plant.p,), np.float32)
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
        rewards = credit(self._last, settings.teamwork if settings.shared else 1.0)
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
        episodes, scales, rows = self.episodes, self.scales, self.episodes.rows
        features = scales.features.read(episodes.seen, self._memory)
        potential = episodes.potential / scales.reward
        paces = self._last / (1 - self.settings.gamma)
        summary = np.empty((*potential.shape, 5))
        summary[..., 0] = episodes.simulator.episodes["step"][:, None] / episodes.horizon
        summary[..., 1], summary[..., 2] = potential, potential.sum(axis=1, keepdims=True)
        summary[..., 3], summary[..., 4] = paces, paces.sum(axis=1, keepdims=True)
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
