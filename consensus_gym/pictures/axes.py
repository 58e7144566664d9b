"""A chart's frame: round limits, grid lines, and the map from data to pixels."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.pictures.canvas import FAINT, GRID, Canvas, text_width
from consensus_gym.values import Array

Box = tuple[int, int, int, int]  # left, top, right, bottom
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TICK_SIZE = 11


class Scale(NamedTuple):
    low: float
    high: float
    ticks: dict[float, str]


def linear(low: float, high: float, snap: bool = True) -> Scale:
    """A scale that covers the range. If `snap` it ends on half ticks, and so seldom moves."""
    lack = max(1e-6 * max(abs(low), abs(high)), 1e-12) - (high - low)
    if lack > 0:
        low, high = low - lack / 2, high + lack / 2
    unit = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next((k * unit for k in (1, 2, 5) if (high - low) / (k * unit) <= 5), 10 * unit)
    if snap:
        low, high = math.floor(2 * low / step) * step / 2, math.ceil(2 * high / step) * step / 2
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return Scale(low, high, {k * step: f"{k * step:.8g}".replace("-", "−") for k in counts})


def decades(low: float, high: float) -> Scale:
    """A scale for logarithms between `low` and `high`."""
    first, last = math.floor(low), math.ceil(high)
    step = -(-(last - first) // 5)
    powers = [k for k in range(first, last + 1) if k % step == 0]
    return Scale(first, last, {k: "10" + str(k).translate(_RAISED) for k in powers})


class Axes:
    """A chart that fills `box`, tick labels included."""

    def __init__(self, canvas: Canvas, box: Box, x: Scale, y: Scale) -> None:
        self.canvas, self.x, self.y = canvas, x, y
        gutter = max([34, *(text_width(label, _TICK_SIZE) + 6 for label in y.ticks.values())])
        self.left, self.top, self.right, self.bottom = box[0] + gutter, box[1], box[2], box[3] - 18

    def pixels(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Where the data lie, (..., 2). Those beyond a limit lie on the edge."""
        across = np.interp(np.asarray(x), self.x[:2], (self.left, self.right))
        down = np.interp(np.asarray(y), self.y[:2], (self.bottom, self.top))
        return np.stack(np.broadcast_arrays(across, down), axis=-1)

    def draw_grid(self, unit: str = "") -> None:
        canvas, free = self.canvas, -math.inf
        places = self.pixels(list(self.x.ticks), 0.0)[:, 0].round()
        for x, label in zip(places, self.x.ticks.values(), strict=True):
            canvas.box(x, self.top, x + 0.5, self.bottom, GRID)
            if x - text_width(label + unit, _TICK_SIZE) / 2 > free:
                width = canvas.text(x, self.bottom + 11, label + unit, size=_TICK_SIZE, align=0.5)
                free = x + width / 2 + 6
        places = self.pixels(0.0, list(self.y.ticks))[:, 1].round()
        for y, label in zip(places, self.y.ticks.values(), strict=True):
            canvas.box(self.left, y, self.right, y + 0.5, GRID)
            canvas.text(self.left - 5, y, label, size=_TICK_SIZE, align=1)
        canvas.box(self.left, self.bottom, self.right, self.bottom + 0.5, FAINT)
