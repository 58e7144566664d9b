"""An evaluation in chunks of episodes, which run here or in workers and give the same numbers."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.notes import run_notes
from consensus_gym.evaluation.rollout import play, simulator_for
from consensus_gym.evaluation.scores import episode_evidence, episode_scores
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array, Progress
from consensus_gym.workers.jobs import Job
from consensus_gym.workers.pool import Pool

# For each policy and worker: enough for even loads and steady progress, and little overhead.
_JOBS_PER_WORKER = 16


@dataclass(frozen=True)
class Chunk:
    """The outcome of some episodes of one policy."""

    scores: dict[str, Array]
    evidence: dict[str, Array]
    breaches: list[str]
    notes: list[str]


class Tally:
    """Joins chunks as they come, in any order, so that an episode leaves only its numbers."""

    def __init__(self, episodes: int) -> None:
        self.episodes = episodes
        self.scores: dict[str, Array] = {}
        self.evidence: dict[str, Array] = {}
        self.breaches: dict[int, list[str]] = {}
        self.first_noted: dict[str, tuple[int, int]] = {}

    def add(self, start: int, chunk: Chunk) -> None:
        for whole, part in ((self.scores, chunk.scores), (self.evidence, chunk.evidence)):
            for key, values in part.items():
                if key not in whole:
                    whole[key] = np.empty(self.episodes)
                whole[key][start : start + len(values)] = values
        if chunk.breaches:
            self.breaches[start] = chunk.breaches
        for rank, note in enumerate(chunk.notes):
            self.first_noted[note] = min(self.first_noted.get(note, (start, rank)), (start, rank))

    def whole(self) -> Chunk:
        breaches = [breach for start in sorted(self.breaches) for breach in self.breaches[start]]
        notes = sorted(self.first_noted, key=self.first_noted.__getitem__)
        return Chunk(self.scores, self.evidence, breaches, notes)


def batch_size(scenario: Scenario, loop: ClosedLoop) -> int:
    """How many episodes a policy meets side by side, and so the least that a worker is given.

    A user's network can round differently in another batch, so this depends on nothing else.
    """
    return min(max(2048 // scenario.agents, 1), 64) if loop.batched else 1


def chunk_ranges(scenario: Scenario, loop: ClosedLoop, numbers: range) -> Iterator[range]:
    """The episodes that run side by side."""
    size = batch_size(scenario, loop)
    if isinstance(loop.policy, SavedPolicy):  # It rounds alike in any batch, and gains from more.
        size = max(size, min(6144 // scenario.agents, 1024))
    return (numbers[first : first + size] for first in range(0, len(numbers), size))


def run_chunk(
    scenario: Scenario,
    loop: ClosedLoop,
    seed: int,
    numbers: range,
    progress: Progress | None = None,
) -> Chunk:
    simulator = simulator_for(scenario, loop, len(numbers))
    simulator.reset(np.arange(len(numbers)), seed, np.array(numbers))
    play(simulator, loop, progress)
    breached = np.flatnonzero(simulator.breaches["node"] >= 0).tolist()
    breaches = [f"Episode {numbers[row]}: {simulator.breach(row)}" for row in breached]
    return Chunk(
        episode_scores(simulator), episode_evidence(simulator), breaches, run_notes(simulator, loop)
    )


def run_chunks(
    scenario: Scenario,
    loop: ClosedLoop,
    name: str,
    seed: int,
    numbers: range,
    progress: Progress | None = None,
) -> Chunk:
    """Any number of episodes, a chunk at a time. An error keeps its type, and says where."""
    tally = Tally(len(numbers))
    for part in chunk_ranges(scenario, loop, numbers):
        start = part.start - numbers.start
        report = part_of(progress, start / len(numbers), len(part) / len(numbers))
        try:
            tally.add(start, run_chunk(scenario, loop, seed, part, report))
        except Exception as error:
            error.add_note(f"Raised while evaluating {where(name, part)}.")
            raise
    return tally.whole()


def part_of(progress: Progress | None, start: float, width: float) -> Progress | None:
    """The progress of a part of the work, which begins at the share `start`."""
    return None if progress is None else lambda share: progress(min(start + share * width, 1.0))


def where(name: str, numbers: range) -> str:
    span = f"episodes {numbers[0]} to" if len(numbers) > 1 else "episode"
    return f"the policy {name!r} on {span} {numbers[-1]}"


def run_in_workers(
    pool: Pool,
    scenario: Scenario,
    loops: dict[str, ClosedLoop],
    seed: int,
    episodes: int,
    progress: Progress | None,
) -> dict[str, Chunk | BaseException]:
    """Each policy's episodes, or the error of the earliest that failed."""
    planned = plan_jobs(scenario, loops, seed, episodes, pool.size)
    tallies = {name: Tally(episodes) for name in loops}
    errors: dict[int, BaseException] = {}
    done = dict.fromkeys(loops, 0)
    with closing(pool.outcomes([job for job, _ in planned])) as outcomes:
        for position, chunk, error in outcomes:
            job, numbers = planned[position]
            if error is not None:
                errors[position] = error
                done[job.policy] = episodes
            elif numbers:
                tallies[job.policy].add(numbers.start, chunk)
                done[job.policy] = min(done[job.policy] + len(numbers), episodes)
            if progress is not None:
                progress(sum(done.values()) / (len(loops) * episodes))
    earliest = {planned[k][0].policy: errors[k] for k in sorted(errors, reverse=True)}
    return {name: earliest[name] if name in earliest else tallies[name].whole() for name in loops}


def plan_jobs(
    scenario: Scenario, loops: dict[str, ClosedLoop], seed: int, episodes: int, workers: int
) -> list[tuple[Job, range]]:
    """Each job with the episodes that it scores, which are whole batches of the serial run."""
    jobs = [(trial, range(0)) for trial in repeat_trials(loops, seed)]
    for name, loop in loops.items():
        chunk = batch_size(scenario, loop)
        size = chunk * math.ceil(episodes / (chunk * _JOBS_PER_WORKER * workers))
        for first in range(0, episodes, size):
            numbers = range(episodes)[first : first + size]
            work = partial(run_chunks, name=name, seed=seed, numbers=numbers)
            jobs.append((Job(name, work, f"evaluating {where(name, numbers)}"), numbers))
    return jobs


def repeat_trials(loops: dict[str, ClosedLoop], seed: int) -> list[Job]:
    """For each policy that is a user's code, a job that fails unless it repeats an episode."""
    return [
        Job(name, partial(_check_repeats, name=name, seed=seed), f"trying {where(name, range(1))}")
        for name, loop in loops.items()
        if loop.policy is not None and not isinstance(loop.policy, AgentPolicy)
    ]


def _check_repeats(scenario: Scenario, loop: ClosedLoop, name: str, seed: int) -> None:
    """Each job has its own copy of the policy, so copies of a generator would draw alike."""
    first, second = (run_chunks(scenario, loop, name, seed, range(1)) for _ in range(2))
    for score, values in first.scores.items():
        if not np.array_equal(values, second.scores[score], equal_nan=True):
            raise UsageError(
                f"The policy {name!r} played the same episode twice with different results, so "
                "its scores would depend on the workers. It draws random numbers, or remembers "
                "earlier episodes.",
                remedy="Make it deterministic and keep its memory in `predict`'s `state`, or "
                "evaluate without `workers` and `ray_address`.",
            )
