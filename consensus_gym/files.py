"""Writing files whole or not at all, and keeping a name plain text wherever it is written."""

import errno
import os
import re
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from consensus_gym.errors import UsageError

PathLike = str | os.PathLike[str]
# Control characters, line separators, the marks that reverse text, and halves of surrogate pairs.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_RETRY_PAUSES = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0)  # seconds


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it to `path` on success."""
    final = Path(path)
    draft = final.parent / f".{final.stem}.{uuid.uuid4().hex[:8]}{final.suffix}"
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            _replace(draft, final)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror or error
        raise UsageError(
            f"Cannot write {final}: {reason}.", remedy="Choose another path."
        ) from error


def _replace(draft: Path, final: Path) -> None:
    """Windows cannot replace a file that is open, if only for a moment in a virus scanner."""
    for pause in _RETRY_PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, final)
        time.sleep(pause)
    try:
        os.replace(draft, final)
    except PermissionError as error:
        raise UsageError(
            f"Cannot write {final}: {error.strerror or error}.",
            remedy="If another program has it open, close it there. Or choose another path.",
        ) from error


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as draft:
        draft.write_bytes(text.encode())


@contextmanager
def sole_writer(lock_file: Path, busy: str) -> Iterator[None]:
    """Hold a lock file, making its folder. If another process holds it, refuse with `busy`."""
    folder = lock_file.parent
    lock = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquired(lock_file)
        if lock is None and _has_locks(folder):
            raise UsageError(busy, remedy="Wait for it, or choose another output.")
    except OSError as error:
        reason = error.strerror or error
        raise UsageError(
            f"Cannot write to {folder}: {reason}.", remedy="Choose another output."
        ) from None
    if lock is None:
        warnings.warn(
            f"The file system of {folder} has no locks. Make sure that no other process writes "
            "to this folder at the same time.",
            stacklevel=1,
        )
    try:
        yield
    finally:
        if lock is not None:
            lock.release()


def _acquired(lock_file: Path) -> Any:
    """The lock, or None. Versions of filelock report a lack of locks in each of these ways."""
    from filelock import FileLock, Timeout

    lock = FileLock(lock_file, timeout=0)
    try:
        lock.acquire()
    except (Timeout, NotImplementedError):
        return None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP):
            raise
        return None
    return lock


def _has_locks(folder: Path) -> bool:
    """Try a lock that nobody else can hold."""
    trial = folder / f".{uuid.uuid4().hex[:8]}.lock"
    if lock := _acquired(trial):
        lock.release()
    trial.unlink(missing_ok=True)
    return lock is not None


def printable(text: str) -> str:
    """Spell out whatever would split a row or steer a terminal: ESC becomes `\\x1b`."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def spreadsheet_text(text: str) -> str:
    """A printable CSV cell, marked as text if a spreadsheet would take it for a formula."""
    mark = "'" if text.lstrip().startswith(("=", "+", "-", "@")) else ""
    return mark + printable(text)
