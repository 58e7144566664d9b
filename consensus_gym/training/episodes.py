"""Training episodes in the simulator: their shaped reward, and the typical sizes in them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are

from consensus_gym.policies.base import AgentPolicy, ZeroPolicy
from consensus_gym.policies.features import Features, split
from consensus_gym.policies.protocol import ProtocolPolicy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.names import PROTOCOLS
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED
from consensus_gym.synthesis.step import held_step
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
        self.scenario = scenario
        self.settings = settings
        self.loop = ClosedLoop.of(scenario, settings.control, settings.observation)
        self.simulator = Simulator(scenario, settings.networks, self.loop)
        self.rows = settings.networks * scenario.agents
        self.horizon = settings.horizon_steps(scenario)
        self._A, self._B = held_step(scenario.plant.A, scenario.plant.B, scenario.dt)
        self._X = cost_to_go(scenario)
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
        self.push = moved - np.clip(simulator.actions[..., : self.scenario.plant.p], -1.0, 1.0)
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


def cost_to_go(scenario: Scenario) -> Array:
    """X (n, n), for which Σ err_iᵀ X err_i is about the least cost that the error still brings.

    It is that of LQR on each agent's own error, which no agent observes. Adding its fall to the
    reward changes an episode's sum only at the two ends, and charges a poor input at once.
    """
    plant, dt = scenario.plant, scenario.dt
    A, B = held_step(plant.A, plant.B, dt)
    n = plant.n
    p = plant.p
    # A free input is still a limited one.
    weights = np.full(p, scenario.effort_weight or scenario.action_limits**-2)
    try:
        X = solve_discrete_are(A, B, dt * np.eye(n), dt * np.diag(weights))
    except (np.linalg.LinAlgError, ValueError):  # Sampling has cost the plant its stabilisability.
        return np.zeros((n, n))
    return np.asarray(X / scenario.agents)


def team_rewards(rewards: Array, teamwork: float) -> Array:
    """Each agent's own reward plus `teamwork` times the others', both (networks, N)."""
    return rewards + teamwork * (rewards.sum(axis=1, keepdims=True) - rewards)


class Sample(NamedTuple):
    """The first training episodes. Each field is (steps, agents of all networks, its size)."""

    seen: Array
    error: Array
    state: Array
    action: Array
    reward: Array


def sample(episodes: Episodes, noise: Callable[[tuple[int, ...]], Any]) -> Sample:
    """Play the first training episodes under a protocol, with the learner's normal noise."""
    scenario, settings = episodes.scenario, episodes.settings
    guide: AgentPolicy = ZeroPolicy(scenario, settings.control, "local")
    if episodes.loop.residual_of is None:
        law = PROTOCOLS["adaptive" if PROTOCOLS["static"].reads_state(scenario) else "static"]
        guide = ProtocolPolicy(scenario, law, settings.control, "local")
    memory = guide.first_memory(episodes.rows)
    n = scenario.plant.n
    episodes.begin(0)
    trace = []
    for _ in range(episodes.horizon):
        now = episodes.seen, episodes.error.reshape(-1, n), episodes.states.reshape(-1, n)
        action = guide.act(episodes.seen, memory)
        action = action + settings.exploration * noise(action.shape)
        rewards, _, diverged = episodes.step(action)
        rewards = team_rewards(rewards, settings.teamwork if settings.shared else 1.0)
        rewards = np.where(diverged[:, None], 0.0, rewards).reshape(-1, 1)
        trace.append((*now, np.clip(action, -1.0, 1.0), rewards))
        if diverged.any():
            episodes.restart(np.flatnonzero(diverged))
            memory[np.repeat(diverged, scenario.agents)] = 0.0
    return Sample(*(np.stack(part) for part in zip(*trace, strict=True)))


def measure(episodes: Episodes, played: Sample) -> Scales:
    """The typical sizes in a sample."""
    plant = episodes.scenario.plant
    settings = episodes.settings
    seen, error, state, _, reward = (np.concatenate(part) for part in played)
    signed, levels = split(episodes.simulator.spec, seen)
    ranges = levels.min(0), levels.max(0)
    features = Features(plant.n, plant.p, settings.history, _size(signed), *ranges)
    return Scales(features, _size(error), _size(state), _size(reward)[0] / (1 - settings.gamma))


def _size(columns: Array) -> Array:
    """Each column's root mean square, but for its wildest values; 1 if it is all zero."""
    sizes = np.abs(columns)
    size = np.sqrt(np.mean(np.minimum(sizes, np.quantile(sizes, 0.99, axis=0)) ** 2, axis=0))
    return np.where(size > 1e-9 * size.max(), size, 1.0)
