"""One picture: the graph, the agents' motion, and the error against the target."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order, shortest_path

from consensus_gym.pictures.canvas import (
    BAD,
    FAINT,
    GOOD,
    GOOD_AREA,
    INK,
    MUTED,
    PAPER,
    Axes,
    Box,
    Canvas,
    Scale,
    agent_colour,
    decades,
    fitted,
    linear,
    text_width,
)
from consensus_gym.pictures.history import Moment, Past, evenly_spaced, in_plane
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import Switching, union
from consensus_gym.values import Array

# Video codecs want multiples of 16.
WIDTH, HEIGHT = 800, 480
NETWORK: Box = (16, 72, 300, 256)
PLANE: Box = (16, 292, 300, 472)
MOTION: Box = (328, 78, 778, 258)
ERROR: Box = (328, 292, 778, 472)
_TOP_TITLES, _LOWER_TITLES = 61, 275
_TRAIL = 24  # samples
_DECADES_SHOWN = 6  # below the target
MOST_LINKS, MOST_NODES, MOST_LABELS = 3000, 3000, 20
Size = tuple[int, int]
Pairs = NDArray[Any]  # (links, 2): the speaker, then the hearer


def draw_frame(scenario: Scenario, caption: str, past: Past, now: Moment) -> Image.Image:
    """The scales cover all of `past`, and the curves stop at `now`."""
    return _Frame(scenario, past, now).draw(caption)


class _Frame:
    def __init__(self, scenario: Scenario, past: Past, now: Moment) -> None:
        self.scenario, self.past, self.now = scenario, past, now
        self.canvas = Canvas(WIDTH, HEIGHT)
        self.count = int(np.searchsorted(past.steps, now.step, side="right"))
        self.t = past.steps[: self.count] * scenario.dt
        self.time_scale = linear(0.0, scenario.duration, snap=False)

    def draw(self, caption: str) -> Image.Image:
        self._header(caption)
        self._plane()
        self._motion()
        self._error()
        network = self._network()
        image = self.canvas.finish()
        image.paste(network, NETWORK[:2])
        return image

    def _header(self, caption: str) -> None:
        canvas, scenario, now = self.canvas, self.scenario, self.now
        width = canvas.text(16, 23, fitted(scenario.name, 17, 300), INK, 17)
        canvas.text(width + 28, 24, fitted(caption, 13, 560 - width), MUTED, 13)
        decimals = len(f"{scenario.dt:.6f}".rstrip("0").partition(".")[2])
        clock = f"t = {now.step * scenario.dt:.{decimals}f} s"
        if now.diverged:
            canvas.text(WIDTH - 16, 24, f"diverged by {clock}", BAD, 13, 1)
        else:
            canvas.text(WIDTH - 16, 24, clock, INK, 13, 1)
        canvas.box(16, 43, WIDTH - 16, 43.5, FAINT)

    def _title(self, box: Box, y: int, title: str, detail: str) -> None:
        width = self.canvas.text(box[0], y, title, INK, 13) + 8
        self.canvas.text(box[0] + width, y, fitted(detail, 11, box[2] - box[0] - width), size=11)

    def _network(self) -> Image.Image:
        scenario, graph = self.scenario, self.now.graph
        detail = f"{_counted(graph.agents, 'agent')}, {_counted(graph.edges, 'link')}"
        if graph.edges > MOST_LINKS or graph.agents > MOST_NODES:
            detail = f"part of {detail}"
        elif scenario.leader:
            detail += ", ◆ leader"
        self._title(NETWORK, _TOP_TITLES, "Graph", detail)
        family = scenario.graphs if isinstance(scenario.graph, Switching) else (graph,)
        size = NETWORK[2] - NETWORK[0], NETWORK[3] - NETWORK[1]
        return draw_network(graph, family, scenario.pins, size)

    def _plane(self) -> None:
        past, N, n = self.past, self.scenario.agents, self.scenario.plant.n
        names = [fitted(label, 11, 100) for label in self.scenario.state_labels[:2]]
        detail = f"→ {names[0]}  ↑ {names[1] if n > 1 else 'agent'}"
        self._title(PLANE, _LOWER_TITLES, "States", detail)
        x, y = (linear(past.low[k], past.high[k]) for k in range(2))
        if n == 1:
            y = Scale(-1.0, past.high[1] + 1.0, {})
        chart = Axes(self.canvas, PLANE, x, y)
        chart.draw_grid()
        trails = chart.pixels(*past.points[: self.count][-_TRAIL:].T)
        for node, trail in zip(past.traced, trails, strict=True):
            self.canvas.line(trail, self._colour(node), 1.0)
        spots = chart.pixels(*in_plane(self.now.nodes).T)
        if self.scenario.leader:
            self.canvas.diamond(spots[N], 9, INK)
        radius = float(np.clip(20 / np.sqrt(N), 1.2, 4.5))
        for agent in evenly_spaced(N, MOST_NODES).tolist():
            if radius > 3:
                self.canvas.dot(spots[agent], radius + 1, PAPER)
            self.canvas.dot(spots[agent], radius, agent_colour(agent))

    def _motion(self) -> None:
        scenario, past, N = self.scenario, self.past, self.scenario.agents
        offsets = np.append(scenario.formation[:, 0], 0.0)[past.traced]
        traced = int((past.traced < N).sum())
        whose = "each agent" if traced == N else f"{traced} of the {N:,} agents"
        shifted = ", less its offset" if offsets.any() else ""
        name = fitted(scenario.state_labels[0], 11, 150)
        self._title(MOTION, _TOP_TITLES, "Motion", f"{name} of {whose}{shifted}")
        values = past.points[..., 0] - offsets
        chart = Axes(self.canvas, MOTION, self.time_scale, linear(values.min(), values.max()))
        chart.draw_grid(" s")
        curves = chart.pixels(self.t, values[: self.count].T)
        # The leader goes underneath, and is wider, so that it shows when the others are on it.
        for node, curve in zip(past.traced[::-1], curves[::-1], strict=True):
            self.canvas.line(curve, self._colour(node), 3.5 if node == N else 1.5)
            self.canvas.dot(curve[-1], 4.5 if node == N else 3, self._colour(node))

    def _error(self) -> None:
        canvas, now = self.canvas, self.now
        colour = GOOD if now.squared_error <= now.target else BAD
        canvas.text(ERROR[0], _LOWER_TITLES, "Error", INK, 13)
        canvas.text(ERROR[0] + 42, _LOWER_TITLES, f"‖err‖² = {now.squared_error:.3g}", colour, 12)
        canvas.text(ERROR[2], _LOWER_TITLES, f"target {now.target:.3g}", GOOD, 12, 1)
        level = np.log10(now.target)
        logs = np.log10(np.maximum(self.past.errors, 1e-300))
        low = np.clip(logs.min(), level - _DECADES_SHOWN, level - 1)
        scale = decades(low, max(logs.max(), level + 0.3))
        chart = Axes(canvas, ERROR, self.time_scale, scale)
        y = round(chart.pixels(0.0, level)[1])
        canvas.box(chart.left, y, chart.right, chart.bottom, GOOD_AREA)
        chart.draw_grid(" s")
        for x in range(chart.left, chart.right, 10):
            canvas.box(x, y, min(x + 6, chart.right), y + 0.5, GOOD)
        curve = chart.pixels(self.t, logs[: self.count])
        canvas.line(curve, INK, 1.5)
        canvas.dot(curve[-1], 4, colour)

    def _colour(self, node: int) -> str:
        return INK if node == self.scenario.agents else agent_colour(node)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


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
