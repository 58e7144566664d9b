"""The Gymnasium environment, in which one agent steers the whole network."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from consensus_gym.envs.arguments import checked_action, refuse_unknown
from consensus_gym.envs.batch import NEEDS_RESET
from consensus_gym.envs.front import RENDER_MODES, GymFront, make_batch
from consensus_gym.envs.transition import RewardFunction
from consensus_gym.scenario.file import ScenarioLike
from consensus_gym.simulation.status import DIVERGED, RUNNING, TIMED_OUT

Observation = NDArray[np.float32]


class ConsensusEnv(GymFront, gym.Env[Observation, NDArray[Any]]):
    """N uncertain agents that must agree while each hears only its neighbours.

    `gym.make("consensus_gym/NAME")` makes one, and passes its keywords on.

    - **Observation**: the agents' observations end to end, which `fields` takes apart. Each is
      [s_i, ‖x_i‖, H_ii], where s_i is the sum of its weighted differences from its neighbours.
    - **Action**: N·p values in [−1, 1], clipped, times the scenario's `action_limit`. With
      `messages.chosen`, each agent's inputs are followed by its choice of threshold.
    - **Reward**: minus the step's part of the cost ∫ (‖err‖² + effort_weight·‖u‖²) / N dt,
      and of the price of any messages.
    - **Start**: states and uncertain parameters are drawn from the scenario's ranges.
    - **End**: truncates after `duration`. Terminates on divergence, charging the error at the
      limit and the largest action for all the time that was left.

    Args:
        scenario: a preset's name, a path, a dict laid out like a scenario file, or a `Scenario`.
        control: what becomes of an action: "direct", "residual-static", "residual-adaptive",
            "shielded", "shielded-budget" or "shielded-sampled".
            The default is the scenario's.
        observation: "local"; "full", which appends x_i; or "links", which appends each
            neighbour's message.
        reward: a function of a `Transition`, giving one number or one for each agent.
        render_mode: "rgb_array" or "human".

    Raises:
        UsageError: An option is unknown or has a bad value, or the scenario cannot be used.

    Examples:
        >>> env = gym.make("consensus_gym/MassSpring-v0", control="shielded-budget")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
        >>> observation.shape, info["certified"]
        ((24,), True)
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 20}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        control: str | None = None,
        observation: str = "local",
        reward: RewardFunction | None = None,
        render_mode: str | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, ConsensusEnv)
        self.batch = make_batch(scenario, 1, control, observation, reward, render_mode)
        self.metadata = self._render_metadata()
        self.render_mode = render_mode
        self.observation_space, self.action_space = self.batch.spaces(self.scenario.agents)
        self._action_shape = (self.scenario.agents * self.scenario.action_size,)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode, and return its first observation and info.

        Args:
            seed: start the first episode of this seed. Without one, the seed's next episode
                starts; or one drawn from `np_random`, if a generator has been assigned to that.
            options: `states` (N, n) and `leader` (n,) replace the drawn initial states.
        """
        start = seed
        if seed is None:
            implied, anew = self._implied_seed()
            start = implied if anew or not self.batch.seeded[0] else None
        self.batch.begin(0, [start], options)
        super().reset(seed=None if seed is None else int(seed))
        return self.batch.observations.flatten(), self.batch.outcome()[2]

    def step(self, action: NDArray[Any]) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Hold the action for dt. Returns observation, reward, terminated, truncated and info."""
        batch = self.batch
        if batch.status.item(0) != RUNNING:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        checked = checked_action(action, self._action_shape, "The action", batch.action_remedy)
        batch.actions.ravel()[:] = checked
        batch.step()
        reward, status, info = batch.outcome()
        if batch.reward is not None:
            reward = batch.team_rewards().item()
        return batch.observations.flatten(), reward, status >= DIVERGED, status == TIMED_OUT, info
