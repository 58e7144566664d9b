"""Smooth lines, dots and plain text, in pixels from the top left corner."""

from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

PAPER, INK, MUTED, FAINT, GRID = "#ffffff", "#1c2433", "#667085", "#d5dae3", "#edf0f4"
GOOD, GOOD_AREA, BAD = "#12805c", "#e7f5ee", "#c2372f"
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

    def dot(self, centre: ArrayLike, radius: float, colour: str) -> None:
        (x, y), radius = _zoomed(centre), radius * _ZOOM
        self._pen.ellipse((x - radius, y - radius, x + radius, y + radius), colour)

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
