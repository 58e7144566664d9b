"""Choosing a graph file's reader by its content. Its name counts only where that is silent."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.notes import Note, detail
from consensus_gym.readers import text
from consensus_gym.readers.arrays import is_binary, is_octave, parse_arrays, parse_octave
from consensus_gym.readers.cells import Row, Sheet, split
from consensus_gym.readers.edge_table import Declaration, check_long_table, read_edges
from consensus_gym.readers.edges import EdgeList
from consensus_gym.readers.matrices import FORMS, read_matrix_market, read_variables
from consensus_gym.readers.matrix_table import (
    check_no_totals,
    read_sheet,
    row_of_units,
    units_error,
    units_notes,
)
from consensus_gym.readers.network import read_gml, read_graphml, read_pajek
from consensus_gym.values import check_flag

SAVE_AS = "Save the graph as a CSV edge list, GraphML, GML, Pajek, Matrix Market, .mat or .npz."
SIGNATURES = {
    "mtx": r"\A\s*+%+[ \t]*matrixmarket",
    "graphml": r"\A\s*+<[?!a-z]",
    "pajek": r"^[ \t]*+\*[ \t]*vertices\b",
    "gml": r'(?:^|")[ \t]*+graph\s*+\[',
}
# With one of these marks, a file of that name is a damaged one of its kind, and not a table.
_DAMAGED = {
    ".mtx": ("mtx", r"matrixmarket|\A(?:\s*+%.*+)*+\s*+([0-9]++)[ \t]++\1\b"),
    ".graphml": ("graphml", "<"),
    ".gml": ("gml", r"\["),
    ".paj": ("pajek", r"\*"),
}
# Each of these would split into cells, and give agents named after its keywords.
_NOT_TABLES = {
    "DIMACS": r"\A(?:\s*+(?:c\b|[#%]).*+)*+\s*+p(?:[ \t]++[a-z]++)?[ \t]++[0-9]++[ \t]++[0-9]++"
    r"[ \t0-9]*+\n(?:\s*+c\b.*+)*+\s*+(?:[aenv][ \t]++)?[0-9]++[ \t]++[0-9st]",
    "Graphviz": r"^[ \t]*+(?:strict[ \t]++)?(?:di)?graph\b[^{\n,;]{0,200}+\s*+\{(?!'|\})",
    "JSON": r'\A\s*+(?:\[\s*+)?\{\s*+"',
    "UCINET": r"\A\s*+dl\b[\s,]*+n[a-z]?\s*+[= ]\s*+[0-9][\s\S]*^\s*+data\s*+:",
    "LEDA": r"^LEDA\.GRAPH",
    "GDF": r"\A\s*+nodedef>",
    "Trivial Graph Format": r"\A(?:[0-9]++[ \t]++[^\W\d].*+\n)++#\n[0-9]++[ \t]++[0-9]",
    "Tulip": r"\A\s*+\(tlp\b",
}
_FOREIGN_TEXT = (
    *(".json", ".dot", ".gv", ".gexf", ".adjlist", ".tgf", ".lgl", ".metis"),
    *(".toml", ".yaml", ".yml", ".m", ".py"),
)
_FOREIGN_BINARY = (".xlsx", ".xls", ".ods", ".pkl", ".pickle", ".gpickle", ".zip")


def kind_of_text(content: str, suffix: str, stated: str | None) -> str:
    """What the user states, else what the content shows, else what the name suggests."""
    if stated in SIGNATURES:
        return stated

    def shows(pattern: str) -> bool:
        return bool(re.search(pattern, head, re.IGNORECASE | re.MULTILINE))

    head = content[:200_000]
    for kind, pattern in SIGNATURES.items():
        if shows(pattern):
            return kind
    if stated:
        return "table"
    name = next((name for name, pattern in _NOT_TABLES.items() if shows(pattern)), None)
    if name or suffix in _FOREIGN_TEXT:
        raise ScenarioError(
            f"{name or suffix} files are not read.",
            remedy=f'{SAVE_AS} If this is a plain table, set format to "edges" or "adjacency".',
        )
    kind, marks = _DAMAGED.get(suffix, ("table", ""))
    return kind if shows(marks) else "table"


def check_binary(data: bytes, suffix: str) -> None:
    """Name the format of a spreadsheet, pickle or archive, which would pass for a damaged .mat."""
    if suffix in _FOREIGN_BINARY and b".npy" not in data[:300]:
        raise ScenarioError(f"{suffix} files are not read.", remedy=SAVE_AS)


_COMMON = ("format", "agents", "directed", "duplicates", "weight")
_TABLE = ("encoding", "convention", "source", "target", "header", "delimiter", "decimal")


def _read_table(content: str, options: dict[str, Any]) -> EdgeList:
    check_long_table(content, options)
    sheet = split(content, options.get("delimiter"))
    check_no_totals(sheet.rows)
    units = row_of_units(sheet.rows)
    if units is None:
        return _read_rows(sheet, options)
    try:
        edges = _read_rows(sheet, options)
    except ScenarioError:
        if _reads_without(units, sheet, options):
            raise units_error(units) from None
        raise
    edges.notes += units_notes(units, edges)
    return edges


def _reads_without(row: Row, sheet: Sheet, options: dict[str, Any]) -> bool:
    """Whether this row is the table's only fault."""
    others = [other for other in sheet.rows if other != row]
    try:
        _read_rows(replace(sheet, rows=others), options)
    except ScenarioError:
        return False
    return True


def _read_rows(sheet: Sheet, options: dict[str, Any]) -> EdgeList:
    form = options.get("format")
    declared = Declaration.of(sheet.comments)
    if form in FORMS or (form is None and "source" not in options and not declared.konect):
        # Half of a matrix is enough for a graph that is declared undirected.
        mirrored = {"directed": False} if declared.directions == {False} else {}
        edges = read_sheet(sheet, mirrored | options)
        if edges is not None:
            return edges
    if "convention" in options:
        raise ScenarioError(
            "convention is for matrices. In an edge list, the target hears.", remedy="Remove it."
        )
    return read_edges(sheet, options)


def _read_octave(content: str, options: dict[str, Any]) -> EdgeList:
    return read_variables(parse_octave(content), options)


_READERS = {
    "Octave": (_read_octave, ("encoding", "variable", "convention")),
    "table": (_read_table, _TABLE),
    "mtx": (read_matrix_market, ("encoding", "convention", "decimal")),
    "graphml": (read_graphml, ("encoding", "label")),
    "gml": (read_gml, ("encoding", "label")),
    "pajek": (read_pajek, ("encoding", "label")),
}


def read_graph(path: Path, given: dict[str, Any]) -> EdgeList:
    options = _checked(given)
    data = text.read_unpacked(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if is_binary(data):
        if data.startswith(b"PK"):
            check_binary(data, suffix)
        _check_options(options, "a .mat or NumPy file", ("variable", "convention"))
        edges = read_variables(parse_arrays(data), options)
    else:
        edges = _read_text(data, suffix, options)
    if options.get("weight") is False:
        edges.weights = None
        edges.notes.append(
            detail("Weights were ignored: every edge has weight 1.", code="weights-ignored")
        )
    return edges


def _read_text(data: bytes, suffix: str, options: dict[str, Any]) -> EdgeList:
    text.check_lines_and_cells(data)
    try:
        content, guessed = text.decode(data, options.get("encoding"))
    except ScenarioError:
        check_binary(data, suffix)
        raise
    if not content.strip():
        raise ScenarioError("The file is empty.", remedy="Check that it was saved.")
    kind = "Octave" if is_octave(content) else kind_of_text(content, suffix, options.get("format"))
    read, known = _READERS[kind]
    _check_options(options, f"this {kind} file", known)
    edges = read(content, options)
    odd = (label for label in edges.labels if not str(label).isascii())
    if guessed and (label := next(odd, None)):
        edges.notes.append(
            Note(
                f"The file is not UTF-8, and was read as Windows-1252. If the label {label!r:.60} "
                'looks wrong, set encoding, for example to "cp1251".',
                code="encoding-guessed",
            )
        )
    return edges


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    options = {key: value for key, value in given.items() if value is not None}
    if given.get("weight", True) is None:  # networkx's way to say "unweighted".
        options["weight"] = False
    for key in ("directed", "header"):
        if key in options:
            options[key] = check_flag(options[key], key)
    if "format" in options:
        formats = ("edges", *FORMS, *SIGNATURES)
        options["format"] = str(options["format"]).lower()
        if options["format"] not in formats:
            raise ScenarioError(unknown("format", given["format"], formats))
    return options


def _check_options(options: dict[str, Any], what: str, known: tuple[str, ...]) -> None:
    for key in options:
        if key not in _COMMON + known:
            raise ScenarioError(f"The option {key} has no meaning for {what}.", remedy="Remove it.")
