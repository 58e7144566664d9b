"""What a worker is asked to do, and what it sends back."""

import math
import pickle
import traceback
import warnings
from dataclasses import dataclass, field

import cloudpickle
import numpy as np

from consensus_gym.errors import SimulationError, UsageError
from consensus_gym.evaluation.chunks import Chunk, chunk_ranges, run_named, where
from consensus_gym.evaluation.workers.parcel import Parcel
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario

# How often a task is begun before the deaths of its workers are blamed on it.
ATTEMPTS = 3
# For each policy and worker: enough for even loads and steady progress, and little overhead.
_TASKS_PER_WORKER = 16


@dataclass(frozen=True)
class Task:
    """Whole chunks of one policy. A `trial` scores nothing: it checks that the policy repeats."""

    name: str
    seed: int
    chunks: list[range]
    trial: bool = False

    def died(self) -> SimulationError:
        numbers = range(self.chunks[0].start, self.chunks[-1].stop)
        return SimulationError(
            f"A worker died {ATTEMPTS} times while evaluating {where(self.name, numbers)}. It may "
            "have run out of memory, or the policy or a function of the scenario may crash its "
            "process. Use fewer workers, or none to see the crash."
        )


@dataclass
class Reply:
    """A task's chunks or its error, and its warnings. All but the chunks travel pickled."""

    chunks: list[Chunk] = field(default_factory=list)
    warned: list[tuple[str, bytes]] = field(default_factory=list)
    error: bytes = b""
    trace: str = ""

    def raise_error(self) -> None:
        if not self.trace:
            return
        remote = RuntimeError(f"In a worker:\n{self.trace}")
        try:
            error = pickle.loads(self.error)
        except Exception:  # Not every exception can be rebuilt. Its text says enough.
            raise remote from None
        raise error from remote


def split(
    scenario: Scenario, loops: dict[str, ClosedLoop], seed: int, episodes: int, workers: int
) -> list[Task]:
    """The tasks of an evaluation. Their chunks are the serial run's, in its order."""
    trials, tasks = [], []
    for name, loop in loops.items():
        if loop.policy is not None and not isinstance(loop.policy, AgentPolicy):
            trials.append(Task(name, seed, [range(1), range(1)], trial=True))
        ranges = chunk_ranges(scenario, loop, episodes)
        size = math.ceil(len(ranges) / (_TASKS_PER_WORKER * workers))
        tasks += [Task(name, seed, ranges[k : k + size]) for k in range(0, len(ranges), size)]
    return trials + tasks


def perform(parcel: Parcel, task: Task) -> Reply:
    """Run a task in a worker. Errors are returned, so that one which is raised means a death."""
    reply = Reply()
    with warnings.catch_warnings(record=True) as caught:
        try:
            scenario, loop = parcel.open()
            chunks = [run_named(task.name, scenario, loop, task.seed, n) for n in task.chunks]
            if task.trial:
                _check_repeats(task.name, *chunks)
            else:
                reply.chunks = chunks
        except (Exception, SystemExit) as error:
            reply.error, reply.trace = _pickled(error), traceback.format_exc().rstrip()
    distinct = dict.fromkeys((str(warning.message), warning.category) for warning in caught)
    reply.warned = [(text, _pickled(kind) or _pickled(UserWarning)) for text, kind in distinct]
    return reply


def _pickled(value: object) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception:
        return b""


def _check_repeats(name: str, first: Chunk, second: Chunk) -> None:
    """Each task has its own copy of the policy, so copies of a generator would draw alike."""
    for score, values in first.scores.items():
        if not np.array_equal(values, second.scores[score], equal_nan=True):
            raise UsageError(
                f"The policy {name!r} played the same episode twice with different results, so "
                "its scores would depend on the workers. It draws random numbers, or remembers "
                "earlier episodes. Make it deterministic and keep its memory in `predict`'s "
                "`state`, or evaluate without `workers` and `ray_address`."
            )
