"""Training episodes in the simulator, and the typical sizes of what they hold."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from consensus_gym.policies.features import Features
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED
from consensus_gym.training.reward import cost_to_go, sampled
from consensus_gym.training.settings import FIRST_TRAINING_SEED, Settings
from consensus_gym.values import Array

_EPISODES_PER_BATCH = 2**32  # so that no two batches meet the same episode


@dataclass(frozen=True, eq=False)
class Scales:
    """Typical sizes: the policy's own, then those of err_i (n,), x_i (n,) and a return."""

    features: Features
    error: Array
    state: Array
    reward: float


class Episodes:
    """A batch of networks in training episodes, each restarted when it ends."""

    def __init__(self, scenario: Scenario, settings: Settings) -> None:
        self.scenario, self.settings = scenario, settings
        self.loop = ClosedLoop.of(scenario, settings.control, settings.observation)
        self.simulator = Simulator(scenario, settings.networks, self.loop)
        self.rows = settings.networks * scenario.agents
        self.horizon = settings.horizon_steps(scenario)
        self._X = cost_to_go(scenario)
        self._A, self._B = sampled(scenario)
        self._to_action = np.linalg.pinv(self._B).T / scenario.action_limits
        self.push = np.zeros((settings.networks, scenario.agents, scenario.plant.p))
        self._next = 0

    def begin(self, batch: int) -> None:
        """Start the episodes of this batch, whatever came before."""
        self._next = batch * _EPISODES_PER_BATCH
        self.restart(np.arange(self.settings.networks))

    def restart(self, networks: NDArray[np.intp]) -> None:
        numbers = self._next + np.arange(len(networks))
        self._next += len(networks)
        self.simulator.reset(networks, FIRST_TRAINING_SEED + self.settings.seed, numbers)
        self._look()
        self.push[networks] = 0.0

    def step(self, actions: Array) -> tuple[Array, NDArray[np.bool_], NDArray[np.bool_]]:
        """The agents' rewards (networks, N), and the networks that ended and that diverged."""
        simulator, before, relative = self.simulator, self.potential, self._relative
        simulator.actions[:] = actions.reshape(simulator.actions.shape)
        simulator.step()
        self._look()
        # What moved each agent besides its action: its uncertainty or gain, a protocol, the leader.
        moved = (self._relative - relative @ self._A.T) @ self._to_action
        self.push = moved - np.clip(simulator.actions, -1.0, 1.0)
        rewards = simulator.rewards + self.settings.shaping * (before - self.potential)
        diverged = simulator.status >= DIVERGED
        return rewards, diverged | (simulator.episodes["step"] >= self.horizon), diverged

    def _look(self) -> None:
        simulator, scenario = self.simulator, self.scenario
        self.seen = simulator.observations.reshape(self.rows, -1).astype(np.float64)
        self.states = simulator.states
        leader = simulator.leader_states
        self._relative = self.states if leader is None else self.states - leader[:, None]
        self.error = scenario.consensus_error(self.states, leader)
        self.potential: Array = np.einsum("eij,eij->ei", self.error @ self._X, self.error)
