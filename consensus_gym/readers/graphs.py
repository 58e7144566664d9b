"""Choosing the reader for a graph file."""

import gzip
import io
import re
import zlib
from pathlib import Path
from typing import Any

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.readers import text
from consensus_gym.readers.arrays import is_binary
from consensus_gym.readers.delimited import split
from consensus_gym.readers.edge_table import read_edges
from consensus_gym.readers.edges import EdgeList, check_flag
from consensus_gym.readers.gml import read_gml
from consensus_gym.readers.graphml import read_graphml
from consensus_gym.readers.matrices import FORMS, read_binary
from consensus_gym.readers.matrix_market import read_matrix_market
from consensus_gym.readers.matrix_table import read_sheet
from consensus_gym.readers.pajek import read_pajek

MAX_LINES = 5_000_000

_COMMON = ("format", "agents", "directed", "duplicates", "weight")
_TABLE = ("encoding", "convention", "source", "target", "header", "delimiter", "decimal")
_SIGNATURES = {
    "mtx": r"\A\s*%+[ \t]*matrixmarket",
    "graphml": r"\A\s*<[?!a-z]",
    "pajek": r"^[ \t]*\*vertices\b",
    "gml": r"^[ \t]*graph\s*\[",
}
_SUFFIXES = {".mtx": "mtx", ".graphml": "graphml", ".gml": "gml", ".paj": "pajek"}
_FOREIGN = {
    *(".xlsx", ".xls", ".ods", ".pkl", ".pickle", ".gpickle", ".json", ".dot", ".gv", ".gexf"),
    *(".adjlist", ".toml", ".yaml", ".yml", ".zip", ".m", ".py"),
}


def _read_table(content: str, options: dict[str, Any]) -> EdgeList:
    sheet = split(content, options.get("delimiter"))
    form = options.get("format")
    if form in FORMS or (form is None and "source" not in options):
        edges = read_sheet(sheet, options)
        if edges is not None:
            return edges
    if "convention" in options:
        raise ScenarioError("convention is for matrices. In an edge list, the target hears.")
    return read_edges(sheet, options)


_READERS = {
    "table": (_read_table, _TABLE),
    "mtx": (read_matrix_market, ("encoding", "convention", "decimal")),
    "graphml": (read_graphml, ("encoding", "label")),
    "gml": (read_gml, ("encoding", "label")),
    "pajek": (read_pajek, ("encoding", "label")),
}


def read_graph(path: Path, given: dict[str, Any]) -> EdgeList:
    options = _checked(given)
    data = text.read_bytes(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _FOREIGN and "format" not in options:
        raise ScenarioError(
            f"{suffix} files are not read. Save the graph as a CSV edge list, GraphML, GML, "
            "Pajek, Matrix Market, .mat or .npz."
        )
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(data)
    # Pajek also uses .mat, for text.
    if is_binary(data) or (suffix in (".mat", ".npz", ".npy") and b"*" not in data[:1]):
        _check_options(options, "a .mat or NumPy file", ("variable", "convention"))
        edges = read_binary(data, options)
    else:
        content, guessed = text.decode(data, options.get("encoding"))
        if not content.strip():
            raise ScenarioError("The file is empty. Check that it was saved.")
        if content.count("\n") > MAX_LINES:
            raise ScenarioError(
                f"The file passes the limit of {MAX_LINES:,} lines. Save it as .npz."
            )
        kind = _kind(content, suffix, options.get("format"))
        read, known = _READERS[kind]
        _check_options(options, f"a {kind} file", known)
        edges = read(content, options)
        odd = (label for label in edges.labels if not str(label).isascii())
        if guessed and (label := next(odd, None)):
            edges.notes.append(
                f"The file is not UTF-8, and was read as Windows-1252. If the label {label!r:.60} "
                'looks wrong, set encoding, for example to "cp1251".'
            )
    if options.get("weight") is False:
        edges.weights = None
        edges.notes.append("Weights were ignored: every edge has weight 1.")
    return edges


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    options = {key: value for key, value in given.items() if value is not None}
    if given.get("weight", True) is None:  # networkx's way to say "unweighted".
        options["weight"] = False
    for key in ("directed", "header"):
        if key in options:
            options[key] = check_flag(options[key], key)
    if "format" in options:
        formats = ("edges", *FORMS, *_SIGNATURES)
        options["format"] = str(options["format"]).lower()
        if options["format"] not in formats:
            raise ScenarioError(unknown("format", given["format"], formats))
    return options


def _check_options(options: dict[str, Any], what: str, known: tuple[str, ...]) -> None:
    for key in options:
        if key not in _COMMON + known:
            raise ScenarioError(f"The option {key} has no meaning for {what}. Remove it.")


def _kind(content: str, suffix: str, stated: str | None) -> str:
    """What the user states, else what the content shows, else what the name suggests."""
    if stated in _SIGNATURES:
        return stated
    for kind, pattern in _SIGNATURES.items():
        if re.search(pattern, content[:20_000], re.IGNORECASE | re.MULTILINE):
            return kind
    return "table" if stated else _SUFFIXES.get(suffix, "table")


def _gunzip(data: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            content = stream.read(text.MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ScenarioError(f"The gzip data is damaged ({error}). Fetch it again.") from error
    text.check_size(len(content))
    return content
