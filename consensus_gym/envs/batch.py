"""What all the fronts share: seeding, checks on actions, infos and a user's reward."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from consensus_gym.certificates.covering import certificate_for
from consensus_gym.errors import UsageError
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import OBSERVATION_LIMIT
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED
from consensus_gym.values import Array, as_seed

NEEDS_RESET = "No episode is running. Call reset() first, and again after an episode ends."
INFO_KEYS = ("squared_error", "target", "cost", "shield_intervention", "certified")
_OPTIONS = ("states", "leader")

Picture = NDArray[np.uint8]


@dataclass(frozen=True)
class Transition:
    """One step of one network, as a reward function sees it. States are those after the step.

    Attributes:
        t: the time in seconds.
        states, error: x_i and its distance from the mean or the leader, both (N, n).
        leader: x_0, shape (n,), or None.
        observation: (N, features).
        action: the clipped action, (N, p).
        input: the input being applied at time t, (N, p).
        reward: each agent's default reward, (N,), with the penalty for divergence.
    """

    t: float
    states: Array
    error: Array
    leader: Array | None
    observation: NDArray[np.float32]
    action: Array
    input: Array
    reward: Array
    target: float
    diverged: bool


RewardFunction = Callable[[Transition], ArrayLike]


class Batch(Simulator):
    """A simulator whose rows each work through the episodes of their own seed."""

    _SAVED = (*Simulator._SAVED, "reward", "certificate", "seeded")
    render_mode: str | None = None

    def __init__(
        self,
        scenario: ScenarioLike,
        size: int,
        control: str | None,
        observation: str,
        reward: RewardFunction | None,
        threads: int = 1,
    ) -> None:
        if reward is not None and not callable(reward):
            raise UsageError(f"reward must be a function of a Transition, not {reward!r:.60}.")
        task = load_scenario(scenario)
        super().__init__(task, size, ClosedLoop.of(task, control, observation), threads=threads)
        self.reward = reward
        self.certificate, _ = certificate_for(task, self.loop)
        self.seeded = np.zeros(size, dtype=bool)

    def spaces(self, agents: int) -> tuple[Box[Any], Box[Any]]:
        """The observation and action spaces of a policy that steers this many agents."""
        observations = Box(np.tile(self.spec.low, agents), np.float32(OBSERVATION_LIMIT))
        return observations, Box(-1.0, 1.0, (agents * self.scenario.plant.p,), np.float32)

    def begin(
        self,
        rows: ArrayLike,
        seeds: Sequence[int | None] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Start each row's next episode, or the first of its seed if it is given one."""
        rows = np.atleast_1d(rows)
        options = checked_options(options)
        keys, numbers = self.episodes["seed"][rows], self.episodes["number"][rows] + 1
        for k in np.flatnonzero(~self.seeded[rows]):
            keys[k], numbers[k] = secrets.randbits(64), 0
        for position, seed in enumerate(seeds or ()):
            if seed is not None:
                keys[position], numbers[position] = as_seed(seed), 0
        self.reset(rows, keys, numbers, options.get("states"), options.get("leader"))
        self.seeded[rows] = True

    def check_start(self, options: Mapping[str, Any] | None) -> None:
        """Raise what `begin` would raise for one row, and change nothing."""
        options = checked_options(options)
        self.read_start(1, options.get("states"), options.get("leader"))

    def load(self, action: Any, shape: tuple[int, ...]) -> None:
        """Take in the actions of all rows, which must have this shape."""
        self.actions.reshape(shape)[...] = checked_action(action, shape, "The action")

    def agent_rewards(self, rows: ArrayLike | None = None) -> Array:
        """Each agent's reward for the last step, (size, N). Only `rows` have stepped, if given."""
        rewards = self.rewards.copy()
        if self.reward is None:
            return rewards
        y, u, N = self.node_states, self.inputs, rewards.shape[1]
        for row in range(self.size) if rows is None else np.atleast_1d(rows):
            value = np.asarray(self.reward(self._transition(row, y[row], u[row])))
            if value.shape not in ((), (N,)) or value.dtype.kind not in "biuf":
                raise UsageError(
                    f"The reward function returned {value!r:.60}. It must return one number, or "
                    f"one for each of the {N} agents."
                )
            if not np.isfinite(value).all():
                raise UsageError("The reward function returned NaN or infinity.")
            rewards[row] = value if value.ndim else value / N
        return rewards

    def _transition(self, row: int, nodes: Array, inputs: Array) -> Transition:
        scenario = self.scenario
        states, leader = nodes[: scenario.agents], nodes[-1] if scenario.leader else None
        return Transition(
            t=float(self.episodes["step"][row] * scenario.dt),
            states=states,
            error=scenario.consensus_error(states, leader),
            leader=leader,
            observation=self.observations[row].copy(),
            action=np.clip(self.actions[row], -1.0, 1.0),
            input=inputs,
            reward=self.rewards[row].copy(),
            target=float(self.targets[row]),
            diverged=bool(self.status[row] >= DIVERGED),
        )

    def team_rewards(self, rows: ArrayLike | None = None) -> Array:
        """The sum of the agents' rewards, (size,)."""
        if self.reward is None:
            return self.outcomes["reward"].copy()
        return self.agent_rewards(rows).sum(axis=1)

    def outcome(self, row: int = 0) -> tuple[float, int, dict[str, Any]]:
        """One row's default reward, status and info, as Python numbers."""
        reward, squared_error, intervention, status = self.outcomes.item(row)
        info = {
            "squared_error": squared_error,
            "target": self.targets.item(row),
            "cost": 0.0 - reward,
            "shield_intervention": intervention,
            "certified": self.certificate is not None and self.breaches["node"].item(row) < 0,
        }
        return reward, status, info

    def infos(self) -> dict[str, NDArray[Any]]:
        """The infos of all rows, as arrays."""
        outcomes = self.outcomes
        columns = (
            outcomes["squared_error"].copy(),
            self.targets.copy(),
            0.0 - outcomes["reward"],
            outcomes["intervention"].copy(),
            (self.breaches["node"] < 0) & (self.certificate is not None),
        )
        return dict(zip(INFO_KEYS, columns, strict=True))

    def pictures(self, mode: str | None) -> list[Picture] | None:
        """A picture of each row, or None if they go to a window."""
        gym.logger.warn("There is nothing to draw. Make the environment with a `render_mode`.")
        return None

    def close(self) -> None:
        """Only a batch that renders has something to release."""


def frame_rate(scenario: Scenario) -> int:
    """Real time, unless that makes a slide show or outruns a screen."""
    return round(min(max(1 / scenario.dt, 20), 60))


def checked_options(options: Any) -> Mapping[str, Any]:
    """Other libraries pass options of their own, so only a slip for one of ours is refused."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise UsageError("options must be a dict, with the keys 'states' or 'leader'.")
    for key in options.keys() - {*_OPTIONS, "reset_mask"}:
        name = str(key).lower().removeprefix("initial_")
        for meant in get_close_matches(name, _OPTIONS, n=1, cutoff=0.85):
            raise UsageError(f"Unknown reset option {key!r}. Did you mean {meant!r}?")
    return options


def checked_action(action: Any, shape: tuple[int, ...], name: str) -> NDArray[Any]:
    try:
        array = np.asarray(action)
    except ValueError:
        hint = " `predict` returns (action, state): pass the first." * isinstance(action, tuple)
        raise UsageError(f"{name} has rows of unequal length. Give shape {shape}.{hint}") from None
    if array.dtype.kind not in "fiu":
        raise UsageError(f"{name} must be real numbers of shape {shape}, not {action!r:.60}.")
    if array.shape != shape:
        raise UsageError(f"{name} has shape {array.shape}. It must have shape {shape}.")
    return array
