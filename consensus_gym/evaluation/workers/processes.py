"""Workers that are processes on this machine."""

import os
from concurrent.futures import Future

from loky import BrokenProcessPool, ProcessPoolExecutor

from consensus_gym.evaluation.workers.jobs import Reply, Task, perform
from consensus_gym.evaluation.workers.parcel import Parcel

# A worker whose parent was killed leaves after this many idle seconds.
_IDLE_SECONDS = 30


class LocalWorker:
    """A pool of one process. A death breaks a whole pool, and here it can be traced to a task."""

    def __init__(self, parcels: dict[str, Parcel]) -> None:
        self.parcels = parcels
        self.pool: ProcessPoolExecutor | None = None
        self.future: Future[Reply] = Future()

    def begin(self, task: Task) -> Future[Reply]:
        if self.pool is None:
            # Workers keep the parent's thread counts, so waiting threads must yield their cores.
            env = {"OMP_WAIT_POLICY": os.environ.get("OMP_WAIT_POLICY", "PASSIVE")}
            self.pool = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=env)
        try:
            self.future = self.pool.submit(perform, self.parcels[task.name], task)
        except BrokenProcessPool:  # It died in its last task, or since.
            self.stop()
            return self.begin(task)
        return self.future

    def is_death(self, error: BaseException) -> bool:
        return isinstance(error, BrokenProcessPool)

    def stop(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(kill_workers=not self.future.done())
        self.pool = None
