"""Workers on Ray, and a local Ray that stays on this machine."""

import os
import signal
import socket
import sys
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

from consensus_gym.errors import UsageError, require
from consensus_gym.workers.jobs import Job, Parcel, Reply, perform

_FORMS = '"auto", "local", "host:port" or "ray://host:port"'
_PRIVATE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Despite its name, this is what keeps Ray on loopback on Linux too.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}


@contextmanager
def connected(address: str, cpus: int | None = None) -> Iterator[None]:
    """Be connected to Ray, and then leave it as it was. `cpus` is the size of a "local" one."""
    if not isinstance(address, str) or not address.strip():
        raise UsageError(f"ray_address must be {_FORMS}, not {address!r:.60}.")
    require("ray", "ray")
    import ray

    with ExitStack() as stack:
        if not ray.is_initialized():
            on_sigterm = stack.enter_context(_own_handlers())
            if address == "local":
                stack.enter_context(_private_settings())
                stack.callback(ray.shutdown)
                ray.init(
                    "local", num_cpus=cpus, include_dashboard=False, _node_ip_address="127.0.0.1"
                )
            else:
                # Even a failed connection leaves Ray in client mode, where no other can be made.
                stack.callback(ray.shutdown)
                _join(address)
            if callable(on_sigterm):  # The caller has work to save before it ends.
                _put_back(on_sigterm)
        yield


@contextmanager
def _own_handlers() -> Iterator[Any]:
    """Ray takes over SIGTERM and uncaught exceptions, and its shutdown gives neither back."""
    on_sigterm = signal.getsignal(signal.SIGTERM)
    on_exception = sys.excepthook
    try:
        yield on_sigterm
    finally:
        sys.excepthook = on_exception
        _put_back(on_sigterm)


def _put_back(on_sigterm: Any) -> None:
    # Outside the main thread no handler can be set, so there Ray has changed none.
    if on_sigterm is not None and signal.getsignal(signal.SIGTERM) is not on_sigterm:
        signal.signal(signal.SIGTERM, on_sigterm)


@contextmanager
def _private_settings() -> Iterator[None]:
    """Ray's arguments alone do not keep it on this machine.

    It swaps 127.0.0.1 for the address of a socket that it opens toward a public host, unless a
    constant that it read on import says otherwise. With the dashboard and usage statistics off,
    it still starts the dashboard's process, which then asks the clouds' metadata addresses.
    """
    with ExitStack() as stack:
        for name, value in _PRIVATE.items():
            if name in os.environ:
                stack.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                stack.callback(os.environ.pop, name, None)
            os.environ[name] = value
        stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        stack.enter_context(patch("ray._private.node.Node.start_api_server"))
        yield


def _join(address: str) -> None:
    import ray

    try:
        if address != "auto":
            parts = urlsplit(address if "://" in address else f"//{address}")
            if not parts.hostname or not (parts.port or parts.scheme):
                raise ValueError("it has no host and port")
            if parts.port:  # Ray itself would keep trying for minutes.
                socket.create_connection((parts.hostname, parts.port), timeout=10).close()
        ray.init(address)
    except (OSError, ValueError, RuntimeError, ImportError) as error:
        raise UsageError(
            f"Cannot join a Ray cluster at {address!r}: {str(error).rstrip('.')}.",
            remedy=f"Check that it is running. An address is {_FORMS}.",
        ) from error


def cluster_cpus() -> int:
    import ray

    return max(int(ray.cluster_resources().get("CPU", 0)), 1)


def ray_workers(parcels: dict[str, Parcel], count: int) -> list["RayWorker"]:
    import ray

    stored = {name: ray.put(parcel) for name, parcel in parcels.items()}
    # Ray's own retries have no limit when a task runs out of memory.
    remote = ray.remote(num_cpus=1, max_retries=0)(perform)
    return [RayWorker(remote, stored) for _ in range(count)]


class RayWorker:
    """One job at a time, wherever Ray places it."""

    def __init__(self, remote: Any, stored: dict[str, Any]) -> None:
        self.remote = remote
        self.stored = stored
        self.reference: Any = None

    def begin(self, job: Job) -> Future[Reply]:
        self.reference = self.remote.remote(self.stored[job.policy], job)
        return self.reference.future()

    def is_death(self, error: BaseException) -> bool:
        from ray import exceptions as kinds

        if isinstance(error, kinds.RayTaskError):
            raise UsageError(
                "A Ray worker cannot run consensus-gym.",
                remedy="Install the same release of it on every machine of the cluster. The "
                f"worker said: {str(error).strip().splitlines()[-1]}",
            ) from error
        lost = kinds.NodeDiedError, kinds.LocalRayletDiedError, kinds.ObjectLostError
        return isinstance(error, (kinds.WorkerCrashedError, kinds.OutOfMemoryError, *lost))

    def stop(self) -> None:
        import ray

        if self.reference is not None:
            ray.cancel(self.reference, force=True)  # This does nothing to a finished task.
