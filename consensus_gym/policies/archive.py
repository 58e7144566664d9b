"""Files of named arrays with JSON metadata. Reading one runs no code."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import UsageError
from consensus_gym.files import PathLike, atomic_path
from consensus_gym.stored import check_format

FORMAT = 1
Arrays = dict[str, NDArray[Any]]
# What NumPy, zipfile and json raise at a file that is cut short or is something else.
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def write_archive(
    path: PathLike, kind: str, metadata: Mapping[str, Any], arrays: Arrays, version: int = FORMAT
) -> None:
    """Write an .npz file whose entry "metadata" is UTF-8 JSON."""
    text = json.dumps({"kind": kind, "format": version, **metadata}, allow_nan=False)
    entries: dict[str, Any] = {"metadata": np.frombuffer(text.encode(), np.uint8), **arrays}
    with atomic_path(path) as draft, draft.open("wb") as file:
        np.savez(file, **entries)


def read_archive(path: Path, kind: str, newest: int = FORMAT) -> tuple[dict[str, Any], Arrays]:
    """The metadata and arrays that `write_archive` stored as this `kind`."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = {name: np.asarray(stored[name]) for name in stored.files}
        metadata = {**json.loads(arrays.pop("metadata").tobytes())}
        found = metadata.pop("kind")
        version = metadata.pop("format")
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror or error}.") from None
    except _DAMAGE:
        raise damaged(path, kind) from None
    if found != kind:
        raise UsageError(
            f"{path} is a {found}, not a {kind}.", remedy="Give the training run's folder."
        )
    check_format(version, newest, str(path))
    return metadata, arrays


def damaged(path: Path, kind: str) -> UsageError:
    return UsageError(
        f"{path} is damaged, or is not a {kind} from `consensus-gym train`.",
        remedy="Copy it again, as a binary file.",
    )
