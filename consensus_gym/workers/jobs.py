"""What a worker is asked to do, and what it sends back."""

import pickle
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.workers.parcel import Parcel


@dataclass(frozen=True)
class Job:
    """Some work on one of a pool's closed loops.

    Attributes:
        policy: the loop's name in the pool.
        work: called with the scenario and the loop. It and its value must be picklable. It is
            called again if its worker dies, so its value must depend on nothing else.
        purpose: completes "A worker died while ...".
    """

    policy: str
    work: Callable[[Scenario, ClosedLoop], Any]
    purpose: str


@dataclass
class Reply:
    """A job's value or its error, and its warnings. The error and the categories are pickled."""

    value: Any = None
    warned: list[tuple[str, bytes]] = field(default_factory=list)
    pickled_error: bytes = b""
    trace: str = ""

    def error(self) -> BaseException | None:
        """What the job raised, with the worker's traceback as its cause."""
        if not self.trace:
            return None
        remote = RuntimeError(f"In a worker:\n{self.trace}")
        try:
            error = pickle.loads(self.pickled_error)
        except Exception:  # Not every exception can be rebuilt. Its text says enough.
            return remote
        error.__cause__ = remote
        return error


def perform(parcel: Parcel, job: Job) -> Reply:
    """Run a job in a worker. Errors are returned, so that one which is raised means a death."""
    reply = Reply()
    # Standard output is the parent's, and may be a command's JSON.
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(sys.stderr):
        try:
            reply.value = job.work(*parcel.open())
        except (Exception, SystemExit) as error:
            reply.pickled_error, reply.trace = _pickled(error), traceback.format_exc().rstrip()
    distinct = dict.fromkeys((str(warning.message), warning.category) for warning in caught)
    reply.warned = [(text, _pickled(kind) or _pickled(UserWarning)) for text, kind in distinct]
    return reply


def _pickled(value: object) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception:
        return b""
