"""An edge list in rows of cells: finding its header, its columns and its edges."""

import re
from typing import Any

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.scenario.graph_edges import EdgeList, between_labels
from consensus_gym.scenario.readers.cells import Row, ids, is_number, numbers
from consensus_gym.scenario.readers.delimited import Sheet

MAX_TITLE_ROWS = 20

_NOUN = re.compile(r"node|agent|vertex|bus|name|index|n?id$")
_PAIRS = (
    *(("source", "target"), ("src", "dst"), ("src", "dest"), ("src", "tgt"), ("from", "to")),
    *(("source", "destination"), ("origin", "destination"), ("sender", "receiver")),
    *(("start", "end"), ("i", "j"), ("u", "v")),
)
_PAIRS_AFTER_NOUN = (("1", "2"), ("a", "b"), ("f", "t"))
_WEIGHTS = ("weight", "weights", "w", "edgeweight", "aij", "wij")


def _fold(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def endpoint_columns(names: list[str]) -> tuple[int, int] | None:
    """The columns of source and target, if `names` has a usual pair such as from and to."""
    folded = [_fold(name) for name in names]
    stems = [_NOUN.sub("", name) for name in folded]
    after_noun = [stem if stem != name else "" for stem, name in zip(stems, folded, strict=True)]
    for found, pairs in ((stems, _PAIRS), (after_noun, _PAIRS_AFTER_NOUN)):
        for source, target in pairs:
            if source in found and target in found:
                return found.index(source), found.index(target)
    return None


def read_edges(sheet: Sheet, options: dict[str, Any]) -> EdgeList:
    rows, notes = sheet.rows, []
    first = _first_data_row(rows, options)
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
    if len(names) == width - 1 and [cells[0] for _, cells in rows[:3]] == ["1", "2", "3"]:
        # R names every column but that of its row numbers; a stray column looks the same.
        raise ScenarioError("The header has one name too few. Name the first column too.")
    if len(names) != width and not endpoint_columns(names) and "source" not in options:
        names = []  # A title, not a header.
    source, target, weight = _columns(names, width, rows, options)
    for line, cells in rows:
        if len(cells) <= max(source, target) or (names and len(cells) > len(names)):
            raise ScenarioError(
                f"Line {line} has {len(cells)} cell(s), {cells!r:.60}, but an edge here has "
                f"{len(names) or max(width, 2)}. Correct it, or start it with # as a comment."
            )
    ends = ids([(line, [cells[source], cells[target]]) for line, cells in rows])
    weights = None
    if weight is not None:
        blank = "" if names else "1"
        column = [(line, cells[weight : weight + 1] or [blank]) for line, cells in rows]
        weights = numbers(column, options.get("decimal"), "," if sheet.delimiter == ";" else ".")
        notes.append(f"Weights come from column {names[weight] if names else weight!r}.")
    unused = [name for i, name in enumerate(names) if name and i not in (source, target, weight)]
    if unused:
        hint = ' Set weight = "..." to use one as weights.' if weight is None else ""
        notes.append(f"Ignored the column(s) {', '.join(unused):.200}.{hint}")
    directed = options["directed"] if "directed" in options else _gephi_directed(names, rows)
    edges = between_labels(ends, weights, options.get("agents"), directed)
    edges.notes += notes
    return edges


def _first_data_row(rows: list[Row], options: dict[str, Any]) -> int:
    """Where edges start, below any title and header."""
    header, source = options.get("header"), options.get("source")
    if header is False:
        return 0
    for at, (_, cells) in enumerate(rows[:MAX_TITLE_ROWS]):
        if isinstance(source, str) and _fold(source) in map(_fold, cells):
            return _below(rows, at)
        if (pair := endpoint_columns(cells)) and (header or not _names_agents(rows, at, pair)):
            return _below(rows, at)
        if len(cells) > 1 and all(map(is_number, cells)):
            break

    top = rows[: MAX_TITLE_ROWS + 1]
    widest = max(len(cells) for _, cells in rows[-3:])
    numeric = next((at for at, (_, cells) in enumerate(top) if _has_numbers(cells)), len(rows))
    numbered = numeric < len(rows) and all(_has_numbers(cells) for _, cells in rows[numeric:])
    start = 0
    while start < len(top) - 1 and _is_title(rows[start][1], widest):
        start += 1
    if numbered and not any(is_number(c) for _, row in rows[start:numeric] for c in row[:2]):
        start = max(start, numeric)
        if start:
            return start
    if header:
        return _below(rows, start)
    line, cells = rows[start]
    rest = [row for _, row in rows[start + 1 :]]
    if rest and len(cells) == 3 and not is_number(cells[2]) and is_number(rest[0][-1]):
        return start + 1
    if rest and _may_be_header(cells, rest, numbered and numeric > start):
        raise ScenarioError(
            f"Line {line}, {cells!r:.60}, could be a header or an edge. Set header = true to "
            "skip it, or header = false to keep it."
        )
    return start


def _below(rows: list[Row], header: int) -> int:
    if header + 1 == len(rows):
        raise ScenarioError("The file has a header but no edges. Add one on each line.")
    return header + 1


def _has_numbers(cells: list[str]) -> bool:
    return len(cells) > 1 and is_number(cells[0]) and is_number(cells[1])


def _is_title(cells: list[str], width: int) -> bool:
    words = not is_number(cells[0]) and not all(map(is_number, re.split(r"[\s,;|]+", cells[0])))
    return words and (len(cells) == 1 or (len(cells) > max(width, 3)))


def _names_agents(rows: list[Row], at: int, pair: tuple[int, int]) -> bool:
    """Whether a row such as node1,node2 is an edge: other rows have the same or like ids."""
    cells = rows[at][1]
    like = {re.sub(r"\d+", "0", cells[i]) for i in pair}
    others = [row for _, row in rows if row != cells]
    if not others:
        return len(like) == 1
    ends = {cell for row in others for i in pair for cell in row[i : i + 1]}
    return any(re.sub(r"\d+", "0", end) in like for end in ends)


def _may_be_header(cells: list[str], rest: list[list[str]], only_words: bool) -> bool:
    known = {cell for row in rest for cell in row[:2]}
    if _has_numbers(cells):
        # Some formats open with the numbers of nodes and edges.
        return cells[:2] == [str(len(known)), str(len(rest))] and cells[1] not in known
    # An edge that touches no other would leave the graph in pieces.
    return only_words or (len(cells) > 1 and known.isdisjoint(cells[:2]))


def _columns(
    names: list[str], width: int, rows: list[Row], options: dict[str, Any]
) -> tuple[int, int, int | None]:
    if ("source" in options) != ("target" in options):
        raise ScenarioError("Give both source and target, or neither.")
    named = [i for i, name in enumerate(names) if _fold(name) in _WEIGHTS]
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
        found = found or [i for i, name in enumerate(names) if _fold(name) == _fold(value)]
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
    column = next((i for i, name in enumerate(names) if _fold(name) == "type"), None)
    kinds = set() if column is None else {c.lower() for _, r in rows for c in r[column:][:1]}
    if {"directed", "undirected"} <= kinds:
        raise ScenarioError("The Type column mixes directed and undirected edges. Set directed.")
    return "directed" in kinds
