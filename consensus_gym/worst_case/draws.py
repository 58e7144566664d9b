"""The episodes that a scenario itself can draw, as a space to search."""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.values import Array
from consensus_gym.worst_case.attacks import in_range
from consensus_gym.worst_case.trials import Trial


class Draws:
    """A point holds each value that is drawn, as its place from −1 to 1 in its range."""

    within = "ranges"
    strength: float | None = None

    def __init__(self, scenario: Scenario) -> None:
        self.free = {name: high > low for name, (low, high) in scenario.ranges.items()}
        self.steps = np.full(sum(int(free.sum()) for free in self.free.values()), 2.0)

    def drawn(self, scenario: Scenario, trials: Sequence[Trial]) -> dict[str, Array]:
        points, drawn = np.array([trial.point for trial in trials]), {}
        for name, free in self.free.items():
            places = np.zeros((len(trials), *free.shape))
            places[:, free], points = np.split(points, [free.sum()], axis=1)
            drawn[name] = in_range(places, *scenario.ranges[name])
        return drawn

    def mover(self, scenario: Scenario, trials: Sequence[Trial]) -> None:
        """The scenario's own terms act, so there are no signals to write."""

    def starts(self, scenario: Scenario, seed: int) -> Iterator[Trial]:
        """The seed's episodes as `evaluate` meets them, each followed by its nearest corner."""
        simulator = Simulator(scenario, 1, ClosedLoop())
        for episode in count():
            simulator.reset(0, seed, episode)
            drawn, places = simulator.drawn(), []
            for name, free in self.free.items():
                low, high = (end[free] for end in scenario.ranges[name])
                places.append(2 * (drawn[name][0][free] - low) / (high - low) - 1)
            point = np.concatenate(places)
            yield Trial(point, f"episode {episode}", episode)
            yield Trial(np.sign(point), f"episode {episode}", episode)
