"""A pool of workers that stays open for any number of rounds of jobs."""

import os
import pickle
import threading
import warnings
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from loky import BrokenProcessPool, ProcessPoolExecutor

from consensus_gym.errors import SimulationError, UsageError
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import compile_ahead
from consensus_gym.values import whole_number
from consensus_gym.workers.cluster import RayWorker, cluster_cpus, connected, ray_workers
from consensus_gym.workers.jobs import Job, Parcel, Reply, pack, perform

MOST_WORKERS = 10_000
# How often a job is begun before the deaths of its workers are blamed on it.
ATTEMPTS = 3
# More processes than this for each core would only fill the memory.
_PROCESSES_PER_CORE = 4
_USUAL_BATCH = 64


class LocalWorker:
    """A pool of one process. A death breaks a whole pool, and here it can be traced to a job."""

    def __init__(self, parcels: dict[str, Parcel]) -> None:
        self.parcels = parcels
        self.pool: ProcessPoolExecutor | None = None
        self.future: Future[Reply] = Future()
        self.pipe_ends = ExitStack()

    def begin(self, job: Job) -> Future[Reply]:
        if self.pool is None:
            # Workers keep the parent's thread counts, so waiting threads must yield their cores.
            env = {"OMP_WAIT_POLICY": os.environ.get("OMP_WAIT_POLICY", "PASSIVE")}
            lifeline, _ = map(self.pipe_ends.enter_context, Pipe(duplex=False))
            self.pool = ProcessPoolExecutor(
                1, env=env, initializer=_end_with_parent, initargs=(lifeline,)
            )
        try:
            self.future = self.pool.submit(perform, self.parcels[job.policy], job)
        except BrokenProcessPool:  # It died in its last job, or since.
            self.stop()
            return self.begin(job)
        return self.future

    def is_death(self, error: BaseException) -> bool:
        return isinstance(error, BrokenProcessPool)

    def stop(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(kill_workers=not self.future.done())
        self.pipe_ends.close()
        self.pool = None


def _end_with_parent(lifeline: Connection) -> None:
    """Only the parent can write to this pipe, so it closes however the parent ends."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


Worker = LocalWorker | RayWorker


class Outcome(NamedTuple):
    """How the job at `position` in its round ended: with a value, or with an error."""

    position: int
    value: Any
    error: BaseException | None


class Pool:
    """Runs jobs in other processes. `size` of them can run at once."""

    def __init__(self, workers: Sequence[Worker], size: int) -> None:
        self.workers = workers
        self.size = size
        self.warned: set[str] = set()

    def map(self, jobs: Sequence[Job]) -> list[Any]:
        """The jobs' values in their order. The first error to arrive is raised."""
        values = {}
        with closing(self.outcomes(jobs)) as outcomes:
            for position, value, error in outcomes:
                if error is not None:
                    raise error
                values[position] = value
        return [values[position] for position in range(len(jobs))]

    def outcomes(self, jobs: Sequence[Job]) -> Generator[Outcome, None, None]:
        """Yield the jobs as they end. After an error, no later job of that policy begins."""
        idle = list(self.workers)
        waiting = deque(range(len(jobs)))
        running: dict[Future[Reply], tuple[Worker, int]] = {}
        deaths: Counter[int] = Counter()
        failed_at: dict[str, int] = {}
        try:
            while waiting or running:
                while waiting and idle:
                    position = waiting.popleft()
                    if position < failed_at.get(jobs[position].policy, len(jobs)):
                        worker = idle.pop()
                        running[worker.begin(jobs[position])] = worker, position
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    worker, position = running.pop(future)
                    idle.append(worker)
                    job = jobs[position]
                    death = future.exception()
                    if death is None or not worker.is_death(death):
                        outcome = self._received(position, future.result())
                    else:
                        deaths[position] += 1
                        if deaths[position] < ATTEMPTS:
                            waiting.appendleft(position)
                            continue
                        outcome = Outcome(position, None, _kept_dying(job, death))
                    if outcome.error is not None:
                        failed_at[job.policy] = min(position, failed_at.get(job.policy, position))
                    yield outcome
        finally:
            for worker, _ in running.values():
                worker.stop()

    def _received(self, position: int, reply: Reply) -> Outcome:
        for text, kind in reply.warned:
            if text not in self.warned:
                self.warned.add(text)
                warnings.warn(text, _category(kind), stacklevel=5)
        return Outcome(position, reply.value, reply.error())


class _ThisProcess(Pool):
    """Runs the jobs one after another, with nothing pickled."""

    def __init__(self, scenario: Scenario, loops: dict[str, ClosedLoop]) -> None:
        super().__init__([], 1)
        self.scenario = scenario
        self.loops = loops

    def outcomes(self, jobs: Sequence[Job]) -> Generator[Outcome, None, None]:
        failed = set()
        for position, job in enumerate(jobs):
            if job.policy not in failed:
                try:
                    yield Outcome(position, job.work(self.scenario, self.loops[job.policy]), None)
                except Exception as error:
                    failed.add(job.policy)
                    yield Outcome(position, None, error)


def check_workers(workers: Any) -> int | None:
    if workers is not None and whole_number(workers, "workers", 1) > MOST_WORKERS:
        raise UsageError(
            f"workers is above the limit of {MOST_WORKERS:,}.",
            remedy="One for each core is enough.",
        )
    return None if workers is None else int(workers)


def is_serial(workers: int | None, ray_address: str | None) -> bool:
    return ray_address is None and workers in (None, 1)


@contextmanager
def open_pool(
    scenario: Scenario, loops: dict[str, ClosedLoop], workers: int | None, ray_address: str | None
) -> Iterator[Pool]:
    """A pool for jobs on these loops: Ray, local processes, or else this process.

    A local process starts with its first job, and keeps what it compiled until the pool closes.
    """
    workers = check_workers(workers)
    if is_serial(workers, ray_address):
        yield _ThisProcess(scenario, loops)
        return
    parcels = pack(scenario, loops)
    here = workers and min(workers, _PROCESSES_PER_CORE * (os.cpu_count() or 1))
    with ExitStack() as stack:
        if ray_address is None:
            # On a first run this compiles once, and the workers find the builds in the cache.
            batches = [(loop, _USUAL_BATCH if loop.batched else 1) for loop in loops.values()]
            with warnings.catch_warnings(action="ignore"):  # The workers will warn of the same.
                compile_ahead(scenario, batches)
            local = [LocalWorker(parcels) for _ in range(here or 1)]
            pool = Pool(local, len(local))
        else:
            stack.enter_context(connected(ray_address, here))
            # A queue keeps the cluster busy, and shows an autoscaler that more machines would help.
            remote = ray_workers(parcels, workers or 4 * cluster_cpus())
            pool = Pool(remote, workers or cluster_cpus())
        for worker in pool.workers:
            stack.callback(worker.stop)
        yield pool


def _kept_dying(job: Job, death: BaseException) -> SimulationError:
    error = SimulationError(
        f"A worker died {ATTEMPTS} times while {job.purpose}. It may have run out of memory, or "
        "the policy or a function of the scenario may crash its process.",
        remedy="Use fewer workers, or none to see the crash.",
    )
    error.__cause__ = death
    return error


def _category(kind: bytes) -> type[Warning]:
    try:
        return pickle.loads(kind)
    except (ImportError, AttributeError):  # Only the worker's machine has it.
        return UserWarning
