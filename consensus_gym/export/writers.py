"""Nested dicts and lists of text, numbers and arrays, written as JSON or for MATLAB."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.errors import UsageError
from consensus_gym.files import atomic_path, write_text

SCRIPT = Path(__file__).with_name("run_exported.m")
# As variables, these keys would hide MATLAB's own functions, or be a keyword.
_IN_MATLAB = {"format": "format_version", "version": "package_version", "case": "stress_case"}


def write_json(data: dict[str, Any], path: Path) -> None:
    write_text(path, json.dumps(data, default=lambda array: array.tolist(), allow_nan=False) + "\n")


def write_mat(data: dict[str, Any], path: Path, *, both_names: bool) -> None:
    """A variable for each key. A dict becomes a struct, a list a cell array, a vector a column.

    With `both_names`, a key that is renamed for MATLAB also keeps its own name, under which
    programs written for the first .mat files read it.
    """
    from scipy.io import matlab

    variables = {_IN_MATLAB.get(key, key): value for key, value in data.items()}
    if both_names:
        variables |= data
    try:
        with atomic_path(path) as draft, draft.open("wb") as file:
            matlab.savemat(file, _for_matlab(variables), oned_as="column")
    except (matlab.MatWriteError, OverflowError):
        raise UsageError(
            f"{path} would be too large for a .mat file.", remedy="Choose .json."
        ) from None


def _for_matlab(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_matlab(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        cells = np.empty(len(value), dtype=object)
        for k, item in enumerate(value):
            cells[k] = _for_matlab(item)
        return cells
    if isinstance(value, str):
        # Octave reads one byte for each character, and would cut "m/s²)" short. Blanks go instead.
        return value.ljust(len(value.encode()))
    # MATLAB rounds any arithmetic that touches an integer.
    if type(value) is int:
        return float(value) if abs(value) <= 2**53 else str(value)
    return np.zeros((0, 0)) if value is None else value


def script_beside(path: Path) -> Path:
    """Where the script goes. Another file of its name may hold a user's changes."""
    target = path.with_name(SCRIPT.name)
    if path.suffix.lower() != ".mat":
        raise UsageError(
            "The script reads a .mat file.", remedy="End the name in .mat, or drop --script."
        )
    if target.exists() and not (target.is_file() and target.read_bytes() == SCRIPT.read_bytes()):
        raise UsageError(
            f"{target} differs from this release's script.", remedy="Rename or remove it."
        )
    return target


def write_script(target: Path) -> None:
    with atomic_path(target) as draft:
        draft.write_bytes(SCRIPT.read_bytes())
