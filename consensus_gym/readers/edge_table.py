"""An edge list in rows of cells: choosing its columns, and reading them."""

from typing import Any

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.readers.cells import TRUTHS, Row, ids, is_number, numbers
from consensus_gym.readers.declared import Declaration
from consensus_gym.readers.delimited import Sheet
from consensus_gym.readers.edges import EdgeList, between_labels
from consensus_gym.readers.header import endpoint_columns, first_data_row, first_row_notes, fold

_WEIGHTS = ("weight", "weights", "w", "edgeweight", "aij", "wij")
_KINDS = {"directed": True, "undirected": False, "mutual": False}
_DIRECTION_COLUMNS = dict.fromkeys(("type", "edgetype", "direction"), _KINDS)
_DIRECTION_COLUMNS |= dict.fromkeys(("directed", "isdirected"), _KINDS | TRUTHS)


def read_edges(sheet: Sheet, options: dict[str, Any]) -> EdgeList:
    rows, notes = sheet.rows, []
    first = first_data_row(rows, options)
    titles = [" ".join(cells) for _, cells in rows[:first] if not endpoint_columns(cells)]
    declared = Declaration.of(sheet.comments + titles)
    names = rows[first - 1][1] if first else []
    if options.get("header") is False or (len(names) < 2 and not options.get("header")):
        comment = sheet.commented_header
        fits = len(comment) == len(rows[first][1]) and (
            endpoint_columns(comment) or isinstance(options.get("source"), str)
        )
        names = comment if fits else []
    if first > 1 or (first and not endpoint_columns(rows[0][1])):
        notes.append(f"Edges start on line {rows[first][0]}; above it is a title or header.")
    if all(map(is_number, names)) and not isinstance(options.get("source"), str):
        names = []  # Numbers name nothing, and the same ones further down are an edge.
    rows = [row for row in rows[first:] if row[1] != names or sheet.commented_header == names]
    if not rows:
        raise ScenarioError("The file has a header but no edges. Add one on each line.")

    width = max(len(cells) for _, cells in rows)
    if not endpoint_columns(names) and not isinstance(options.get("source"), str):
        # Any sentence splits at spaces, so three words prove no header above i, j, 0.5.
        prose = sheet.delimiter == " " and width == 3 and not isinstance(options.get("weight"), str)
        if len(names) != width or (prose and not all(row[-1].isdigit() for _, row in rows)):
            names = []
    if declared.konect and not names and "source" not in options:
        # Its third column is the weight, and its fourth a time.
        kept = 2 if declared.unweighted and options.get("weight", True) is True else 3
        if width > kept and type(options.get("weight")) is not int:
            notes.append(f"As the header declares, only the first {kept} columns are the edge.")
            rows, width = [(line, cells[:kept]) for line, cells in rows], kept
    if not names and not {"source", "format"} & options.keys():
        _check_no_tags(rows)
    source, target, weight = _columns(names, width, rows, options)
    for line, cells in rows:
        if len(cells) <= max(source, target) or (names and len(cells) > len(names)):
            raise ScenarioError(
                f"Line {line} has {len(cells)} cell(s), {cells!r:.60}, but an edge here has "
                f"{len(names) or max(width, 2)}. Correct it, or start it with # as a comment."
            )
    ends = ids([(line, [cells[source], cells[target]]) for line, cells in rows])
    if not (names or first or declared.konect or "header" in options):
        notes += first_row_notes(rows, ends, sheet.delimiter)
    if not names and "source" not in options and _may_be_numbered(rows, sheet.delimiter):
        notes.append(
            "The first column was read as the edges' sources. If it only numbers the rows, set "
            "source = 1 and target = 2."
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
    stated = options["directed"] if "directed" in options else _direction_column(names, rows)
    ends = declared.ends(ends, notes)
    agents = options["agents"] if "agents" in options else declared.agents(ends, notes)
    edges = between_labels(ends, weights, agents, bool(stated))
    edges.notes += notes
    declared.direct(edges, stated)
    return edges


def _check_no_tags(rows: list[Row]) -> None:
    """DIMACS and its kin start an edge's line with e or a, and a node's with n or v."""
    tags = ("a", "e", "n", "v")
    tagged = all(cells[0] in tags and "".join(cells[1:2]).isdigit() for _, cells in rows)
    if tagged and len(rows) > 1 and len(rows[-1][1]) > 2 and rows[-1][1][2].isdigit():
        raise ScenarioError(
            f"Line {rows[-1][0]} starts with {rows[-1][1][0]!r}, which could be an agent or a "
            'DIMACS keyword. Set format = "edges" if it is an agent; else remove the keywords.'
        )


def _may_be_numbered(rows: list[Row], delimiter: str) -> bool:
    """Whether three columns could be a data frame's index and two ids."""
    numbered = all(
        len(cells) == 3 and cells[0] == str(at) and cells[2].isdigit()
        for at, (_, cells) in enumerate(rows)
    )
    if delimiter == " " or not numbered:
        return False
    return len({cells[2] for _, cells in rows} & {cells[1] for _, cells in rows}) > 1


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


def _direction_column(names: list[str], rows: list[Row]) -> bool | None:
    """Whether the edges are directed, if a column says so, as Gephi's Type does."""
    for column, name in enumerate(names):
        if words := _DIRECTION_COLUMNS.get(fold(name)):
            cells = {cell.lower() for _, row in rows for cell in row[column : column + 1]}
            said = {words[cell] for cell in cells if cell in words}
            if len(said) > 1:
                raise ScenarioError(
                    f"The {name} column mixes directed and undirected edges. Set directed."
                )
            if said:
                return said.pop()
    return None
