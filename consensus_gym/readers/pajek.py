"""Pajek. networkx's reader needs a line for each vertex, and knows no lists of neighbours."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.cells import Row, numbers
from consensus_gym.readers.delimited import words
from consensus_gym.readers.edges import EdgeList, check_edges
from consensus_gym.readers.labels import check_agents
from consensus_gym.readers.network import Edge, Network
from consensus_gym.readers.text import count_cells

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
    vertices, *links = _network_among(_sections(text))
    agents = check_agents(int(vertices.arguments[0]))
    lists = "".join(section.body for section in links if section.name.endswith("list"))
    check_edges(count_cells(lists.encode()) - lists.count("\n"))
    network = Network({str(node): {} for node in range(1, agents + 1)})
    for line, cells in vertices.rows:
        label = "".join(cells[1:2])
        if network.nodes[_vertex(cells[0], line, network)].setdefault("label", label) != label:
            raise ScenarioError(
                f"Line {line} names vertex {cells[0]} again. Remove it, or put *Edges or *Arcs "
                "above it if it is an edge."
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
    sections, line = [], above.count("\n") + 1
    for name, relation, rest, body in zip(*(parts[at::4] for at in range(4)), strict=True):
        sections.append(_Section(line, name.lower(), relation, words(rest), body))
        line += body.count("\n") + 1
    return sections


def _network_among(sections: list[_Section]) -> list[_Section]:
    """The network's *Vertices, and then its sections of links."""
    kept: list[_Section] = []
    for above, section in zip([None, *sections], sections, strict=False):
        name = section.name
        attached = above is not None and above.name in _ATTACHMENTS and not above.rows
        if name in _ATTACHMENTS or (name == "vertices" and attached):
            continue
        if name in ("network", "vertices") and kept:
            raise ScenarioError(
                f"Line {section.line} starts a second network. Keep one in the file."
            )
        counted = name == "vertices" and re.fullmatch("[0-9]{1,18}", "".join(section.arguments[:1]))
        if counted or (name in _LINKS and kept):
            kept.append(section)
        elif name != "network":
            raise ScenarioError(
                f"Line {section.line} has {'*' + name!r:.60}. A Pajek file has *Vertices with "
                "their number, then *Edges, *Arcs, *Edgeslist, *Arcslist or *Matrix."
            )
    if not kept:
        raise ScenarioError(
            "A Pajek network needs a line of its own like: *Vertices 6. Add it, or set format."
        )
    return kept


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
    notes = []
    if count > 1:
        notes.append(
            f"The file has {count} relations, which were merged into one graph. To use one, "
            "remove the others."
        )
    rows = (cells for section in (vertices, *filled) for _, cells in section.rows)
    if any(_TIMES.fullmatch(cell) for cells in rows for cell in cells[2:]):
        notes.append("Times such as [1-5] were ignored: every vertex and edge is always there.")
    return notes


def _vertex(cell: str, line: int, network: Network) -> str:
    node = cell.lstrip("0")
    if node not in network.nodes:
        raise ScenarioError(
            f"Line {line} has {cell!r:.60} where a vertex belongs. Pajek numbers them from 1 to "
            f"{len(network.nodes)}."
        )
    return node


def _links(section: _Section, network: Network) -> list[Edge]:
    listed, directed = section.name.endswith("list"), section.name.startswith("arcs")
    links = []
    for line, row in section.rows:
        cells = row[1:] if _RELATION.fullmatch(row[0]) else row
        if len(cells) < (1 if listed else 2):
            raise ScenarioError(f"Line {line} lacks a vertex: an edge has two. Add it.")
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
