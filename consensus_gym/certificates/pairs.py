"""Pairs of agents: those that follow each other in a string, and the weights of a difference."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs, union

# (pairs, 2) positions, in which N is the leader.
Pairs = NDArray[np.intp]


def differences(pairs: Pairs, agents: int) -> sparse.csr_array:
    """For each pair (i, j), the weights that give err_i − err_j. The leader's error is zero."""
    nodes = sparse.eye_array(agents + 1, agents, format="csr")
    return sparse.csr_array(nodes[pairs[:, 0]] - nodes[pairs[:, 1]])


def string_of(scenario: Scenario) -> Pairs | None:
    """Each agent and the one before it, from the leader on; None unless they are a string.

    In a string the agents are linked in their order, and the first hears the leader.
    """
    N = scenario.agents
    if 0 not in scenario.pins[:1] or isinstance(scenario.graph, RandomGraphs):
        return None
    hearers, speakers = union(scenario.graphs).nonzero()
    if (abs(hearers - speakers) != 1).any() or np.count_nonzero(hearers > speakers) != N - 1:
        return None
    return np.column_stack([np.arange(N), [N, *range(N - 1)]])
