"""Smooth lines, dots and plain text, in pixels from the top left corner."""

import math
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

from consensus_gym.values import Array

PAPER, INK, MUTED, FAINT, GRID = "#ffffff", "#1c2433", "#667085", "#d5dae3", "#edf0f4"
GOOD, GOOD_EDGE, GOOD_AREA, BAD = "#12805c", "#8fcdb2", "#e7f5ee", "#c2372f"
AGENT_COLOURS = (
    *("#2f6fd6", "#e8871a", "#1a9e8f", "#d9487f", "#7d5bd0"),
    *("#6f9e2a", "#a9683d", "#31a8d8", "#c9a400", "#7a8699"),
)
# Pillow's shapes have hard edges, so they are drawn this much larger and then averaged.
_ZOOM = 2


class Canvas:
    """An RGB picture. Text goes on last, above every shape."""

    def __init__(self, width: int, height: int) -> None:
        self._image = Image.new("RGB", (width * _ZOOM, height * _ZOOM), PAPER)
        self._pen = ImageDraw.Draw(self._image)
        self._texts: list[tuple[str, tuple[int, int], Image.Image]] = []

    def line(self, points: ArrayLike, colour: str, width: float = 1.0) -> None:
        """Join `points`, (count, 2)."""
        self._pen.line(_zoomed(points), colour, round(width * _ZOOM))

    def polygon(self, points: ArrayLike, colour: str) -> None:
        self._pen.polygon(_zoomed(points), colour)

    def box(self, left: float, top: float, right: float, bottom: float, colour: str) -> None:
        self._pen.rectangle(_zoomed([left, top, right, bottom]), colour)

    def rounded(
        self, corners: ArrayLike, radius: float, colour: str | None, edge: str | None = None
    ) -> None:
        """A box from its left, top, right and bottom, filled unless `colour` is None."""
        left, top, right, bottom = map(round, _zoomed(corners))
        radius = min(radius * _ZOOM, (right - left) // 2 - 1, (bottom - top) // 2 - 1)
        self._pen.rounded_rectangle((left, top, right, bottom), max(radius, 0), colour, edge, _ZOOM)

    def dot(self, centre: ArrayLike, radius: float, colour: str) -> None:
        self._pen.ellipse(_around(centre, radius), colour)

    def ring(self, centre: ArrayLike, radius: float, colour: str, width: float = 1.0) -> None:
        self._pen.ellipse(_around(centre, radius), None, colour, round(width * _ZOOM))

    def diamond(self, centre: ArrayLike, radius: float, colour: str) -> None:
        self.polygon(np.add(centre, radius * np.array([(-1, 0), (0, -1), (1, 0), (0, 1)])), colour)

    def text(
        self, x: float, y: float, text: str, colour: str = MUTED, size: int = 12, align: float = 0
    ) -> float:
        """Write a line centred on height y, and return its width.

        `align` is the share of it that lies to the left of x.
        """
        mask = _lettering(text, size)
        corner = round(x - align * mask.width), round(y - mask.height / 2)
        self._texts.append((colour, corner, mask))
        return mask.width

    def finish(self) -> Image.Image:
        image = self._image.reduce(_ZOOM)
        for colour, corner, mask in self._texts:
            image.paste(colour, corner, mask)
        return image


def agent_colour(position: int) -> str:
    return AGENT_COLOURS[position % len(AGENT_COLOURS)]


def text_width(text: str, size: int) -> int:
    return _lettering(text, size).width


def fitted(label: object, size: int, width: float) -> str:
    """A user's label on one line, cut short to `width` pixels."""
    whole = "".join(c if c.isprintable() else " " for c in str(label)[:200])
    text, length = whole, len(whole)
    while length > 1 and (excess := text_width(text, size) / width) > 1:
        length = max(int(length / excess) - 1, 1)
        text = whole[:length] + "…"
    return text


def _around(centre: ArrayLike, radius: float) -> tuple[float, float, float, float]:
    x, y = _zoomed(centre)
    radius *= _ZOOM
    return x - radius, y - radius, x + radius, y + radius


def _zoomed(points: ArrayLike) -> list[float]:
    return (np.asarray(points, dtype=float).ravel() * _ZOOM).tolist()


@lru_cache(maxsize=1024)
def _lettering(text: str, size: int) -> Image.Image:
    font = _font(size)
    mask = Image.new("L", (int(font.getlength(text)) + 1, 2 * size))
    ImageDraw.Draw(mask).text((0, size), text, 255, font, anchor="lm")
    return mask


@cache
def _font(size: int) -> Any:
    """The font that ships with matplotlib has the mathematical signs, which Pillow's lacks."""
    spec = find_spec("matplotlib")
    folder = Path(spec.origin if spec and spec.origin else "").parent / "mpl-data/fonts/ttf"
    try:
        # Given a path that does not exist, Pillow looks for the name among the system's fonts.
        return ImageFont.truetype(str(folder / "DejaVuSans.ttf"), size)
    except OSError:
        return ImageFont.load_default(size)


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
