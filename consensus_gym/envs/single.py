"""The Gymnasium environment, in which one agent steers the whole network."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from consensus_gym.envs.batch import NEEDS_RESET, RewardFunction, checked_action
from consensus_gym.envs.front import RENDER_MODES, Front, make_batch
from consensus_gym.scenario.file import ScenarioLike
from consensus_gym.simulation.status import DIVERGED, RUNNING, TIMED_OUT

Observation = NDArray[np.float32]


class ConsensusEnv(Front, gym.Env[Observation, NDArray[Any]]):
    """N uncertain agents that must agree while each hears only its neighbours.

    ## Observation space
    The agents' observations end to end. Each is [s_i, ‖x_i‖, H_ii], where s_i is the sum of
    its weighted differences from its neighbours; `observation="full"` appends x_i.

    ## Action space
    N·p values in [−1, 1], clipped, times the scenario's `action_limit`. `control` says what
    becomes of them.

    ## Reward
    Minus the step's part of the cost ∫ (‖err‖² + effort_weight·‖u‖²) / N dt.

    ## Start
    States and uncertain parameters are drawn from the scenario's ranges. The reset options
    `states` (N, n) and `leader` (n,) replace the drawn states.

    ## End
    Truncates after `duration`. Terminates on divergence, charging the error at the limit and
    the largest action for all the time that was left.

    ## Arguments
    - `scenario`: a preset's name, a path, or a `Scenario`.
    - `control`: "direct", "residual-static", "residual-adaptive" or "shielded".
    - `observation`: "local" or "full".
    - `reward`: a function of a `Transition`, giving one number or one for each agent.
    - `render_mode`: "rgb_array" or "human".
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
    ) -> None:
        self.batch = make_batch(scenario, 1, control, observation, reward, render_mode)
        self.metadata, self.render_mode = self._render_metadata(), render_mode
        self.observation_space, self.action_space = self.batch.spaces(self.scenario.agents)
        self._action_shape = (self.scenario.agents * self.scenario.plant.p,)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        self.batch.begin(0, [seed], options)
        super().reset(seed=None if seed is None else int(seed))
        return self.batch.observations.flatten(), self.batch.outcome()[2]

    def step(self, action: NDArray[Any]) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        batch = self.batch
        if batch.status.item(0) != RUNNING:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        batch.actions.ravel()[:] = checked_action(action, self._action_shape, "The action")
        batch.step()
        reward, status, info = batch.outcome()
        if batch.reward is not None:
            reward = batch.team_rewards().item()
        return batch.observations.flatten(), reward, status >= DIVERGED, status == TIMED_OUT, info
