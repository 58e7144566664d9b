"""Telling a graph file's format from its content. Its name counts only where that is silent."""

import re

from consensus_gym.errors import ScenarioError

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
            f"{name or suffix} files are not read. {SAVE_AS} If this is a plain table, set format "
            'to "edges" or "adjacency".'
        )
    kind, marks = _DAMAGED.get(suffix, ("table", ""))
    return kind if shows(marks) else "table"


def check_binary(data: bytes, suffix: str) -> None:
    """Name the format of a spreadsheet, pickle or archive, which would pass for a damaged .mat."""
    if suffix in _FOREIGN_BINARY and b".npy" not in data[:300]:
        raise ScenarioError(f"{suffix} files are not read. {SAVE_AS}")
