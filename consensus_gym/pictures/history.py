"""What a picture needs to remember of an episode, in a size that does not grow with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array, check_memory

MOST_SAMPLES, MOST_TRACES = 400, 20
# Sums of a million such numbers, and their spans in pixels, are still finite.
_LARGEST = 1e290
_MOST_BYTES = 16e9


@dataclass(frozen=True)
class Moment:
    """One network now.

    Attributes:
        nodes: the agents' states and then the leader's, (nodes, n).
        sent: which nodes sent a message in the last step, (nodes,); None without [messages].
    """

    step: int
    nodes: Array
    squared_error: float
    target: float
    graph: Graph
    diverged: bool
    sent: NDArray[np.bool_] | None = None


@dataclass(frozen=True)
class Past:
    """The samples of one episode, which may run on beyond the moment that is drawn.

    Attributes:
        traced: the nodes that have a trace. The leader is node N.
        steps, errors: each sample's step, and the largest ‖err‖² since the one before.
        points: the traced nodes in the plane, (samples, traces, 2).
        origins: the point that the agents' places are measured from, (samples, 2).
        farthest: the largest distance of an agent from its place so far, (samples,).
        messages: how many have been sent so far, (samples,).
        low, high: the corners of the box that every node has stayed in, both (2,).
    """

    traced: NDArray[np.intp]
    steps: NDArray[np.intp]
    errors: Array
    points: Array
    origins: Array
    farthest: Array
    messages: Array
    low: Array
    high: Array

    def count(self, now: Moment) -> int:
        """How many of the samples lie up to this moment."""
        return int(np.searchsorted(self.steps, now.step, side="right"))


def evenly_spaced(count: int, most: int) -> NDArray[np.intp]:
    """At most `most` of `count` positions, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def shown_states(scenario: Scenario) -> list[int]:
    """The states that a frame draws: the scene's, or else the first two."""
    if scenario.scene is not None:
        return list(scenario.scene.positions)
    return list(range(min(scenario.plant.n, 2)))


def in_plane(scenario: Scenario, nodes: Array) -> Array:
    """The shown states of (..., nodes, n), as (..., nodes, 2). A missing second one is 0."""
    states = shown_states(scenario)
    points = np.zeros((*nodes.shape[:-1], 2))
    points[..., : len(states)] = _bounded(nodes[..., states])
    return points


def origin_of(scenario: Scenario, points: Array) -> Array:
    """The leader among these (..., nodes, 2), or else the agents' mean less their offsets."""
    if scenario.leader is not None:
        return points[..., -1, :]
    return np.asarray((points - in_plane(scenario, scenario.formation)).mean(axis=-2))


def _bounded(values: Array) -> Array:
    return np.fmax(np.fmin(values, _LARGEST), -_LARGEST)


class History:
    """The past of each row of a batch."""

    def __init__(self, scenario: Scenario, rows: int) -> None:
        self._scenario = scenario
        agents = evenly_spaced(scenario.agents, MOST_TRACES)
        self._traced = np.append(agents, scenario.agents) if scenario.leader else agents
        self._offsets = in_plane(scenario, scenario.formation)
        self._stride = -(-scenario.steps // MOST_SAMPLES)
        shape = rows, -(-scenario.steps // self._stride) + 1
        check_memory(
            16 * rows * shape[1] * (3 + len(self._traced)),
            _MOST_BYTES,
            "Pictures keep each network's past: use fewer environments, or no render_mode.",
        )
        self._steps = np.zeros(shape, dtype=np.intp)
        self._errors, self._farthest, self._messages = np.zeros((3, *shape))
        self._points = np.zeros((*shape, len(self._traced), 2))
        self._origins = np.zeros((*shape, 2))
        self._low, self._high = np.zeros((2, rows, 2))
        self._last = np.zeros(rows, dtype=np.intp)

    def record(
        self, rows: Any, steps: Any, nodes: Array, squared_errors: Any, messages: Any = 0
    ) -> None:
        """Note that `rows` are at `steps`, in the states (rows, nodes, n). Step 0 starts afresh.

        `messages` is how many each row sent in its last step.
        """
        slots = -(-steps // self._stride)
        here, before = (rows, slots), (rows, self._last[rows])
        started = steps > 0
        points = in_plane(self._scenario, nodes)
        origins = origin_of(self._scenario, points)
        errors = points[:, : self._scenario.agents] - self._offsets - origins[:, None]
        distances = np.hypot(errors[..., 0], errors[..., 1]).max(axis=1)

        peaks = np.where(started & (slots == self._last[rows]), self._errors[here], 0.0)
        self._errors[here] = np.maximum(peaks, _bounded(squared_errors))
        self._farthest[here] = np.maximum(np.where(started, self._farthest[before], 0), distances)
        # A row whose episode has ended is recorded again, and sends nothing more.
        fresh = np.where(steps > self._steps[before], messages, 0)
        self._messages[here] = np.where(started, self._messages[before] + fresh, 0)
        self._steps[here] = steps
        self._points[here] = points[:, self._traced]
        self._origins[here] = origins
        self._last[rows] = slots

        low = np.where(started[:, None], self._low[rows], np.inf)
        high = np.where(started[:, None], self._high[rows], -np.inf)
        self._low[rows] = np.minimum(low, points.min(axis=1))
        self._high[rows] = np.maximum(high, points.max(axis=1))

    def past(self, row: int) -> Past:
        taken = row, slice(self._last[row] + 1)
        return Past(
            traced=self._traced,
            steps=self._steps[taken],
            errors=self._errors[taken],
            points=self._points[taken],
            origins=self._origins[taken],
            farthest=self._farthest[taken],
            messages=self._messages[taken],
            low=self._low[row],
            high=self._high[row],
        )
