"""An edge list in rows of cells: choosing its columns, and reading them."""

from typing import Any

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.readers.cells import Row, ids, numbers
from consensus_gym.readers.delimited import Sheet
from consensus_gym.readers.edges import EdgeList, between_labels
from consensus_gym.readers.header import endpoint_columns, first_data_row, fold

_WEIGHTS = ("weight", "weights", "w", "edgeweight", "aij", "wij")


def read_edges(sheet: Sheet, options: dict[str, Any]) -> EdgeList:
    rows, notes = sheet.rows, []
    first = first_data_row(rows, options)
    names = rows[first - 1][1] if first else []
    if options.get("header") is False or (len(names) < 2 and not options.get("header")):
        comment = sheet.commented_header
        fits = len(comment) == len(rows[first][1]) and (
            endpoint_columns(comment) or isinstance(options.get("source"), str)
        )
        names = comment if fits else []
    if first > 1 or (first and not endpoint_columns(rows[0][1])):
        notes.append(f"Edges start on line {rows[first][0]}; above it is a title or header.")
    rows = [row for row in rows[first:] if row[1] != names or sheet.commented_header == names]
    if not rows:
        raise ScenarioError("The file has a header but no edges. Add one on each line.")

    width = max(len(cells) for _, cells in rows)
    if not endpoint_columns(names) and not isinstance(options.get("source"), str):
        # Any sentence splits at spaces, so three words prove no header above i, j, 0.5.
        prose = sheet.delimiter == " " and width == 3 and not isinstance(options.get("weight"), str)
        if len(names) != width or (prose and not all(row[-1].isdigit() for _, row in rows)):
            names = []
    _check_footer(rows)
    source, target, weight = _columns(names, width, rows, options)
    for line, cells in rows:
        if len(cells) <= max(source, target) or (names and len(cells) > len(names)):
            raise ScenarioError(
                f"Line {line} has {len(cells)} cell(s), {cells!r:.60}, but an edge here has "
                f"{len(names) or max(width, 2)}. Correct it, or start it with # as a comment."
            )
    ends = ids([(line, [cells[source], cells[target]]) for line, cells in rows])
    if not names and rows[0][1] == [str(len(set(ends[2:]))), str(len(rows) - 1)]:
        notes.append(
            f"Line {rows[0][0]} was read as an edge. If it counts nodes and edges, "
            "set header = true."
        )
    weights = None
    if weight is not None:
        blank = "" if names else "1"
        column = [(line, cells[weight : weight + 1] or [blank]) for line, cells in rows]
        weights = numbers(column, options.get("decimal"), sheet.decimal)
        notes.append(f"Weights come from column {names[weight] if names else weight!r}.")
    unused = [name for i, name in enumerate(names) if name and i not in (source, target, weight)]
    if unused:
        hint = ' Set weight = "..." to use one as weights.' if weight is None else ""
        notes.append(f"Ignored the column(s) {', '.join(unused):.200}.{hint}")
    directed = options["directed"] if "directed" in options else _gephi_directed(names, rows)
    edges = between_labels(ends, weights, options.get("agents"), directed)
    edges.notes += notes
    return edges


def _check_footer(rows: list[Row]) -> None:
    line, (first, *_) = rows[-1]
    if fold(first) in ("total", "sum") and not any(first in cells for _, cells in rows[:-1]):
        raise ScenarioError(f"Line {line} looks like a row of totals, not an edge. Remove it.")


def _columns(
    names: list[str], width: int, rows: list[Row], options: dict[str, Any]
) -> tuple[int, int, int | None]:
    if ("source" in options) != ("target" in options):
        raise ScenarioError("Give both source and target, or neither.")
    named = [i for i, name in enumerate(names) if fold(name) in _WEIGHTS]
    if "source" in options:
        source, target = (_column(options[key], key, names, width) for key in ("source", "target"))
    elif pair := endpoint_columns(names):
        source, target = pair
    elif width <= 2 or (width == 3 and (not names or named == [2])):
        source, target = 0, 1
    else:
        raise ScenarioError(
            f"The file has {width} columns, {names or rows[0][1]!r:.200}, and is no square matrix "
            f"({len(rows)} rows). Set source and target to the names or numbers (from 0) of the "
            "columns that hold each edge's ends."
        )
    if source == target:
        raise ScenarioError("source and target are the same column. Name two.")
    weight = options.get("weight", True)
    if weight is not True:
        return source, target, None if weight is False else _column(weight, "weight", names, width)
    if names or width != 3 or {source, target} != {0, 1}:
        if len(named) > 1:
            raise ScenarioError("Several columns could hold weights. Set weight to one's number.")
        return source, target, named[0] if named else None
    short = [line for line, cells in rows if len(cells) == 2]
    if short and all(cells[2].isdigit() for _, cells in rows if len(cells) == 3):
        raise ScenarioError(
            f"Line {short[0]} has two cells and others have three, which could be weights or "
            "further neighbours. Set weight = 2 for weights, or write one edge on each line."
        )
    return source, target, 2


def _column(value: Any, option: str, names: list[str], width: int) -> int:
    if isinstance(value, str) and names:
        found = [i for i, name in enumerate(names) if name == value]
        found = found or [i for i, name in enumerate(names) if fold(name) == fold(value)]
        if len(found) > 1:
            raise ScenarioError(f"Several columns are named {value!r}. Set {option} to a number.")
        if not found:
            raise ScenarioError(unknown(f"{option} column", value, names))
        return found[0]
    if type(value) is not int or not 0 <= value < width:
        raise ScenarioError(
            f"{option} must be a name from the file's header, or a column's number from 0 to "
            f"{width - 1}, not {value!r:.60}."
        )
    return value


def _gephi_directed(names: list[str], rows: list[Row]) -> bool:
    """Gephi's edge tables say in a Type column whether each edge is directed."""
    column = next((i for i, name in enumerate(names) if fold(name) == "type"), None)
    kinds = set() if column is None else {c.lower() for _, r in rows for c in r[column:][:1]}
    if {"directed", "undirected"} <= kinds:
        raise ScenarioError("The Type column mixes directed and undirected edges. Set directed.")
    return "directed" in kinds
