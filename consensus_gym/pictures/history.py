"""What a picture needs to remember of an episode, in a size that does not grow with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array, check_memory

MOST_SAMPLES, MOST_TRACES = 400, 20
# The span between two such numbers is still finite.
_LARGEST = 1e300
_MOST_BYTES = 16e9


@dataclass(frozen=True)
class Moment:
    """One network now. `nodes` holds the agents' states and then the leader's, (nodes, n)."""

    step: int
    nodes: Array
    squared_error: float
    target: float
    graph: Graph
    diverged: bool


@dataclass(frozen=True)
class Past:
    """The samples of one episode, which may run on beyond the moment that is drawn.

    Attributes:
        traced: the nodes that have a trace. The leader is node N.
        steps, errors: each sample's step, and the largest ‖err‖² since the one before.
        points: the traced nodes in the plane, (samples, traces, 2).
        low, high: the corners of the box that every node has stayed in, both (2,).
    """

    traced: NDArray[np.intp]
    steps: NDArray[np.intp]
    errors: Array
    points: Array
    low: Array
    high: Array


def evenly_spaced(count: int, most: int) -> NDArray[np.intp]:
    """At most `most` of `count` positions, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def in_plane(nodes: Array) -> Array:
    """The first two states of (..., nodes, n). A node's position stands in for a missing second."""
    if nodes.shape[-1] == 1:
        positions = np.arange(nodes.shape[-2])[:, None]
        nodes = np.concatenate(np.broadcast_arrays(nodes, positions), axis=-1)
    return _bounded(nodes[..., :2])


def _bounded(values: Array) -> Array:
    return np.fmax(np.fmin(values, _LARGEST), -_LARGEST)


class History:
    """The past of each row of a batch."""

    def __init__(self, scenario: Scenario, rows: int) -> None:
        agents = evenly_spaced(scenario.agents, MOST_TRACES)
        self._traced = np.append(agents, scenario.agents) if scenario.leader else agents
        self._stride = -(-scenario.steps // MOST_SAMPLES)
        shape = rows, -(-scenario.steps // self._stride) + 1
        check_memory(
            16 * rows * shape[1] * (1 + len(self._traced)),
            _MOST_BYTES,
            "Pictures keep each network's past: use fewer environments, or no render_mode.",
        )
        self._steps, self._errors = np.zeros(shape, dtype=np.intp), np.zeros(shape)
        self._points = np.zeros((*shape, len(self._traced), 2))
        self._low, self._high = np.zeros((2, rows, 2))
        self._last = np.zeros(rows, dtype=np.intp)

    def record(self, rows: Any, steps: Any, nodes: Array, squared_errors: Any) -> None:
        """Note that `rows` are at `steps`, in the states (rows, nodes, n). Step 0 starts afresh."""
        slots, points, started = -(-steps // self._stride), in_plane(nodes), steps > 0
        peaks = np.where(started & (slots == self._last[rows]), self._errors[rows, slots], 0.0)
        self._errors[rows, slots] = np.maximum(peaks, _bounded(squared_errors))
        self._steps[rows, slots], self._points[rows, slots] = steps, points[:, self._traced]
        self._last[rows] = slots
        low = np.where(started[:, None], self._low[rows], np.inf)
        high = np.where(started[:, None], self._high[rows], -np.inf)
        self._low[rows] = np.minimum(low, points.min(axis=1))
        self._high[rows] = np.maximum(high, points.max(axis=1))

    def past(self, row: int) -> Past:
        taken = row, slice(self._last[row] + 1)
        samples = self._steps[taken], self._errors[taken], self._points[taken]
        return Past(self._traced, *samples, self._low[row], self._high[row])
