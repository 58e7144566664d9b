"""GML. networkx's reader refuses undeclared parallel edges, and takes 1e-05 for 1."""

import html
import re
from typing import Any

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.edges import EdgeList
from consensus_gym.readers.network import Network
from consensus_gym.readers.text import check_depth

_TOKEN = re.compile(r'"[^"]*"?|#[^\n]*|[][]|[^\s"[\]]+')
# Only with the semicolon: html.unescape would also change "R&region".
_ENTITY = re.compile(r"&#?\w{1,10};")


def read_gml(text: str, options: dict[str, Any]) -> EdgeList:
    graphs = [value for key, value in _parse(text) if key == "graph"]
    if len(graphs) != 1 or not isinstance(graphs[0], list):
        raise ScenarioError("Expected GML with exactly one graph [ ... ]. Keep one in the file.")
    network = Network()
    for key, value in graphs[0]:
        if key == "directed":
            if str(value).lower() not in ("0", "1", "false", "true"):
                raise ScenarioError(f"In GML, directed must be 0 or 1, not {value!r:.60}.")
            network.directed = value.lower() in ("1", "true")
        if key not in ("node", "edge"):
            continue
        pairs = value if isinstance(value, list) else []
        data = {name: item for name, item in pairs if isinstance(item, str)}
        for name in ("id",) if key == "node" else ("source", "target"):
            if name not in data or sum(other == name for other, _ in pairs) > 1:
                raise ScenarioError(f"The {key} {data!r:.80} needs exactly one {name}. Add it.")
        if key == "edge":
            network.edges.append((data.pop("source"), data.pop("target"), data))
        elif network.nodes.setdefault(data["id"], data) is not data:
            raise ScenarioError(f"Two nodes have the id {data['id']:.60}. Give each its own.")
    return network.edge_list(options, "label")


def _parse(text: str) -> list[tuple[str, Any]]:
    """Nested lists of (key, value), where a value is text or another such list."""
    stack: list[list[tuple[str, Any]]] = [[]]
    key = None
    for found in _TOKEN.finditer(text):
        token = found[0]
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None and (token[0].isalpha() or token[0] == "_"):
            key = token.lower()
        elif key is not None and token == "[":
            stack.append([])
            stack[-2].append((key, stack[-1]))
            check_depth(len(stack))
            key = None
        elif key is not None and token != "]" and token.count('"') != 1:
            stack[-1].append((key, _ENTITY.sub(lambda m: html.unescape(m[0]), token.strip('"'))))
            key = None
        else:
            line = text.count("\n", 0, found.start()) + 1
            raise ScenarioError(
                f"Not valid GML: line {line} has {token!r:.60} out of place. Check that each key "
                "has one value, and that text is in straight double quotes."
            )
    if key is not None or len(stack) > 1:
        raise ScenarioError("The GML ends before its last ]. Check that the file is complete.")
    return stack[0]
