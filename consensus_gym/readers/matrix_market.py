"""Matrix Market, read by SciPy once every line is known to be sound."""

import io
import re
from typing import Any

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.cells import numbers
from consensus_gym.readers.edges import EdgeList, check_edges
from consensus_gym.readers.labels import check_agents
from consensus_gym.readers.matrices import matrix_edges

_BANNER = re.compile(r"%[ \t]*matrixmarket\s+matrix\s+(\w+)\s+([\w-]+)\s+([\w-]+)", re.IGNORECASE)


def read_matrix_market(text: str, options: dict[str, Any]) -> EdgeList:
    from scipy.io import mmread

    banner = _BANNER.search(text)
    storage, field, symmetry = map(str.lower, banner.groups()) if banner else ("", "", "")
    if (
        storage not in ("coordinate", "array")
        or field not in ("real", "double", "integer", "unsigned-integer", "pattern")
        or symmetry not in ("general", "symmetric", "hermitian")
        or (storage, field) == ("array", "pattern")
    ):
        raise ScenarioError(
            "A graph in Matrix Market form is real, integer or pattern, and general or symmetric. "
            "Start it with a line like: %%MatrixMarket matrix coordinate real general"
        )
    if re.search(r"^%[ \t]*kind:.*bipartite", text[:20_000], re.IGNORECASE | re.MULTILINE):
        raise ScenarioError(
            "The header declares a bipartite graph, whose rows and columns are different agents. "
            "Save the matrix [[0, M], [Mᵀ, 0]] of all the agents."
        )
    lines = enumerate(text.split("\n"), start=1)
    entries = ((n, cells) for n, line in lines if (cells := re.split("[%#]", line)[0].split()))
    sparse = storage == "coordinate"
    size_line, size = next(entries, (0, []))
    if len(size) != 2 + sparse or not all(re.fullmatch("[0-9]{1,18}", cell) for cell in size):
        raise ScenarioError(f"Expected the matrix's size below the banner, not {size!r:.60}.")
    agents = check_agents(int(size[0]))
    if int(size[1]) != agents:
        raise ScenarioError(f"A graph's matrix must be square, not {size[0]} by {size[1]}.")
    full = agents * agents if symmetry == "general" else agents * (agents + 1) // 2
    count = int(size[2]) if sparse else full
    check_edges(count / 2)
    rows = list(entries)
    if len(rows) != count:
        raise ScenarioError(
            f"Line {size_line} declares {count} entries, but {len(rows)} follow. "
            "Check that the file is complete."
        )
    # SciPy's reader stops at the first odd character and takes 0,5 for 0, so it gets clean text.
    width = 2 * sparse + (field != "pattern")
    for line, cells in rows:
        places = cells[: 2 * sparse]
        if len(cells) != width or not all(_is_index(cell, agents) for cell in places):
            raise ScenarioError(
                f"Line {line} is {' '.join(cells)!r:.60}, but an entry has {width} number(s), with "
                f"row and column from 1 to {agents}. Correct the line or the banner."
            )
    column = [(line, cells[2 * sparse :] or ["1"]) for line, cells in rows]
    values = zip(rows, numbers(column, options.get("decimal")).tolist(), strict=True)
    clean = [f"%%MatrixMarket matrix {storage} real {symmetry}", " ".join(size)]
    clean += [" ".join([*cells[: 2 * sparse], repr(value)]) for (_, cells), value in values]
    matrix = mmread(io.BytesIO("\n".join([*clean, ""]).encode()))
    repeats = matrix.nnz - matrix.tocsr().nnz if sparse else 0
    if repeats and field != "pattern" and options.get("duplicates") != "sum":
        raise ScenarioError(
            "An entry is given twice; a symmetric file lists only one triangle. Remove the "
            'repeats, or set duplicates = "sum".'
        )
    edges = matrix_edges(matrix.tocsr() > 0 if repeats and field == "pattern" else matrix, options)
    if repeats:
        edges.notes.append("Merged entries that were given more than once.")
    return edges


def _is_index(cell: str, agents: int) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 19 and 1 <= int(cell) <= agents
