"""Say what a design is doing, once it has taken seconds."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

FIRST = 2.0  # seconds of processor time before the first report
BETWEEN = 5.0  # and between two
SLOW_FROM = 150  # states; a single step then takes too long to wait for

_DUE: ContextVar[float | None] = ContextVar("due", default=None)


@contextmanager
def reporting(states: int) -> Iterator[None]:
    """Let `report` speak within this block."""
    token = _DUE.set(time.process_time() + (0.0 if states >= SLOW_FROM else FIRST))
    try:
        yield
    finally:
        _DUE.reset(token)


def report(step: str) -> None:
    """Log the step that begins now, unless the design is young or has just spoken."""
    due = _DUE.get()
    now = time.process_time()
    if due is not None and now >= due:
        logging.getLogger("consensus_gym").warning("Designing the gain: %s.", step)
        _DUE.set(now + BETWEEN)
