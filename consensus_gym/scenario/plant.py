"""The linear part of an agent, ẋ = A x + B u, in each form in which a user can give it.

Agents with their own plants are split into one nominal plant and what each adds to it. With
A_i = A + B M_i and B_i = b_i B, an agent that moves by A_i x + B_i v moves by

    A x + B m,        m = b_i v + M_i x,

which is the model of the theorems. What fits neither equation is left as dA_i x + dB_i m.
"""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from consensus_gym.errors import ScenarioError, within
from consensus_gym.files import PathLike
from consensus_gym.notes import Note
from consensus_gym.readers.edges import Label, as_label
from consensus_gym.readers.text import file_in, naming
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.plant_notes import column_note, output_notes
from consensus_gym.scenario.topology import position_of
from consensus_gym.values import EPS, Array, bounded_array, check_count, check_keys, frozen

MAX_STATES = 2_000
ROUND_OFF = 1e-12
LEAST_GAIN = 1e-9
_SAME_SIZES = "Agents can agree only on the same states: give all plants the same sizes."
_SAMPLE_TIMES = ("ts", "dt", "sample_time", "sampletime", "sampling_time")
# What people call a discretised A: Ad, A_disc, Ak, Phi, sysd.A.
_DISCRETE = re.compile(r"a_?(d|k|z|dt|zoh|disc\w*)[0-9]*|phi|\w*(sysd|_d|disc\w*)\.a", re.I)


class _Usual(str):
    """A variable's name that the user left at its default."""


_A, _B = _Usual("A"), _Usual("B")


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
    if TYPE_CHECKING:  # No field, since it is no part of the model.
        notes: tuple[str, ...]  # How it was read, where that could have gone two ways.

    def __init__(self, A: Any, B: Any) -> None:
        A, B = _matrix(A, "A"), _matrix(B, "B")
        if A.shape[0] != A.shape[1]:
            raise ScenarioError(f"The plant's A must be square, not of shape {A.shape}.")
        if len(B) != len(A):
            remedy = "Transpose it." if B.shape[1] == len(A) else "Give it one for each state."
            raise ScenarioError(
                f"The plant's B has {len(B)} row(s), but A has {len(A)}.", remedy=remedy
            )
        vars(self).update(A=A, B=B, notes=())

    @classmethod
    def read(cls, path: PathLike, A: str = _A, B: str = _B) -> "Plant":
        """Read a plant from a .mat or .npz file.

        Args:
            path: the file.
            A: the name of A's variable. A struct's field is named like "sys.A".
            B: the name of B's variable.

        Returns:
            The plant; or one for each agent, from stacked arrays, cells or an array of structs.

        Raises:
            ScenarioError: The file cannot be read or lacks a variable. Or it holds another kind
                of model: one with a descriptor matrix E, or with a sample time such as Ts or dt.
                If you name both A and B, a sample time outside their struct only gives a note.

        Examples:
            >>> np.savez("cart.npz", A=[[0, 1], [0, 0]], B2=[[0], [0.5]])
            >>> cg.Plant.read("cart.npz", B="B2")
            Plant(n=2, p=1)
        """
        from consensus_gym.readers.arrays import choice_notes, find_variable, read_arrays

        with naming(path):
            variables = read_arrays(Path(path))
            names = find_variable(variables, A, "A"), find_variable(variables, B, "B")
            notes = _check_beside(variables, *names, named=A is not _A and B is not _B)
            notes += choice_notes(variables, A, names[0], "A")
            notes += choice_notes(variables, B, names[1], "B")
            matlab = ".npz" not in Path(str(path).lower()).suffixes
            plant = _from_pair(*(variables[name] for name in names), matlab=matlab)
            notes += output_notes(_outputs_beside(variables, names[0]), plant.n)
            return _noted(plant, notes)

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
        return type(self), self._matrices(), {"notes": self.notes}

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


def _noted(plant: Plant, notes: Sequence[str]) -> Plant:
    vars(plant)["notes"] = (*plant.notes, *notes)
    return plant


def _check_beside(variables: dict[str, Any], A: str, B: str, named: bool) -> list[str]:
    """Refuse the variables A and B if those beside them declare another kind of model."""
    own_struct, _, own_field = A.rpartition(".")
    # E goes with A, e with a, and E2 with A2.
    descriptors = ("E", own_field.translate(str.maketrans("Aa", "Ee")))
    loose: list[str] = []
    in_cells = isinstance(variables[A], list)
    shape = _shape(variables[A])
    for other, value in variables.items():
        struct, _, field = other.rpartition(".")
        if value is None or other in (A, B) or struct not in ("", own_struct):
            continue
        if isinstance(value, list) and len(shape) < 3:  # Cells are not about a single plant.
            continue
        for part in value if isinstance(value, list) else [value]:
            if field in descriptors:
                _check_explicit(part, shape[1:] if in_cells else shape, other)
            elif isinstance(value, list) and not in_cells:
                continue  # Several steps beside a stack belong to runs, and not to its agents.
            elif field.lower() in _SAMPLE_TIMES and part.shape in ((), (1,), (1, 1)):
                if struct or _DISCRETE.fullmatch(A):
                    _check_continuous(part.sum().item(), other)
                elif part.sum():
                    loose.append(f"{other} = {part.sum().item():g}")
    if loose and not named:
        raise ScenarioError(
            f"The plant may be discrete-time, since the file also holds {loose[0]}.",
            remedy=f'If {A} and {B} are continuous, say so by naming both: A = "{A}" and B = '
            f'"{B}", in [plant] or in Plant.read. If they are discrete, save the continuous-time '
            "model instead.",
        )
    return [
        Note(
            f"{A} and {B} are read as continuous-time, although {step} is beside them.",
            code="sample-time-beside",
        )
        for step in loose[:1]
    ]


def _outputs_beside(variables: dict[str, Any], A: str) -> Any:
    """The output matrix that goes with the variable A: sys.C with sys.A, c with a, C2 with A2."""
    struct, dot, field = A.rpartition(".")
    for name in (field.translate(str.maketrans("Aa", "Cc")), "C"):
        if name != field and struct + dot + name in variables:
            return variables[struct + dot + name]
    return None


def _plant_array(value: Any, symbol: str) -> Array:
    """A or B as a dense array, of any number of axes."""
    name = f"The plant's {symbol}"
    if len(shape := getattr(value, "shape", ())) <= 2:
        _check_size(shape, name)
    return bounded_array(value.toarray() if issparse(value) else value, name)


def _check_size(shape: tuple[int, ...], name: str) -> None:
    if max(shape, default=1) > MAX_STATES:
        raise ScenarioError(
            f"{name} has shape {shape}, above the limit of {MAX_STATES:,} states or inputs.",
            remedy="Give the model of one agent.",
        )


def _matrix(value: Any, symbol: str) -> Array:
    name = f"The plant's {symbol}"
    array = _plant_array(value, symbol)
    if array.ndim > 2 or 0 in array.shape:
        raise ScenarioError(
            f"{name} must be a matrix with entries, not of shape {array.shape}.",
            remedy="Give stacks to the scenario, as plant=(A, B)." if array.ndim == 3 else "",
        )
    _check_size(array.shape, name)
    return array if array.ndim == 2 else frozen(array.reshape(-1, 1))


def _check_explicit(E: Any, shape: tuple[int, ...], name: str) -> None:
    """Refuse E ẋ = A x + B u. A square E may as well be a disturbance's matrix, so none is used."""
    own = np.shape(E)
    square = len(own) == 2 and own[0] == own[1] and own[0] in shape
    if E is None or not (own == shape or square):
        return
    E = _plant_array(E if issparse(E) else np.asarray(E) * 1.0, name)
    layouts = (E, np.moveaxis(E, -1, 0)) if E.ndim == 3 else (np.atleast_2d(E),)
    if not any(M.shape[-2] == M.shape[-1] and (np.eye(M.shape[-1]) == M).all() for M in layouts):
        raise ScenarioError(
            f"The plant comes with a square matrix {name}, so it looks like a descriptor model E "
            "ẋ = A x + B u.",
            remedy=f"Give E⁻¹A and E⁻¹B (E\\A and E\\B in MATLAB) without E. If {name} is "
            "something else, give A and B without it.",
        )


def _check_continuous(sample_time: Any, name: str) -> None:
    if sample_time:
        raise ScenarioError(
            f"The plant is discrete-time ({name} = {sample_time}), but agents move in continuous "
            "time.",
            remedy=f"Give the continuous-time model (d2c in MATLAB), with {name} zero or absent.",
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
        plant = Plant(value.A, value.B)
        return _noted(plant, output_notes(getattr(value, "C", None), plant.n))
    raise ScenarioError(
        "A plant must be a Plant, a pair (A, B), a .mat or .npz path, or a state-space model, or "
        f"a list or dict with one of those for each agent, not this {type(value).__name__}.",
        remedy="Convert a transfer function with control.ss or .to_ss().",
    )


class Mismatch(NamedTuple):
    """The entry of an agent's A or B that is furthest from matching, and its value if it did."""

    agent: int
    matrix: str
    row: int
    column: int
    value: float
    matching: float


class Split(NamedTuple):
    """The nominal A and B; b_i, shape (N,); M_i, (N, p, n); and (dA, dB), if anything is left."""

    A: Array
    B: Array
    gains: Array
    matched: Array
    unmatched: tuple[Array, Array] | None
    mismatch: Mismatch | None

    @property
    def growth(self) -> Array:
        """‖M_i‖₂, shape (N,)."""
        return np.linalg.norm(self.matched, 2, axis=(1, 2))


def split_plants(own_A: Array, own_B: Array) -> Split:
    """Split stacks of shapes (N, n, n) and (N, n, p) around their means."""
    A = _mean(own_A)
    B, gains = _input_gains(own_B)
    b = gains[:, None, None]
    rest_B = _beyond_round_off(own_B - b * B, abs(own_B) + b * abs(B))
    # Columns of one length, so that the rank of B does not depend on the inputs' units.
    lengths = np.linalg.norm(B, axis=0)
    lengths[lengths == 0] = 1.0
    inverse = np.linalg.pinv(B / lengths, rcond=ROUND_OFF) / lengths[:, None]
    matched = inverse @ _beyond_round_off(own_A - A, abs(own_A) + abs(A))
    rest_A = _beyond_round_off(own_A - A - B @ matched, abs(own_A) + abs(A) + abs(B) @ abs(matched))
    unmatched = mismatch = None
    if rest_A.any() or rest_B.any():
        # B_i v = (b_i B + rest_B) v, and v = (m − M_i x) / b_i.
        unmatched = frozen(rest_A - rest_B @ matched / b), frozen(rest_B / b)
        mismatch = _largest("B", own_B, rest_B) if rest_B.any() else _largest("A", own_A, rest_A)
    return Split(A, B, frozen(gains), frozen(matched), unmatched, mismatch)


def _mean(stack: Array) -> Array:
    """Exact in every entry on which the agents agree."""
    return np.where((stack == stack[0]).all(axis=0), stack[0], stack.mean(axis=0))


def _input_gains(own_B: Array) -> tuple[Array, Array]:
    """B, and the b_i > 0 that brings b_i B nearest to each B_i."""
    # A reversed or dead actuator matches nothing, and must not cancel the others in the mean.
    largest = own_B[np.argmax(abs(own_B).max(axis=(1, 2)))]
    side = np.sign(np.tensordot(own_B, largest))
    B = _mean(own_B[side == (np.sign(side.sum()) or side.max())])
    unit = B / (abs(B).max() or 1.0)
    gains = np.tensordot(own_B, unit) / (np.vdot(B, unit) or 1.0)
    return B, np.where((gains < LEAST_GAIN) | (own_B == B).all(axis=(1, 2)), 1.0, gains)


def _beyond_round_off(rest: Array, size: Array) -> Array:
    """`rest`, with zero wherever it is noise in numbers of this `size`."""
    noise = ROUND_OFF * size + 4 * size.shape[1] * EPS * size.max(axis=(1, 2), keepdims=True)
    return np.where(abs(rest) > noise, rest, 0.0)


def _largest(matrix: str, own: Array, rest: Array) -> Mismatch:
    agent, row, column = at = np.unravel_index(np.argmax(abs(rest)), rest.shape)
    value, matching = float(own[at]), float(own[at] - rest[at])
    return Mismatch(int(agent), matrix, int(row), int(column), value, matching)


class AgentPlants(Plant):
    """Each agent's own plant. As a `Plant` it is the nominal one, for which K is designed.

    Attributes:
        own_A: (N, n, n).
        own_B: (N, n, p).
        split: how those differ from the nominal plant.
        labels: whose each plant is; None if they go by position.
    """

    own_A: Array
    own_B: Array
    split: Split
    labels: tuple[Label, ...] | None

    def __init__(self, own_A: Array, own_B: Array, labels: tuple[Label, ...] | None = None) -> None:
        check_count(own_A.size + own_B.size, "The agents' plants")
        Plant(abs(own_A).max(axis=0), abs(own_B).max(axis=0))  # It refuses what is too large.
        split = split_plants(own_A, own_B)
        super().__init__(split.A, split.B)
        vars(self).update(own_A=frozen(own_A), own_B=frozen(own_B), split=split, labels=labels)

    def on(self, graph: Graph) -> Plant:
        """One plant for each of the graph's agents, in their order."""
        if self.labels is None and len(self.own_A) != graph.agents:
            raise ScenarioError(
                f"There are {len(self.own_A)} plant(s) for {graph.agents} agents.",
                remedy="Give one for each, in the order of graph.labels, or one plant that is not "
                "in a list.",
            )
        if self.labels is None or self.labels == graph.labels:
            return self
        places = [position_of(graph, label, "plant") for label in self.labels]
        counts = np.bincount(places, minlength=graph.agents)
        for i in np.flatnonzero(counts != 1):
            raise ScenarioError(
                f"Agent {graph.labels[i]!r} has {counts[i]} plants.", remedy="Give it one."
            )
        order = np.argsort(places)
        return _noted(AgentPlants(self.own_A[order], self.own_B[order], graph.labels), self.notes)

    def fault(self, labels: Sequence[int | str]) -> str:
        """Why no theorem covers these plants, or "" if they match."""
        if self.split.mismatch is None:
            return ""
        agent, matrix, row, column, value, matching = self.split.mismatch
        rule = {
            "A": "the agents' A may differ only in directions that the input acts in",
            "B": "every agent's B must be a positive multiple of one matrix",
        }
        digits = next((k for k in range(6, 17) if f"{value:.{k}g}" != f"{matching:.{k}g}"), 17)
        return Note(
            f"The plant of agent {labels[agent]!r} does not match the others: its "
            f"{matrix}[{row}, {column}] is {value:.{digits}g}, where the mean plant allows "
            f"{matching:.{digits}g} (rows and columns count from 0). For a certificate, "
            f"{rule[matrix]}.",
            code="plants-unmatched",
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._matrices(), self.labels), {"notes": self.notes}

    def _matrices(self) -> tuple[Array, Array]:
        return self.own_A, self.own_B

    def __repr__(self) -> str:
        return f"AgentPlants(agents={len(self.own_A)}, n={self.n}, p={self.p})"


def as_plants(value: Any) -> Plant:
    """One plant for all agents; or one for each, in a list, a dict or a pair of stacked arrays."""
    labels = list(value) if isinstance(value, Mapping) else None
    items = value if labels is None else list(value.values())
    if not isinstance(items, list | tuple) or not items:
        return as_plant(value)
    if isinstance(items[0], Mapping) or (labels and _is_one_table(value)):
        return plant_from_table(value, Path())
    if labels or _lists_plants(items):
        return _from_list(items, as_plant, labels)
    return _from_pair(*value) if len(value) == 2 else as_plant(value)


def _is_one_table(value: Mapping[Any, Any]) -> bool:
    """Whether it is laid out like a file's [plant]. Agents can be named A and B too."""
    if "A" in value and "B" in value and "file" not in value:
        return not _lists_plants([value["A"], value["B"]])
    return isinstance(value.get("file"), str | os.PathLike)


def _lists_plants(items: Sequence[Any]) -> bool:
    """Whether these are plants, and not the A and B of one plant or of a stack."""
    if any(isinstance(item, str | os.PathLike) or hasattr(item, "B") for item in items):
        return True
    if not all(isinstance(item, list | tuple) and len(item) == 2 for item in items):
        return False
    if len(items) != 2:
        return True
    (A0, B0), (A1, B1) = [[_shape(part) for part in item] for item in items]
    as_pairs = isinstance(items, list) and isinstance(items[0], tuple)
    as_stacks = isinstance(items, tuple) and isinstance(items[0], list)
    if len(A0) != 2 or len(A1) != 2:
        return as_pairs and A0 == A1 == ()
    if not A0 == B0 == A1 == B1:
        return A1[0] == A1[1] and (A0 != B0 or A1 != B1 or as_pairs)
    if not as_pairs and not as_stacks:
        raise ScenarioError(
            "The plant could be two pairs (A, B), or two A followed by two B.",
            remedy="Give a list of tuples, as in [(A0, B0), (A1, B1)].",
        )
    return as_pairs


def _shape(value: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists by their first entries."""
    shape: list[int] = []
    while isinstance(value, list | tuple) and value and len(shape) < 4:
        shape.append(len(value))
        value = value[0]
    return (*shape, *getattr(value, "shape", ()))


def _from_list(
    items: Sequence[Any], read: Callable[[Any], Plant], labels: Sequence[Any] | None = None
) -> Plant:
    plants: list[Plant] = []
    keys = range(len(items)) if labels is None else tuple(map(as_label, labels))
    for key, item in zip(keys, items, strict=True):
        try:
            plant = read(item)
            if isinstance(plant, AgentPlants):
                raise ScenarioError("It holds several plants.", remedy="Give this agent one.")
        except ScenarioError as error:
            raise within(f"In plant[{key!r}]", error) from None
        check_count(len(items) * (plant.A.size + plant.B.size), "The agents' plants")
        if plants and plant.B.shape != plants[0].B.shape:
            raise ScenarioError(
                f"plant[{key!r}] has {plant.n} state(s) and {plant.p} input(s), but "
                f"plant[{keys[0]!r}] has {plants[0].n} and {plants[0].p}.",
                remedy=_SAME_SIZES,
            )
        plants.append(plant)
    A, B = np.array([p.A for p in plants]), np.array([p.B for p in plants])
    notes = dict.fromkeys(note for plant in plants for note in plant.notes)
    return _noted(AgentPlants(A, B, None if labels is None else tuple(keys)), list(notes))


def _from_pair(A: Any, B: Any, *, matlab: bool = False) -> Plant:
    """Either matrix may be a stack. Agents run along its first axis, or MATLAB's last."""
    if max(len(_shape(A)), len(_shape(B))) != 3:
        return Plant(A, B)
    listed = any(isinstance(M, list | tuple) and len(_shape(M)) == 3 for M in (A, B))
    A, turned_A = _both_ways(A, "A", matlab)
    B, turned_B = _both_ways(B, "B", matlab)
    first = _stacks(A, B)
    last = None if turned_A is A and turned_B is B else _stacks(turned_A, turned_B)
    if not (stacks := first or last):
        raise ScenarioError(
            f"The plant's A has shape {A.shape} and its B {B.shape}.",
            remedy="For N agents with their own plants, give (N, n, n) and (N, n, p); a matrix "
            "that all share may be given once.",
        )
    plants = AgentPlants(*stacks)
    agents = len(stacks[0])
    notes = []
    if first and last:
        either = f"With A of shape {A.shape} and B of shape {B.shape}, the agents could run along"
        if matlab:
            raise ScenarioError(
                f"{either} the first axis or the last.", remedy="Save them as cells: A{i} and B{i}."
            )
        if not listed:
            text = f"{either} the last axis. They are read along the first."
            notes.append(Note(text, code="stack-axis"))
    if B.ndim == 2 and plants.p == agents > 1:
        notes.append(column_note(B))  # It could as well be MATLAB's B(:, i).
    return _noted(plants, notes)


def _column_or_input(B: Array) -> ScenarioError:
    return ScenarioError(
        f"The plant's B has shape {B.shape}, which could be one B with {B.shape[1]} inputs, or "
        f"one column for each of {B.shape[1]} agents.",
        remedy="Give each agent its own B, with the agents along the same axis as in A: B(:, :, "
        "i) or B{i} in MATLAB, B[i] in Python.",
    )


def _both_ways(value: Any, symbol: str, matlab: bool) -> tuple[Array, Array]:
    """A or B as an array; and again, with its last axis first if that could be the agents'."""
    listed = isinstance(value, list | tuple) and len(_shape(value)) == 3
    for k, matrix in enumerate(value if listed else ()):
        if _shape(matrix) != _shape(value[0]):
            raise ScenarioError(
                f"The plant's matrices for agents 0 and {k} have shapes {_shape(value[0])} and "
                f"{_shape(matrix)}.",
                remedy=_SAME_SIZES,
            )
    if listed:
        check_count(math.prod(_shape(value)), "The agents' plants")
        value = [M.toarray() if issparse(M) else M for M in value]
    array = _plant_array(value, symbol)
    cells = listed and matlab
    return array, np.moveaxis(array, 2, 0) if array.ndim == 3 and not cells else array


def _stacks(A: Array, B: Array) -> tuple[Array, Array] | None:
    """(N, n, n) and (N, n, p), if the first axis of whichever is a stack can be the agents."""
    N = len(A if A.ndim == 3 else B)
    B = B[:, None] if B.ndim == 1 else B
    if A.ndim < 2 or B.ndim < 2 or not A.size or not B.size:
        return None
    n = A.shape[-1]
    if B.shape == (N, n):
        if N == n > 1:
            raise _column_or_input(B)
        B = B[:, :, None]
    if A.shape not in ((n, n), (N, n, n)) or B.shape[:-1] not in ((n,), (N, n)):
        return None
    return np.broadcast_to(A, (N, n, n)), np.broadcast_to(B, (N, n, B.shape[-1]))


def plant_from_table(table: Any, folder: Path) -> Plant:
    """From a [plant] table, or a [[plant]] for each agent. A `file` is relative to `folder`."""
    if isinstance(table, Mapping) and table and all(isinstance(v, Mapping) for v in table.values()):
        return _from_list(list(table.values()), lambda own: _one_table(own, folder), list(table))
    if not (isinstance(table, list | tuple) and table and isinstance(table[0], Mapping)):
        return _one_table(table, folder)
    labels = [own["agent"] for own in table if isinstance(own, Mapping) and "agent" in own]
    if 0 < len(labels) < len(table):
        raise ScenarioError(
            "Only some [[plant]] tables name their agent.", remedy="Give all an `agent`."
        )
    return _from_list(table, lambda own: _one_table(own, folder, "agent"), labels or None)


def _one_table(table: Any, folder: Path, *other_keys: str) -> Plant:
    inline = isinstance(table, Mapping) and "file" not in table
    if isinstance(table, Mapping) and table.keys() & {"C", "c"}:
        raise ScenarioError("Unknown key 'C' in [plant].", remedy="Give outputs in [sensors].")
    check_keys(table, "[plant]", ("A", "B", "file", *other_keys), ("A", "B") if inline else ())
    if inline:
        return _from_pair(table["A"], table["B"])
    path = file_in(folder, table["file"], "[plant]")
    return Plant.read(path, table.get("A", _A), table.get("B", _B))


def plant_to_table(plant: Plant) -> dict[str, Any] | list[dict[str, Any]]:
    """What `plant_from_table` needs, without any file, to give back an equal plant."""
    if not isinstance(plant, AgentPlants):
        return {"A": plant.A.tolist(), "B": plant.B.tolist()}
    names = [{"agent": label} for label in plant.labels] if plant.labels else repeat({})
    rows = zip(names, plant.own_A.tolist(), plant.own_B.tolist(), strict=False)
    return [{**name, "A": A, "B": B} for name, A, B in rows]
