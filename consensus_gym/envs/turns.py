"""The PettingZoo environment in which the agents take turns."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from consensus_gym.envs.arguments import checked_action
from consensus_gym.envs.batch import NEEDS_RESET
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
        self._team_shape = (self.scenario.action_size,)
        others = parallel.possible_agents[self.scenario.agents :]
        self._shapes = {agent: parallel.action_space(agent).shape for agent in others}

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
            shape = self._shapes.get(agent, self._team_shape)
            remedy = "" if agent in self._shapes else self.batch.action_remedy
            action = checked_action(action, shape, name, remedy).copy()
            if np.isnan(action).any():
                raise UsageError(
                    f"{name} is NaN, so no step was taken.", remedy="Check the policy."
                )
        super().step(action)


def aec_env(scenario: ScenarioLike, **options: Any) -> ConsensusAECEnv:
    """A PettingZoo environment in which the agents take turns, and any adversary goes last.

    The network moves once all have acted, so nobody sees another's action of the same step.

    Args:
        scenario: a preset's name, a path, or a `Scenario`.
        **options: those of `parallel_env`.

    Returns:
        An environment with the same episodes as `parallel_env`.

    Raises:
        UsageError: An option is unknown or has a bad value, or the scenario cannot be used.

    Examples:
        >>> env = cg.aec_env("MassSpring-v0", max_cycles=3)
        >>> env.reset(seed=0)
        >>> for agent in env.agent_iter():
        ...     observation, reward, terminated, truncated, info = env.last()
        ...     env.step(None if terminated or truncated else env.action_space(agent).sample())
        >>> env.agents
        []
    """
    return ConsensusAECEnv(scenario, **options)
