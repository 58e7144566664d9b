"""A start from a linear model of the loop, which is measured by step responses.

For a linear loop the error at one time is M·signals, plus a part from the initial states. Its
largest norm is found by turns: the signals that go furthest along a direction y, then y ← err.
"""

from collections.abc import Sequence

import numpy as np

from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.values import Array
from consensus_gym.worst_case.spaces import Attacks
from consensus_gym.worst_case.trials import Trial, TrialResult

LARGEST_MODEL = 1e7  # numbers
DIRECTIONS, TURNS = 24, 30
# Small enough that a policy seldom saturates, and far above a float32's round-off.
PROBE = 0.5


class Errors:
    """Records err after each step, which is (T, N, n) for each trial."""

    def __init__(self, simulator: Simulator, actor: object) -> None:
        self.simulator, self.steps = simulator, list[Array]()

    def note(self, step: int) -> None:
        states = self.simulator.states, self.simulator.leader_states
        self.steps.append(self.simulator.task.consensus_error(*states))

    def results(self) -> list[Array]:
        self.note(len(self.steps))
        return list(np.stack(self.steps[1:], axis=1))


class LinearModel:
    """The trials that measure a loop, and the worst cases of the model that they give."""

    def __init__(self, scenario: Scenario, attacks: Attacks, episode: int) -> None:
        self.scenario, self.attacks, self.episode = scenario, attacks, episode
        self.acting = attacks.active[:, attacks.columns]
        spans = [scenario.initial_range, scenario.leader_range][: 1 + bool(scenario.leader)]
        self.free = np.vstack([high > low for low, high in spans])
        self.episodes = 1 + int(self.acting.sum() + self.free.sum())
        size = self.episodes * scenario.steps * scenario.agents * scenario.plant.n
        self.affordable = bool(self.acting.any()) and size <= LARGEST_MODEL

    def probes(self) -> list[Trial]:
        """A quiet episode far from the origin; then a step in each signal and initial state."""
        steps = PROBE * np.eye(self.episodes)[:, 1:]
        signals, starts = np.split(steps, [self.acting.sum()], axis=1)
        return [self._trial(own, 1 - start) for own, start in zip(signals, starts, strict=True)]

    def worst(self, outcomes: Sequence[TrialResult], random: np.random.Generator) -> list[Trial]:
        """The model's worst case for the end of the episode, and for two earlier times."""
        T, count = self.scenario.steps, int(self.acting.sum())
        if any(outcome.tail_error < 0 or outcome.diverged for outcome in outcomes):
            return []
        errors = np.array([outcome.record for outcome in outcomes]).reshape(self.episodes, T, -1)
        responses = (errors[1:] - errors[0]) / PROBE
        pulses = np.diff(responses[:count], axis=1, prepend=0.0)
        trials = []
        for end in sorted({T, -(-7 * T // 8), -(-3 * T // 4)}, reverse=True):
            # Row k of `M` is the effect at `end` of a pulse in step k.
            M, by_start = pulses[:, end - 1 :: -1].transpose(1, 0, 2), -responses[count:, end - 1]
            rest = errors[0, end - 1] - by_start.sum(axis=0)
            signals, start = self._alternate(M, by_start, rest, random)
            trials.append(self._trial(np.pad(signals, [(0, T - end), (0, 0)], "edge"), start))
        return trials

    def _alternate(
        self, M: Array, by_start: Array, rest: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        # Signals that share a unit ball: one node's α, or its σ.
        node, column = np.nonzero(self.acting)
        ball = 2 * node + (self.attacks.columns[column] >= self.attacks.p)
        together = (ball[:, None] == ball).astype(float)
        flat, y = M.reshape(-1, len(rest)), random.standard_normal((DIRECTIONS, len(rest)))
        for _ in range(TURNS):
            slopes = (y @ flat.T).reshape(DIRECTIONS, *M.shape[:2])
            signals = slopes / np.sqrt(slopes**2 @ together + 1e-300)
            start = np.sign(y @ by_start.T)
            y = signals.reshape(DIRECTIONS, -1) @ flat + start @ by_start + rest
        best = np.argmax((y**2).sum(axis=1))
        return signals[best], start[best]

    def _trial(self, signals: Array, start: Array) -> Trial:
        moves, places = (
            np.zeros((self.scenario.steps, *self.acting.shape)),
            np.zeros(self.free.shape),
        )
        moves[:, self.acting], places[self.free] = signals, start
        return Trial(np.zeros(len(self.attacks.steps)), "linear", self.episode, moves, places)
