"""Where to draw the nodes of a graph."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order, shortest_path

from consensus_gym.values import Array

_MOST_SPRUNG, _PIVOTS = 100, 30


def place(links: sparse.csr_array, agents: int) -> Array:
    """Positions (nodes, 2) whose distances are like those in the connected graph `links`.

    A node after the `agents` is the leader.
    """
    count = links.shape[0]
    # Start from a circle on which neighbours follow each other, so that few links cross.
    order = depth_first_order(links, 0, directed=False, return_predecessors=False)
    angles = np.zeros(count)
    angles[order[order < agents]] = 2 * np.pi * np.arange(agents) / agents
    circle = np.column_stack([np.sin(angles), -np.cos(angles)])
    circle[agents:] = 0.01, 0.02  # off centre, since symmetry would hold it there
    if count <= _MOST_SPRUNG:
        import networkx as nx

        graph = nx.from_scipy_sparse_array(links)
        found = nx.kamada_kawai_layout(graph, pos=dict(enumerate(circle)), weight=None)
        points = np.array([found[node] for node in range(count)])
    else:
        points = _from_pivots(links)
        # Nodes with the same neighbours, such as a star's leaves, would coincide.
        _, spot, crowd = np.unique(points.round(6), axis=0, return_inverse=True, return_counts=True)
        points += circle * (crowd[spot.ravel()] - 1)[:, None] / count
    return _lying_flat(points - points.mean(axis=0))


def _from_pivots(links: sparse.csr_array) -> Array:
    """Classical scaling of the distances to a few nodes, at a cost linear in the links."""
    pivots = np.linspace(0, links.shape[0] - 1, _PIVOTS).astype(np.int32)
    squares = shortest_path(links, directed=False, unweighted=True, indices=pivots).T ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    vectors, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    points = vectors[:, :2] * np.sqrt(sizes[:2])
    return points / np.abs(points).max()


def _lying_flat(points: Array) -> Array:
    """Turn a long shape along the panel's width, with node 0 on the left."""
    _, sizes, directions = np.linalg.svd(points, full_matrices=False)
    if sizes[0] < 1.1 * sizes[1]:
        return points
    points = points @ directions.T
    return points * np.where(points[0] > 0, -1, 1)
