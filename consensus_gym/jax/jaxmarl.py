"""The task as a JaxMARL environment, in which each agent acts on its own observation."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxmarl.environments.multi_agent_env import MultiAgentEnv
from jaxmarl.environments.spaces import Box

from consensus_gym.jax import Env, State
from consensus_gym.simulation.observation import OBSERVATION_LIMIT


class JaxMarlEnv(MultiAgentEnv):
    """Agents, observations and rewards are those of the PettingZoo environment.

    Each entry of the info has one value for each agent, as JaxMARL's learners expect.
    """

    def __init__(self, env: Env) -> None:
        super().__init__(env.scenario.agents)
        self.env = env
        observations = Box(jnp.asarray(env.spec.low), OBSERVATION_LIMIT, (env.spec.size,))
        self.observation_spaces = dict.fromkeys(self.agents, observations)
        actions = Box(-1.0, 1.0, (env.scenario.action_size,))
        self.action_spaces = dict.fromkeys(self.agents, actions)

    def reset(self, key: Array) -> tuple[dict[str, Array], State]:
        observation, state = self.env.reset(key)
        return self._by_agent(observation), state

    def step_env(self, key: Array, state: State, actions: dict[str, Array]) -> tuple[Any, ...]:
        action = jnp.concatenate([jnp.ravel(actions[agent]) for agent in self.agents])
        observation, state, _, done, info = self.env.step_env(key, state, action)
        rewards = dict(zip(self.agents, info.pop("rewards"), strict=True))
        dones = dict.fromkeys([*self.agents, "__all__"], done)
        infos = {name: jnp.full(self.num_agents, value) for name, value in info.items()}
        return self._by_agent(observation), state, rewards, dones, infos

    def get_obs(self, state: State) -> dict[str, Array]:
        return self._by_agent(self.env.observe(state))

    def _by_agent(self, observation: Array) -> dict[str, Array]:
        return dict(zip(self.agents, observation.reshape(self.num_agents, -1), strict=True))

    @property
    def name(self) -> str:
        return self.env.scenario.name

    @property
    def agent_classes(self) -> dict[str, list[str]]:
        return {"agent": self.agents}
