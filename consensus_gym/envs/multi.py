"""The PettingZoo parallel environment, with one policy for each agent."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from consensus_gym.envs.batch import NEEDS_RESET, RewardFunction, checked_action
from consensus_gym.envs.front import Front, make_batch
from consensus_gym.envs.single import Observation
from consensus_gym.errors import UsageError, unknown
from consensus_gym.scenario.file import ScenarioLike
from consensus_gym.simulation.observation import OBSERVATION_LIMIT
from consensus_gym.simulation.status import DIVERGED, IDLE, RUNNING, TIMED_OUT
from consensus_gym.values import whole_number

Infos = dict[str, dict[str, Any]]


class ConsensusParallelEnv(Front, ParallelEnv[str, Observation, NDArray[Any]]):
    """`ConsensusEnv`, agent by agent: each has its own observation, action and reward.

    The agents are "agent_0", "agent_1", ... in the order of the graph's labels. The leader is
    not one of them. `max_cycles` truncates after that many steps, if that is before the duration.
    """

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        control: str | None = None,
        observation: str = "local",
        reward: RewardFunction | None = None,
        render_mode: str | None = None,
        max_cycles: int | None = None,
    ) -> None:
        self.batch = make_batch(scenario, 1, control, observation, reward, render_mode)
        self.metadata = {"name": "consensus_gym", "is_parallelizable": True}
        self.metadata |= self._render_metadata()
        self.render_mode = render_mode
        self.possible_agents = [f"agent_{i}" for i in range(self.scenario.agents)]
        self.agents: list[str] = []
        self.max_cycles = self.scenario.steps
        if max_cycles is not None:
            self.max_cycles = whole_number(max_cycles, "max_cycles", 1)
        size = self.batch.node_states.shape[1] * self.scenario.plant.n
        self.state_space = Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (size,), np.float32)
        self._names = frozenset(self.possible_agents)
        self._spaces: dict[str, tuple[Box, Box]] = {}
        self._steps = 0

    def _spaces_of(self, agent: str) -> tuple[Box, Box]:
        """Built on demand, since a large network's would take seconds."""
        if agent not in self._spaces:
            if agent not in self._names:
                raise UsageError(unknown("agent", agent, self.possible_agents))
            self._spaces[agent] = self.batch.spaces(1)
        return self._spaces[agent]

    def observation_space(self, agent: str) -> Box:
        return self._spaces_of(agent)[0]

    def action_space(self, agent: str) -> Box:
        return self._spaces_of(agent)[1]

    @property
    def observation_spaces(self) -> dict[str, Box]:  # type: ignore[override]
        return {agent: self.observation_space(agent) for agent in self.possible_agents}

    @property
    def action_spaces(self) -> dict[str, Box]:  # type: ignore[override]
        return {agent: self.action_space(agent) for agent in self.possible_agents}

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observation], Infos]:
        self.batch.begin(0, [seed], options)
        self.agents, self._steps = list(self.possible_agents), 0
        info = self.batch.outcome()[2]
        return self._observations(), {agent: info.copy() for agent in self.agents}

    def step(
        self, actions: dict[str, NDArray[Any]]
    ) -> tuple[dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        batch, names = self.batch, self.possible_agents
        if batch.status.item(0) != RUNNING:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        batch.actions[0] = self._stack(actions)
        batch.step()
        self._steps += 1
        _, status, info = batch.outcome()
        if status == RUNNING and self._steps >= self.max_cycles:
            status = batch.status[0] = TIMED_OUT
        if status != RUNNING:
            self.agents = []
        return (
            self._observations(),
            dict(zip(names, batch.agent_rewards()[0].tolist(), strict=True)),
            dict.fromkeys(names, status >= DIVERGED),
            dict.fromkeys(names, status == TIMED_OUT),
            {agent: info.copy() for agent in names},
        )

    def _stack(self, actions: Any) -> NDArray[Any]:
        """The actions as (N, p), or an error that names the agent at fault."""
        names, shape = self.possible_agents, self.batch.actions.shape[1:]
        if not isinstance(actions, dict | Mapping):
            raise UsageError(f"The actions must be a dict by agent, not {actions!r:.60}.")
        if actions.keys() != self._names:
            for agent in actions.keys() - self._names:
                raise UsageError(unknown("agent", agent, names))
            missing = next(agent for agent in names if agent not in actions)
            raise UsageError(f"There is no action for {missing}. Every agent acts in every step.")
        try:
            return checked_action([actions[agent] for agent in names], shape, "The actions")
        except UsageError:
            for agent in names:
                checked_action(actions[agent], shape[1:], f"The action of {agent}")
            raise

    def _observations(self) -> dict[str, Observation]:
        return dict(zip(self.possible_agents, self.batch.observations[0].copy(), strict=True))

    def state(self) -> Observation:
        """Every agent's x_i end to end, then the leader's, for a centralised critic."""
        if self.batch.status[0] == IDLE:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        states = self.batch.node_states[0]
        return np.clip(states, -OBSERVATION_LIMIT, OBSERVATION_LIMIT).astype(np.float32).ravel()


def parallel_env(scenario: ScenarioLike, **options: Any) -> ConsensusParallelEnv:
    """A PettingZoo parallel environment. It takes `gym.make`'s options, and `max_cycles`."""
    return ConsensusParallelEnv(scenario, **options)
