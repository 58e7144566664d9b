"""Pajek. networkx's reader needs a line for each vertex, and knows no lists of neighbours."""

import re
from typing import Any

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.cells import Row, numbers
from consensus_gym.readers.delimited import words
from consensus_gym.readers.edges import EdgeList
from consensus_gym.readers.labels import check_agents
from consensus_gym.readers.network import Network

_LINKS = ("edges", "arcs", "edgeslist", "arcslist", "matrix")
# A project file goes on with data about the vertices, which says nothing about edges.
_ATTACHMENTS = ("partition", "vector", "permutation", "cluster", "hierarchy")


def read_pajek(text: str, options: dict[str, Any]) -> EdgeList:
    agents, sections = _sections(text)
    network = Network({str(node): {} for node in range(1, agents + 1)})
    arcs, edges = [], []
    for name, rows in sections:
        if name == "vertices":
            for line, cells in rows:
                network.nodes[_vertex(cells[0], line, network)]["label"] = "".join(cells[1:2])
        elif name == "matrix":
            found = _matrix(rows, agents)
            symmetric = {(i, j, w) for i, j, w in found} == {(j, i, w) for i, j, w in found}
            edges += [link for link in found if symmetric and link[0] <= link[1]]
            arcs += [] if symmetric else found
        else:
            links = arcs if name.startswith("arcs") else edges
            links += _links(rows, network, listed=name.endswith("list"))
    network.directed = bool(arcs)
    if arcs and options.get("directed", True):
        edges += [(j, i, weight) for i, j, weight in edges]
    network.edges = [(i, j, {"weight": w} if w else {}) for i, j, w in arcs + edges]
    return network.edge_list(options, "label")


def _sections(text: str) -> tuple[int, list[tuple[str, list[Row]]]]:
    agents, attached = 0, False
    sections: list[tuple[str, list[Row]]] = []
    for number, line in enumerate(text.split("\n"), start=1):
        cells = words(line)
        if not cells or line.lstrip()[0] in "%#":
            continue
        name = cells[0][1:].lower() if cells[0].startswith("*") else None
        if name in ("network", "vertices") and agents and (name == "network" or not attached):
            raise ScenarioError(f"Line {number} starts a second network. Keep one in the file.")
        attached = attached or name in _ATTACHMENTS
        if attached or name == "network" or (name is None and not sections):
            continue
        if name is None:
            sections[-1][1].append((number, cells))
        elif name == "vertices" and re.fullmatch("[0-9]{1,18}", "".join(cells[1:2])):
            agents = check_agents(int(cells[1]))
            sections.append((name, []))
        elif name in _LINKS and agents:
            sections.append((name, []))
        else:
            raise ScenarioError(
                f"Line {number} has {line.strip()!r:.60}. A Pajek file has *Vertices with their "
                "number, then *Edges, *Arcs, *Edgeslist, *Arcslist or *Matrix."
            )
    if not agents:
        raise ScenarioError("A Pajek file needs a line like: *Vertices 6. Add it, or set format.")
    return agents, sections


def _vertex(cell: str, line: int, network: Network) -> str:
    node = cell.lstrip("0")
    if node not in network.nodes:
        raise ScenarioError(
            f"Line {line} has {cell!r:.60} where a vertex belongs. Pajek numbers them from 1 to "
            f"{len(network.nodes)}."
        )
    return node


def _links(rows: list[Row], network: Network, listed: bool) -> list[tuple[str, str, str]]:
    """(source, target, weight), where the weight is empty if none is given."""
    links = []
    for line, cells in rows:
        if len(cells) < 2 and not listed:
            raise ScenarioError(f"Line {line} has one vertex, but an edge has two. Add the other.")
        source, *targets = (_vertex(cell, line, network) for cell in cells[: None if listed else 2])
        weight = "" if listed else "".join(cells[2:3])
        # Drawing options, such as "c Red", may stand where the weight does.
        if weight.isalpha() and len(cells) > 3:
            weight = ""
        links += [(source, target, weight) for target in targets]
    return links


def _matrix(rows: list[Row], agents: int) -> list[tuple[str, str, str]]:
    values = numbers(rows)
    if len(values) != agents * agents:
        raise ScenarioError(f"*Matrix has {len(values)} entries, but needs {agents} by {agents}.")
    places = values.nonzero()[0].tolist()
    return [(str(at // agents + 1), str(at % agents + 1), str(values[at])) for at in places]
