"""One picture: the graph, the agents' motion, and the error against the target."""

import numpy as np
from PIL import Image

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
)
from consensus_gym.pictures.history import Moment, Past, evenly_spaced, in_plane
from consensus_gym.pictures.network import MOST_LINKS, MOST_NODES, draw_network
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import Switching

# Video codecs want multiples of 16.
WIDTH, HEIGHT = 800, 480
NETWORK: Box = (16, 72, 300, 256)
PLANE: Box = (16, 292, 300, 472)
MOTION: Box = (328, 78, 778, 258)
ERROR: Box = (328, 292, 778, 472)
_TOP_TITLES, _LOWER_TITLES = 61, 275
_TRAIL = 24  # samples
_DECADES_SHOWN = 6  # below the target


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
