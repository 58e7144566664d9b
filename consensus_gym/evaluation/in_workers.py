"""An evaluation as jobs for a pool, gathered in the serial run's order."""

import math
from contextlib import closing
from functools import partial

import numpy as np

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.chunks import Chunk, Tally, batch_size, run_chunks, where
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Progress
from consensus_gym.workers.jobs import Job
from consensus_gym.workers.pool import Pool

# For each policy and worker: enough for even loads and steady progress, and little overhead.
_JOBS_PER_WORKER = 16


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
                errors[position], done[job.policy] = error, episodes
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
                "earlier episodes. Make it deterministic and keep its memory in `predict`'s "
                "`state`, or evaluate without `workers` and `ray_address`."
            )
