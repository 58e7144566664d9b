"""The linear part of an agent: ẋ = A x + B u."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import issparse

from consensus_gym.errors import ScenarioError
from consensus_gym.files import PathLike
from consensus_gym.readers.text import naming
from consensus_gym.values import Array, bounded_array, frozen

MAX_STATES = 2_000
_SAMPLE_TIMES = ("ts", "dt", "sample_time", "sampletime", "sampling_time")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Plant:
    """The linear model of one agent, ẋ = A x + B u, in continuous time.

    A scenario also takes a pair (A, B), a state-space model or a file's path in its place.

    Args:
        A: (n, n), for up to 2,000 states. A read-only copy is kept.
        B: (n, p), likewise. A one-dimensional B is one column.

    Raises:
        ScenarioError: The shapes do not fit, or an entry is not a finite real number.

    Examples:
        >>> cart = cg.Plant([[0, 1], [0, 0]], [0, 0.5])
        >>> cart, cart.B.shape
        (Plant(n=2, p=1), (2, 1))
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
        """Read a plant from a .mat or .npz file.

        Args:
            path: the file.
            A: the name of A's variable. A struct's field is named like "sys.A".
            B: the name of B's variable.

        Returns:
            The plant.

        Raises:
            ScenarioError: The file cannot be read or lacks a variable. Or it holds another kind
                of model: beside A is a sample time, such as Ts or dt, or a descriptor matrix E.

        Examples:
            >>> np.savez("cart.npz", A=[[0, 1], [0, 0]], B2=[[0], [0.5]])
            >>> cg.Plant.read("cart.npz", B="B2")
            Plant(n=2, p=1)
        """
        with naming(path):
            return cls(*read_matrices(Path(path), A, B))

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

    def _matrices(self) -> tuple[Array, Array]:
        return self.A, self.B

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plant) and all(
            map(np.array_equal, self._matrices(), other._matrices())
        )

    def __hash__(self) -> int:
        return hash((*self.A.flat, *self.B.flat))

    def __repr__(self) -> str:
        return f"Plant(n={self.n}, p={self.p})"


def read_matrices(path: Path, A: str, B: str) -> tuple[Any, Any]:
    """The variables named `A` and `B`, unless those beside them declare another kind of model."""
    from consensus_gym.readers.arrays import find_variable, read_arrays

    variables = read_arrays(path)
    name = find_variable(variables, A, "A")
    own_struct, _, own_field = name.rpartition(".")
    # E goes with A, e with a, and E2 with A2.
    descriptors = ("E", own_field.translate(str.maketrans("Aa", "Ee")))
    for other, value in variables.items():
        struct, _, field = other.rpartition(".")
        if value is None or other == name or struct not in ("", own_struct):
            continue
        if value.shape in ((), (1,), (1, 1)) and field.lower() in _SAMPLE_TIMES:
            _check_continuous(value.sum().item(), other)
        if field in descriptors and other != B:
            _check_explicit(value, variables[name].shape, other)
    return variables[name], variables[find_variable(variables, B, "B")]


def plant_array(value: Any, symbol: str) -> Array:
    """A or B as a dense array, of any number of axes."""
    name = f"The plant's {symbol}"
    if len(shape := getattr(value, "shape", ())) <= 2:
        _check_size(shape, name)
    return bounded_array(value.toarray() if issparse(value) else value, name)


def _check_size(shape: tuple[int, ...], name: str) -> None:
    if max(shape, default=1) > MAX_STATES:
        raise ScenarioError(
            f"{name} has shape {shape}, above the limit of {MAX_STATES:,} states or inputs. "
            "Give the model of one agent."
        )


def _matrix(value: Any, symbol: str) -> Array:
    name, array = f"The plant's {symbol}", plant_array(value, symbol)
    if array.ndim > 2 or 0 in array.shape:
        stack = " Give stacked plants to the scenario, as plant=(A, B)." * (array.ndim == 3)
        raise ScenarioError(
            f"{name} must be a matrix with entries, not of shape {array.shape}.{stack}"
        )
    _check_size(array.shape, name)
    return array if array.ndim == 2 else frozen(array.reshape(-1, 1))


def _check_explicit(E: Any, shape: tuple[int, ...], name: str) -> None:
    """Refuse E ẋ = A x + B u. A square E may as well be a disturbance's matrix, so none is used."""
    own = np.shape(E)
    square = len(own) == 2 and own[0] == own[1] and own[0] in shape
    if E is None or not (own == shape or square):
        return
    E = plant_array(E if issparse(E) else np.asarray(E) * 1.0, name)
    layouts = (E, np.moveaxis(E, -1, 0)) if E.ndim == 3 else (np.atleast_2d(E),)
    if not any(M.shape[-2] == M.shape[-1] and (np.eye(M.shape[-1]) == M).all() for M in layouts):
        raise ScenarioError(
            f"The plant comes with a square matrix {name}, so it looks like a descriptor model "
            "E ẋ = A x + B u. Give E⁻¹A and E⁻¹B (E\\A and E\\B in MATLAB) without E. If "
            f"{name} is something else, give A and B without it."
        )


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
        _check_explicit(getattr(value, "E", None), np.shape(value.A), "E")
        return Plant(value.A, value.B)
    raise ScenarioError(
        "A plant must be a Plant, a pair (A, B), a .mat or .npz path, or a state-space model, "
        f"or a list with one of those for each agent, not this {type(value).__name__}. "
        "Convert a transfer function with control.ss or .to_ss()."
    )
