"""A graph as a diagram: where its nodes go, and their links and labels."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order, shortest_path

from consensus_gym.pictures.canvas import (
    FAINT,
    INK,
    MUTED,
    PAPER,
    Canvas,
    agent_colour,
    fitted,
    text_width,
)
from consensus_gym.pictures.history import evenly_spaced
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.topology import union
from consensus_gym.values import Array

MOST_LINKS, MOST_NODES, MOST_LABELS = 3000, 3000, 20
Size = tuple[int, int]
Pairs = NDArray[Any]  # (links, 2): the speaker, then the hearer


@lru_cache(maxsize=64)
def draw_network(
    graph: Graph, family: tuple[Graph, ...], pins: tuple[int, ...], size: Size
) -> Image.Image:
    """`graph`, one of a `family` that take turns. The others' links are faint."""
    canvas, N = Canvas(*size), graph.agents
    radius = float(np.clip(40 / np.sqrt(N), 1.5, 11))
    points = _positions(family, pins, size)
    width = 2.0 if N <= MOST_LABELS else 1.0 if N <= 200 else 0.5
    if len(family) > 1:
        _draw_links(canvas, points, pairs_of(union(family)), FAINT, 0.5, 0.0)
    pairs = pairs_of(graph.adjacency if graph.directed else sparse.triu(graph.adjacency))
    colour = MUTED if len(pairs) <= 200 else FAINT
    _draw_links(canvas, points, pairs, colour, width, radius if graph.directed else 0.0)
    if pins:
        _draw_links(canvas, points, np.array([(N, pin) for pin in pins]), INK, width, radius)
    for agent in evenly_spaced(N, MOST_NODES):
        canvas.dot(points[agent], radius, agent_colour(agent))
    if pins:
        x, y = points[N]
        canvas.diamond((x, y), max(radius + 2, 7), INK)
        if N <= MOST_LABELS:
            canvas.text(x, y, "L", PAPER, 11, 0.5)
    if N <= MOST_LABELS:
        _write_labels(canvas, graph, points, radius, size)
    return canvas.finish()


def pairs_of(adjacency: Any) -> Pairs:
    hearers, speakers = adjacency.nonzero()
    return np.column_stack([speakers, hearers])


@lru_cache(maxsize=8)
def _positions(family: tuple[Graph, ...], pins: tuple[int, ...], size: Size) -> Array:
    """In pixels. They serve the whole family, so that nodes stay put while links come and go."""
    N = family[0].agents
    pairs = np.array([*pairs_of(union(family)), *((N, pin) for pin in pins)], dtype=np.int32)
    links = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(N + bool(pins),) * 2)
    points = place(links, N)
    points -= (points.min(axis=0) + points.max(axis=0)) / 2
    room = np.array(size) - (52 if N <= MOST_LABELS else 20)
    return np.array(size) / 2 + points / (np.ptp(points, axis=0) / room).max()


def _draw_links(
    canvas: Canvas, points: Array, pairs: Pairs, colour: str, width: float, arrow: float
) -> None:
    """If `arrow` is the nodes' radius and not 0, each link points at the agent that hears."""
    for start, end in points[pairs[evenly_spaced(len(pairs), MOST_LINKS)]]:
        canvas.line([start, end], colour, width)
        if arrow and (length := np.hypot(*(end - start))) > arrow:
            along = (end - start) / length
            tip, head = end - arrow * along, max(0.8 * arrow, 3.0)
            base, side = tip - head * along, 0.45 * head * np.array([-along[1], along[0]])
            canvas.polygon([tip, base + side, base - side], colour)


def _write_labels(canvas: Canvas, graph: Graph, points: Array, radius: float, size: Size) -> None:
    labels = [fitted(label, 10, 64) for label in graph.labels]
    inside = all(text_width(label, 10) < 2 * radius - 2 for label in labels)
    for label, (x, y) in zip(labels, points, strict=False):
        if inside:
            canvas.text(x, y, label, PAPER, 10, 0.5)
        else:
            half, outward = text_width(label, 10) / 2, -1 if y < size[1] / 2 - 1 else 1
            across = np.clip(x, half, size[0] - half)
            canvas.text(across, y + outward * (radius + 7), label, INK, 10, 0.5)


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
