"""The search itself: many starts, a race of the best by CMA-ES, and a climb up the gradient."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from consensus_gym.evaluation.optimiser import cma_strategy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.values import Progress
from consensus_gym.workers.jobs import Job
from consensus_gym.workers.pool import Pool
from consensus_gym.worst_case.adjoint import Slope, Tape, affordable_slopes
from consensus_gym.worst_case.spaces import (
    FAMILIES,
    Attacks,
    Draws,
    Errors,
    LinearModel,
    in_ball,
    starts,
)
from consensus_gym.worst_case.trials import (
    CaseSpace,
    Recorder,
    Trial,
    TrialResult,
    chunk_size,
    play_trials,
)

DEFAULT_EPISODES = 2000
LEAST_DEFAULT = 128
FIRST_ROUND = 32
RACERS = 4
# A larger budget is spent in passes of so many episodes, each with all the stages, and each from
# the worst trials so far. So memory is bounded, and an interruption finds a refined case.
LONGEST_PASS = 10_000
# The shares of a pass that are spent when the starts end, and when the race ends.
STARTS_END = 0.15
RACE_END = 0.5
# CMA-ES's first steps. Signals saturate, so small ones change too little.
RACE_STEP = 1.0
FINAL_STEP = 0.7
# The climb's least share of the episodes, and its most trials side by side. It needs few, but
# stays near its start, so the search before it keeps the most.
CLIMB_SHARE = 0.2
CLIMBERS = 16
# How far a signal moves in a round of the climb: at first, and in the last.
LONG_STRIDE = 0.7
SHORT_STRIDE = 0.1
# A climber goes back to its highest when it falls below this share of that. The last bear no fall.
FALL = 0.9


class ScoredTrial(NamedTuple):
    tail_error: float
    space: CaseSpace
    trial: Trial


class Climber:
    """A trial that moves up its gradient, in its start and in the signal of every step.

    Early signals steer the agents' common motion, so a long stride in them can undo an attack.
    After a fall the climber trusts its gradient less far back in time, and after a gain further.
    """

    def __init__(self, space: Attacks, trial: Trial) -> None:
        self.space = space
        self.trial = trial._replace(family="climb")
        self.trust = 1.0
        self.summit = self.trial, TrialResult(-1.0)
        self.headings: list[Any] = [0.0, 0.0]

    def move(self, result: TrialResult, stride: float, fall: float) -> None:
        """Go on from `trial`, which has been played with this result."""
        trial = self.trial
        highest = self.summit[1].tail_error
        if result.tail_error >= highest:
            self.summit = trial, result
            self.trust = min(1.5 * self.trust, 1.0)
        elif result.tail_error < fall * highest:
            trial, result = self.summit
            self.trust /= 3
            self.headings = [0.0, 0.0]
        if result.tail_error >= 0:  # One that was left out has no gradient.
            self.trial = self._moved(trial, result.record, stride)

    def _moved(self, trial: Trial, slope: Slope, stride: float) -> Trial:
        """The signals that the trial's point and feedback gave, a stride further on."""
        space = self.space
        places = space.places(trial)
        slopes = slope.by_signals * space.active, slope.by_start[:, : places.shape[1]]
        # Half of the last heading stays, which evens out a policy's sharp turns.
        self.headings = along, toward = [
            heading / 2 + own / (np.abs(own).max() or 1.0)
            for heading, own in zip(self.headings, slopes, strict=True)
        ]
        peak = np.flatnonzero(along.any(axis=(1, 2))).max(initial=0)
        before = np.maximum(peak - np.arange(len(along)), 0) / len(along)
        strides = stride * np.exp(3 * (1 - 1 / max(self.trust, 1e-9)) * before)[:, None, None]
        signals = np.empty_like(along)
        for ball in (np.s_[..., : space.p], np.s_[..., space.p :]):  # α or μ, and σ
            # Every signal moves about as far, since an early one matters little until it is large.
            length = np.linalg.norm(along[ball], axis=-1, keepdims=True)
            step = strides * along[ball] / (length + 0.05 * length.mean() + 1e-300)
            signals[ball] = in_ball(slope.signals[ball] + step)
        start = places + 0.3 * strides[0] * np.sign(toward)
        return trial._replace(
            point=0 * trial.point, signals=signals[..., space.columns], start=start
        )


class _Finished(Exception):
    """The budget is spent, or a trial has diverged, and nothing is worse than that."""


class Search:
    """One policy's search. `best` holds each family's worst trial so far, even after Ctrl-C."""

    def __init__(
        self,
        scenario: Scenario,
        name: str,
        loop: ClosedLoop,
        pool: Pool,
        seed: int,
        limit: int | None,
        progress: Progress | None,
    ) -> None:
        self.scenario = scenario
        self.name = name
        self.loop = loop
        self.pool = pool
        self.seed = seed
        self.progress = progress
        self.limit = limit or DEFAULT_EPISODES
        self._limit_given = limit is not None
        self.random = np.random.default_rng([seed, *b"stress"])
        self.best: dict[str, ScoredTrial] = {}
        self._share = 0.0
        self.played = self.unresolved = self._work = 0
        self._pass_start = 0

    def run_draws(self, first: int) -> None:
        """Search the scenario's own episodes to the limit, from the seed's episode `first` on."""
        space = Draws(self.scenario)
        trials = space.starts(self.scenario, self.seed, first)
        with suppress(_Finished):
            for _ in self._passes():
                # Here each episode is a family, and only the worst few are raced.
                self.best = {found.trial.family: found for found in self.leaders(RACERS)}
                self._try_starts(space, trials)
                if space.steps.size:
                    self._race(space, 1.0)

    def run_attacks(self, strength: float | None, known: Sequence[ScoredTrial]) -> None:
        """Search to the limit. `known` are trials from searches at other strengths."""
        slopes, tapes = affordable_slopes(self.scenario, self.loop)
        with suppress(_Finished):
            for _ in self._passes():
                space = self._start_attacks(strength, self.leaders(1) or known)
                self._race(space, 1 - min(CLIMB_SHARE, slopes / min(self.limit, DEFAULT_EPISODES)))
                if slopes:
                    self._climb(space, min(tapes, CLIMBERS))

    def _passes(self) -> Iterator[None]:
        for start in range(0, self.limit, LONGEST_PASS):
            self._pass_start = start
            yield

    def _spent_at(self, share: float) -> float:
        """How many episodes have been played once this share of the present pass is spent."""
        return self._pass_start + share * min(self.limit - self._pass_start, LONGEST_PASS)

    def _race(self, space: CaseSpace, until: float) -> None:
        self._refine(space, self.leaders(RACERS), RACE_STEP, 16, RACE_END)
        self._refine(space, self.leaders(1), FINAL_STEP, 32, until)

    def leaders(self, count: int) -> list[ScoredTrial]:
        """The worst trials so far, each of another family."""
        return sorted(self.best.values(), key=lambda found: -found.tail_error)[:count]

    def _start_attacks(self, strength: float | None, known: Sequence[ScoredTrial]) -> Attacks:
        episode = known[0].trial.episode if known else self._worst_episode(strength)
        space = self._attacks(strength, episode)
        self._play(space, [found.trial for found in known])
        self._try_starts(space, starts(self.scenario, space, self.random, episode))
        model = LinearModel(self.scenario, space, episode)
        if model.affordable and self.played + model.episodes + 3 <= self.limit:
            responses = self._play(space, model.probes(), Errors)
            self._play(space, model.worst(responses, self.random))
        return space

    def _attacks(self, strength: float | None, episode: int) -> Attacks:
        graphs = self.scenario.graphs
        if isinstance(self.scenario.graph, RandomGraphs):
            simulator = Simulator(self.scenario, 1, ClosedLoop())
            simulator.reset(0, self.seed, episode)
            graphs = (simulator.graph(),)
        return Attacks(self.scenario, strength, graphs)

    def _worst_episode(self, strength: float | None) -> int:
        """Of the seed's first episodes, the one whose faults, readings or graph help most."""
        scenario = self.scenario
        links = scenario.links
        sensors = scenario.sensors
        misread = sensors is not None and (np.any(sensors.error) or np.any(sensors.noise))
        if not (links.loss or links.noise or misread or isinstance(scenario.graph, RandomGraphs)):
            return 0
        tails = []
        for episode in range(min(max(self.limit // 100, 1), 12)):
            space = self._attacks(strength, episode)
            # The same attacks in each, so that only the episode differs.
            same = starts(scenario, space, np.random.default_rng(self.seed), episode)
            outcomes = self._play(space, list(islice(same, len(FAMILIES))))
            tails.append(max(outcome.tail_error for outcome in outcomes))
        worst = int(np.argmax(tails))
        self.best = {k: found for k, found in self.best.items() if found.trial.episode == worst}
        return worst

    def _try_starts(self, space: CaseSpace, trials: Iterator[Trial]) -> None:
        self._play(space, list(islice(trials, FIRST_ROUND)))
        more = max(int(self._spent_at(STARTS_END)) - self.played, 0)
        self._play(space, list(islice(trials, more)))

    def _refine(
        self,
        space: CaseSpace,
        leaders: list[ScoredTrial],
        step: float,
        population: int,
        until: float,
    ) -> None:
        """Run CMA-ES from each leader, side by side, until this share of the pass is spent."""
        options = {"popsize": population, "CMA_diagonal": True}
        # It moves from the leader in units of `space.steps`. It needs two coordinates or more.
        origin = np.zeros(max(len(space.steps), 2))
        runs: list[tuple[Trial, Any]] = [
            (found.trial, cma_strategy(origin, step, int(self.random.integers(2**63)), **options))
            for found in leaders
        ]
        whole_rounds = until < 1  # Only the search's very last round may be cut short.
        while self.played + whole_rounds * population * len(runs) < self._spent_at(until):
            asked = [strategy.ask() for _, strategy in runs]
            trials = [
                start._replace(point=start.point + space.steps * move[: len(space.steps)])
                for (start, _), moves in zip(runs, asked, strict=True)
                for move in moves
            ]
            outcomes = iter(self._play(space, trials))
            for (_, strategy), moves in zip(runs, asked, strict=True):
                tails = [outcome.tail_error for outcome in islice(outcomes, population)]
                strategy.tell(moves, [-math.log(max(tail, 1e-300)) for tail in tails])

    def _climb(self, space: Attacks, most: int) -> None:
        """Climb from the leaders and from new starts. The best third ends with shorter strides."""
        end = int(self._spent_at(1.0))
        left = end - self.played
        episode = self.leaders(1)[0].trial.episode
        # A round takes about as long with one climber as with four.
        count = min(max(left // 18, min(left // 4, 4), 1), most)
        trials = chain(
            (leader.trial for leader in self.leaders(len(self.best))),
            starts(self.scenario, space, self.random, episode),
        )
        climbers = [Climber(space, t) for t in islice(trials, count)]
        rounds = int(0.6 * left / count)
        self._stride(space, climbers, [LONG_STRIDE] * rounds, FALL)
        climbers.sort(key=lambda climber: -climber.summit[1].tail_error)
        climbers = climbers[: math.ceil(count / 3)]
        rounds = math.ceil(max(end - self.played, 0) / len(climbers))
        self._stride(space, climbers, np.geomspace(LONG_STRIDE, SHORT_STRIDE, rounds).tolist(), 1.0)

    def _stride(
        self, space: Attacks, climbers: list[Climber], strides: list[float], fall: float
    ) -> None:
        for stride in strides:
            results = self._play(space, [climber.trial for climber in climbers], Tape)
            for climber, result in zip(climbers, results, strict=True):
                climber.move(result, stride, fall)

    def _play(
        self, space: CaseSpace, trials: list[Trial], watcher: type[Recorder] | None = None
    ) -> list[TrialResult]:
        """Play as many of the trials as the budget allows, and keep the worst."""
        allowed = trials[: self.limit - self.played]
        size = chunk_size(self.scenario, self.loop)
        chunks = [allowed[first : first + size] for first in range(0, len(allowed), size)]
        purpose = f"searching for the worst case of the policy {self.name!r}"
        outcomes = []
        # A few chunks at a time, so that an interruption loses little.
        for first in range(0, len(chunks), self.pool.size):
            some = chunks[first : first + self.pool.size]
            work = [partial(play_trials, space, self.seed, chunk, watcher) for chunk in some]
            replies = self.pool.map([Job(self.name, own, purpose) for own in work])
            for chunk, reply in zip(some, replies, strict=True):
                self._keep(space, chunk, reply)
                outcomes += reply
        if len(allowed) < len(trials):
            raise _Finished
        if not self._limit_given and self.played >= FIRST_ROUND and watcher is not Tape:
            affordable = default_episodes(self.scenario, self.loop, self._work / self.played)
            self.limit = max(affordable, self.played)
        return outcomes

    def _keep(self, space: CaseSpace, trials: list[Trial], outcomes: list[TrialResult]) -> None:
        for trial, outcome in zip(trials, outcomes, strict=True):
            kept = self.best.get(trial.family)
            if kept is None or outcome.tail_error > kept.tail_error:
                self.best[trial.family] = ScoredTrial(outcome.tail_error, space, trial)
            self.played += 1
            self._work += outcome.work
            self.unresolved += outcome.tail_error < 0
        self._share = max(self._share, self.played / self.limit)  # The limit may grow.
        if self.progress is not None:
            self.progress(self._share)
        if any(outcome.diverged for outcome in outcomes):
            raise _Finished


def default_episodes(scenario: Scenario, loop: ClosedLoop, evaluations: float) -> int:
    """Fewer episodes where each is costly. The cost is counted, not timed, so a search repeats."""
    N = scenario.agents
    T = scenario.steps
    calls = 0 if loop.policy is None else N if loop.shared or loop.batched else 1
    # Rough microseconds: the solver, the policy, and a step's share of the interpreter.
    solver = 0.11 * evaluations * N * scenario.plant.n
    cost = solver + T * (calls * (2 if loop.batched else 15) + 200 / chunk_size(scenario, loop))
    return int(np.clip(18e6 / cost, LEAST_DEFAULT, DEFAULT_EPISODES))
