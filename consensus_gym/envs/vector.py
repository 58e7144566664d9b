"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from consensus_gym.envs.batch import NEEDS_RESET, Picture, RewardFunction, checked_options
from consensus_gym.envs.front import Front, make_batch
from consensus_gym.envs.single import Observation
from consensus_gym.errors import UsageError, unknown
from consensus_gym.scenario.file import ScenarioLike
from consensus_gym.simulation.status import DIVERGED, IDLE, RUNNING, TIMED_OUT
from consensus_gym.values import finite_array, whole_number

Mask = NDArray[np.bool_]
_MODES = {mode.name.lower().replace("_", "-"): mode for mode in AutoresetMode}


class ConsensusVectorEnv(Front, VectorEnv[Observation, NDArray[Any], NDArray[Any]]):
    """`num_envs` copies of `ConsensusEnv`, stepped in one compiled call.

    Row i of `reset(seed=s)` meets the episodes of a single environment with seed s + i.

    Args:
        autoreset_mode: an `AutoresetMode`, or "next-step", "same-step" or "disabled".
        max_episode_steps: truncate after this many steps, if that is before the duration.
        threads: how many cores share the batch. The results do not depend on it.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | None = None,
        *,
        control: str | None = None,
        observation: str = "local",
        reward: RewardFunction | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        threads: int = 1,
    ) -> None:
        self.batch = make_batch(
            scenario, num_envs, control, observation, reward, render_mode, threads
        )
        self.num_envs = num_envs = self.batch.size
        self.autoreset_mode, self.render_mode = _read_mode(autoreset_mode), render_mode
        self.metadata = self._render_metadata() | {"autoreset_mode": self.autoreset_mode}
        self.max_episode_steps = max_episode_steps
        if max_episode_steps is not None:
            whole_number(max_episode_steps, "max_episode_steps", 1)
        spaces = self.batch.spaces(self.scenario.agents)
        self.single_observation_space, self.single_action_space = spaces
        self.observation_space, self.action_space = (batch_space(s, num_envs) for s in spaces)
        self._action_shape = (num_envs, *spaces[1].shape)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Reset all rows, or those in options["reset_mask"].

        The options `states` and `leader` serve every row, or have a first axis of `num_envs`.
        """
        options = dict(checked_options(options))
        mask = np.asarray(options.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise UsageError(f"reset_mask must be {self.num_envs} booleans.")
        rows, seeds = np.flatnonzero(mask), row_seeds(seed, self.num_envs)
        for name, axes in (("states", 3), ("leader", 2)):
            if options.get(name) is not None:
                value = finite_array(options[name], name)
                if value.ndim == axes and len(value) == self.num_envs:
                    options[name] = value[rows]
        self.batch.begin(rows, [seeds[row] for row in rows], options)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        return self._observations(), self._infos(mask)

    def step(
        self, actions: NDArray[Any]
    ) -> tuple[Observation, NDArray[Any], Mask, Mask, dict[str, Any]]:
        batch, mode = self.batch, self.autoreset_mode
        status = batch.status.copy()
        waiting = status != RUNNING
        any_waiting = waiting.any()
        if any_waiting and (mode != AutoresetMode.NEXT_STEP or (status == IDLE).any()):
            raise gym.error.ResetNeeded(NEEDS_RESET)
        batch.load(actions, self._action_shape)
        batch.step()
        if any_waiting:
            batch.begin(np.flatnonzero(waiting))
        rewards = batch.team_rewards(np.flatnonzero(~waiting) if any_waiting else None)
        status = batch.status.copy()
        terminated, truncated = status >= DIVERGED, status == TIMED_OUT
        if self.max_episode_steps is not None:
            truncated |= ~terminated & (batch.episodes["step"] >= self.max_episode_steps)
            batch.status[truncated] = TIMED_OUT
        final = self._restart(terminated | truncated) if mode == AutoresetMode.SAME_STEP else {}
        infos = self._infos(np.ones(self.num_envs, dtype=bool)) | final
        return self._observations(), rewards, terminated, truncated, infos

    def render(self, mode: str | None = None) -> tuple[Picture, ...] | None:
        """A picture of each row; or None in the mode "human", whose window shows row 0."""
        pictures = self._pictures(mode)
        return None if pictures is None else tuple(pictures)

    def close(self, **kwargs: Any) -> None:
        # Gymnasium 1.2 also closes an environment whose construction failed.
        if hasattr(self, "batch"):
            self.batch.close()
        VectorEnv.close(self, **kwargs)

    def _restart(self, ended: Mask) -> dict[str, Any]:
        """Reset the rows that ended, and give their last observations and infos."""
        rows = np.flatnonzero(ended)
        if not len(rows):
            return {}
        last = np.full(self.num_envs, None, dtype=object)
        for row in rows:
            last[row] = self.batch.observations[row].flatten()
        final = {"final_obs": last, "final_info": self._infos(ended)}
        self.batch.begin(rows)
        return final | {f"_{key}": ended.copy() for key in final}

    def _observations(self) -> Observation:
        return self.batch.observations.reshape(self.num_envs, -1).copy()

    def _infos(self, mask: Mask) -> dict[str, Any]:
        infos = self.batch.infos()
        return infos | {f"_{key}": mask.copy() for key in infos}


def row_seeds(seed: int | Sequence[int | None] | None, rows: int) -> list[int | None]:
    """Gymnasium's rule: one seed s stands for s, s + 1, ..."""
    if seed is None:
        return [None] * rows
    if not isinstance(seed, Sequence | np.ndarray):
        first = whole_number(seed, "The seed")
        return list(range(first, first + rows))
    seeds = list(seed)
    if len(seeds) != rows:
        raise UsageError(f"There are {len(seeds)} seeds for {rows} environments. Give one each.")
    return seeds


def _read_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return _MODES.get(str(mode).replace("_", "-")) or AutoresetMode(mode)
    except ValueError:
        raise UsageError(unknown("autoreset_mode", mode, _MODES)) from None
