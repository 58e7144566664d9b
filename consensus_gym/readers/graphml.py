"""GraphML, read by networkx once the XML is known to be harmless."""

import re
import warnings
from collections import Counter
from typing import Any
from xml.parsers import expat

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.edges import EdgeList
from consensus_gym.readers.labels import check_agents
from consensus_gym.readers.network import Attributes, Network
from consensus_gym.readers.text import check_depth

_EDGE_DEFAULTS = ("", "directed", "undirected")


def _lower(data: Attributes) -> Attributes:
    return {str(key).lower(): value for key, value in data.items()}


def read_graphml(text: str, options: dict[str, Any]) -> EdgeList:
    import networkx as nx

    text = re.sub(r"\A\s*<\?xml[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    counts = _survey_xml(text)
    if not counts["graphml"] or counts["graph"] != 1:
        raise ScenarioError(
            "Expected GraphML with one graph and none nested in it. Export the graph as plain "
            "GraphML, without groups."
        )
    check_agents(counts["node"])
    if "graphml.graphdrawing.org/xmlns" not in text:
        text = text.replace("<graphml", '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"', 1)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            graph = nx.parse_graphml(text, force_multigraph=True)
    except Exception as error:  # networkx passes on whatever a bad value raises.
        raise ScenarioError(f"Cannot read the GraphML: {error!s:.200}. Correct that.") from error
    if (len(graph), graph.size()) != (counts["node"], counts["edge"]):
        raise ScenarioError(
            f"The file declares {counts['node']} nodes and {counts['edge']} edges, but their ids "
            f"give {len(graph)} and {graph.size()}. Declare every node, and use each id once."
        )
    defaults = graph.graph.get("edge_default", {})
    network = Network(
        {node: _lower(data) for node, data in graph.nodes(data=True)},
        [(i, j, _lower(defaults | data)) for i, j, data in graph.edges(data=True)],
        graph.is_directed(),
    )
    return network.edge_list(options, "id")


def _survey_xml(text: str) -> Counter[str]:
    """Count the elements, and refuse entities and deep nesting before a tree is built."""
    counts: Counter[str] = Counter()
    open_tags: list[str] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        open_tags.append(name)
        check_depth(len(open_tags))
        if "data" not in open_tags:  # Editors keep their own markup there.
            counts[name.rpartition(":")[2]] += 1
        if name == "graph" and attributes.get("edgedefault", "") not in _EDGE_DEFAULTS:
            raise ScenarioError('edgedefault must be "directed" or "undirected".')

    def refuse(*_: Any) -> None:
        raise ScenarioError("XML entities are never expanded. Remove the DOCTYPE's definitions.")

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_tags.pop()
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ScenarioError(f"Not valid XML: {error}. Correct it, or export it again.") from None
    return counts
