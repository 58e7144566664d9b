"""Differences between agents, as rows of weights on their errors."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import union

Pairs = NDArray[np.intp]


def heard_pairs(scenario: Scenario, graph: Graph | None = None) -> Pairs:
    """The sorted pairs (i, j) in which i ever hears j, or does in `graph`. N is the leader."""
    heard = union(scenario.graphs if graph is None else [graph]).tocoo()
    pinned = [(i, scenario.agents) for i in scenario.pins]
    pairs = np.vstack([np.column_stack([heard.row, heard.col]), np.reshape(pinned, (-1, 2))])
    return np.unique(pairs.astype(np.intp), axis=0)


def differences(pairs: Pairs, agents: int) -> sparse.csr_array:
    """For each pair (i, j), the weights that give err_i − err_j. The leader's error is zero."""
    nodes = sparse.eye_array(agents + 1, agents, format="csr")
    return sparse.csr_array(nodes[pairs[:, 0]] - nodes[pairs[:, 1]])
