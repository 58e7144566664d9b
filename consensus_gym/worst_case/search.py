"""The search itself: many starts, a race of the best by CMA-ES, and the winner refined."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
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
from consensus_gym.worst_case.attacks import Attacks
from consensus_gym.worst_case.draws import Draws
from consensus_gym.worst_case.linear import LinearModel
from consensus_gym.worst_case.starts import FAMILIES, starts
from consensus_gym.worst_case.trials import Outcome, Space, Trial, chunk_size, play_trials

DEFAULT_BUDGET, LEAST_DEFAULT = 2000, 128
FIRST_ROUND, RACERS = 32, 4
# The shares of the budget that are spent when the starts end, and when the race ends.
STARTS_END, RACE_END = 0.15, 0.5
# CMA-ES's first steps. Signals saturate, so small ones change too little.
RACE_STEP, FINAL_STEP = 1.0, 0.7


class Found(NamedTuple):
    tail_error: float
    space: Space
    trial: Trial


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
        budget: int | None,
        progress: Progress | None,
    ) -> None:
        self.scenario, self.name, self.loop, self.pool = scenario, name, loop, pool
        self.seed, self.progress = seed, progress
        self.budget, self._budget_given = budget or DEFAULT_BUDGET, budget is not None
        self.random = np.random.default_rng([seed, *b"stress"])
        self.best: dict[str, Found] = {}
        self._share = 0.0
        self.played = self.unresolved = self._work = 0

    def run(self, within: str, strength: float | None, known: Sequence[Found] = ()) -> None:
        """Search until the budget is spent. `known` are trials from searches at other strengths."""
        try:
            space = (
                self._start_draws() if within == "ranges" else self._start_attacks(strength, known)
            )
            if space.steps.size:
                self._refine(space, self.leaders(RACERS), RACE_STEP, 16, RACE_END)
                self._refine(space, self.leaders(1), FINAL_STEP, 32, 1.0)
        except _Finished:
            pass

    def leaders(self, count: int) -> list[Found]:
        """The worst trials so far, each of another family."""
        return sorted(self.best.values(), key=lambda found: -found.tail_error)[:count]

    def _start_draws(self) -> Draws:
        space = Draws(self.scenario)
        self._try_starts(space, space.starts(self.scenario, self.seed))
        return space

    def _start_attacks(self, strength: float | None, known: Sequence[Found]) -> Attacks:
        episode = known[0].trial.episode if known else self._worst_episode(strength)
        space = self._attacks(strength, episode)
        self._play(space, [found.trial for found in known])
        self._try_starts(space, starts(self.scenario, space, self.random, episode))
        model = LinearModel(self.scenario, space, episode)
        if model.affordable and self.played + model.episodes + 3 <= self.budget:
            responses = self._play(space, model.probes(), traced=True)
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
        """Of the seed's first episodes, the one whose link faults or graph help an attack most."""
        scenario, links = self.scenario, self.scenario.links
        if not (links.loss or links.noise or isinstance(scenario.graph, RandomGraphs)):
            return 0
        tails = []
        for episode in range(min(max(self.budget // 100, 1), 12)):
            space = self._attacks(strength, episode)
            # The same attacks in each, so that only the episode differs.
            same = starts(scenario, space, np.random.default_rng(self.seed), episode)
            outcomes = self._play(space, list(islice(same, len(FAMILIES))))
            tails.append(max(outcome.tail_error for outcome in outcomes))
        worst = int(np.argmax(tails))
        self.best = {k: found for k, found in self.best.items() if found.trial.episode == worst}
        return worst

    def _try_starts(self, space: Space, trials: Iterator[Trial]) -> None:
        self._play(space, list(islice(trials, FIRST_ROUND)))
        self._play(space, list(islice(trials, max(int(STARTS_END * self.budget) - self.played, 0))))

    def _refine(
        self, space: Space, leaders: list[Found], step: float, population: int, until: float
    ) -> None:
        """Run CMA-ES from each leader, side by side, until this share of the budget is spent."""
        options = {"popsize": population, "CMA_diagonal": True}
        # It moves from the leader in units of `space.steps`. It needs two coordinates or more.
        origin = np.zeros(max(len(space.steps), 2))
        runs: list[tuple[Trial, Any]] = [
            (found.trial, cma_strategy(origin, step, int(self.random.integers(2**63)), **options))
            for found in leaders
        ]
        while self.played + (until < 1) * population * len(runs) < until * self.budget:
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

    def _play(self, space: Space, trials: list[Trial], traced: bool = False) -> list[Outcome]:
        """Play as many of the trials as the budget allows, and keep the worst."""
        allowed, size = trials[: self.budget - self.played], chunk_size(self.scenario, self.loop)
        chunks = [allowed[first : first + size] for first in range(0, len(allowed), size)]
        purpose, outcomes = f"searching for the worst case of the policy {self.name!r}", []
        # A few chunks at a time, so that an interruption loses little.
        for first in range(0, len(chunks), self.pool.size):
            some = chunks[first : first + self.pool.size]
            work = [partial(play_trials, space, self.seed, chunk, traced) for chunk in some]
            replies = self.pool.map([Job(self.name, own, purpose) for own in work])
            for chunk, reply in zip(some, replies, strict=True):
                self._keep(space, chunk, reply)
                outcomes += reply
        if len(allowed) < len(trials):
            raise _Finished
        if not self._budget_given and self.played >= FIRST_ROUND:
            affordable = default_budget(self.scenario, self.loop, self._work / self.played)
            self.budget = max(affordable, self.played)
        return outcomes

    def _keep(self, space: Space, trials: list[Trial], outcomes: list[Outcome]) -> None:
        for trial, outcome in zip(trials, outcomes, strict=True):
            kept = self.best.get(trial.family)
            if kept is None or outcome.tail_error > kept.tail_error:
                self.best[trial.family] = Found(outcome.tail_error, space, trial)
            self.played, self._work = self.played + 1, self._work + outcome.work
            self.unresolved += outcome.tail_error < 0
        self._share = max(self._share, self.played / self.budget)  # The budget may grow.
        if self.progress is not None:
            self.progress(self._share)
        if any(outcome.diverged for outcome in outcomes):
            raise _Finished


def default_budget(scenario: Scenario, loop: ClosedLoop, evaluations: float) -> int:
    """Fewer episodes where each is costly. The cost is counted, not timed, so a search repeats."""
    N, T = scenario.agents, scenario.steps
    calls = 0 if loop.policy is None else N if loop.shared or loop.batched else 1
    # Rough microseconds: the solver, the policy, and a step's share of the interpreter.
    solver = 0.11 * evaluations * N * scenario.plant.n
    cost = solver + T * (calls * (2 if loop.batched else 15) + 200 / chunk_size(scenario, loop))
    return int(np.clip(18e6 / cost, LEAST_DEFAULT, DEFAULT_BUDGET))
