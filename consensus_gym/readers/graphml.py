"""GraphML. networkx's reader drops some defaults and directions, and refuses mixed graphs."""

import re
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.readers.edges import EdgeList
from consensus_gym.readers.labels import check_agents
from consensus_gym.readers.network import Attributes, Edge, Network, truth
from consensus_gym.readers.text import check_depth

_NOT_PLAIN = (
    "Expected GraphML with one graph, none nested in it, and no hyperedge. Export the graph as "
    "plain GraphML, without groups."
)


def read_graphml(text: str, options: dict[str, Any]) -> EdgeList:
    text = re.sub(r"\A\s*<\?xml[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    check_agents(text.count("<node ") or 1)
    document = _Document()
    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = document.start, document.end
    parser.CharacterDataHandler = document.characters
    parser.EntityDeclHandler = parser.AttlistDeclHandler = _refuse_definitions
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ScenarioError(f"Not valid XML: {error}. Correct it, or export it again.") from None
    return document.finish().edge_list(options, "id")


def _refuse_definitions(*_: Any) -> None:
    raise ScenarioError("XML entities are never expanded. Remove the DOCTYPE's definitions.")


@dataclass
class _Key:
    name: str
    domain: str  # "node", "edge" or "all", among others
    default: str | None = None


@dataclass
class _Document:
    """Gathers the graph as the XML goes by. Until `finish`, attributes go by their keys' ids."""

    network: Network = field(default_factory=Network)
    keys: dict[str, _Key] = field(default_factory=dict)
    graphs: int = 0
    path: list[str] = field(default_factory=list)  # the open tags
    owner: Attributes = field(default_factory=dict)  # of the open node or edge
    key: str = ""  # the id of the open <key> or <data>
    text: list[str] = field(default_factory=list)

    def start(self, name: str, xml: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        # Editors keep their own markup in values.
        markup = "data" in self.path or "default" in self.path
        self.path.append(tag)
        check_depth(len(self.path))
        if not markup or tag == "NodeLabel":
            self.text = []
        if markup:
            return
        if tag == "graph":
            self._start_graph(xml.get("edgedefault") or "undirected")
        elif tag == "key":
            self.key = _needed(xml, tag, "id")
            self.keys[self.key] = _Key(xml.get("attr.name", self.key), xml.get("for", "all"))
        elif tag == "data":
            self.key = _needed(xml, tag, "key")
        elif tag == "node":
            self.owner = self.network.add_node(_needed(xml, tag, "id"), {})
        elif tag == "edge":
            self.owner = {}
            source, target = _needed(xml, tag, "source"), _needed(xml, tag, "target")
            directed = truth(xml.get("directed", str(self.network.directed)), "directed")
            self.network.edges.append(Edge(source, target, self.owner, directed))
        elif tag == "hyperedge":
            raise ScenarioError(_NOT_PLAIN)

    def _start_graph(self, edges: str) -> None:
        self.graphs += 1
        if self.graphs > 1 or self.path[0] != "graphml" or self.network.edges:
            raise ScenarioError(_NOT_PLAIN)
        if edges not in ("directed", "undirected"):
            raise ScenarioError('edgedefault must be "directed" or "undirected".')
        self.network.directed = edges == "directed"

    def characters(self, text: str) -> None:
        self.text.append(text)

    def end(self, _: str) -> None:
        tag = self.path.pop()
        if tag == "default" and self.path == ["graphml", "key"]:
            self.keys[self.key].default = "".join(self.text)
        elif tag == "data" and self.path[-2:] in (["graph", "node"], ["graph", "edge"]):
            value = "".join(self.text)
            if self.owner.setdefault(self.key, value) != value:
                raise ScenarioError(f"A {self.path[-1]} has two values for {self.key!r}. Keep one.")
        elif tag == "NodeLabel":  # yEd's. No key has this id, which XML cannot hold.
            self.keys["\0"] = _Key("label", "node")
            self.owner.setdefault("\0", "".join(self.text))

    def finish(self) -> Network:
        if not self.graphs:
            raise ScenarioError(_NOT_PLAIN)
        self._name("node", list(self.network.nodes.values()))
        self._name("edge", [edge.attributes for edge in self.network.edges])
        return self.network

    def _name(self, domain: str, owners: list[Attributes]) -> None:
        """Name the attributes as their keys do, and fill in the defaults."""
        keys = [key for key in self.keys.values() if key.domain in (domain, "all")]
        defaults = {key.name: key.default for key in keys if key.default}
        for values in owners:
            try:
                named = {self.keys[key].name: value for key, value in values.items()}
            except KeyError as error:
                problem = unknown("key", error.args[0], self.keys or ["(none)"])
                raise ScenarioError(f"{problem} Declare it with <key>.") from None
            values.clear()
            values |= named
        self.network.defaults[domain] = defaults


def _needed(xml: dict[str, str], tag: str, name: str) -> str:
    if not xml.get(name):
        raise ScenarioError(f"A <{tag}> has no {name}: {xml!r:.80}. Add it.")
    return xml[name]
