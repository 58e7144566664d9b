"""Applying a file's options to its matrix, and finding the graph among saved variables."""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.adjacency import from_matrix, is_matrix
from consensus_gym.readers.arrays import find_variable
from consensus_gym.readers.edges import EdgeList, check_edges, from_rows
from consensus_gym.readers.labels import Label

FORMS = ("adjacency", "laplacian")
SAY_WHICH = 'Set format = "edges" or "adjacency".'


def matrix_edges(
    matrix: Any, options: dict[str, Any], labels: list[Label] | None = None
) -> EdgeList:
    for key in ("source", "target", "weight"):
        if not isinstance(options.get(key, False), bool):
            raise ScenarioError(f"The file holds a matrix, where {key} names nothing. Remove it.")
    agents = options.get("agents")
    if isinstance(agents, int):
        if agents != matrix.shape[0]:
            raise ScenarioError(f"agents is {agents}, but the matrix has {matrix.shape[0]} rows.")
        agents = None
    if labels is not None and agents is not None:
        raise ScenarioError("The matrix labels its own rows. Remove agents.")
    edges = from_matrix(
        matrix,
        options["format"] if options.get("format") in FORMS else None,
        labels=labels or agents,
        directed=options.get("directed"),
        convention=options.get("convention"),
    )
    if labels is None and agents is None:
        edges.notes.append("The matrix has no labels: its first row is agent 0.")
    return edges


def read_variables(variables: dict[str, Any], options: dict[str, Any]) -> EdgeList:
    found = [name for name, value in variables.items() if _could_be_graph(value)]
    if "variable" in options:
        found = [find_variable(variables, options["variable"], "variable")]
    elif "Problem.A" in found:  # The SuiteSparse collection's layout.
        found = ["Problem.A"]
    if len(found) != 1:
        raise ScenarioError(
            f"{'Several variables' if found else 'No variable'} could be the graph's matrix or "
            f'edge list, among: {", ".join(found or variables):.300}. Set variable = "...".'
        )
    array, form = variables[found[0]], options.get("format")
    listed = not issparse(array) and array.ndim == 2 and array.shape[1] in (2, 3)
    if form not in (*FORMS, "edges") and listed and array.dtype.kind in "iuf":
        form = "adjacency" if is_matrix(array, SAY_WHICH) else "edges"
    if form == "edges":
        if not listed:
            raise ScenarioError(f"{found[0]} has shape {array.shape}; edges need 2 or 3 columns.")
        check_edges(len(array))
        rows = array[:, :2] if options.get("weight") is False else array
        edges = from_rows(rows, options.get("agents"), options.get("directed", False))
    else:
        edges = matrix_edges(array, options)
    edges.notes.append(f"The graph is the variable {found[0]!r}.")
    return edges


def _could_be_graph(value: Any) -> bool:
    if value is None or value.ndim != 2 or value.shape[0] < 2:
        return False
    if value.shape[0] == value.shape[1]:
        return True
    listed = not issparse(value) and value.shape[1] in (2, 3) and value.dtype.kind in "iuf"
    return listed and bool((value[:, :2] == np.floor(value[:, :2])).all())
