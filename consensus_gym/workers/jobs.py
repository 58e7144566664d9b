"""What a worker is sent, and what it sends back.

A scenario and a policy are packed so that another process runs exactly the same thing.
"""

import io
import pickle
import sys
import traceback
import uuid
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.metadata import version
from typing import Any

import cloudpickle

from consensus_gym.errors import UsageError
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.user import Law
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import release_digest
from consensus_gym.synthesis.constants import _CONSTANTS, constants_of

# Parts of a stable-baselines3 model that only training needs. They are large, or cannot be pickled.
_TRAINING_PARTS = ("env", "replay_buffer", "rollout_buffer", "_logger")
_SERIAL = "or evaluate without `workers` and `ray_address`"


@dataclass(frozen=True)
class Parcel:
    """A pickled scenario and loop, with what else their numbers depend on."""

    name: str
    content: bytes
    release: str
    torch_threads: int | None

    def open(self) -> tuple[Scenario, ClosedLoop]:
        """In a worker, give the scenario and a fresh copy of the loop."""
        if (own := _release()) != self.release:
            raise UsageError(
                f"A worker has consensus-gym {own}, and this process has {self.release}, so their "
                "numbers could differ.",
                remedy="Install the same release on every machine, and restart this process if "
                "the package has changed since it began.",
            )
        try:
            scenario, loop = pickle.loads(self.content)
        except Exception as error:
            raise UsageError(
                f"A worker cannot load the policy {self.name!r} with its scenario: {error!r}.",
                remedy=f"Install the modules that they use on every machine, {_SERIAL}.",
            ) from error
        # How torch splits a sum among threads changes its round-off.
        if self.torch_threads and "torch" in sys.modules:
            sys.modules["torch"].set_num_threads(self.torch_threads)
        return scenario, loop


def pack(scenario: Scenario, loops: dict[str, ClosedLoop]) -> dict[str, Parcel]:
    """A parcel for each loop, or an error that names what cannot be sent."""
    packed: dict[Scenario | Law, bytes] = {}
    _dump(scenario, "The scenario, which holds a Python function,", packed)
    release = _release()
    threads = sys.modules["torch"].get_num_threads() if sys.modules.get("torch") else None
    return {
        name: Parcel(
            name, _dump((scenario, loop), f"The policy {name!r}", packed), release, threads
        )
        for name, loop in loops.items()
    }


def _release() -> str:
    """The version, and the digest of the kernel that was imported: checkouts share a version."""
    return f"{version('consensus-gym')} (kernel {release_digest()})"


def _dump(value: Any, what: str, packed: dict[Scenario | Law, bytes]) -> bytes:
    stream = io.BytesIO()
    try:
        _Pickler(stream, packed).dump(value)
    except UsageError:
        raise
    except Exception as error:  # An object's own __reduce__ can raise anything.
        raise UsageError(
            f"{what} cannot be pickled, so it cannot go to a worker: {error}.",
            remedy="Keep open files, locks and connections out of it and of the variables that it "
            f"reads, {_SERIAL}.",
        ) from error
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Sends every scenario with its design, since an LMI solved again may give another P."""

    def __init__(self, stream: io.BytesIO, packed: dict[Scenario | Law, bytes]) -> None:
        super().__init__(stream)
        self.packed = packed

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Scenario | Law):
            if value not in self.packed:
                constants = constants_of(value) if isinstance(value, Scenario) else None
                # The token keeps a cluster's worker from reusing an earlier call's functions.
                self.packed[value] = cloudpickle.dumps((value, constants, uuid.uuid4()))
            return _unpacked, (self.packed[value],)
        sb3 = sys.modules.get("stable_baselines3.common.base_class")
        if sb3 is not None and isinstance(value, sb3.BaseAlgorithm):
            state = vars(value) | dict.fromkeys(_TRAINING_PARTS)
            return object.__new__, (type(value),), state
        return super().reducer_override(value)


@lru_cache(maxsize=8)
def _unpacked(content: bytes) -> Scenario | Law:
    """Cached, so that a worker compiles the functions of a scenario or a law once."""
    value, constants, _ = pickle.loads(content)
    if constants is not None:
        _CONSTANTS[value] = constants
    return value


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
            reply.pickled_error = _pickled(error)
            reply.trace = traceback.format_exc().rstrip()
    distinct = dict.fromkeys((str(warning.message), warning.category) for warning in caught)
    reply.warned = [(text, _pickled(kind) or _pickled(UserWarning)) for text, kind in distinct]
    return reply


def _pickled(value: object) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception:
        return b""
