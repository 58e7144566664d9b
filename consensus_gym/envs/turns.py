"""The PettingZoo environment in which the agents take turns."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from consensus_gym.envs.batch import NEEDS_RESET, checked_action
from consensus_gym.envs.front import Front
from consensus_gym.envs.multi import ConsensusParallelEnv
from consensus_gym.envs.single import Observation
from consensus_gym.errors import UsageError, unknown
from consensus_gym.scenario.file import ScenarioLike


class ConsensusAECEnv(Front, parallel_to_aec_wrapper):
    """`ConsensusParallelEnv` turn by turn. The network moves once the last agent has acted."""

    def __init__(self, scenario: ScenarioLike | None = None, **options: Any) -> None:
        parallel = ConsensusParallelEnv(scenario, **options)
        super().__init__(parallel)
        self.batch = parallel.batch
        self.agents: list[str] = []

    @property
    def max_cycles(self) -> int:
        return self.unwrapped.max_cycles

    @max_cycles.setter
    def max_cycles(self, steps: int) -> None:
        self.unwrapped.max_cycles = steps

    def _check_started(self) -> None:
        if not self.batch.seeded[0]:
            raise gym.error.ResetNeeded(NEEDS_RESET)

    def agent_iter(self, max_iter: int = 2**63) -> Any:
        self._check_started()
        return super().agent_iter(max_iter)

    def last(self, observe: bool = True) -> Any:
        if not self.agents:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        *rest, info = super().last(observe)
        return *rest, info.copy()

    def observe(self, agent: str) -> Observation:
        self._check_started()
        if agent not in self._observations:
            raise UsageError(unknown("agent", agent, self.possible_agents))
        return self._observations[agent].copy()

    def step(self, action: NDArray[Any] | None) -> None:
        if not self.agents:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        # Refuse a bad action on its own turn, while the round can still go on.
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            if action is not None:
                raise UsageError(f"The episode has ended, so the action of {agent} must be None.")
        else:
            name = f"The action of {agent}"
            action = checked_action(action, (self.scenario.plant.p,), name).copy()
            if np.isnan(action).any():
                raise UsageError(f"{name} is NaN, so no step was taken. Check the policy.")
        super().step(action)


def aec_env(scenario: ScenarioLike, **options: Any) -> ConsensusAECEnv:
    """A PettingZoo turn-by-turn environment. The options are those of `parallel_env`."""
    return ConsensusAECEnv(scenario, **options)
