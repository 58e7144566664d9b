"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from consensus_gym.envs.arguments import checked_options, refuse_unknown
from consensus_gym.envs.batch import NEEDS_RESET, Picture, Seeds
from consensus_gym.envs.front import GymFront, make_batch
from consensus_gym.envs.single import Observation
from consensus_gym.envs.transition import RewardFunction
from consensus_gym.errors import UsageError, unknown
from consensus_gym.scenario.file import ScenarioLike
from consensus_gym.simulation.status import DIVERGED, RUNNING, TIMED_OUT
from consensus_gym.values import as_seed, finite_array, whole_number

Mask = NDArray[np.bool_]
_MODES = {mode.name.lower().replace("_", "-"): mode for mode in AutoresetMode}


class ConsensusVectorEnv(GymFront, VectorEnv[Observation, NDArray[Any], NDArray[Any]]):
    """`num_envs` copies of `ConsensusEnv`, stepped in one compiled call.

    `gym.make_vec("consensus_gym/NAME", num_envs)` makes one. Row i of `reset(seed=s)` meets the
    episodes of a single environment with seed s + i.

    Args:
        num_envs: how many networks, up to a million.
        scenario, control, observation, reward, render_mode: as for `ConsensusEnv`.
        autoreset_mode: an `AutoresetMode`, or "next-step", "same-step" or "disabled".
        max_episode_steps: truncate after this many steps, if that is before the duration.
        threads: how many cores share the batch. The results do not depend on it.

    Raises:
        UsageError: An option is unknown or has a bad value, or the batch does not fit in memory.

    Examples:
        >>> envs = gym.make_vec("consensus_gym/MassSpring-v0", 64)
        >>> observations, infos = envs.reset(seed=0)
        >>> observations, rewards, *_ = envs.step(envs.action_space.sample())
        >>> observations.shape, rewards.shape
        ((64, 24), (64,))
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
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, ConsensusVectorEnv)
        self.batch = make_batch(
            scenario, num_envs, control, observation, reward, render_mode, threads
        )
        self.num_envs = num_envs = self.batch.size
        self.autoreset_mode = _read_mode(autoreset_mode)
        self.render_mode = render_mode
        self.metadata = self._render_metadata() | {"autoreset_mode": self.autoreset_mode}
        self.max_episode_steps = max_episode_steps
        if max_episode_steps is not None:
            whole_number(max_episode_steps, "max_episode_steps", 1)
        spaces = self.batch.spaces(self.scenario.agents)
        self.single_observation_space, self.single_action_space = spaces
        self.observation_space, self.action_space = (batch_space(s, num_envs) for s in spaces)
        self._action_shape = (num_envs, *spaces[1].shape)
        self.single_state_space: Box = self.batch.state_space()
        self._all = np.ones(num_envs, dtype=bool)
        self._none = np.zeros(num_envs, dtype=bool)
        self._mask_names = [f"_{key}" for key in self.batch.infos()]
        self._known_running = False

    @cached_property
    def state_space(self) -> Box:
        """The space in which `state()` lies: `num_envs` rows of `single_state_space`."""
        return cast(Box, batch_space(self.single_state_space, self.num_envs))

    def _by_network(self, values: NDArray[Any]) -> NDArray[Any]:
        return values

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
        mask = np.asarray(options.get("reset_mask", self._all))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise UsageError(f"reset_mask must be {self.num_envs} booleans.")
        rows = np.flatnonzero(mask)
        for name, axes in (("states", 3), ("leader", 2)):
            if options.get(name) is not None:
                value = finite_array(options[name], name)
                if value.ndim == axes and len(value) == self.num_envs:
                    options[name] = value[rows]
        self._known_running = False
        self.batch.begin(rows, self._seeds(seed, rows), options)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        return self._observations(), self._infos(mask)

    def _seeds(self, seed: int | Sequence[int | None] | None, rows: NDArray[Any]) -> Seeds | None:
        """The seeds of these rows. By Gymnasium's rule, one seed s stands for s, s + 1, ..."""
        if seed is not None and not isinstance(seed, Sequence | np.ndarray):
            return _counted_from(whole_number(seed, "The seed"), rows)
        if seed is not None and len(seed) != self.num_envs:
            raise UsageError(
                f"There are {len(seed)} seeds for {self.num_envs} environments.",
                remedy="Give one each.",
            )
        first, anew = self._implied_seed()
        wanting = ~self.batch.seeded[rows] | anew
        if seed is None and wanting.all():
            return _counted_from(first, rows)
        if seed is None and not wanting.any():
            return None
        given = [None] * self.num_envs if seed is None else seed
        return [
            first + row if wants and given[row] is None else given[row]
            for row, wants in zip(rows.tolist(), wanting, strict=True)
        ]

    def step(
        self, actions: NDArray[Any]
    ) -> tuple[Observation, NDArray[Any], Mask, Mask, dict[str, Any]]:
        """Hold the actions, a row for each network, for dt. Every array that it returns is new."""
        batch = self.batch
        waiting = None if self._known_running else self._waiting()
        batch.load(actions, self._action_shape)
        self._known_running = False  # The step may raise.
        if batch.step() or waiting is not None or self._out_of_steps():
            return self._step_with_ends(waiting)
        self._known_running = True
        terminated = self._none.copy()
        truncated = self._none.copy()
        infos = self._infos(self._all)
        return self._observations(), batch.team_rewards(), terminated, truncated, infos

    def _waiting(self) -> Mask | None:
        """The rows that this step is to reset, if there are any."""
        waiting = self.batch.status != RUNNING
        if not waiting.any():
            return None
        if self.autoreset_mode != AutoresetMode.NEXT_STEP:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        self.batch.check_started()
        return waiting

    def _out_of_steps(self) -> bool:
        most = self.max_episode_steps
        return most is not None and self.batch.episodes["step"].max() >= most

    def _step_with_ends(
        self, waiting: Mask | None
    ) -> tuple[Observation, NDArray[Any], Mask, Mask, dict[str, Any]]:
        """The results of a step in which some episode has ended, or had ended before."""
        batch = self.batch
        if waiting is not None:
            batch.begin(np.flatnonzero(waiting))
        rewards = batch.team_rewards(None if waiting is None else np.flatnonzero(~waiting))
        terminated = batch.status >= DIVERGED
        truncated = batch.status == TIMED_OUT
        if self.max_episode_steps is not None:
            truncated |= ~terminated & (batch.episodes["step"] >= self.max_episode_steps)
            batch.status[truncated] = TIMED_OUT
        same_step = self.autoreset_mode == AutoresetMode.SAME_STEP
        final = self._restart(terminated | truncated) if same_step else {}
        return self._observations(), rewards, terminated, truncated, self._infos(self._all) | final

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
        seen = self.batch.observations[rows].reshape(len(rows), -1)
        last[rows] = np.fromiter(seen, dtype=object, count=len(rows))
        final = {"final_obs": last, "final_info": self._infos(ended)}
        self.batch.begin(rows)
        return final | {f"_{key}": ended.copy() for key in final}

    def _observations(self) -> Observation:
        return self.batch.observations.reshape(self.num_envs, -1).copy()

    def _infos(self, mask: Mask) -> dict[str, Any]:
        infos = self.batch.infos()
        for name in self._mask_names:
            infos[name] = mask.copy()
        return infos


def _counted_from(first: int, rows: NDArray[Any]) -> NDArray[np.uint64]:
    if first < 2**63:
        return rows.astype(np.uint64) + np.uint64(first)
    return np.array([as_seed(first + row) for row in rows.tolist()], dtype=np.uint64)


def _read_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return _MODES.get(str(mode).replace("_", "-")) or AutoresetMode(mode)
    except ValueError:
        raise UsageError(unknown("autoreset_mode", mode, _MODES)) from None
