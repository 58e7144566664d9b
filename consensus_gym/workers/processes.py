"""Workers that are processes on this machine."""

import os
import threading
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection

from loky import BrokenProcessPool, ProcessPoolExecutor

from consensus_gym.workers.jobs import Job, Reply, perform
from consensus_gym.workers.parcel import Parcel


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
