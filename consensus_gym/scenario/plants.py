"""A plant for each agent: the forms in which a user gives them, and their table in a file."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.text import file_in, naming
from consensus_gym.scenario.matching import Split, split_plants
from consensus_gym.scenario.plant import Plant, as_plant, plant_array, read_matrices
from consensus_gym.values import Array, check_count, check_keys, frozen


class AgentPlants(Plant):
    """Each agent's own plant. As a `Plant` it is the nominal one, for which K is designed.

    Attributes:
        own_A: (N, n, n).
        own_B: (N, n, p).
        split: how those differ from the nominal plant.
    """

    own_A: Array
    own_B: Array
    split: Split

    def __init__(self, own_A: Array, own_B: Array) -> None:
        check_count(own_A.size + own_B.size, "The agents' plants")
        Plant(abs(own_A).max(axis=0), abs(own_B).max(axis=0))  # It refuses what is too large.
        split = split_plants(own_A, own_B)
        super().__init__(split.A, split.B)
        vars(self).update(own_A=frozen(own_A), own_B=frozen(own_B), split=split)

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
        return (
            f"The plant of agent {labels[agent]!r} does not match the others: its "
            f"{matrix}[{row}, {column}] is {value:.{digits}g}, where the mean plant allows "
            f"{matching:.{digits}g} (rows and columns count from 0). For a certificate, "
            f"{rule[matrix]}."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.own_A, self.own_B)

    def _matrices(self) -> tuple[Array, Array]:
        return self.own_A, self.own_B

    def __repr__(self) -> str:
        return f"AgentPlants(agents={len(self.own_A)}, n={self.n}, p={self.p})"


def as_plants(value: Any) -> Plant:
    """One plant for all agents, a list with one for each, or a pair of stacked arrays."""
    if isinstance(value, str | os.PathLike):
        return _from_file(Path(value), "A", "B")
    if not isinstance(value, list | tuple) or not value:
        return as_plant(value)
    if not _lists_plants(value):
        return _from_pair(*value) if len(value) == 2 else as_plant(value)
    return _from_list(value, as_plant)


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
            "The plant could be two pairs (A, B), or two A followed by two B. Give a list of "
            "tuples, as in [(A0, B0), (A1, B1)]."
        )
    return as_pairs


def _shape(value: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists by their first entries."""
    shape: list[int] = []
    while isinstance(value, list | tuple) and value and len(shape) < 4:
        shape.append(len(value))
        value = value[0]
    return (*shape, *getattr(value, "shape", ()))


def _from_list(items: Sequence[Any], read: Callable[[Any], Plant]) -> AgentPlants:
    plants: list[Plant] = []
    for k, item in enumerate(items):
        try:
            plant = read(item)
            if isinstance(plant, AgentPlants):
                raise ScenarioError("It holds several plants. Give this agent one.")
        except ScenarioError as error:
            raise ScenarioError(f"In plant[{k}]: {error}") from None
        check_count(len(items) * (plant.A.size + plant.B.size), "The agents' plants")
        if plants and plant.B.shape != plants[0].B.shape:
            raise ScenarioError(
                f"plant[{k}] has {plant.n} state(s) and {plant.p} input(s), but plant[0] has "
                f"{plants[0].n} and {plants[0].p}. Agents can agree only on the same states: give "
                "all plants the same sizes."
            )
        plants.append(plant)
    return AgentPlants(np.array([p.A for p in plants]), np.array([p.B for p in plants]))


def _from_pair(A: Any, B: Any, *, matlab: bool = False) -> Plant:
    """Either matrix may be a stack. Agents run along its first axis, or MATLAB's last."""
    if max(len(_shape(A)), len(_shape(B))) != 3:
        return Plant(A, B)
    for matrix in (A, B):
        if len(_shape(matrix)) == 3 and isinstance(matrix, list | tuple):
            _check_one_size(matrix)
    A, B = plant_array(A, "A"), plant_array(B, "B")
    first = _stacks(A, B)
    turned = _stacks(*(np.moveaxis(M, 2, 0) if M.ndim == 3 else M for M in (A, B)))
    if matlab and first and turned:
        raise ScenarioError(
            f"With A of shape {A.shape} and B of shape {B.shape}, the agents could run along the "
            "first axis or the last. Save one file for each agent, and list the files."
        )
    if stacks := first or turned:
        return AgentPlants(*stacks)
    raise ScenarioError(
        f"The plant's A has shape {A.shape} and its B {B.shape}. For N agents with their own "
        "plants, give (N, n, n) and (N, n, p); a matrix that all share may be given once."
    )


def _check_one_size(matrices: Sequence[Any]) -> None:
    first = _shape(matrices[0])
    for k, matrix in enumerate(matrices):
        if _shape(matrix) != first:
            raise ScenarioError(
                f"The plant's matrices for agents 0 and {k} have shapes {first} and "
                f"{_shape(matrix)}. Agents can agree only on the same states: give all plants "
                "the same sizes."
            )


def _stacks(A: Array, B: Array) -> tuple[Array, Array] | None:
    """(N, n, n) and (N, n, p), if the first axis of whichever is a stack can be the agents."""
    N, B = len(A if A.ndim == 3 else B), B[:, None] if B.ndim == 1 else B
    if A.ndim < 2 or B.ndim < 2 or not A.size or not B.size:
        return None
    n = A.shape[-1]
    if B.shape == (N, n):
        if N == n > 1:
            raise ScenarioError(
                f"The plant's B has shape {B.shape}, which could be one B with {n} inputs, or one "
                f"column for each of {N} agents. Give it shape (N, n, p)."
            )
        B = B[:, :, None]
    if A.shape not in ((n, n), (N, n, n)) or B.shape[:-1] not in ((n,), (N, n)):
        return None
    return np.broadcast_to(A, (N, n, n)), np.broadcast_to(B, (N, n, B.shape[-1]))


def _from_file(path: Path, A: str, B: str) -> Plant:
    with naming(path):
        return _from_pair(*read_matrices(path, A, B), matlab=path.suffix.lower() != ".npz")


def plant_from_table(table: Any, folder: Path) -> Plant:
    """From a [plant] table, or a [[plant]] for each agent. A `file` is relative to `folder`."""
    if isinstance(table, list | tuple) and table and isinstance(table[0], Mapping):
        return _from_list(table, lambda item: plant_from_table(item, folder))
    keys = ("A", "B", "file")
    check_keys(table, "[plant]", keys)
    if "file" in table:
        path = file_in(folder, table["file"], "[plant]")
        return _from_file(path, table.get("A", "A"), table.get("B", "B"))
    check_keys(table, "[plant]", keys, required=("A", "B"))
    return _from_pair(table["A"], table["B"])


def plant_to_table(plant: Plant) -> dict[str, Any] | list[dict[str, Any]]:
    """What `plant_from_table` needs, without any file, to give back an equal plant."""
    if isinstance(plant, AgentPlants):
        pairs = zip(plant.own_A.tolist(), plant.own_B.tolist(), strict=True)
        return [{"A": A, "B": B} for A, B in pairs]
    return {"A": plant.A.tolist(), "B": plant.B.tolist()}
