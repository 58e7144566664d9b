"""Small drawings of the things in a scene. Each is centred on its point, in pixels."""

import numpy as np

from consensus_gym.pictures.canvas import FAINT, INK, MUTED, PAPER, Canvas
from consensus_gym.values import Array

# Below this size a drawing would be a smudge, so a dot stands for it.
_SMALLEST = 5.0
_CORNERS = np.array([(-1, -1), (1, 1), (-1, 1), (1, -1)])
_COILS = 14


def car(canvas: Canvas, x: float, y: float, length: float, colour: str, facing: float) -> None:
    """A car from the side, on a road at height y. It faces right if `facing` is 1."""
    if length < 2 * _SMALLEST:
        canvas.dot((x, y - 3), max(length / 2, 1.5), colour)
        return
    scale = length * np.array([facing, -1.0])
    body = [(-0.5, 0.09), (-0.5, 0.26), (-0.4, 0.28), (-0.27, 0.44), (0.1, 0.44), (0.26, 0.29)]
    body += [(0.46, 0.25), (0.5, 0.18), (0.5, 0.09)]
    canvas.polygon((x, y) + scale * body, colour)
    windows = [(-0.32, 0.29), (-0.24, 0.39), (0.08, 0.39), (0.18, 0.29)]
    canvas.polygon((x, y) + scale * windows, PAPER)
    for wheel in (x, y) + scale * [(-0.29, 0.1), (0.29, 0.1)]:
        canvas.dot(wheel, 0.1 * length, INK)
        canvas.dot(wheel, 0.04 * length, FAINT)


def drone(canvas: Canvas, centre: Array, radius: float, colour: str) -> None:
    """Four rotors from above."""
    if radius < _SMALLEST:
        canvas.dot(centre, radius, colour)
        return
    rotors = centre + 0.58 * radius * _CORNERS
    for rotor in rotors:
        canvas.dot(rotor, 0.46 * radius, PAPER)
        canvas.ring(rotor, 0.46 * radius, colour, 1.5)
    canvas.line(rotors[:2], colour, 2)
    canvas.line(rotors[2:], colour, 2)
    canvas.dot(centre, 0.32 * radius, colour)


def disc(canvas: Canvas, centre: Array, radius: float, colour: str) -> None:
    """Hollow, so that a small bound shows through it."""
    if radius < _SMALLEST:
        canvas.dot(centre, radius, colour)
    else:
        canvas.ring(centre, 0.8 * radius, colour, 3)


def pointer(canvas: Canvas, edge: Array, beyond: Array, colour: str) -> None:
    """An arrowhead at the edge of the view, towards an agent that has left it."""
    along = (beyond - edge) / np.hypot(*(beyond - edge))
    side = np.array([-along[1], along[0]])
    canvas.polygon(
        [edge + 4 * along, edge - 6 * along + 5 * side, edge - 6 * along - 5 * side], colour
    )


def mass(canvas: Canvas, x: float, y: float, height: float, colour: str) -> None:
    corners = x - 0.7 * height, y - height / 2, x + 0.7 * height, y + height / 2
    canvas.rounded(corners, 3, colour)


def spring(canvas: Canvas, wall: float, end: float, y: float, height: float) -> None:
    across = np.linspace(wall, end, 2 * _COILS + 7)
    zigzag = np.pad(np.resize([-0.5, 0.5], 2 * _COILS + 1), 3)
    canvas.line(np.column_stack([across, y + height * zigzag]), MUTED, 1)


def cross(canvas: Canvas, x: float, y: float, radius: float, colour: str) -> None:
    canvas.box(x - radius, y - 0.5, x + radius, y, colour)
    canvas.box(x - 0.5, y - radius, x, y + radius, colour)


def waves(canvas: Canvas, centre: Array | tuple[float, float], radius: float, colour: str) -> None:
    """A message on its way out."""
    canvas.ring(centre, radius, colour, 1.5)
