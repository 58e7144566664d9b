"""What the figures share: colours, text that stays text, and saving."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from consensus_gym.files import PathLike, atomic_path
from consensus_gym.values import Array

BLUE, RED, GREY = "#1f5fa8", "#c0392b", "#555555"
# For names that a user chose, in which a dollar sign is not mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def shorten(name: object, most: int = 24) -> str:
    """A name on one line. A long one loses its middle, since names tend to differ at an end."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    half = (most - 1) // 2
    return text if len(text) <= most else f"{text[:half]}…{text[-half:]}"


def error_floor(squared_errors: Array, target: float) -> float:
    """The power of ten at which a logarithmic axis stops, well below the target and the peak."""
    top = min(target, float(squared_errors.max()) or target)
    return float(10.0 ** max(math.floor(math.log10(top)) - 8, -300))


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92", linewidth=0.8)
    axes.set_axisbelow(True)


def legend_below(figure: Figure, handles: Sequence[Artist], names: Sequence[str]) -> None:
    """In as few rows as fit the figure's width."""
    columns = len(names)
    while True:
        # Matplotlib hides names that start with an underscore, so they go in afterwards.
        legend = figure.legend(
            handles, ["-"] * len(names), loc="outside lower center", ncols=columns, frameon=False
        )
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, **LITERAL)
        excess = legend.get_window_extent().width / (0.97 * figure.bbox.width)
        if excess <= 1 or columns == 1:
            return
        legend.remove()
        rows = math.ceil(len(names) / max(int(columns / excess), 1))
        columns = min(math.ceil(len(names) / rows), columns - 1)


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=130)
