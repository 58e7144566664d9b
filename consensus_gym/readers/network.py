"""What GraphML, GML and Pajek files share: declared nodes, and edges with attributes."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.readers.cells import THOUSANDS, TRUTHS, as_labels, is_number, to_float
from consensus_gym.readers.edges import EdgeList, between_labels
from consensus_gym.readers.labels import in_order, order_notes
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
class Network:
    """Nodes by id, and edges. `directed` is what the file says of the graph as a whole.

    `defaults` holds, for "node" and "edge", the attributes of those that give none of their own.
    """

    nodes: dict[str, Attributes] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    directed: bool = False
    defaults: dict[str, Attributes] = field(default_factory=lambda: {"node": {}, "edge": {}})

    def add_node(self, node: str, attributes: Attributes) -> Attributes:
        if self.nodes.setdefault(node, attributes) is not attributes:
            raise ScenarioError(f"Two nodes have the id {node!r:.60}. Give each its own.")
        return attributes

    def edge_list(self, options: dict[str, Any], usual_label: str) -> EdgeList:
        names, notes = self._names(options.get("label"), usual_label)
        labels = dict(zip(self.nodes, as_labels(names), strict=True))
        try:
            ends = [labels[end] for edge in self.edges for end in edge[:2]]
        except KeyError as error:
            problem = unknown("node", error.args[0], labels)
            raise ScenarioError(f"In an edge: {problem} Declare every node.") from None
        agents = options.get("agents")
        if agents is None or agents == len(labels):
            agents = in_order(labels.values())
            notes += order_notes(list(labels.values()), agents)
        elif not isinstance(agents, list | tuple) or len(agents) != len(labels):
            raise ScenarioError(f"The file declares {len(labels)} nodes. List them all in agents.")
        edges = between_labels(ends, self._weights(options, notes), agents, False)
        edges.notes += notes
        self._direct(edges, options.get("directed"))
        return edges

    def _direct(self, edges: EdgeList, option: bool | None) -> None:
        """One directed edge makes the graph directed, and its other edges then go both ways."""
        one_way = np.array([edge.directed for edge in self.edges], dtype=bool)
        declared = bool(one_way.any()) if self.edges else self.directed
        if option and not (declared or self.directed):
            raise ScenarioError("The file's edges are undirected. Remove directed = true.")
        edges.directed = declared if option is None else option
        if declared and not edges.directed:
            edges.notes.append("The file's edges are directed, and were read as undirected.")
        if edges.directed and not self.directed:
            edges.notes.append("The graph is directed, because the file says so of its edges.")
        if edges.directed and not one_way.all():
            sources, targets, back = edges.sources, edges.targets, ~one_way
            edges.sources = np.r_[sources, targets[back]]
            edges.targets = np.r_[targets, sources[back]]
            if edges.weights is not None:
                edges.weights = np.r_[edges.weights, edges.weights[back]]
            edges.notes.append(
                f"{back.sum()} undirected edge(s) go both ways in this directed graph."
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
            raise ScenarioError(f'{problem}. Rename them, or set label = "id".')
        return list(self.nodes), [f"{problem}, so agents are labelled by their ids."]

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
                    notes.append(f'Edges have a {name}, which was ignored: set weight = "{name}".')
            return None
        weights = []
        for edge, value in zip(self.edges, values, strict=True):
            cell = "1" if value is None else value.strip()
            if not is_number(cell):
                raise ScenarioError(
                    f"The edge from {edge.source!r:.40} to {edge.target!r:.40} has {key} "
                    f"{cell!r:.60}. Write a finite number, or set weight = false."
                )
            if "," in cell and THOUSANDS.fullmatch(cell):
                raise ScenarioError(f"The weight {cell!r} has two readings. Use a decimal point.")
            weights.append(to_float(cell))
        rest = f"; {missing} edge(s) without it have weight 1" if missing else ""
        notes.append(f"Weights come from the attribute {key!r}{rest}.")
        return np.array(weights)
