"""The task as a gymnax environment, for gymnax's wrappers and the learners written for it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from gymnax.environments import environment, spaces
from jax import Array

from consensus_gym.jax import Env, State
from consensus_gym.simulation.observation import OBSERVATION_LIMIT


class GymnaxEnv(environment.Environment):
    """One learner steers the whole network. Its only parameter is `max_steps_in_episode`."""

    _supports_transition_gradients = True

    def __init__(self, env: Env) -> None:
        self.env = env

    @property
    def default_params(self) -> Any:
        return environment.EnvParams(max_steps_in_episode=self.env.scenario.steps)

    def reset_env(self, key: Array, params: Any) -> tuple[Array, State]:
        return self.env.reset(key)

    def step_env(self, key: Array, state: State, action: Any, params: Any) -> tuple[Any, ...]:
        steps = (self.default_params if params is None else params).max_steps_in_episode
        observation, state, reward, _, info = self.env._step_until(key, state, action, steps)
        observation, state = self._apply_transition_gradient_policy(observation, state)
        return observation, state, reward, info["terminated"], info

    def get_obs(self, state: State, params: Any = None, key: Any = None) -> Array:
        return self.env.observe(state).ravel()

    def is_terminated(self, state: State, params: Any) -> Array:
        return self.env.diverged(state)

    @property
    def name(self) -> str:
        return self.env.scenario.name

    @property
    def num_actions(self) -> int:
        return self.env.action_size

    def action_space(self, params: Any = None) -> Any:
        return spaces.Box(-1.0, 1.0, (self.env.action_size,))

    def observation_space(self, params: Any = None) -> Any:
        low = jnp.asarray(np.tile(self.env.spec.low, self.env.scenario.agents))
        return spaces.Box(low, OBSERVATION_LIMIT, low.shape)
