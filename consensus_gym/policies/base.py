"""Policies with stable-baselines3's `predict` that serve every front."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import UsageError
from consensus_gym.policies.actions import with_whole_threshold
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import observation_spec
from consensus_gym.values import Array

ADVERSARY = "adversary"  # PettingZoo's extra agent, for whom a controller does not act
State = tuple[Array, ...]


class AgentPolicy(ABC):
    """A rule that each agent applies to its own observation and memory.

    Attributes:
        control, observation: the control mode and the observation that it is meant for.
    """

    def __init__(self, scenario: Scenario, control: str, observation: str) -> None:
        self.scenario = scenario
        self.control = control
        self.observation = observation
        self.spec = observation_spec(scenario, observation)

    @property
    def features(self) -> int:
        """The length of one agent's observation."""
        return self.spec.size

    @abstractmethod
    def act(self, seen: Array, memory: Array) -> Array:
        """Actions (rows, action_size) from observations (rows, features). It updates `memory`."""

    def first_memory(self, rows: int) -> Array:
        """What the agents remember at the start of an episode, shape (rows, anything)."""
        return np.zeros((rows, 0))

    def predict(
        self,
        observation: Any,
        state: State | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, State | None]:
        """Act on one observation, a batch, or PettingZoo's dict; of agents or whole networks.

        Pass the returned `state` back in with the next observation. It is forgotten wherever
        `episode_start` is true.
        """
        if isinstance(observation, Mapping):
            names = sorted(
                observation.keys() - {ADVERSARY}, key=lambda name: (len(str(name)), str(name))
            )
            stacked = np.array([observation[name] for name in names])
            actions, state = self.predict(stacked, state, episode_start)
            return dict(zip(names, actions, strict=True)), state
        try:
            seen = np.asarray(observation, dtype=np.float64)
        except (TypeError, ValueError):
            raise UsageError(
                "The observation must be an array of numbers.",
                remedy="Gymnasium's reset returns (observation, info): pass the first.",
            ) from None
        whole = self.features * self.scenario.agents
        if seen.ndim == 0 or seen.shape[-1] not in (self.features, whole):
            raise UsageError(
                f"The observation has shape {seen.shape}. This policy reads {self.features} "
                f"numbers for an agent, or {whole} for the network ({self.observation!r})."
            )
        if not np.isfinite(seen).all():
            raise UsageError(
                "The observation holds NaN or infinity.", remedy="Check what produced it."
            )
        rows = np.array(seen).reshape(-1, self.features)
        memory = self._recall(len(rows), state, episode_start)
        actions = self.act(rows, memory).astype(np.float32).reshape(*seen.shape[:-1], -1)
        return actions, (memory,) if memory.size else None

    def _recall(self, rows: int, state: State | None, episode_start: Any) -> Array:
        memory = self.first_memory(rows)
        if state is None or not memory.size:
            return memory
        starts: NDArray[np.bool_] = np.asarray(episode_start, dtype=bool).ravel()
        if np.shape(state[0]) != memory.shape or not len(starts) or rows % len(starts):
            raise UsageError(
                f"`state` or `episode_start` does not fit these {rows} agents.",
                remedy="Pass the state that predict returned for the same agents, or None.",
            )
        return np.where(np.repeat(starts, rows // len(starts))[:, None], memory, state[0])


class ZeroPolicy(AgentPolicy):
    """The zero action: open loop under direct control, the protocol in its residual mode."""

    def act(self, seen: Array, memory: Array) -> Array:
        return with_whole_threshold(np.zeros((len(seen), self.scenario.plant.p)), self.scenario)
