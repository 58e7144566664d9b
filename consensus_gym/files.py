"""Writing files whole or not at all, and keeping a name plain text wherever it is written."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from consensus_gym.errors import UsageError

PathLike = str | os.PathLike[str]
# Control characters, line separators, the marks that reverse text, and halves of surrogate pairs.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it to `path` on success."""
    final = Path(path)
    draft = final.parent / f".{final.stem}.{uuid.uuid4().hex[:8]}{final.suffix}"
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            os.replace(draft, final)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror or error
        raise UsageError(f"Cannot write {final}: {reason}. Choose another path.") from error


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as draft:
        draft.write_bytes(text.encode())


@contextmanager
def sole_writer(lock_file: Path, busy: str) -> Iterator[None]:
    """Hold a lock file, making its folder. If another process holds it, refuse with `busy`."""
    from filelock import FileLock, Timeout

    lock, folder = FileLock(lock_file, timeout=0), lock_file.parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise UsageError(f"{busy} Wait for it, or choose another output.") from None
    except OSError as error:
        reason = error.strerror or error
        raise UsageError(f"Cannot write to {folder}: {reason}. Choose another output.") from None
    try:
        yield
    finally:
        lock.release()


def printable(text: str) -> str:
    """Spell out whatever would split a row or steer a terminal: ESC becomes `\\x1b`."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def spreadsheet_text(text: str) -> str:
    """A printable CSV cell, marked as text if a spreadsheet would take it for a formula."""
    mark = "'" if text.lstrip().startswith(("=", "+", "-", "@")) else ""
    return mark + printable(text)
