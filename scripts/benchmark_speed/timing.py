"""Timing that is fair to both sides on a machine whose speed drifts."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass

CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)


class CannotMeasureError(Exception):
    """A measurement lacks something that it needs, and is left out."""


@dataclass
class Row:
    work: str
    ours: str
    peer: str = ""
    theirs: str = ""
    ratio: float | None = None


def keep_to_one_core(wanted):
    """Threads and processes inherit this, so a peer's own pool does too. Returns whether it can."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(CORES)} if wanted else CORES)
    return hasattr(os, "sched_setaffinity")


def race(*contenders, rounds=5, warm=False):
    """The best time of each function, in seconds. They take turns, once they are `warm`."""
    best = [float("inf")] * len(contenders)
    for turn in range(warm, rounds + 1):
        for k, contender in enumerate(contenders):
            start = time.perf_counter()
            contender()
            if turn:
                best[k] = min(best[k], time.perf_counter() - start)
    return best


def in_new_process(code, **environment):
    """Run `code` in a new interpreter. Returns its seconds, and the JSON that it prints."""
    start = time.perf_counter()
    # With -P, a package in the working folder cannot stand in for the one that is meant.
    command, variables = [sys.executable, "-P", "-c", code], os.environ | environment
    output = subprocess.run(command, env=variables, check=True, stdout=subprocess.PIPE).stdout
    return time.perf_counter() - start, json.loads(output or "null")


def rate(steps, seconds):
    value = steps / seconds
    return f"{value / 1e6:.2f} M/s" if value >= 1e6 else f"{float(f'{value:.3g}'):,.0f}/s"


def duration(seconds):
    return f"{float(f'{seconds * 1e3:.3g}'):,g} ms"
