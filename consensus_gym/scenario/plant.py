"""The linear part that all agents share: ẋ = A x + B u."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import issparse

from consensus_gym.errors import ScenarioError
from consensus_gym.files import PathLike
from consensus_gym.readers.text import file_in, naming
from consensus_gym.values import Array, check_keys, finite_array, frozen

MAX_STATES = 2_000
_SAMPLE_TIMES = ("ts", "dt", "sample_time", "sampletime", "sampling_time")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Plant:
    """A continuous-time pair: A is (n, n) and B is (n, p). Both are read-only copies.

    A one-dimensional B is one column.
    """

    A: Array
    B: Array

    def __init__(self, A: Any, B: Any) -> None:
        A, B = _matrix(A, "A"), _matrix(B, "B")
        if A.shape[0] != A.shape[1]:
            raise ScenarioError(f"The plant's A must be square, not of shape {A.shape}.")
        if len(B) != len(A):
            remedy = "Transpose it." if B.shape[1] == len(A) else "Give it one for each state."
            raise ScenarioError(f"The plant's B has {len(B)} row(s), but A has {len(A)}. {remedy}")
        vars(self).update(A=A, B=B)

    @classmethod
    def read(cls, path: PathLike, A: str = "A", B: str = "B") -> "Plant":
        """From the variables named `A` and `B` in a .mat or .npz file.

        A struct's field is named like "sys.A". A sample time beside A, such as Ts or dt, marks
        a discrete-time model, which is refused.
        """
        from consensus_gym.readers.arrays import find_variable, read_arrays

        with naming(path):
            variables = read_arrays(Path(path))
            name = find_variable(variables, A, "A")
            for other, value in variables.items():
                struct, _, field = other.rpartition(".")
                beside = struct in ("", name.rpartition(".")[0])
                scalar = value is not None and value.shape in ((), (1,), (1, 1))
                if beside and scalar and field.lower() in _SAMPLE_TIMES:
                    _check_continuous(value.sum().item(), other)
            return cls(variables[name], variables[find_variable(variables, B, "B")])

    @property
    def n(self) -> int:
        """The number of states."""
        return self.B.shape[0]

    @property
    def p(self) -> int:
        """The number of inputs."""
        return self.B.shape[1]

    def __reduce__(self) -> tuple[Any, ...]:
        # Copying and unpickling would make the arrays writable again.
        return type(self), (self.A, self.B)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Plant)
            and np.array_equal(self.A, other.A)
            and np.array_equal(self.B, other.B)
        )

    def __hash__(self) -> int:
        return hash((*self.A.flat, *self.B.flat))

    def __repr__(self) -> str:
        return f"Plant(n={self.n}, p={self.p})"


def _matrix(value: Any, symbol: str) -> Array:
    name = f"The plant's {symbol}"
    array = value if issparse(value) else finite_array(value, name)
    if array.ndim > 2 or 0 in array.shape:
        raise ScenarioError(f"{name} must be a matrix with entries, not of shape {array.shape}.")
    if max(array.shape, default=1) > MAX_STATES:
        raise ScenarioError(
            f"{name} has shape {array.shape}, above the limit of {MAX_STATES:,} states or inputs. "
            "Give the model of one agent."
        )
    if issparse(array):
        array = finite_array(value.toarray(), name)
    return array if array.ndim == 2 else frozen(array.reshape(-1, 1))


def _check_continuous(sample_time: Any, name: str) -> None:
    if sample_time:
        raise ScenarioError(
            f"The plant is discrete-time ({name} = {sample_time}), but agents move in continuous "
            f"time. Give the continuous-time model (d2c in MATLAB), with {name} zero or absent."
        )


def as_plant(value: Any) -> Plant:
    """A Plant from a Plant, a pair (A, B), a path, or a python-control or SciPy state space."""
    if isinstance(value, Plant):
        return value
    if isinstance(value, str | os.PathLike):
        return Plant.read(value)
    if isinstance(value, tuple | list) and len(value) == 2:
        return Plant(*value)
    if hasattr(value, "A") and hasattr(value, "B"):
        _check_continuous(getattr(value, "dt", None), "dt")
        return Plant(value.A, value.B)
    raise ScenarioError(
        "A plant must be a Plant, a pair (A, B), a .mat or .npz path, or a state-space model, "
        f"not this {type(value).__name__}. Convert a transfer function with control.ss or .to_ss()."
    )


def plant_from_table(table: Mapping[str, Any], folder: Path) -> Plant:
    """The plant of a scenario's [plant] table. A `file` is relative to `folder`."""
    keys = ("A", "B", "file")
    check_keys(table, "[plant]", keys)
    if "file" in table:
        path = file_in(folder, table["file"], "[plant]")
        return Plant.read(path, table.get("A", "A"), table.get("B", "B"))
    check_keys(table, "[plant]", keys, required=("A", "B"))
    return Plant(table["A"], table["B"])


def plant_to_table(plant: Plant) -> dict[str, Any]:
    """A [plant] table that needs no file, and gives back an equal plant."""
    return {"A": plant.A.tolist(), "B": plant.B.tolist()}
