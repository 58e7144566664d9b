"""GML. networkx's reader refuses undeclared parallel edges, and takes 1e-05 for 1."""

import html
import re
from typing import Any

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.cells import TRUTHS
from consensus_gym.readers.edges import EdgeList
from consensus_gym.readers.labels import check_agents
from consensus_gym.readers.network import Attributes, Edge, Network, truth
from consensus_gym.readers.text import check_depth

Pairs = list[tuple[str, Any]]

_TOKEN = re.compile(r'"[^"]*"?|#[^\n]*|[][]|[^\s"[\]]+')
# Only with the semicolon: html.unescape would also change "R&region".
_ENTITY = re.compile(r"&#?\w{1,10};")


def read_gml(text: str, options: dict[str, Any]) -> EdgeList:
    check_agents(len(re.findall(r"node\s*+\[", text)) or 1)
    graphs = _lists(_parse(text), "graph")
    if len(graphs) != 1:
        raise ScenarioError("Expected GML with exactly one graph [ ... ]. Keep one in the file.")
    network = Network(directed=_is_directed(graphs[0], False))
    for node in _lists(graphs[0], "node"):
        network.add_node(_one(node, "node", "id"), _attributes(node))
    for edge in _lists(graphs[0], "edge"):
        source, target = _one(edge, "edge", "source"), _one(edge, "edge", "target")
        directed = _is_directed(edge, network.directed)
        network.edges.append(Edge(source, target, _attributes(edge), directed))
    return network.edge_list(options, "label")


def _lists(pairs: Pairs, key: str) -> list[Pairs]:
    found = [value for name, value in pairs if name.lower() == key and isinstance(value, list)]
    if any(name == key and isinstance(value, str) for name, value in pairs):
        raise ScenarioError(f"In GML, {key} is followed by a list in [ ]. Add the brackets.")
    return found


def _values(pairs: Pairs, key: str) -> list[Any]:
    """Beside `source`, `Source` is the user's own attribute. Alone, it is the keyword."""
    exact = [value for name, value in pairs if name == key]
    return exact or [value for name, value in pairs if name.lower() == key]


def _one(pairs: Pairs, what: str, key: str) -> str:
    values = _values(pairs, key)
    if len(values) != 1 or not isinstance(values[0], str):
        raise ScenarioError(f"The {what} {_attributes(pairs)!r:.80} needs exactly one {key}.")
    return values[0]


def _is_directed(pairs: Pairs, default: bool) -> bool:
    values = [value for value in _values(pairs, "directed") if str(value).lower() in TRUTHS]
    values += [value for name, value in pairs if name == "directed"]
    said = {truth(str(value), "In GML, directed") for value in values}
    if len(said) > 1:
        raise ScenarioError("The GML says both directed 0 and directed 1. Keep one.")
    return said.pop() if said else default


def _attributes(pairs: Pairs) -> Attributes:
    """A list, or a key with several values, gives text that cannot pass for a weight."""
    values: dict[str, dict[str, None]] = {}
    for name, value in pairs:
        values.setdefault(name, {})[value if isinstance(value, str) else ""] = None
    return {name: " ".join(distinct) for name, distinct in values.items()}


def _parse(text: str) -> Pairs:
    """Nested lists of (key, value), where a value is text or another such list."""
    stack: list[Pairs] = [[]]
    key = None
    for found in _TOKEN.finditer(text):
        token = found[0]
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None and (token[0].isalpha() or token[0] == "_"):
            key = token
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
