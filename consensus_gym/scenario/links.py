"""The pairs of nodes in which one hears the other."""

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs, union


def links_of(scenario: Scenario, graph: Graph | None = None) -> NDArray[np.intp]:
    """The pairs (i, j) in which i hears j at some time, sorted; j = N is the leader.

    Where each episode draws a graph, `graph` is the one that it drew.
    """
    drawn = graph is not None and isinstance(scenario.graph, RandomGraphs)
    adjacency = union([graph] if graph is not None and drawn else scenario.graphs).tocoo()
    hearers = np.concatenate([adjacency.row, scenario.pins])
    speakers = np.concatenate([adjacency.col, [scenario.agents] * len(scenario.pins)])
    return np.column_stack([hearers, speakers])[np.lexsort((speakers, hearers))].astype(np.intp)
