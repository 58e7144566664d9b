"""Refusing an edge list of too many agents at once. Splitting it into cells takes many seconds."""

import io
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.declared import Declaration
from consensus_gym.readers.delimited import split
from consensus_gym.readers.labels import MAX_AGENTS, check_agents


def check_long_table(content: str, options: dict[str, Any]) -> None:
    """Count what the header declares and, in a plain list of numeric ids, the ids."""
    lines = content.count("\n") + 1
    if 2 * lines <= MAX_AGENTS:
        return
    try:
        top = split(content[: content.find("\n", 50_000)], options.get("delimiter"))
    except ScenarioError:
        return  # The full reading names the fault, if there is one.
    declared = Declaration.of(top.comments)
    if declared.nodes and (declared.edges or 0) <= lines:  # Else it is a part of a larger list.
        check_agents(declared.nodes)
    # With a header and further columns, the first two need not be the ids.
    width = max(len(cells) for _, cells in top.rows)
    if "source" in options or len(top.rows) < 2 or (width > 2 and not top.rows[0][1][0].isdigit()):
        return
    first = next((line for line, cells in top.rows if cells[0].isdigit()), 1)
    delimiter = None if top.delimiter == " " else top.delimiter
    try:
        ids = np.loadtxt(
            io.StringIO(content), np.int64, delimiter=delimiter, skiprows=first - 1, usecols=(0, 1)
        )
    except (TypeError, ValueError):
        return
    check_agents(1 + int(np.count_nonzero(np.diff(np.sort(ids, axis=None)))))
