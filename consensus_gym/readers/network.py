"""GraphML, GML and Pajek: formats that declare their nodes, and give edges attributes."""

import html
import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from consensus_gym.errors import ScenarioError, unknown, within
from consensus_gym.notes import Note
from consensus_gym.readers.cells import (
    THOUSANDS,
    TRUTHS,
    Row,
    as_labels,
    is_number,
    numbers,
    to_float,
    words,
)
from consensus_gym.readers.edges import (
    EdgeList,
    between_labels,
    check_agents,
    check_edges,
    in_order,
    order_notes,
)
from consensus_gym.readers.text import check_depth, count_cells
from consensus_gym.values import Array

Attributes = dict[str, str]


class Edge(NamedTuple):
    source: str
    target: str
    attributes: Attributes
    directed: bool


def truth(text: str, name: str) -> bool:
    """A file's true or false."""
    word = text.strip().lower()
    if word not in TRUTHS:
        raise ScenarioError(f"{name} must be 0, 1, true or false, not {text!r:.60}.")
    return TRUTHS[word]


@dataclass
class DeclaredGraph:
    """Nodes by id, and edges. `directed` is what the file says of the graph as a whole.

    `defaults` holds, for "node" and "edge", the attributes of those that give none of their own.
    """

    nodes: dict[str, Attributes] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    directed: bool = False
    defaults: dict[str, Attributes] = field(default_factory=lambda: {"node": {}, "edge": {}})

    def add_node(self, node: str, attributes: Attributes) -> Attributes:
        if self.nodes.setdefault(node, attributes) is not attributes:
            raise ScenarioError(f"Two nodes have the id {node!r:.60}.", remedy="Give each its own.")
        return attributes

    def edge_list(self, options: dict[str, Any], usual_label: str) -> EdgeList:
        names, notes = self._names(options.get("label"), usual_label)
        labels = dict(zip(self.nodes, as_labels(names), strict=True))
        try:
            ends = [labels[end] for edge in self.edges for end in edge[:2]]
        except KeyError as error:
            problem = unknown("node", error.args[0], labels)
            raise within(
                "In an edge", ScenarioError(problem, remedy="Declare every node.")
            ) from None
        agents = options.get("agents")
        if agents is None or agents == len(labels):
            agents = in_order(labels.values())
            notes += order_notes(list(labels.values()), agents)
        elif not isinstance(agents, list | tuple) or len(agents) != len(labels):
            raise ScenarioError(
                f"The file declares {len(labels)} nodes.", remedy="List them all in agents."
            )
        edges = between_labels(ends, self._weights(options, notes), agents, False)
        edges.notes += notes
        self._direct(edges, options.get("directed"))
        return edges

    def _direct(self, edges: EdgeList, option: bool | None) -> None:
        """One directed edge makes the graph directed, and its other edges then go both ways."""
        one_way = np.array([edge.directed for edge in self.edges], dtype=bool)
        declared = bool(one_way.any()) if self.edges else self.directed
        if option and not (declared or self.directed):
            raise ScenarioError(
                "The file's edges are undirected.", remedy="Remove directed = true."
            )
        edges.directed = declared if option is None else option
        if declared and not edges.directed:
            edges.notes.append(
                Note(
                    "The file's edges are directed, and were read as undirected.",
                    code="read-as-undirected",
                )
            )
        if edges.directed and not self.directed:
            edges.notes.append(
                Note(
                    "The graph is directed, because the file says so of its edges.", code="directed"
                )
            )
        if edges.directed and not one_way.all():
            sources = edges.sources
            targets = edges.targets
            back = ~one_way
            edges.sources = np.r_[sources, targets[back]]
            edges.targets = np.r_[targets, sources[back]]
            if edges.weights is not None:
                edges.weights = np.r_[edges.weights, edges.weights[back]]
            edges.notes.append(
                Note(
                    f"{back.sum()} undirected edge(s) go both ways in this directed graph.",
                    code="mixed-directions",
                )
            )

    def _values(self, domain: str, name: str) -> tuple[list[str | None], list[str]]:
        """Each node's or edge's value of an attribute, and the names of all their attributes.

        The name in another letter case will do where the exact one is missing.
        """
        owners = [*self.nodes.values()] if domain == "node" else [e.attributes for e in self.edges]
        defaults = self.defaults[domain]
        known = sorted(set(defaults).union(*owners))
        spellings = [key for key in known if key.lower() == name.lower()]
        values: list[str | None] = [None] * len(owners)
        for key in sorted(spellings, key=lambda key: key == name):
            usual = defaults.get(key)
            pairs = zip(owners, values, strict=True)
            values = [own.get(key, usual if value is None else value) for own, value in pairs]
        return values, known

    def _names(self, option: Any, usual: str) -> tuple[list[str], list[str]]:
        key = str(usual if option is None else option)
        if key.lower() == "id" or option is False:
            return list(self.nodes), []
        values, known = self._values("node", key)
        if option is not None and all(value is None for value in values):
            raise ScenarioError(unknown("node attribute", option, sorted({"id", *known})))
        pairs = zip(values, self.nodes, strict=True)
        names = [(value or "").strip() or node for value, node in pairs]
        if len(set(names)) == len(names):
            return names, []
        problem = f"Several nodes have the {key} {Counter(names).most_common(1)[0][0]!r:.60}"
        if option is not None:
            raise ScenarioError(f"{problem}.", remedy='Rename them, or set label = "id".')
        return list(self.nodes), [
            Note(f"{problem}, so agents are labelled by their ids.", code="labelled-by-ids")
        ]

    def _weights(self, options: dict[str, Any], notes: list[str]) -> Array | None:
        option = options.get("weight", True)
        if option is False:
            return None
        key = "weight" if option is True else str(option)
        values, known = self._values("edge", key)
        missing = values.count(None)
        if missing == len(values):
            if option is not True:
                raise ScenarioError(unknown("edge attribute", option, known or ["(none)"]))
            for name in known:
                if name.lower() == "value" or "weight" in name.lower():
                    notes.append(
                        Note(
                            f'Edges have a {name}, which was ignored: set weight = "{name}".',
                            code="attribute-ignored",
                        )
                    )
            return None
        weights = []
        for edge, value in zip(self.edges, values, strict=True):
            cell = "1" if value is None else value.strip()
            if not is_number(cell):
                raise ScenarioError(
                    f"The edge from {edge.source!r:.40} to {edge.target!r:.40} has {key} "
                    f"{cell!r:.60}.",
                    remedy="Write a finite number, or set weight = false.",
                )
            if "," in cell and THOUSANDS.fullmatch(cell):
                raise ScenarioError(
                    f"The weight {cell!r} has two readings.", remedy="Use a decimal point."
                )
            weights.append(to_float(cell))
        rest = f"; {missing} edge(s) without it have weight 1" if missing else ""
        notes.append(Note(f"Weights come from the attribute {key!r}{rest}.", code="weights-source"))
        return np.array(weights)


def _not_plain() -> ScenarioError:
    return ScenarioError(
        "Expected GraphML with one graph, none nested in it, and no hyperedge.",
        remedy="Export the graph as plain GraphML, without groups.",
    )


def read_graphml(text: str, options: dict[str, Any]) -> EdgeList:
    """networkx's reader drops some defaults and directions, and refuses mixed graphs."""
    text = re.sub(r"\A\s*<\?xml[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    check_agents(text.count("<node ") or 1)
    document = _Document()
    parser = expat.ParserCreate()
    parser.StartElementHandler = document.start
    parser.EndElementHandler = document.end
    parser.CharacterDataHandler = document.characters
    parser.EntityDeclHandler = parser.AttlistDeclHandler = _refuse_definitions
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ScenarioError(
            f"Not valid XML: {error}.", remedy="Correct it, or export it again."
        ) from None
    return document.finish().edge_list(options, "id")


def _refuse_definitions(*_: Any) -> None:
    raise ScenarioError(
        "XML entities are never expanded.", remedy="Remove the DOCTYPE's definitions."
    )


@dataclass
class _Key:
    name: str
    domain: str  # "node", "edge" or "all", among others
    default: str | None = None


@dataclass
class _Document:
    """Gathers the graph as the XML goes by. Until `finish`, attributes go by their keys' ids."""

    network: DeclaredGraph = field(default_factory=DeclaredGraph)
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
            raise _not_plain()

    def _start_graph(self, edges: str) -> None:
        self.graphs += 1
        if self.graphs > 1 or self.path[0] != "graphml" or self.network.edges:
            raise _not_plain()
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
                raise ScenarioError(
                    f"A {self.path[-1]} has two values for {self.key!r}.", remedy="Keep one."
                )
        elif tag == "NodeLabel":  # yEd's. No key has this id, which XML cannot hold.
            self.keys["\0"] = _Key("label", "node")
            self.owner.setdefault("\0", "".join(self.text))

    def finish(self) -> DeclaredGraph:
        if not self.graphs:
            raise _not_plain()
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
                raise ScenarioError(problem, remedy="Declare it with <key>.") from None
            values.clear()
            values |= named
        self.network.defaults[domain] = defaults


def _needed(xml: dict[str, str], tag: str, name: str) -> str:
    if not xml.get(name):
        raise ScenarioError(f"A <{tag}> has no {name}: {xml!r:.80}.", remedy="Add it.")
    return xml[name]


Pairs = list[tuple[str, Any]]

_TOKEN = re.compile(r'"[^"]*"?|#[^\n]*|[][]|[^\s"[\]]+')
# Only with the semicolon: html.unescape would also change "R&region".
_ENTITY = re.compile(r"&#?\w{1,10};")


def read_gml(text: str, options: dict[str, Any]) -> EdgeList:
    """networkx's reader refuses undeclared parallel edges, and takes 1e-05 for 1."""
    check_agents(len(re.findall(r"node\s*+\[", text)) or 1)
    graphs = _lists(_parse(text), "graph")
    if len(graphs) != 1:
        raise ScenarioError(
            "Expected GML with exactly one graph [ ... ].", remedy="Keep one in the file."
        )
    network = DeclaredGraph(directed=_is_directed(graphs[0], False))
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
        raise ScenarioError(
            f"In GML, {key} is followed by a list in [ ].", remedy="Add the brackets."
        )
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
        raise ScenarioError("The GML says both directed 0 and directed 1.", remedy="Keep one.")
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
                f"Not valid GML: line {line} has {token!r:.60} out of place.",
                remedy="Check that each key has one value, and that text is in straight double "
                "quotes.",
            )
    if key is not None or len(stack) > 1:
        raise ScenarioError(
            "The GML ends before its last ].", remedy="Check that the file is complete."
        )
    return stack[0]


_LINKS = ("edges", "arcs", "edgeslist", "arcslist", "matrix")
# A project file also holds data about the vertices, which says nothing about edges.
_ATTACHMENTS = ("partition", "vector", "permutation", "cluster", "hierarchy")
_HEADING = re.compile(r"\n[^\S\n]*+\*[ \t]*([A-Za-z]*)[ \t]*(?::[ \t]*([0-9]+))?(.*)")
_RELATION = re.compile(r"([0-9]+):")
_TIMES = re.compile(r"\[[0-9*][-0-9,*]*\]?")


@dataclass
class _Section:
    line: int
    name: str
    relation: str | None  # the 2 of "*Arcs :2"
    arguments: list[str]
    body: str

    @cached_property
    def rows(self) -> list[Row]:
        lines = enumerate(map(str.strip, self.body.split("\n")), start=self.line)
        return [(number, words(line)) for number, line in lines if line and line[0] not in "%#"]


def read_pajek(text: str, options: dict[str, Any]) -> EdgeList:
    """networkx's reader needs a line for each vertex, and knows no lists of neighbours."""
    vertices, *links = _network_among(_sections(text))
    agents = check_agents(int(vertices.arguments[0]))
    lists = "".join(section.body for section in links if section.name.endswith("list"))
    check_edges(count_cells(lists.encode()) - lists.count("\n"))
    network = DeclaredGraph({str(node): {} for node in range(1, agents + 1)})
    for line, cells in vertices.rows:
        label = "".join(cells[1:2])
        if network.nodes[_vertex(cells[0], line, network)].setdefault("label", label) != label:
            raise ScenarioError(
                f"Line {line} names vertex {cells[0]} again.",
                remedy="Remove it, or put *Edges or *Arcs above it if it is an edge.",
            )
    notes = _merger_notes(vertices, links)
    for section in links:
        if section.name == "matrix":
            network.edges += _matrix(section.rows, agents, "".join(vertices.arguments[1:2]))
        else:
            network.edges += _links(section, network)
    network.directed = any(edge.directed for edge in network.edges)
    edges = network.edge_list(options, "label")
    edges.notes += notes
    return edges


def _sections(text: str) -> list[_Section]:
    above, *parts = _HEADING.split("\n" + text)
    sections = []
    line = above.count("\n") + 1
    for name, relation, rest, body in zip(*(parts[at::4] for at in range(4)), strict=True):
        sections.append(_Section(line, name.lower(), relation, words(rest), body))
        line += body.count("\n") + 1
    return sections


def _network_among(sections: list[_Section]) -> list[_Section]:
    """The network's *Vertices, and then its sections of links."""
    network: list[_Section] = []
    for above, section in zip([None, *sections], sections, strict=False):
        name = section.name
        attached = above is not None and above.name in _ATTACHMENTS and not above.rows
        if name in _ATTACHMENTS or (name == "vertices" and attached):
            continue
        if name in ("network", "vertices") and network:
            raise ScenarioError(
                f"Line {section.line} starts a second network.", remedy="Keep one in the file."
            )
        counted = name == "vertices" and re.fullmatch("[0-9]{1,18}", "".join(section.arguments[:1]))
        if counted or (name in _LINKS and network):
            network.append(section)
        elif name != "network":
            raise ScenarioError(
                f"Line {section.line} has {'*' + name!r:.60}.",
                remedy="Write *Vertices with their number, then *Edges, *Arcs, *Edgeslist, "
                "*Arcslist or *Matrix.",
            )
    if not network:
        raise ScenarioError(
            "A Pajek network needs a line of its own like: *Vertices 6.",
            remedy="Add it, or set format.",
        )
    return network


def _merger_notes(vertices: _Section, links: list[_Section]) -> list[str]:
    """One graph is made of a file's several relations and times."""
    filled = [section for section in links if section.rows]
    relations = {
        prefix[1] if (prefix := _RELATION.fullmatch(cells[0])) else section.relation
        for section in filled
        for _, cells in section.rows
    }
    unnumbered = Counter(section.name for section in filled if section.relation is None)
    count = max(len(relations), *unnumbered.values(), 0)
    notes: list[str] = []
    if count > 1:
        notes.append(
            Note(
                f"The file has {count} relations, which were merged into one graph. To use one, "
                "remove the others.",
                code="relations-merged",
            )
        )
    rows = (cells for section in (vertices, *filled) for _, cells in section.rows)
    if any(_TIMES.fullmatch(cell) for cells in rows for cell in cells[2:]):
        notes.append(
            Note(
                "Times such as [1-5] were ignored: every vertex and edge is always there.",
                code="times-ignored",
            )
        )
    return notes


def _vertex(cell: str, line: int, network: DeclaredGraph) -> str:
    node = cell.lstrip("0")
    if node not in network.nodes:
        raise ScenarioError(
            f"Line {line} has {cell!r:.60} where a vertex belongs.",
            remedy=f"Number them from 1 to {len(network.nodes)}.",
        )
    return node


def _links(section: _Section, network: DeclaredGraph) -> list[Edge]:
    listed = section.name.endswith("list")
    directed = section.name.startswith("arcs")
    links = []
    for line, row in section.rows:
        cells = row[1:] if _RELATION.fullmatch(row[0]) else row
        if len(cells) < (1 if listed else 2):
            raise ScenarioError(f"Line {line} lacks a vertex: an edge has two.", remedy="Add it.")
        source, *targets = (_vertex(cell, line, network) for cell in cells[: None if listed else 2])
        weight = "" if listed else "".join(cells[2:3])
        # Drawing options, such as "c Red", or times may stand where the weight does.
        if (weight.isalpha() and len(cells) > 3) or _TIMES.fullmatch(weight):
            weight = ""
        attributes = {"weight": weight} if weight else {}
        links += [Edge(source, target, attributes, directed) for target in targets]
    return links


def _matrix(rows: list[Row], agents: int, first_mode: str) -> list[Edge]:
    """With two modes, the rows are the first `first_mode` vertices and the columns the rest."""
    values = numbers(rows)
    two_mode = re.fullmatch("[0-9]{1,18}", first_mode) and len(values) != agents * agents
    offset = int(first_mode) if two_mode else 0
    height, width = offset or agents, agents - offset
    if len(values) != height * width:
        raise ScenarioError(f"*Matrix has {len(values)} entries, but needs {height} by {width}.")
    matrix = values.reshape(height, width)
    directed = not offset and bool((matrix != matrix.T).any())
    places = zip(*(index.tolist() for index in matrix.nonzero()), strict=True)
    return [
        Edge(str(i + 1), str(offset + j + 1), {"weight": str(matrix[i, j])}, directed)
        for i, j in places
        if directed or i <= offset + j
    ]
