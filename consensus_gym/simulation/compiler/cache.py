"""Keeping compiled code on disk, and filling an empty cache from two processes at once."""

import atexit
import logging
import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.runtime import rtsys

COMPILING = "Compiling the simulator"
# Another process waits for this one, so it frees no memory, not even as it ends.
_PROGRAM = """
import gc, importlib, os, sys
gc.disable()
sys.path[:] = sys.argv[4:]
importlib.import_module("{cache}").COMMON = None
from numba import int64
getattr(importlib.import_module(sys.argv[1]), sys.argv[2]).compile((int64,) * int(sys.argv[3]))
os._exit(0)
"""
# The builds that most sessions come to need; None in a process that compiles one for another.
COMMON: "list[BuildCache] | None" = []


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

    def _forget(self) -> None:
        """Empty the index, which may name a file that was never written whole."""
        with suppress(OSError):
            self._cached.flush()


class BuildCache:
    """The cache of a build, whose arguments are integers. A miss is announced.

    A miss also starts a second process on a `common` build that is missing. That process only
    fills the cache, so if it fails, or ends with this one, the build is compiled when it is needed.
    """

    def __init__(self, cached: ForgivingCache, function: Any, purpose: str, common: bool) -> None:
        self._cached, self._function, self._purpose = cached, function, purpose
        self._process: subprocess.Popen[bytes] | None = None
        self._begun = False
        if common and COMMON is not None:
            COMMON.append(self)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cached, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._begun = True
        if self._process is not None:
            self._process.wait()
        loaded = self._cached.load_overload(signature, context)
        if loaded is not None:
            return loaded
        if self._cached.cache_path is None:
            more = ". Every process must, until NUMBA_CACHE_DIR names a folder that is writable."
        else:
            other = _start_another(signature, context)
            more = f", and meanwhile for {other}" if other else ""
            more += ". This takes some seconds; later runs find the result in the cache."
        logging.getLogger("consensus_gym").warning("%s for %s%s", COMPILING, self._purpose, more)
        return None

    def _start(self) -> None:
        function, nowhere = self._function, subprocess.DEVNULL
        names = function.__module__, function.__name__, str(function.__code__.co_argcount)
        folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        self._process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM.format(cache=__name__), *names, *map(str, sys.path)],
            env=os.environ | ({"NUMBA_CACHE_DIR": folder} if folder else {}),
            stdin=nowhere,
            stdout=nowhere,
            stderr=nowhere,
        )
        atexit.register(self._process.wait)
        atexit.register(self._process.kill)


def _start_another(signature: Any, context: Any) -> str:
    """Start on the first common build that is missing, if a core is free. Returns its purpose."""
    builds = COMMON or []
    if not _may_start() or any(b._process and b._process.poll() is None for b in builds):
        return ""
    for build in builds:
        if not build._begun and build._cached.load_overload(signature, context) is None:
            build._begun = True
            with suppress(OSError):
                build._start()
                return build._purpose
    return ""


def _may_start() -> bool:
    """Not on one core, nor in one of many workers, nor in a program that only embeds Python."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    python = Path(sys.executable or "").name.lower().startswith("python")
    return cores > 1 and python and multiprocessing.parent_process() is None
