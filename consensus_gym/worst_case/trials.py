"""Trials: the episodes that a search plays, side by side."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import expm

from consensus_gym.errors import SimulationError
from consensus_gym.evaluation.case import adversary_of
from consensus_gym.evaluation.rollout import Actor, play, simulator_for
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED, IDLE, OVERFLOWED, RUNNING
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array

# Evaluations of the dynamics in a step of dt; and the factor over the median of a batch.
ORDINARY_WORK = 200
FAR_MORE = 8
BeforeStep = Callable[[Simulator, int], object]


class Trial(NamedTuple):
    """A point of a search space, and what stays fixed while the optimiser moves it.

    Attributes:
        family: the kind of start that it descends from.
        episode: the seed's episode whose link faults and graph it meets.
        signals, start: what an `Attacks` adds to the point's signals and initial states.
    """

    point: Array
    family: str
    episode: int = 0
    signals: Array | None = None
    start: Array | None = None


class CaseSpace(Protocol):
    """The cases that a search can reach. `steps` is a fair first move along each coordinate."""

    within: str
    strength: float | None
    steps: Array

    def drawn(self, scenario: Scenario, trials: Sequence[Trial]) -> dict[str, Array]: ...

    def mover(self, scenario: Scenario, trials: Sequence[Trial]) -> BeforeStep | None: ...


class Recorder(Protocol):
    """Watches trials, before each step and at their end, and then says something of each."""

    def __init__(self, simulator: Simulator, actor: Actor | None) -> None: ...

    def note(self, step: int) -> None: ...

    def results(self) -> Sequence[Any]: ...


class TrialResult(NamedTuple):
    """How a trial ended. `tail_error` is −1 if it was left out, as unresolved or a runaway.

    Attributes:
        work: how often the solver evaluated the dynamics.
        record: what a `Recorder` made of it.
    """

    tail_error: float
    diverged: bool = False
    work: int = 0
    record: Any = None


def chunk_size(scenario: Scenario, loop: ClosedLoop) -> int:
    """How many trials run side by side. Round-off depends on this, so the workers must not."""
    return min(max(2048 // scenario.agents, 1), 32) if loop.batched else 1


def begin(
    scenario: Scenario, loop: ClosedLoop, space: CaseSpace, seed: int, trials: Sequence[Trial]
) -> Simulator:
    """A simulator with a row for each trial, at t = 0."""
    adversary = adversary_of(scenario, space.within, space.strength)
    simulator = simulator_for(scenario, loop, len(trials), adversary=adversary)
    episodes = [trial.episode for trial in trials]
    simulator.reset(np.arange(len(trials)), seed, episodes, drawn=space.drawn(scenario, trials))
    return simulator


def play_trials(
    space: CaseSpace,
    seed: int,
    trials: Sequence[Trial],
    watcher: type[Recorder] | None,
    scenario: Scenario,
    loop: ClosedLoop,
) -> list[TrialResult]:
    """The trials' outcomes."""
    simulator = begin(scenario, loop, space, seed, trials)
    move = space.mover(scenario, trials)
    actor = None if loop.policy is None else Actor(simulator, loop)
    recorder = None if watcher is None else watcher(simulator, actor)
    runaway = _runaway(scenario, loop, space)

    def before_step(_: Simulator, step: int) -> None:
        if not loop.direct and not loop.sampled:
            _give_up(simulator, runaway)
        if move is not None:
            move(simulator, step)
        if recorder is not None:
            recorder.note(step)

    try:
        play(simulator, loop, None, None if move is None else before_step, actor)
    except SimulationError:
        if len(trials) == 1:
            return [TrialResult(-1.0)]
        # One row's failure stops the batch, so find it by halving.
        halves = trials[: len(trials) // 2], trials[len(trials) // 2 :]
        return [
            o for half in halves for o in play_trials(space, seed, half, watcher, scenario, loop)
        ]
    records = [None] * len(trials) if recorder is None else recorder.results()
    # An overflow of the common motion is scored by a penalty, which says nothing of agreement.
    tails = np.where(
        np.isin(simulator.status, (OVERFLOWED, IDLE)), -1.0, simulator.scores["tail_error"]
    )
    diverged = simulator.status == DIVERGED
    work = simulator.scores["evaluations"]
    rows = zip(tails.tolist(), diverged.tolist(), work.tolist(), records, strict=True)
    return [TrialResult(*row) for row in rows]


def _give_up(simulator: Simulator, runaway: float) -> None:
    """Stop the trials that have run away, or cost far more to solve than the others."""
    scores = simulator.scores
    status = simulator.status
    lost = scores["largest_state"] > runaway
    work = scores["evaluations"]
    if work.max() > (ordinary := ORDINARY_WORK * simulator.scenario.steps):
        lost |= work > max(ordinary, FAR_MORE * np.median(work))
    status[lost & (status == RUNNING)] = IDLE


def _runaway(scenario: Scenario, loop: ClosedLoop, space: CaseSpace) -> float:
    """The ‖x_i‖ at which a trial is given up, far beyond where the plant goes by itself.

    With no cap, f_i = e·x_i blows up the common motion. A continuous law's gain grows with it, so
    the loop gets ever stiffer to solve, and its error ever smaller.
    """
    uncapped = space.within == "bounds" and space.strength is None
    if not (uncapped and loop.feedback and constants_of(scenario).bounds.e.any()):
        return math.inf
    with np.errstate(all="ignore"):
        growth = np.abs(expm(scenario.plant.A * scenario.duration)).max()
    return 100 * scenario.scale * max(float(growth), 1.0) if np.isfinite(growth) else math.inf
