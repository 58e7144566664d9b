"""What every command says on standard error: its warnings, and that it is compiling."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from consensus_gym.cli.common import say

COMPILING = "Compiling the simulator. This takes up to half a minute, once."


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning as one line, without its place in the source."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = " ".join(str(message).split())
        if text not in seen:
            seen.add(text)
            say(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say so, once, if Numba compiles the kernel. Loading it from the cache raises no event."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, started: event.Event) -> None:
            module = started.data["dispatcher"].py_func.__module__ or ""
            if module.startswith("consensus_gym.simulation.kernel") and not self.said:
                self.said = True
                say(COMPILING)

        def on_end(self, ended: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
