"""An edge list in rows of cells: what it declares, its title and header, and its columns."""

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.notes import Note
from consensus_gym.readers.cells import TRUTHS, Row, Sheet, ids, is_number, numbers, split
from consensus_gym.readers.edges import MAX_AGENTS, EdgeList, Label, between_labels, check_agents

# Such as "% asym unweighted", and below it "% EDGES NODES NODES".
_KONECT = re.compile(r"(sym|asym|bip)(?:[\s,;]+([a-z]+))?[\s,;]*", re.IGNORECASE)
_KONECT_SIZES = re.compile(r"([0-9]{1,18})[\s,;]+([0-9]{1,18})[\s,;]+([0-9]{1,18})[\s,;]*")
_SIZE = r"\b(?:{})\s*[:=]\s*([0-9]{{1,18}})\b(?![.,][0-9])"
_DIRECTION = re.compile(
    r"(?P<not>\bun|\bnon-?|\bnot an? |\bnot )?(?(not)|(?<![a-z]))(?:directed|digraph)\b(?! by\b)"
    r"(?P<false>[\"']?\s*[:=]?\s*(?:false|no|0)\b)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Declaration:
    """What an edge list says about itself above its edges, as KONECT's and SNAP's files do.

    `directions` holds True for "directed" and False for "undirected": a header may say both.
    """

    directions: frozenset[bool]
    konect: bool = False
    bipartite: bool = False
    unweighted: bool = False
    nodes: int | None = None
    edges: int | None = None

    @classmethod
    def of(cls, lines: list[str]) -> "Declaration":
        """From the comments and titles at the top of a file."""
        for line, below in zip(lines, [*lines[1:], ""], strict=False):
            if konect := _KONECT.fullmatch(line.strip()):
                return cls._of_konect(konect[1].lower(), (konect[2] or "").lower(), below)
        text = "\n".join(lines)
        directions = {bool(m["not"]) == bool(m["false"]) for m in _DIRECTION.finditer(text)}
        sizes = (re.search(_SIZE.format(w), text, re.I) for w in ("nodes|vertices", "edges|arcs"))
        nodes, edges = (int(size[1]) if size else None for size in sizes)
        return cls(frozenset(directions), nodes=nodes, edges=edges)

    @classmethod
    def _of_konect(cls, kind: str, weights: str, below: str) -> "Declaration":
        nodes = edges = None
        if sizes := _KONECT_SIZES.fullmatch(below.strip()):
            edges, left, right = map(int, sizes.groups())
            nodes = left + right if kind == "bip" else max(left, right)
        directions = frozenset([kind == "asym"])
        return cls(directions, True, kind == "bip", weights == "unweighted", nodes, edges)

    def ends(self, ends: list[Label], notes: list[str]) -> list[Label]:
        """The ends of the edges. Each side of a bipartite graph counts from 1."""
        if not self.bipartite:
            return ends
        notes.append(
            Note(
                "The header declares a bipartite graph, whose sides have ids of their own. The "
                "first column's agents are labelled L1, L2, ... and the second's R1, R2, ...",
                code="bipartite-labels",
            )
        )
        return [f"{'LR'[place % 2]}{end}" for place, end in enumerate(ends)]

    def agents(self, ends: list[Label], notes: list[str]) -> Any:
        """The declared agents, if some have no edge; else None."""
        rows = len(ends) // 2
        # Some count an undirected edge once and list it twice, and some the other way round.
        whole = self.edges is None or rows in (self.edges, 2 * self.edges, self.edges / 2)
        if not whole:
            notes.append(
                Note(
                    f"The header declares {self.edges:,} edges, but the file has {rows:,}. "
                    "Check that it is complete.",
                    code="edge-count-differs",
                )
            )
        if not self.nodes or self.nodes == len(used := set(ends)):
            return None
        mismatch = f"The header declares {self.nodes:,} nodes, and the edges name {len(used):,}"
        first = 0 if 0 in used else 1
        ids = range(first, first + self.nodes)
        if whole and all(isinstance(label, int) and label in ids for label in used):
            check_agents(self.nodes)
            notes.append(
                Note(f"{mismatch}. The rest are agents without an edge.", code="node-count-differs")
            )
            return ids
        notes.append(Note(f"{mismatch}. Only those are agents.", code="node-count-differs"))
        return None

    def direct(self, edges: EdgeList, option: bool | None) -> None:
        """Give `edges` the declared direction, unless the user's `option` gives one."""
        if option is not None:
            if self.directions == {not option}:
                said = "an undirected" if option else "a directed"
                edges.notes.append(
                    Note(
                        f"The header declares {said} graph; `directed` overrides it.",
                        code="direction-overridden",
                    )
                )
        elif True in self.directions and not _all_both_ways(edges):
            if False in self.directions:
                raise ScenarioError(
                    "The header calls the graph both directed and undirected, and some edges are "
                    "listed one way only.",
                    remedy="Set directed = true or false.",
                )
            edges.directed = True
            edges.notes.append(
                Note(
                    "The header declares a directed graph: an edge's target hears its source. "
                    "Set directed = false to link both ways.",
                    code="directed",
                )
            )


def _all_both_ways(edges: EdgeList) -> bool:
    weights = np.ones(len(edges.sources)) if edges.weights is None else np.nan_to_num(edges.weights)
    # A complex number sorts by its real part first, and so holds an edge and its weight.
    forth = edges.sources * len(edges.labels) + edges.targets + 1j * weights
    back = edges.targets * len(edges.labels) + edges.sources + 1j * weights
    return np.array_equal(np.unique(forth), np.unique(back))


_WEIGHTS = ("weight", "weights", "w", "edgeweight", "aij", "wij")
_KINDS = {"directed": True, "undirected": False, "mutual": False}
_DIRECTION_COLUMNS = dict.fromkeys(("type", "edgetype", "direction"), _KINDS)
_DIRECTION_COLUMNS |= dict.fromkeys(("directed", "isdirected"), _KINDS | TRUTHS)


def read_edges(sheet: Sheet, options: dict[str, Any]) -> EdgeList:
    rows = sheet.rows
    notes: list[str] = []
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
        notes.append(
            Note(
                f"Edges start on line {rows[first][0]}; above it is a title or header.",
                code="title-skipped",
            )
        )
    if all(map(is_number, names)) and not isinstance(options.get("source"), str):
        names = []  # Numbers name nothing, and the same ones further down are an edge.
    rows = [row for row in rows[first:] if row[1] != names or sheet.commented_header == names]
    if not rows:
        raise ScenarioError("The file has a header but no edges.", remedy="Add one on each line.")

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
            notes.append(
                Note(
                    f"As the header declares, only the first {kept} columns are the edge.",
                    code="columns-ignored",
                )
            )
            rows = [(line, cells[:kept]) for line, cells in rows]
            width = kept
    if not names and not {"source", "format"} & options.keys():
        _check_no_tags(rows)
    source, target, weight = _columns(names, width, rows, options)
    for line, cells in rows:
        if len(cells) <= max(source, target) or (names and len(cells) > len(names)):
            raise ScenarioError(
                f"Line {line} has {len(cells)} cell(s), {cells!r:.60}, but an edge here has "
                f"{len(names) or max(width, 2)}.",
                remedy="Correct it, or start it with # as a comment.",
            )
    ends = ids([(line, [cells[source], cells[target]]) for line, cells in rows])
    if not (names or first or declared.konect or "header" in options):
        notes += first_row_notes(rows, ends, sheet.delimiter)
    if not names and "source" not in options and _may_be_numbered(rows, sheet.delimiter):
        notes.append(
            Note(
                "The first column was read as the edges' sources. If it only numbers the rows, set "
                "source = 1 and target = 2.",
                code="rows-may-be-numbered",
            )
        )
    weights = None
    if weight is not None:
        blank = "" if names else "1"
        column = [(line, cells[weight : weight + 1] or [blank]) for line, cells in rows]
        weights = numbers(column, options.get("decimal"), sheet.decimal)
        notes.append(
            Note(
                f"Weights come from column {names[weight] if names else weight!r}.",
                code="weights-source",
            )
        )
    unused = [name for i, name in enumerate(names) if name and i not in (source, target, weight)]
    if unused:
        hint = ' Set weight = "..." to use one as weights.' if weight is None else ""
        notes.append(
            Note(f"Ignored the column(s) {', '.join(unused):.200}.{hint}", code="columns-ignored")
        )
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
            "DIMACS keyword.",
            remedy='Set format = "edges" if it is an agent; else remove the keywords.',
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
        raise ScenarioError(
            "Only one of source and target is given.",
            remedy="Give both source and target, or neither.",
        )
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
            f"({len(rows)} rows).",
            remedy="Set source and target to the names or numbers (from 0) of the columns that "
            "hold each edge's ends.",
        )
    if source == target:
        raise ScenarioError("source and target are the same column.", remedy="Name two.")
    weight = options.get("weight", True)
    if weight is not True:
        return source, target, None if weight is False else _column(weight, "weight", names, width)
    if names or width != 3 or {source, target} != {0, 1}:
        if len(named) > 1:
            raise ScenarioError(
                "Several columns could hold weights.", remedy="Set weight to one's number."
            )
        return source, target, named[0] if named else None
    short = [line for line, cells in rows if len(cells) == 2]
    if short and all(cells[2].isdigit() for _, cells in rows if len(cells) == 3):
        raise ScenarioError(
            f"Line {short[0]} has two cells and others have three, which could be weights or "
            "further neighbours.",
            remedy="Set weight = 2 for weights, or write one edge on each line.",
        )
    return source, target, 2


def _column(value: Any, option: str, names: list[str], width: int) -> int:
    if isinstance(value, str) and names:
        found = [i for i, name in enumerate(names) if name == value]
        found = found or [i for i, name in enumerate(names) if fold(name) == fold(value)]
        if len(found) > 1:
            raise ScenarioError(
                f"Several columns are named {value!r}.", remedy=f"Set {option} to a number."
            )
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
                    f"The {name} column mixes directed and undirected edges.",
                    remedy="Set directed.",
                )
            if said:
                return said.pop()
    return None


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
    header = options.get("header")
    source = options.get("source")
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
            f"Line {line}, {cells!r:.60}, could be a header or an edge.",
            remedy="Set header = true to skip it, or header = false to keep it.",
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
        return [
            Note(
                f"{start} If it counts nodes and edges, set header = true.",
                code="edge-may-be-header",
            )
        ]
    # pandas numbers columns that have no names. Between spaces, only a stray agent suggests that.
    numbered = len(rows) > 1 and cells == [str(column) for column in range(len(cells))]
    if numbered and (delimiter != " " or not others >= {0, 1}):
        return [
            Note(
                f"{start} If it is a header that numbers the columns, as pandas writes, there are "
                f"{len(others)} agents and one edge fewer. Set header = true or false.",
                code="edge-may-be-header",
            )
        ]
    return []


def _below(rows: list[Row], header: int) -> int:
    if header + 1 == len(rows):
        raise ScenarioError("The file has a header but no edges.", remedy="Add one on each line.")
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


def check_long_table(content: str, options: dict[str, Any]) -> None:
    """Refuse too many agents at once, since splitting a long list into cells takes many seconds.

    This counts what the header declares and, in a plain list of numeric ids, the ids.
    """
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
