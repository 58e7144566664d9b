"""The small charts of a frame, each under its title: states, motion, error and the graph."""

import numpy as np
from PIL import Image

from consensus_gym.pictures.canvas import (
    BAD,
    GOOD,
    GOOD_AREA,
    INK,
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
from consensus_gym.pictures.history import Moment, Past, evenly_spaced, in_plane, shown_states
from consensus_gym.pictures.network import MOST_LINKS, MOST_NODES, draw_network
from consensus_gym.pictures.scene import node_colour
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.states import name_and_unit
from consensus_gym.scenario.topology import Switching
from consensus_gym.values import Array

_ABOVE = 17  # pixels from a chart up to its title
_TRAIL = 24  # samples
_DECADES_SHOWN = 6  # below the target


class Charts:
    """The scales cover all of `past` and of its `rivals`, and the curves stop at `now`."""

    def __init__(
        self,
        canvas: Canvas,
        scenario: Scenario,
        past: Past,
        now: Moment,
        rivals: tuple[Past, ...] = (),
    ) -> None:
        self.canvas = canvas
        self.scenario = scenario
        self.past = past
        self.now = now
        self.pasts = (past, *rivals)
        self.count = past.count(now)
        self.t = past.steps[: self.count] * scenario.dt
        self.time_scale = linear(0.0, scenario.duration, snap=False)
        self.labels = [scenario.state_labels[k] for k in shown_states(scenario)]

    def _title(self, box: Box, title: str, detail: str, above: int = _ABOVE) -> None:
        y = box[1] - above
        width = self.canvas.text(box[0], y, title, INK, 13) + 8
        self.canvas.text(box[0] + width, y, fitted(detail, 11, box[2] - box[0] - width), size=11)

    def network(self, box: Box) -> Image.Image:
        """Write the title, and return the diagram, which is to be pasted into the box."""
        scenario, graph = self.scenario, self.now.graph
        links = graph.edges + len(scenario.pins)
        detail = f"{_counted(graph.agents, 'agent')}, {_counted(links, 'link')}"
        if graph.edges > MOST_LINKS or graph.agents > MOST_NODES:
            detail = f"part of {detail}"
        elif scenario.leader and scenario.scene is None:
            detail += ", ◆ leader"
        self._title(box, "Graph", detail, above=11)
        family = scenario.graphs if isinstance(scenario.graph, Switching) else (graph,)
        return draw_network(graph, family, scenario.pins, (box[2] - box[0], box[3] - box[1]))

    def states(self, box: Box) -> None:
        """The first two states against each other. An agent's number stands in for the second."""
        past = self.past
        N = self.scenario.agents
        names = [*(fitted(label, 11, 100) for label in self.labels), "agent"]
        self._title(box, "States", f"→ {names[0]}  ↑ {names[1]}")
        x, y = (linear(past.low[k], past.high[k]) for k in range(2))
        trails = past.points[: self.count][-_TRAIL:].copy()
        points = in_plane(self.scenario, self.now.nodes)
        if len(self.labels) == 1:
            y = Scale(-1.0, len(points), {})
            trails[..., 1] = past.traced
            points[:, 1] = np.arange(len(points))
        chart = Axes(self.canvas, box, x, y)
        chart.draw_grid()
        for node, trail in zip(past.traced, chart.pixels(*trails.T), strict=True):
            self.canvas.line(trail, node_colour(self.scenario, node), 1.0)
        spots = chart.pixels(*points.T)
        if self.scenario.leader:
            self.canvas.diamond(spots[N], 9, INK)
        radius = float(np.clip(20 / np.sqrt(N), 1.2, 4.5))
        for agent in evenly_spaced(N, MOST_NODES).tolist():
            if radius > 3:
                self.canvas.dot(spots[agent], radius + 1, PAPER)
            self.canvas.dot(spots[agent], radius, agent_colour(agent))

    def motion(self, box: Box) -> None:
        """The first shown state of each agent, over time."""
        past = self.past
        N = self.scenario.agents
        offsets = self._offsets()[:, 0]
        traced = int((past.traced < N).sum())
        whose = "each agent" if traced == N else f"{traced} of the {N:,} agents"
        shifted = ", less its offset" if offsets.any() else ""
        self._title(box, "Motion", f"{fitted(self.labels[0], 11, 150)} of {whose}{shifted}")
        self._curves(box, [each.points[..., 0] - offsets for each in self.pasts], past.traced)

    def distances(self, box: Box) -> None:
        """Each agent's error from its place, over time: signed on a line, and else its length."""
        agents = self.past.traced < self.scenario.agents
        errors = [each.points - self._offsets() - each.origins[:, None] for each in self.pasts]
        if len(self.labels) == 1:
            values = [error[:, agents, 0] for error in errors]
        else:
            values = [np.hypot(*error[:, agents].T).T for error in errors]
        units = {name_and_unit(label)[1] for label in self.labels} - {""}
        self._title(box, "Error from place", f"in {' and '.join(sorted(units))}" if units else "")
        self._curves(box, values, self.past.traced[agents])

    def _offsets(self) -> Array:
        """Of the traced nodes, (traces, 2)."""
        offsets = in_plane(self.scenario, self.scenario.formation)
        return np.vstack([offsets, np.zeros(2)])[self.past.traced]

    def _curves(self, box: Box, values: list[Array], nodes: np.ndarray) -> None:
        """Draw the first of `values`, each (samples, nodes), on a scale that holds them all."""
        scale = linear(min(v.min() for v in values), max(v.max() for v in values))
        chart = Axes(self.canvas, box, self.time_scale, scale)
        chart.draw_grid(" s")
        curves = chart.pixels(self.t, values[0][: self.count].T)
        # The leader goes underneath, and is wider, so that it shows when the others are on it.
        for node, curve in zip(nodes[::-1], curves[::-1], strict=True):
            leads = node == self.scenario.agents
            colour = node_colour(self.scenario, node)
            self.canvas.line(curve, colour, 3.5 if leads else 1.5)
            self.canvas.dot(curve[-1], 4.5 if leads else 3, colour)

    def error(self, box: Box) -> None:
        """The whole network's squared error against its target."""
        canvas, now = self.canvas, self.now
        colour = GOOD if now.squared_error <= now.target else BAD
        above = box[1] - _ABOVE
        width = canvas.text(box[0], above, "Squared error", INK, 13)
        canvas.text(box[0] + width + 8, above, f"{now.squared_error:.3g}", colour, 12)
        canvas.text(box[2], above, f"target {now.target:.3g}", GOOD, 12, 1)
        level = np.log10(now.target)
        logs = [np.log10(np.maximum(each.errors, 1e-300)) for each in self.pasts]
        every = np.concatenate(logs)
        low = np.clip(every.min(), level - _DECADES_SHOWN, level - 1)
        chart = Axes(canvas, box, self.time_scale, decades(low, max(every.max(), level + 0.3)))
        y = round(chart.pixels(0.0, level)[1])
        canvas.box(chart.left, y, chart.right, chart.bottom, GOOD_AREA)
        chart.draw_grid(" s")
        for x in range(chart.left, chart.right, 10):
            canvas.box(x, y, min(x + 6, chart.right), y + 0.5, GOOD)
        curve = chart.pixels(self.t, logs[0][: self.count])
        canvas.line(curve, INK, 1.5)
        canvas.dot(curve[-1], 4, colour)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
