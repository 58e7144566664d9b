"""The panel that shows who hears whom."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import sparse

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
from consensus_gym.pictures.placement import place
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
        _draw_links(canvas, points, _pairs(union(family)), FAINT, 0.5, 0.0)
    pairs = _pairs(graph.adjacency if graph.directed else sparse.triu(graph.adjacency))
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


def _pairs(adjacency: Any) -> Pairs:
    hearers, speakers = adjacency.nonzero()
    return np.column_stack([speakers, hearers])


@lru_cache(maxsize=8)
def _positions(family: tuple[Graph, ...], pins: tuple[int, ...], size: Size) -> Array:
    """In pixels. They serve the whole family, so that nodes stay put while links come and go."""
    N = family[0].agents
    pairs = np.array([*_pairs(union(family)), *((N, pin) for pin in pins)], dtype=np.int32)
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
