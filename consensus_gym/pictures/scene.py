"""The agents where they are: masses on a line, cars on a road, or drones in the plane."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from consensus_gym.certificates.amounts import at_most, common_unit
from consensus_gym.pictures import glyphs
from consensus_gym.pictures.bound import Bound
from consensus_gym.pictures.canvas import (
    FAINT,
    GOOD,
    GOOD_AREA,
    GOOD_EDGE,
    GRID,
    INK,
    MUTED,
    PAPER,
    Axes,
    Box,
    Canvas,
    Scale,
    agent_colour,
    fitted,
    linear,
    text_width,
)
from consensus_gym.pictures.history import (
    Moment,
    Past,
    evenly_spaced,
    in_plane,
    origin_of,
    shown_states,
)
from consensus_gym.pictures.network import MOST_LINKS, MOST_NODES, pairs_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.states import name_and_unit
from consensus_gym.scenario.terms import Linear
from consensus_gym.values import Array

_TRAIL = 0.15  # of an episode
_MOST_MARKED = 100  # agents whose places get a mark
_MOST_CARS = 200


class Extent(NamedTuple):
    """What a scene makes room for. Scenes that are to be compared share one.

    Attributes:
        error: the largest distance from a place, met or proved.
        low, high: the ends of the first position, over the nodes and the bounds.
    """

    error: float
    low: float
    high: float


def extent_of(scenario: Scenario, episodes: list[tuple[Past, Bound | None]]) -> Extent:
    offsets = in_plane(scenario, scenario.formation)[:, 0]
    errors, ends = [], []
    for past, bound in episodes:
        proved = 0.0 if bound is None else float(in_plane(scenario, bound.sizes).max())
        errors += [float(past.farthest[-1]), proved]
        ends += [past.low[0], past.origins[:, 0].min() + offsets.min() - proved]
        ends += [past.high[0], past.origins[:, 0].max() + offsets.max() + proved]
    return Extent(max(errors), float(min(ends)), float(max(ends)))


def node_colour(scenario: Scenario, node: int) -> str:
    return INK if node == scenario.agents else agent_colour(node)


class Stage(ABC):
    """One moment of a scene. Its points have two coordinates; on a line the second is 0."""

    def __init__(
        self, scenario: Scenario, past: Past, now: Moment, bound: Bound | None, extent: Extent
    ) -> None:
        self.scenario = scenario
        self.past = past
        self.now = now
        self.bound = bound
        self.extent = extent
        self.points = in_plane(scenario, now.nodes)
        self.origin = origin_of(scenario, self.points)
        # The leader's offset is 0.
        self.offsets = np.zeros_like(self.points)
        self.offsets[: scenario.agents] = in_plane(scenario, scenario.formation)
        self.sizes = None if bound is None else in_plane(scenario, bound.sizes)
        self.labels = [scenario.state_labels[k] for k in shown_states(scenario)]
        self.unit = fitted(common_unit(self.labels), 11, 40)
        self.senders = [] if now.sent is None else np.flatnonzero(now.sent).tolist()

    @abstractmethod
    def draw(self, canvas: Canvas, box: Box) -> None: ...

    def length(self, value: float, digits: int = 3) -> str:
        number = f"{value:#.{digits}g}".rstrip(".") if value < 10**digits else f"{value:.4g}"
        return f"{number} {self.unit}".rstrip()

    def readout(self) -> str:
        """The episode so far, in a line."""
        last = self.past.count(self.now) - 1
        words = f"largest error {self.length(self.past.farthest[last], 2)}"
        if self.now.sent is not None and self.now.step:
            share = self.past.messages[last] / (self.past.steps[last] * len(self.points))
            words += f" · {share:.0%} of messages sent"
        return words

    def draw_key(self, canvas: Canvas, x: float, y: float) -> float:
        """Say what the marks mean, in a line from (x, y). Returns where it ends."""
        if self.scenario.leader:
            canvas.diamond((x + 5, y), 5.5, INK)
            x += 30 + canvas.text(x + 15, y, "leader", size=11)
        glyphs.cross(canvas, x + 5, y, 4, MUTED)
        where = "place" if self.offsets.any() or self.scenario.leader else "the agents' mean"
        x += 30 + canvas.text(x + 15, y, where, size=11)
        if self.now.sent is not None:
            glyphs.waves(canvas, (x + 5, y), 6, MUTED)
            x += 30 + canvas.text(x + 16, y, "sends a message", size=11)
        return x

    def draw_claim(self, canvas: Canvas, x: float, y: float) -> None:
        """Say what is proved, in a line from (x, y)."""
        if self.bound is None:
            canvas.text(x, y, "no proved bound to draw", size=11)
            return
        canvas.rounded((x, y - 6, x + 12, y + 6), 2, GOOD_AREA, GOOD_EDGE)
        canvas.text(x + 18, y, self.bound.words, GOOD, 11)


class Line(Stage):
    """Each agent slides along a lane of its own, since all are to meet at one point."""

    def draw(self, canvas: Canvas, box: Box) -> None:
        scenario = self.scenario
        nodes = self.past.traced.tolist()
        sprung = _has_springs(scenario)
        scale = linear(self.extent.low, self.extent.high)
        wall = box[0] + 4
        left = box[0] + (30 if sprung else -16)
        chart = Axes(canvas, (left, box[1], box[2] - 18, box[3]), scale, Scale(0, 1, {}))
        chart.draw_grid(f" {self.unit}".rstrip())
        lane = (chart.bottom - chart.top) / len(nodes)
        height = min(0.72 * lane, 22)
        heights = chart.top + lane * (np.arange(len(nodes)) + 0.5)
        places = self.origin[0] + self.offsets[:, 0]
        spots = chart.pixels(self.points[nodes, 0], 0.0)[:, 0]
        marks = chart.pixels(places[nodes], 0.0)[:, 0]
        if sprung:
            canvas.box(wall - 4, chart.top, wall, chart.bottom, MUTED)
        for node, x, mark, y in zip(nodes, spots, marks, heights, strict=True):
            colour = node_colour(scenario, node)
            if node == scenario.agents:
                canvas.diamond((x, y), 0.6 * height, colour)
            else:
                if self.sizes is not None:
                    ends = places[node] + self.sizes[node, 0] * np.array([-1, 1])
                    low, high = chart.pixels(ends, 0.0)[:, 0]
                    corners = low, y - 0.46 * lane, high, y + 0.46 * lane
                    canvas.rounded(corners, 3, GOOD_AREA, GOOD_EDGE)
                if sprung:
                    glyphs.spring(canvas, wall, x - 0.7 * height, y, 0.45 * height)
                glyphs.mass(canvas, x, y, height, colour)
                glyphs.cross(canvas, mark, y, min(4, height / 3), INK)
            if node in self.senders:
                glyphs.waves(canvas, (x, y), height, colour)


def _has_springs(scenario: Scenario) -> bool:
    """Whether a term of the uncertainty always pulls each agent back towards position 0."""
    (position,) = shown_states(scenario)
    terms = scenario.channels["uncertainty"].terms
    gains = [ranges["gain"].high for term, ranges in terms if isinstance(term, Linear)]
    return any(bool((gain[..., position] < 0).all()) for gain in gains)


class Road(Stage):
    """Cars with their gaps, seen from alongside, above gauges of their errors."""

    def draw(self, canvas: Canvas, box: Box) -> None:
        left, top, right, _ = box
        offsets = self.offsets[:, 0]
        spacing = float(np.diff(np.sort(offsets)).min())
        margin = max(spacing / 2, min(self.extent.error + spacing / 4, float(np.ptp(offsets))))
        ends = offsets.min() - margin, offsets.max() + margin
        pixels_each = (right - left) / (ends[1] - ends[0])
        room = spacing * pixels_each
        length = min(0.42 * room, 56)
        # A leader is in front.
        facing = -1 if self.scenario.leader and offsets.mean() > 0 else 1
        nodes = np.argsort(offsets)[evenly_spaced(len(offsets), _MOST_CARS)]
        spots = np.interp(self.points[nodes, 0] - self.origin[0], ends, (left, right))
        places = np.interp(offsets[nodes], ends, (left, right))

        road = top + 84
        canvas.box(left, road, right, road + 7, FAINT)
        for node, x in zip(nodes.tolist(), spots, strict=True):
            colour = node_colour(self.scenario, node)
            glyphs.car(canvas, x, road, length, colour, facing)
            if node in self.senders:
                glyphs.waves(canvas, (x, road - 0.24 * length), 0.62 * length, colour)
        if len(nodes) == len(offsets):
            self._draw_gaps(canvas, top + 32, spots, np.diff(self.points[nodes, 0]), room)
        self._draw_gauges(canvas, (left, road + 8, right, box[3]), nodes.tolist(), places, room)

    def _draw_gaps(self, canvas: Canvas, y: float, spots: Array, gaps: Array, room: float) -> None:
        """A gap is between two cars' positions, and negative once they have changed order."""
        if room < 44:
            return
        for behind, ahead, gap in zip(spots, spots[1:], gaps, strict=False):
            canvas.line([(behind, y), (ahead, y)], FAINT, 1)
            label = self.length(abs(gap))
            label = f"−{label}" if gap < 0 else label
            canvas.text((behind + ahead) / 2, y - 10, label, INK, 13 if room > 70 else 10, 0.5)
        for x in spots:
            canvas.line([(x, y - 4), (x, y + 4)], MUTED, 1)

    def _draw_gauges(
        self, canvas: Canvas, box: Box, nodes: list[int], places: Array, room: float
    ) -> None:
        """Errors are small beside the gaps, so each is drawn again, larger, under its place."""
        y = box[1] + 26
        half = 0.45 * room
        pixels_each = half / (self.extent.error or 1.0)
        errors = self.points[:, 0] - self.origin[0] - self.offsets[:, 0]
        for node, x in zip(nodes, places, strict=True):
            if node == self.scenario.agents:
                canvas.diamond((x, y), min(7, half), INK)
                continue
            canvas.line([(x - half, y), (x + half, y)], FAINT, 1)
            if self.sizes is not None:
                size = self.sizes[node, 0]
                corners = x - size * pixels_each, y - 10, x + size * pixels_each, y + 10
                canvas.rounded(corners, 3, GOOD_AREA, GOOD_EDGE)
                if room > 56:
                    canvas.text(x, y + 21, f"±{at_most(size, self.unit)}", GOOD, 11, 0.5)
            shift = np.clip(errors[node] * pixels_each, -half, half)
            canvas.dot((x + shift, y), min(6, max(half / 2, 1.5)), agent_colour(node))
            glyphs.cross(canvas, x, y, min(4, half / 2), INK)
        scale = f"each gauge spans ±{at_most(self.extent.error or 1.0, self.unit)}"
        words = f"Gaps above. Below, each car's error from its place: {scale}."
        canvas.text(box[0], y + 46, words, size=11)


class Plane(Stage):
    """From above, and moving with the formation, so that the ground slides beneath it."""

    def draw(self, canvas: Canvas, box: Box) -> None:
        self._look_at(box)
        N = self.scenario.agents
        true_spots = self._pixels(self.points)
        spots = np.clip(true_spots, np.add(box[:2], 6), np.subtract(box[2:], 6))
        in_view = np.asarray((spots == true_spots).all(axis=1))
        places = self._pixels(self.origin + self.offsets[:N])
        radius = float(np.clip(0.07 * (box[2] - box[0]) / np.sqrt(N), 1.5, 13))
        self._draw_bounds(canvas, places)
        self._draw_ground(canvas, box)
        self._draw_links(canvas, spots, in_view)
        self._draw_trails(canvas, box)
        if N <= _MOST_MARKED:
            for x, y in places:
                glyphs.cross(canvas, x, y, 4, MUTED)
        if self.scenario.leader:
            canvas.diamond(spots[N], max(0.75 * radius, 6), INK)
        # What has more inputs than the plane has axes is no drone.
        glyph = glyphs.drone if self.scenario.plant.p == 2 else glyphs.disc
        for agent in evenly_spaced(N, MOST_NODES).tolist():
            if in_view[agent]:
                glyph(canvas, spots[agent], radius, agent_colour(agent))
            else:
                glyphs.pointer(canvas, spots[agent], true_spots[agent], agent_colour(agent))
        for node in self.senders[:MOST_NODES]:
            if in_view[node]:
                glyphs.waves(canvas, spots[node], 1.6 * radius, node_colour(self.scenario, node))
        canvas.rounded(box, 6, None, FAINT)

    def _look_at(self, box: Box) -> None:
        """Both axes have one scale, so that distances are true."""
        low, high = self.offsets.min(axis=0), self.offsets.max(axis=0)
        spans = np.maximum(high - low + 2 * self.extent.error, 1e-12)
        self._pixels_each = float(((np.subtract(box[2:], box[:2]) - 36) / spans).min())
        self._middle = self.origin + (low + high) / 2
        self._centre = np.add(box[:2], box[2:]) / 2

    def _pixels(self, points: Array) -> Array:
        shifts = np.clip(points - self._middle, -1e6 / self._pixels_each, 1e6 / self._pixels_each)
        return np.asarray(self._centre + shifts * (self._pixels_each, -self._pixels_each))

    def _draw_bounds(self, canvas: Canvas, places: Array) -> None:
        if self.sizes is None:
            return
        halves = self.sizes * self._pixels_each
        boxes = np.hstack([places - halves, places + halves])
        # Every edge goes above every area, since the boxes may overlap.
        for corners in boxes:
            canvas.rounded(corners, 0, GOOD_AREA)
        for corners in boxes:
            canvas.rounded(corners, 0, None, GOOD_EDGE)

    def _draw_ground(self, canvas: Canvas, box: Box) -> None:
        """Dots that are fixed to the ground, and a bar as long as their spacing."""
        width = (box[2] - box[0]) / self._pixels_each
        first, second, *_ = linear(0.0, 0.5 * width, snap=False).ticks
        step = second - first
        apart = step * self._pixels_each
        start = self._centre + (-1, 1) * np.mod(self._middle, step) * self._pixels_each
        across, down = (
            np.arange(low + 4 + (at - low - 4) % apart, high - 4, apart)
            for low, at, high in zip(box[:2], start, box[2:], strict=True)
        )
        for x in across.tolist():
            for y in down.tolist():
                canvas.box(x - 1, y - 1, x + 1, y + 1, FAINT)
        x, y = box[0] + 10, box[3] - 9
        canvas.line([(x, y - 3), (x, y), (x + apart, y), (x + apart, y - 3)], MUTED, 1)
        canvas.text(x + apart / 2, y - 9, f"{step:.6g} {self.unit}".rstrip(), size=10, align=0.5)

    def _draw_links(self, canvas: Canvas, spots: Array, in_view: Array) -> None:
        """A link takes its speaker's colour while it carries a message."""
        N = self.scenario.agents
        links = pairs_of(self.now.graph.adjacency)
        pairs = links[evenly_spaced(len(links), MOST_LINKS)].tolist()
        pairs += [(N, pin) for pin in self.scenario.pins[:MOST_LINKS]]
        pairs = [pair for pair in pairs if in_view[pair[0]] and in_view[pair[1]]]
        for pair in pairs:
            canvas.line(spots[list(pair)], FAINT if N <= _MOST_MARKED else GRID, 1)
        senders = set(self.senders)
        for speaker, hearer in pairs:
            if speaker in senders:
                halfway = (spots[speaker] + spots[hearer]) / 2
                colour = node_colour(self.scenario, speaker)
                canvas.line([spots[speaker], halfway], colour, 1)
                canvas.dot(halfway, 2.5, colour)

    def _draw_trails(self, canvas: Canvas, box: Box) -> None:
        past = self.past
        count = past.count(self.now)
        first = np.searchsorted(past.steps, self.now.step - _TRAIL * self.scenario.steps)
        trails = self._pixels(past.points[min(first, count - 1) : count]).swapaxes(0, 1)
        outside = np.asarray(((trails < box[:2]) | (trails > box[2:])).any(axis=-1))
        for node, trail, beyond in zip(past.traced.tolist(), trails, outside, strict=True):
            since = np.flatnonzero(beyond)[-1] + 1 if beyond.any() else 0
            if since < len(trail):
                canvas.line(trail[since:], node_colour(self.scenario, node), 1.5)

    def draw_axes_names(self, canvas: Canvas, box: Box) -> None:
        names = [fitted(name_and_unit(label)[0], 10, 120) for label in self.labels]
        words = f"→ {names[0]}  ↑ {names[1]}"
        corner = box[2] - 12 - text_width(words, 10), box[3] - 20, box[2] - 4, box[3] - 4
        canvas.box(*corner, PAPER)
        canvas.text(box[2] - 8, box[3] - 12, words, size=10, align=1)


def stage_for(scenario: Scenario) -> type[Stage] | None:
    """The way to draw a scenario's scene. Agents that each have their own offset share a road."""
    if scenario.scene is None:
        return None
    if len(scenario.scene.positions) == 2:
        return Plane
    offsets = scenario.formation[:, scenario.scene.positions[0]]
    offsets = np.append(offsets, 0.0) if scenario.leader else offsets
    return Road if 1 < len(np.unique(offsets)) == len(offsets) else Line
