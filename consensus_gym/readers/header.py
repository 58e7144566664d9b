"""Telling the title and header of an edge list from its edges."""

import re
from typing import Any

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.cells import Row, is_number
from consensus_gym.readers.labels import Label

MAX_TITLE_ROWS = 20

_NOUN = re.compile(r"node|agent|vertex|bus|name|index|n?id$")
_PAIRS = (
    *(("source", "target"), ("src", "dst"), ("src", "dest"), ("src", "tgt"), ("from", "to")),
    *(("source", "destination"), ("origin", "destination"), ("sender", "receiver")),
    *(("start", "end"), ("i", "j"), ("u", "v")),
)
_PAIRS_AFTER_NOUN = (("1", "2"), ("a", "b"), ("f", "t"))


def fold(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def endpoint_columns(names: list[str]) -> tuple[int, int] | None:
    """The columns of source and target, if `names` has a usual pair such as from and to."""
    folded = [fold(name) for name in names]
    stems = [_NOUN.sub("", name) for name in folded]
    after_noun = [stem if stem != name else "" for stem, name in zip(stems, folded, strict=True)]
    for found, pairs in ((stems, _PAIRS), (after_noun, _PAIRS_AFTER_NOUN)):
        for source, target in pairs:
            if source in found and target in found:
                return found.index(source), found.index(target)
    return None


def first_data_row(rows: list[Row], options: dict[str, Any]) -> int:
    """Where edges start, below any title and header."""
    header, source = options.get("header"), options.get("source")
    if header is False:
        return 0
    for at, (_, cells) in enumerate(rows[:MAX_TITLE_ROWS]):
        if isinstance(source, str) and fold(source) in map(fold, cells):
            return _below(rows, at)
        if (pair := endpoint_columns(cells)) and (header or not _names_agents(rows, at, pair)):
            return _below(rows, at)
        if len(cells) > 1 and all(map(is_number, cells)):
            break

    top = rows[: MAX_TITLE_ROWS + 1]
    widest = max(len(cells) for _, cells in rows[-3:])
    numeric = next((at for at, (_, cells) in enumerate(top) if _has_numbers(cells)), len(rows))
    sample = rows[numeric : numeric + 1000]
    numbered = bool(sample) and all(_has_numbers(cells) for _, cells in sample)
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
    if rest and len(rest[0]) == 3 and is_number(rest[0][2]) and not any(map(is_number, cells)):
        known = {cell for row in rest for cell in row[:2]}
        if known.isdisjoint(cells[:2]):
            return start + 1
    if rest and _may_be_header(cells, rest, numbered and numeric > start):
        raise ScenarioError(
            f"Line {line}, {cells!r:.60}, could be a header or an edge. Set header = true to "
            "skip it, or header = false to keep it."
        )
    return start


def first_row_notes(rows: list[Row], ends: list[Label], delimiter: str) -> list[str]:
    """Say where a first row of numbers, read as an edge, could be a header."""
    line, cells = rows[0]
    others = set(ends[2:])
    start = (
        f"Line {line}, {' '.join(cells)}, was read as an edge, which gives {len({*ends})} agents."
    )
    if cells == [str(len(others)), str(len(rows) - 1)]:
        return [f"{start} If it counts nodes and edges, set header = true."]
    # pandas numbers columns that have no names. Between spaces, only a stray agent suggests that.
    numbered = len(rows) > 1 and cells == [str(column) for column in range(len(cells))]
    if numbered and (delimiter != " " or not others >= {0, 1}):
        return [
            f"{start} If it is a header that numbers the columns, as pandas writes, there are "
            f"{len(others)} agents and one edge fewer. Set header = true or false to say which."
        ]
    return []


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
    return any(re.sub(r"\d+", "0", end) in like for end in ends if not end.isdigit())


def _may_be_header(cells: list[str], rest: list[list[str]], only_words: bool) -> bool:
    known = {cell for row in rest for cell in row[:2]}
    if _has_numbers(cells):
        # Some formats open with the numbers of nodes and edges.
        counts = cells == [str(len(known)), str(len(rest))]
        return counts and cells[1] not in known and len(rest) > len(known)
    # An edge that touches no other would leave the graph in pieces.
    return only_words or (len(cells) > 1 and known.isdisjoint(cells[:2]))
