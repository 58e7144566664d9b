"""What all the fronts share: seeding, infos and a user's reward."""

from __future__ import annotations

import math
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from consensus_gym.certificates.covering import certificate_for
from consensus_gym.certificates.proof import tail_start
from consensus_gym.envs.arguments import check_reward, checked_action, checked_options
from consensus_gym.envs.transition import RewardFunction, Transition
from consensus_gym.errors import UsageError
from consensus_gym.policies.actions import threshold_remedy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario import features
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.observation import OBSERVATION_LIMIT
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED, IDLE
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array, as_seed

# By every front of Gymnasium, PettingZoo and stable-baselines3, since each is a view of a `Batch`.
HANDLES = features.CORE | features.LINKS | features.FOLLOW | features.SENSORS | features.MESSAGES
NEEDS_RESET = "No episode is running. Call reset() first, and again after an episode ends."

Picture = NDArray[np.uint8]
# One for each row, or None where the row keeps its own; or an array of them as 64-bit keys.
Seeds = Sequence[int | None] | NDArray[np.uint64]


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
        strength: float | None = None,
    ) -> None:
        if reward is not None:
            check_reward(reward)
        task = load_scenario(scenario)
        features.refuse_unhandled(task, HANDLES, "This environment")
        adversary = None
        if strength is not None:
            uncapped = isinstance(strength, float) and strength == math.inf
            adversary = Adversary(task, None if uncapped else strength)
        loop = ClosedLoop.of(task, control, observation)
        super().__init__(task, size, loop, adversary=adversary, threads=threads)
        self.reward = reward
        self.certificate, _ = certificate_for(task, self.loop)
        # The sampled bound grows with the force, so it says nothing of an unbounded function.
        functions = adversary is None and task.channels["uncertainty"].functions
        if loop.sampled and functions and "f" in constants_of(task).bounds.faults:
            self.certificate = None
        self.seeded = np.zeros(size, dtype=bool)

    def _bind(self) -> None:
        super()._bind()
        # Taking a field of a record array costs as much as copying it.
        self._team_rewards, self._squared_errors, self._interventions = (
            self.outcomes[key] for key in ("reward", "squared_error", "intervention")
        )
        self._breached_nodes = self.breaches["node"]
        self._last_limited = self.scores["last_limited"]
        self._steps = self.episodes["step"]
        self._tail_start = tail_start(self.scenario)
        self._sampled = self.plan.sampled is not None
        self._limited = self._sampled or bool(np.isfinite(self.scenario.input_limits).any())
        self._budgeted = "budget" in self.plan.law_states
        self._counts_messages = self.scenario.messages is not None
        self.action_remedy = threshold_remedy(self.scenario)

    def state_space(self) -> Box[Any]:
        """The space of one row of `state`."""
        size = self.plan.nodes * self.scenario.plant.n
        return Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (size,), np.float32)

    def state(self) -> NDArray[np.float32]:
        """Each row's x_i end to end, then its leader's."""
        self.check_started()
        return observable(self.node_states).reshape(self.size, -1)

    def check_started(self) -> None:
        if (self.status == IDLE).any():
            raise gym.error.ResetNeeded(NEEDS_RESET)

    def spaces(self, agents: int) -> tuple[Box[Any], Box[Any]]:
        """The observation and action spaces of a policy that steers this many agents."""
        observations = Box(np.tile(self.spec.low, agents), np.float32(OBSERVATION_LIMIT))
        return observations, Box(-1.0, 1.0, (agents * self.scenario.action_size,), np.float32)

    def begin(
        self,
        rows: ArrayLike,
        seeds: Seeds | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Start each row's next episode, or the first of its seed if it is given one."""
        rows = np.atleast_1d(rows)
        options = checked_options(options)
        keys = self.episodes["seed"][rows]
        numbers = self.episodes["number"][rows] + 1
        if isinstance(seeds, np.ndarray):
            keys[:] = seeds
            numbers[:] = 0
        else:
            for k in np.flatnonzero(~self.seeded[rows]):
                keys[k] = secrets.randbits(64)
                numbers[k] = 0
            for position, seed in enumerate(seeds or ()):
                if seed is not None:
                    keys[position] = as_seed(seed)
                    numbers[position] = 0
        self.reset(rows, keys, numbers, options.get("states"), options.get("leader"))
        self.seeded[rows] = True

    def check_start(self, options: Mapping[str, Any] | None) -> None:
        """Raise what `begin` would raise for one row, and change nothing."""
        options = checked_options(options)
        self.read_start(1, options.get("states"), options.get("leader"))

    def load(self, action: Any, shape: tuple[int, ...]) -> None:
        """Take in the actions of all rows, which must have this shape."""
        checked = checked_action(action, shape, "The action", self.action_remedy)
        self.actions.reshape(shape)[...] = checked

    def agent_rewards(self, rows: ArrayLike | None = None) -> Array:
        """Each agent's reward for the last step, (size, N). Only `rows` have stepped, if given."""
        rewards = self.rewards.copy()
        if self.reward is None:
            return rewards
        y = self.node_states
        u = self.inputs
        N = rewards.shape[1]
        budgets = self.own_states["budget"] if self._budgeted else [None] * self.size
        for row in range(self.size) if rows is None else np.atleast_1d(rows):
            value = np.asarray(self.reward(self._transition(row, y[row], u[row], budgets[row])))
            if value.shape not in ((), (N,)) or value.dtype.kind not in "biuf":
                raise UsageError(
                    f"The reward function returned {value!r:.60}.",
                    remedy=f"It must return one number, or one for each of the {N} agents.",
                )
            if not np.isfinite(value).all():
                raise UsageError("The reward function returned NaN or infinity.")
            rewards[row] = value if value.ndim else value / N
        return rewards

    def _transition(
        self, row: int, nodes: Array, inputs: Array, budget: Array | None
    ) -> Transition:
        scenario = self.scenario
        states = nodes[: scenario.agents]
        leader = nodes[-1] if scenario.leader else None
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
            budget=budget,
        )

    def team_rewards(self, rows: ArrayLike | None = None) -> Array:
        """The sum of the agents' rewards, (size,)."""
        if self.reward is None:
            return self._team_rewards.copy()
        return self.agent_rewards(rows).sum(axis=1)

    def outcome(self, row: int = 0) -> tuple[float, int, dict[str, Any]]:
        """One row's default reward, status and info, as Python numbers."""
        reward, squared_error, intervention, status = self.outcomes.item(row)
        info = {
            "squared_error": squared_error,
            "target": self.targets.item(row),
            "cost": 0.0 - reward,
            "shield_intervention": intervention,
            "certified": self.certificate is not None
            and status < DIVERGED
            and self._breached_nodes.item(row) < 0
            and (not self._limited or self._last_limited.item(row) <= self._forgiven(row)),
        }
        if self._budgeted:
            info |= {key: values.item(row) for key, values in self._budget_infos().items()}
        if self._counts_messages:
            info["messages"] = self.sent_share.item(row)
        return reward, status, info

    def infos(self) -> dict[str, NDArray[Any]]:
        """The infos of all rows, as arrays."""
        if self.certificate is None:
            certified = np.zeros(self.size, bool)
        else:
            certified = (self.status < DIVERGED) & (self._breached_nodes < 0)
            if self._limited:
                certified &= self._last_limited <= self._forgiven()
        infos = {
            "squared_error": self._squared_errors.copy(),
            "target": self.targets.copy(),
            "cost": 0.0 - self._team_rewards,
            "shield_intervention": self._interventions.copy(),
            "certified": certified,
        }
        if self._budgeted:
            infos |= self._budget_infos()
        if self._counts_messages:
            infos["messages"] = self.sent_share.copy()
        return infos

    def _forgiven(self, row: int | None = None) -> Any:
        """Up to when an input at its limit leaves the present step certified.

        The sampled bound starts afresh after each clip, until the scored tail begins.
        """
        if not self._sampled:
            return 0.0
        dt = self.scenario.dt
        steps = self._steps
        if row is None:
            return np.minimum(np.maximum(steps - 1, 0) * dt, self._tail_start)
        return min(max(steps.item(row) - 1, 0) * dt, self._tail_start)

    def _budget_infos(self) -> dict[str, Array]:
        budgets = self.own_states["budget"]
        return {"budget": budgets.sum(axis=1), "least_budget": budgets.min(axis=1)}

    def pictures(self, mode: str | None) -> list[Picture] | None:
        """A picture of each row, or None if they go to a window."""
        gym.logger.warn("There is nothing to draw. Make the environment with a `render_mode`.")
        return None

    def close(self) -> None:
        """Only a batch that renders has something to release."""


def frame_rate(scenario: Scenario) -> int:
    """Real time, unless that makes a slide show or outruns a screen."""
    return round(min(max(1 / scenario.dt, 20), 60))


def observable(values: Array) -> NDArray[np.float32]:
    """In single precision, and within the bounds of a space."""
    return np.clip(values, -OBSERVATION_LIMIT, OBSERVATION_LIMIT).astype(np.float32)
