"""What GraphML, GML and Pajek files share: declared nodes, and edges with attributes."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.readers.cells import THOUSANDS, as_labels, is_number, to_float
from consensus_gym.readers.edges import EdgeList, between_labels
from consensus_gym.readers.labels import in_order, order_notes
from consensus_gym.values import Array

Attributes = dict[str, Any]


@dataclass
class Network:
    """Nodes by id, and edges as (source, target, attributes). Attribute names are lower case."""

    nodes: dict[str, Attributes] = field(default_factory=dict)
    edges: list[tuple[str, str, Attributes]] = field(default_factory=list)
    directed: bool = False

    def edge_list(self, options: dict[str, Any], usual_label: str) -> EdgeList:
        directed = options.get("directed", self.directed)
        if directed and not self.directed:
            raise ScenarioError("The file's edges are undirected. Remove directed = true.")
        names, notes = self._names(options.get("label"), usual_label)
        labels = dict(zip(self.nodes, as_labels(names), strict=True))
        try:
            ends = [labels[end] for edge in self.edges for end in edge[:2]]
        except KeyError as error:
            raise ScenarioError(f"In an edge: {unknown('node', error.args[0], labels)}") from None
        agents = options.get("agents")
        if agents is None or agents == len(labels):
            agents = in_order(labels.values())
            notes += order_notes(list(labels.values()), agents)
        elif not isinstance(agents, list | tuple) or len(agents) != len(labels):
            raise ScenarioError(f"The file declares {len(labels)} nodes. List them all in agents.")
        edges = between_labels(ends, self._weights(options, notes), agents, directed)
        if self.directed and not directed:
            notes.append("The file's edges are directed, and were read as undirected.")
        edges.notes += notes
        return edges

    def _names(self, option: Any, usual: str) -> tuple[list[str], list[str]]:
        key = str(usual if option is None else option).lower()
        if key == "id" or option is False:
            return list(self.nodes), []
        known = {"id"}.union(*self.nodes.values())
        if option is not None and key not in known:
            raise ScenarioError(unknown("node attribute", option, sorted(known)))
        names = [str(data.get(key, "")).strip() or node for node, data in self.nodes.items()]
        if len(set(names)) == len(names):
            return names, []
        problem = f"Several nodes have the {key} {Counter(names).most_common(1)[0][0]!r:.60}"
        if option is not None:
            raise ScenarioError(f'{problem}. Rename them, or set label = "id".')
        return list(self.nodes), [f"{problem}, so agents are labelled by their ids."]

    def _weights(self, options: dict[str, Any], notes: list[str]) -> Array | None:
        option = options.get("weight", True)
        key = "weight" if option is True else str(option).lower()
        known = set().union(*(data for *_, data in self.edges))
        if option is False or (option is True and key not in known):
            if option is True and "value" in known:
                notes.append('Edges have a value, which was ignored: set weight = "value".')
            return None
        if key not in known:
            raise ScenarioError(unknown("edge attribute", option, sorted(known) or ["(none)"]))
        weights = []
        for source, target, data in self.edges:
            cell = str(data.get(key, 1)).strip()
            if not is_number(cell):
                raise ScenarioError(
                    f"The edge from {source:.40} to {target:.40} has {key} {cell!r:.60}. "
                    "Write a finite number, or set weight = false."
                )
            if "," in cell and THOUSANDS.fullmatch(cell):
                raise ScenarioError(f"The weight {cell!r} has two readings. Use a decimal point.")
            weights.append(to_float(cell))
        missing = sum(key not in data for *_, data in self.edges)
        rest = f"; {missing} edge(s) without it have weight 1" if missing else ""
        notes.append(f"Weights come from the attribute {key!r}{rest}.")
        return np.array(weights)
