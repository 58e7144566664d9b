"""What comes before learning: measuring the typical sizes of what a policy reads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from consensus_gym.policies.base import AgentPolicy, ZeroPolicy
from consensus_gym.policies.features import Features, split
from consensus_gym.policies.protocol import ProtocolPolicy
from consensus_gym.protocols.names import PROTOCOLS
from consensus_gym.training.episodes import Episodes, Scales
from consensus_gym.training.reward import team_rewards
from consensus_gym.values import Array

# Standard normal numbers of a given shape, from the learner's own generator.
Noise = Callable[[tuple[int, ...]], Any]


class Sample(NamedTuple):
    """The first training episodes. Each field is (steps, agents of all networks, its size)."""

    seen: Array
    error: Array
    state: Array
    action: Array
    reward: Array


def sample(episodes: Episodes, noise: Noise) -> Sample:
    """Play the first training episodes under a protocol, with the learner's noise."""
    scenario, settings = episodes.scenario, episodes.settings
    guide: AgentPolicy = ZeroPolicy(scenario, settings.control, "local")
    if episodes.loop.residual_of is None:
        law = PROTOCOLS["adaptive" if PROTOCOLS["static"].reads_state(scenario) else "static"]
        guide = ProtocolPolicy(scenario, law, settings.control, "local")
    memory, n, p = guide.first_memory(episodes.rows), scenario.plant.n, scenario.plant.p
    episodes.begin(0)
    trace = []
    for _ in range(episodes.horizon):
        now = episodes.seen, episodes.error.reshape(-1, n), episodes.states.reshape(-1, n)
        action = guide.act(episodes.seen, memory) + settings.exploration * noise((episodes.rows, p))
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
    plant, settings = episodes.scenario.plant, episodes.settings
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
