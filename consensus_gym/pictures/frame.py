"""How a frame is laid out: one policy with its charts, or several side by side."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from PIL import Image

from consensus_gym.certificates.wording import footnote
from consensus_gym.pictures.bound import Bound
from consensus_gym.pictures.canvas import BAD, FAINT, INK, MUTED, Box, Canvas, fitted
from consensus_gym.pictures.charts import Charts
from consensus_gym.pictures.history import Moment, Past
from consensus_gym.pictures.scene import Line, Plane, Road, Stage, extent_of, stage_for
from consensus_gym.scenario.model import Scenario

# Video codecs want multiples of 16.
WIDTH, HEIGHT = 800, 480
# Without a scene.
NETWORK: Box = (16, 72, 300, 256)
PLANE: Box = (16, 292, 300, 472)
MOTION: Box = (328, 78, 778, 258)
ERROR: Box = (328, 292, 778, 472)
# A line or a road lies above three charts.
WIDE_SCENE: Box = (16, 54, 784, 240)
NETWORK_BELOW: Box = (16, 318, 216, 474)
MOTION_BELOW: Box = (228, 324, 496, 474)
ERROR_BELOW: Box = (520, 324, 778, 474)
# A plane lies beside two.
SQUARE_SCENE: Box = (16, 54, 486, 420)
MOTION_BESIDE: Box = (508, 78, 778, 234)
ERROR_BESIDE: Box = (508, 268, 778, 422)

_MARGIN, _HEADER, _LINE = 16, 44, 15
_MOST_COLUMNS = 3
_MOST_ZOOM = 4  # how much smaller one policy's errors may make those of another look
# The width and height of one policy's picture, where there are several.
_TILES: dict[type[Stage] | None, tuple[int, int]] = {
    Plane: (304, 304),
    Line: (304, 220),
    Road: (768, 172),
    None: (304, 340),
}


class Shot(NamedTuple):
    """One policy at one moment. The scales cover all of `past`, and the curves stop at `now`."""

    caption: str
    past: Past
    now: Moment
    bound: Bound | None = None


def draw_frame(scenario: Scenario, shot: Shot) -> Image.Image:
    canvas = Canvas(WIDTH, HEIGHT)
    charts = Charts(canvas, scenario, shot.past, shot.now)
    _draw_header(canvas, WIDTH, scenario, shot.caption, shot.now)
    kind = stage_for(scenario)
    if kind is None:
        charts.states(PLANE)
        charts.motion(MOTION)
        charts.error(ERROR)
        return _with_network(canvas, charts, NETWORK)

    extent = extent_of(scenario, [(shot.past, shot.bound)])
    stage = kind(scenario, shot.past, shot.now, shot.bound, extent)
    if isinstance(stage, Plane):
        stage.draw(canvas, SQUARE_SCENE)
        stage.draw_axes_names(canvas, SQUARE_SCENE)
        _draw_legend(canvas, stage, SQUARE_SCENE[3] + 16)
        charts.distances(MOTION_BESIDE)
        charts.error(ERROR_BESIDE)
        return canvas.finish()

    stage.draw(canvas, WIDE_SCENE)
    _draw_legend(canvas, stage, WIDE_SCENE[3] + 14)
    if isinstance(stage, Road):
        charts.distances(MOTION_BELOW)
    else:
        charts.motion(MOTION_BELOW)
    charts.error(ERROR_BELOW)
    return _with_network(canvas, charts, NETWORK_BELOW)


def draw_side_by_side(scenario: Scenario, shots: Sequence[Shot], caption: str) -> Image.Image:
    """Policies on one episode, all to one scale."""
    kind = stage_for(scenario)
    tile_width, tile_height = _TILES[kind]
    columns = 1 if kind is Road else min(len(shots), _MOST_COLUMNS)
    width = _MARGIN + columns * (tile_width + _MARGIN)
    row_height = 46 + tile_height + (28 if kind else 4)
    bottom = _HEADER + math.ceil(len(shots) / columns) * row_height
    conditions = _footnote([shot.bound for shot in shots])
    canvas = Canvas(width, bottom + (24 if kind else 0) + (_LINE if conditions else 0))
    latest = max((shot.now for shot in shots), key=lambda now: (now.step, not now.diverged))
    _draw_header(canvas, width, scenario, caption, latest)

    whole = _setting_the_scale(scenario, shots)
    extent = extent_of(scenario, [(shot.past, shot.bound) for shot in whole])
    for k, shot in enumerate(shots):
        left = _MARGIN + k % columns * (tile_width + _MARGIN)
        top = _HEADER + k // columns * row_height + 46
        box = left, top, left + tile_width, top + tile_height
        canvas.text(left, top - 29, fitted(shot.caption, 14, tile_width), INK, 14)
        if shot.now.diverged:
            canvas.text(left, top - 11, f"diverged by {_clock(scenario, shot.now)}", BAD, 11)
        if kind is None:
            charts = Charts(canvas, scenario, shot.past, shot.now, tuple(s.past for s in whole))
            charts.motion((left, top + 22, box[2] - 8, top + 166))
            charts.error((left, top + 196, box[2] - 8, box[3]))
            continue
        stage = kind(scenario, shot.past, shot.now, shot.bound, extent)
        stage.draw(canvas, box)
        stage.draw_claim(canvas, left, box[3] + 14)
        if not shot.now.diverged:
            canvas.text(left, top - 11, stage.readout(), size=11)
        if k == 0:
            stage.draw_key(canvas, _MARGIN, bottom + 8)
    canvas.text(_MARGIN, bottom + 26, conditions, size=11)
    return canvas.finish()


def _setting_the_scale(scenario: Scenario, shots: Sequence[Shot]) -> Sequence[Shot]:
    """Not one that diverges; nor, in the plane, one whose agents scatter far beyond the others'."""
    whole = [shot for shot in shots if shot.past.steps[-1] == scenario.steps] or shots
    if stage_for(scenario) is not Plane:
        return whole
    needs = [extent_of(scenario, [(shot.past, shot.bound)]).error for shot in whole]
    most = _MOST_ZOOM * min(needs)
    return [shot for shot, need in zip(whole, needs, strict=True) if need <= most or shot.bound]


def draw_scene(scenario: Scenario, shot: Shot) -> Image.Image:
    """The scene alone, or without one the first two states, as a small picture of a task."""
    kind = stage_for(scenario)
    width, height = (600, 190) if kind is Road else (480, 270)
    canvas = Canvas(width, height)
    box = 8, 8, width - 8, height - 8
    if kind is None:
        charts = Charts(canvas, scenario, shot.past, shot.now)
        charts.states((8, 34, width - 16, height - 8))
    else:
        extent = extent_of(scenario, [(shot.past, shot.bound)])
        stage = kind(scenario, shot.past, shot.now, shot.bound, extent)
        stage.draw(canvas, box)
    return canvas.finish()


def _with_network(canvas: Canvas, charts: Charts, box: Box) -> Image.Image:
    network = charts.network(box)
    image = canvas.finish()
    image.paste(network, box[:2])
    return image


def _draw_header(canvas: Canvas, width: int, scenario: Scenario, caption: str, now: Moment) -> None:
    used = canvas.text(_MARGIN, 23, fitted(scenario.name, 17, 300), INK, 17)
    canvas.text(used + 28, 24, fitted(caption, 13, width - 240 - used), MUTED, 13)
    if now.diverged:
        canvas.text(width - _MARGIN, 24, f"diverged by {_clock(scenario, now)}", BAD, 13, 1)
    else:
        canvas.text(width - _MARGIN, 24, _clock(scenario, now), INK, 13, 1)
    canvas.box(_MARGIN, _HEADER - 1, width - _MARGIN, _HEADER - 0.5, FAINT)


def _clock(scenario: Scenario, now: Moment) -> str:
    decimals = len(f"{scenario.dt:.6f}".rstrip("0").partition(".")[2])
    return f"t = {now.step * scenario.dt:.{decimals}f} s"


def _draw_legend(canvas: Canvas, stage: Stage, y: float) -> None:
    x = stage.draw_key(canvas, _MARGIN, y)
    if stage.bound is not None:
        stage.draw_claim(canvas, x, y)
    canvas.text(_MARGIN, y + _LINE, _footnote([stage.bound]), size=11)
    canvas.text(WIDTH - _MARGIN, y + _LINE, stage.readout(), INK, 11, align=1)


def _footnote(bounds: list[Bound | None]) -> str:
    return footnote(bound.conditions for bound in bounds if bound is not None)
