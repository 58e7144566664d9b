"""Keeping compiled code on disk, and filling an empty cache from several processes at once."""

import logging
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.runtime import rtsys

COMPILING = "Compiling the simulator"
# Another process waits for this one, so it frees no memory, not even as it ends. Its input is
# a pipe that closes when that process ends, for whatever reason. It moves that pipe aside: on
# Windows, importing NumPy hangs while a thread waits on standard input.
_PROGRAM = """
import gc, importlib, os, sys, threading

from_parent = os.dup(0)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

def end_with_parent():
    os.read(from_parent, 1)
    os._exit(1)

threading.Thread(target=end_with_parent, daemon=True).start()
gc.disable()
sys.path[:] = sys.argv[3:]
build = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])
build.compile(build._cache.signature)
os._exit(0)
"""


class ForgivingCache:
    """Numba's cache, in which a failed load is a miss and a failed save does no harm."""

    def __init__(self, cached: Any) -> None:
        self._cached = cached

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cached, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would import its whole compiler to load code that needs only the runtime.
        rtsys.initialize(context)
        context.refresh = lambda: None
        try:
            return self._cached.load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            self._forget()
            return None
        finally:
            del context.refresh

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            self._cached.save_overload(signature, result)
        except Exception:
            self._forget()

    def is_empty(self) -> bool:
        """Whether its folder holds nothing for this function. It loads no code."""
        try:
            return not self._cached._cache_file._load_index()
        except Exception:
            return self._cached.cache_path is not None

    def _forget(self) -> None:
        """Empty the index, which may name a file that was never written whole."""
        with suppress(OSError):
            self._cached.flush()


class BuildCache(ForgivingCache):
    """The cache of a build, whose arguments are integers. A miss is announced."""

    def __init__(self, cached: Any, arguments: int, purpose: str) -> None:
        super().__init__(cached)
        self.signature = (numba.int64,) * arguments
        self.purpose = purpose
        self.meanwhile: list[str] = []  # the purposes of what other processes are compiling

    def load_overload(self, signature: Any, context: Any) -> Any:
        loaded = super().load_overload(signature, context)
        if loaded is None:
            purposes = ", and meanwhile for ".join([self.purpose, *self.meanwhile])
            future = "This takes some seconds; later runs find the result in the cache."
            if self.cache_path is None:
                future = "Every process must, until NUMBA_CACHE_DIR names a writable folder."
            logging.getLogger("consensus_gym").warning("%s for %s. %s", COMPILING, purposes, future)
        return loaded


def compile_together(builds: Sequence[Any]) -> None:
    """Load or compile these builds. Put the slowest first, since it needs no new process.

    The other processes only fill the cache, so what one fails to do is done here afterwards.
    """
    builds = [build for build in builds if not build.signatures]
    missing = [build for build in builds if build._cache.is_empty()]
    with ExitStack() as stack:
        processes = []
        for build in missing[1 : _most_processes()]:
            with suppress(OSError):
                processes.append(stack.enter_context(_start(build)))
                stack.callback(processes[-1].kill)
                missing[0]._cache.meanwhile.append(build._cache.purpose)
        if processes:
            stack.callback(missing[0]._cache.meanwhile.clear)
            missing[0].compile(missing[0]._cache.signature)
        for process in processes:
            process.wait()
    for build in builds:
        build.compile(build._cache.signature)


def _start(build: Any) -> subprocess.Popen[bytes]:
    module, name = build.py_func.__module__, build.py_func.__name__
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    if folder := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        environment["NUMBA_CACHE_DIR"] = folder
    return subprocess.Popen(
        # Without -P, Python would look for modules in the working folder first.
        [sys.executable, "-P", "-c", _PROGRAM, module, name, *_search_path()],
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def _search_path() -> list[str]:
    """`sys.path` without the working folder, unless this package was imported from there."""
    home = Path(__file__).parents[3].resolve()
    unwanted = {Path.cwd().resolve()} - {home}
    return [entry for entry in map(str, sys.path) if Path(entry).resolve() not in unwanted]


def _most_processes() -> int:
    """One for each core; but just one in a worker, or in a program that only embeds Python."""
    python = Path(sys.executable or "").name.lower().startswith("python")
    if not python or getattr(sys, "frozen", False) or multiprocessing.parent_process():
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
