"""The floors: the least cost that any held input can reach on a linear task.

Each knows every state and everything that the episode drew, and so the future. `clairvoyant` has
no limit on its input, and may be out of reach. `clairvoyant-limited` has a policy's limits.
"""

import numpy as np

from consensus_gym.benchmark.regulator import Regulator
from consensus_gym.benchmark.sampled import Episode, is_linear
from consensus_gym.errors import SimulationError
from consensus_gym.evaluation.policy_result import PolicyResult
from consensus_gym.evaluation.scores import episode_scores
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.values import Array, as_seed

FLOORS = CLAIRVOYANT, LIMITED = "clairvoyant", "clairvoyant-limited"
AGREEMENT = 1e-3  # between a floor's own cost and the simulator's, relative
# The recursion is cubic in the number of agents.
MOST_AGENTS = 10


def has_floors(scenario: Scenario) -> bool:
    return is_linear(scenario) and scenario.agents <= MOST_AGENTS


class Floors:
    """Both floors on a seed's first episodes, which share one recursion for each episode."""

    def __init__(self, scenario: Scenario, seed: int, episodes: int) -> None:
        self.scenario, self.seed = scenario, seed
        self._limits = np.minimum(scenario.action_limits, scenario.input_limits)
        self._drawn = _started(scenario, seed, episodes).drawn()
        self._episodes = episodes
        self._solved: dict[str, list[tuple[float, Array]]] = {name: [] for name in FLOORS}

    def solve(self, name: str) -> tuple[Array, Array]:
        """A floor's costs (episodes,) and inputs (episodes, steps, N, p)."""
        scenario, solved = self.scenario, self._solved
        for k in range(len(solved[name]), self._episodes):
            drawn = {key: values[k] for key, values in self._drawn.items()}
            regulator = Regulator(Episode(scenario, drawn))
            if len(solved[CLAIRVOYANT]) == k:
                solved[CLAIRVOYANT].append((regulator.least, regulator.inputs()))
            if name == LIMITED:
                solved[LIMITED].append(regulator.within(np.tile(self._limits, scenario.agents)))
        costs, inputs = zip(*solved[name], strict=True)
        return np.array(costs), np.reshape(
            inputs, (len(costs), scenario.steps, scenario.agents, -1)
        )

    def result(self, name: str) -> PolicyResult:
        """A floor as a row. Its cost is its own; its other scores are the simulator's."""
        (costs, inputs), scenario = self.solve(name), self.scenario
        if name == LIMITED:
            control, limit = "direct", "It ignores the links, and keeps within the action limit."
        else:
            over = np.sum((np.abs(inputs) > self._limits).any(axis=(1, 2, 3)))
            control, scenario = "held, no limit", unlimited(scenario, inputs)
            limit = (
                "It ignores the links and the action limit, which it exceeds in "
                f"{over} of {len(costs)} episodes."
            )
        scores = replay(scenario, self.seed, inputs)
        gap = float(np.max(np.abs(scores["cost"] / costs - 1)))
        if not gap <= AGREEMENT:
            raise SimulationError(f"The simulator's cost of its inputs is off by {gap:.2g}.")
        note = (
            f"A floor for held inputs only, not a policy. {limit} Run through the simulator, its "
            f"inputs give each episode's cost to a relative {gap:.0e}."
        )
        scores["cost"] = costs
        return PolicyResult(control, "everything", {}, (note,), scores, centralised=True)


def unlimited(scenario: Scenario, inputs: Array) -> Scenario:
    """The scenario with limits wide enough for `inputs`."""
    limit = max(scenario.action_limits.max(), np.abs(inputs).max())
    return scenario.replace(action_limit=float(limit), input_limit=None)


def replay(scenario: Scenario, seed: int, inputs: Array) -> dict[str, Array]:
    """The scores of `inputs` (episodes, steps, N, p) in the simulator."""
    simulator = _started(scenario, seed, len(inputs))
    for step in range(scenario.steps):
        simulator.actions[:] = inputs[:, step] / scenario.action_limits
        simulator.step()
    return episode_scores(simulator)


def _started(scenario: Scenario, seed: int, episodes: int) -> Simulator:
    simulator = Simulator(scenario, episodes, ClosedLoop(), scoring=True)
    simulator.reset(np.arange(episodes), as_seed(seed), np.arange(episodes))
    return simulator
