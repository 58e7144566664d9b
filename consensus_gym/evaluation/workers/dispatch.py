"""Spreading an evaluation over workers, and gathering it in the serial run's order."""

import pickle
import warnings
from collections import Counter, deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing

from consensus_gym.errors import SlowFunctionWarning
from consensus_gym.evaluation.chunks import Chunk
from consensus_gym.evaluation.rollout import Progress, simulator_for
from consensus_gym.evaluation.workers.cluster import RayWorker, cluster_cpus, connected, ray_workers
from consensus_gym.evaluation.workers.jobs import ATTEMPTS, Reply, Task, split
from consensus_gym.evaluation.workers.parcel import pack
from consensus_gym.evaluation.workers.processes import LocalWorker
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario

Worker = LocalWorker | RayWorker


def spread(
    scenario: Scenario,
    loops: dict[str, ClosedLoop],
    seed: int,
    episodes: int,
    workers: int | None,
    ray_address: str | None,
    progress: Progress | None,
) -> dict[str, list[Chunk]]:
    """Each policy's chunks, from local processes, or from Ray if it has an address."""
    parcels = pack(scenario, loops)
    if ray_address is None:
        _load_kernel(scenario, loops, seed)
        tasks = split(scenario, loops, seed, episodes, workers or 1)
        local = [LocalWorker(parcels) for _ in range(min(workers or 1, len(tasks)))]
        return _gather(tasks, local, progress)
    with connected(ray_address, workers):
        tasks = split(scenario, loops, seed, episodes, workers or cluster_cpus())
        # A queue keeps the cluster busy, and shows an autoscaler that more machines would help.
        count = min(workers or 4 * cluster_cpus(), len(tasks))
        return _gather(tasks, ray_workers(parcels, count), progress)


def _load_kernel(scenario: Scenario, loops: dict[str, ClosedLoop], seed: int) -> None:
    """On a first run this compiles it, once, and the workers find it in the cache."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SlowFunctionWarning)  # The workers report it.
        for loop in loops.values():
            simulator_for(scenario, loop, 1).reset(0, seed, 0)


def _replies(
    tasks: list[Task], workers: Sequence[Worker]
) -> Generator[tuple[int, Reply], None, None]:
    """Yield each task's index and reply as it ends. A task whose worker dies begins again."""
    idle, waiting = list(workers), deque(range(len(tasks)))
    running: dict[Future[Reply], tuple[Worker, int]] = {}
    deaths: Counter[int] = Counter()
    try:
        while waiting or running:
            while waiting and idle:
                worker, index = idle.pop(), waiting.popleft()
                running[worker.begin(tasks[index])] = worker, index
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                worker, index = running.pop(future)
                idle.append(worker)
                error = future.exception()
                if error is not None and worker.is_death(error):
                    deaths[index] += 1
                    if deaths[index] == ATTEMPTS:
                        raise tasks[index].died() from error
                    waiting.appendleft(index)
                else:
                    yield index, future.result()
    finally:
        for worker in workers:
            worker.stop()


def _gather(
    tasks: list[Task], workers: Sequence[Worker], progress: Progress | None
) -> dict[str, list[Chunk]]:
    sizes = [0 if task.trial else sum(map(len, task.chunks)) for task in tasks]
    done, total = 0, sum(sizes)
    arrived: dict[int, list[Chunk]] = {}
    warned: set[str] = set()
    with closing(_replies(tasks, workers)) as replies:
        for index, reply in replies:
            for text, kind in reply.warned:
                if text not in warned:
                    warned.add(text)
                    warnings.warn(text, _category(kind), stacklevel=4)
            reply.raise_error()
            arrived[index] = reply.chunks
            done += sizes[index]
            if progress is not None:
                progress(done / total)
    chunks: dict[str, list[Chunk]] = {}
    for index, task in enumerate(tasks):
        chunks.setdefault(task.name, []).extend(arrived[index])
    return chunks


def _category(kind: bytes) -> type[Warning]:
    try:
        return pickle.loads(kind)
    except (ImportError, AttributeError):  # Only the worker's machine has it.
        return UserWarning
