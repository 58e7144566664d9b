"""What every command says on standard error: its warnings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from consensus_gym.cli.common import say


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
