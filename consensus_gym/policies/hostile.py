"""A policy that does harm on purpose, to show what a shield withstands."""

import math
from functools import lru_cache

import numpy as np

from consensus_gym.errors import SimulationError
from consensus_gym.policies.actions import with_whole_threshold
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import RUNNING
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array

HOSTILE = "hostile"
RULES = ("away", "toward", "pump", "constant")
TRIAL_EPISODES = 8
TRIAL_SEED = 2**31 + 1  # far from the seeds on which results are reported


class HostilePolicy(AgentPolicy):
    """Every input is at its limit. With K as the paper's gain, its sign is that of

        away:  −K s_i        toward:  K s_i        pump:  −K (s_i(k) − s_i(k−1))        constant:  1

    Pushing toward the neighbours does harm where a delay or a long step makes it overshoot.
    """

    def __init__(self, scenario: Scenario, control: str, observation: str, rule: str) -> None:
        super().__init__(scenario, control, observation)
        self.rule = rule
        self._gain = constants_of(scenario).design.K

    def first_memory(self, rows: int) -> Array:
        return np.zeros((rows, self.scenario.plant.p if self.rule == "pump" else 0))

    def act(self, seen: Array, memory: Array) -> Array:
        # A matrix product would round differently in batches of different sizes.
        toward = (self.spec.disagreement(seen)[:, None] * self._gain).sum(axis=-1)
        if self.rule == "away":
            direction = -toward
        elif self.rule == "toward":
            direction = toward
        elif self.rule == "pump":
            direction = memory - toward
            memory[:] = toward
        else:
            direction = np.ones_like(toward)
        return with_whole_threshold(np.where(direction < 0, -1.0, 1.0), self.scenario)


def hostile_policy(scenario: Scenario, control: str, observation: str = "local") -> HostilePolicy:
    """The one whose rule leaves the largest error on this task, in this control mode."""
    return HostilePolicy(scenario, control, observation, _worst_rule(scenario, control))


@lru_cache(maxsize=8)
def _worst_rule(scenario: Scenario, control: str) -> str:
    return max(RULES, key=lambda rule: _harm(HostilePolicy(scenario, control, "local", rule)))


def _harm(policy: HostilePolicy) -> float:
    """The mean of the trial episodes' largest squared error in their last quarter."""
    scenario = policy.scenario
    loop = ClosedLoop.of(scenario, policy.control)
    simulator = Simulator(scenario, TRIAL_EPISODES, loop, scoring=True)
    episodes = np.arange(TRIAL_EPISODES)
    simulator.reset(episodes, TRIAL_SEED, episodes)
    rows = TRIAL_EPISODES * scenario.agents
    memory = policy.first_memory(rows)
    try:
        while (simulator.status == RUNNING).any():
            seen = simulator.observations.reshape(rows, -1).astype(np.float64)
            simulator.actions[:] = policy.act(seen, memory).reshape(simulator.actions.shape)
            simulator.step()
    except SimulationError:  # A rule that the solver cannot follow shows nothing.
        return -math.inf
    return float(simulator.scores["tail_error"].mean())
