"""A task's small picture, and its figure: costs, errors under their bounds, and learning curves."""

import base64
import io
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from consensus_gym.benchmark.data import (
    FLOOR,
    HOSTILE,
    NO_INPUT,
    PROTOCOL,
    SEED,
    Data,
    seed_groups,
    worst_found,
)
from consensus_gym.benchmark.tables import FOUND, label
from consensus_gym.evaluation.run import Run
from consensus_gym.pictures.frame import draw_scene
from consensus_gym.pictures.gif import film_of
from consensus_gym.pictures.learning import draw_curves, scale_curves
from consensus_gym.pictures.style import RED, legend_below, shorten, tidy

_TAB = colormaps["tab10"]
# A policy looks the same in every figure.
_STYLES = {
    "open-loop": (_TAB(7), "x"),
    "static": (_TAB(0), "o"),
    "adaptive": (_TAB(1), "o"),
    "static-ideal": (_TAB(9), "s"),
    "adaptive-ideal": (_TAB(8), "s"),
    "tuned": (_TAB(2), "D"),
    "ppo": (_TAB(4), "^"),
    "sac": (_TAB(5), "v"),
    "ppo-shielded": (_TAB(6), "P"),
    "ppo+budget": ("indigo", "h"),
    "gradient": ("navy", ">"),
    "sampled": ("teal", "d"),
    "gradient+sampled": ("crimson", "*"),
    "certified": ("darkgoldenrod", "p"),
    "hostile": ("firebrick", "X"),
    "clairvoyant": ("grey", "|"),
    "clairvoyant-limited": ("black", "|"),
}
# Beyond this multiple of the best protocol's cost, a baseline would squeeze the rest together.
FARTHEST = 5.0


def task_picture(run: Run) -> str:
    """A PNG in base64 of a moment early in this run, while the agents are still apart."""
    # Without a key, a bound would go unexplained.
    shot = film_of(replace(run, certificate=None), "")(run.scenario.steps // 16)
    image = io.BytesIO()
    draw_scene(run.scenario, shot).quantize(64).save(image, "PNG", optimize=True)
    return base64.b64encode(image.getvalue()).decode()


def board_png(board: Data) -> bytes:
    rows = {name: row for name, row in board["policies"].items() if row["kind"] != SEED}
    others = [name for name in rows if name not in _STYLES]
    styles = _STYLES | {
        name: (colormaps["Dark2"]((3 + k) % 8), "X<>hp"[k % 5]) for k, name in enumerate(others)
    }
    panels = [_draw_costs]
    if any(row["trace"] for row in rows.values()):
        panels.append(_draw_bounds)
    if any(row["training"] for row in rows.values()):
        panels.append(_draw_curves)
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    for axes, draw in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        draw(axes, board, rows, styles)
        tidy(axes)
    shown = [name for name, row in rows.items() if _near(row) or row["trace"] or row["training"]]
    looks: list[Any] = [styles[name] for name in shown]
    marks = [Line2D([], [], color=look[0], marker=look[1]) for look in looks]
    target = Line2D([], [], color=RED, linestyle=":")
    legend_below(figure, [*marks, target], [*(label(shorten(n), rows[n]) for n in shown), "target"])
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def _near(row: Data) -> bool:
    baseline = row["kind"] in (NO_INPUT, PROTOCOL, HOSTILE)
    return not row["diverged"] and ((row["cost_ratio"] or 0) <= FARTHEST or not baseline)


def _title(axes: Axes, title: str, detail: str) -> None:
    axes.set_title(f"{title}\n{detail}", loc="left", fontsize="medium")


def _draw_costs(axes: Axes, board: Data, rows: dict[str, Data], styles: dict[str, Any]) -> None:
    searched = board["search"] is not None
    left_out = 0
    for name, row in rows.items():
        colour, marker = styles[name]
        cost = row["cost"]
        worst = row["worst_case"]
        if row["kind"] == FLOOR:
            axes.axvline(cost["mean"], color=colour, linewidth=0.8)
            continue
        if not _near(row) or (searched and (worst is None or worst["diverged"])):
            left_out += 1
            continue
        error = worst_found(row) if searched else row["tail_error"]["mean"]
        axes.plot(cost["mean"], error, marker, color=colour, markersize=8, zorder=3)
        if cost["low"] is not None:
            axes.hlines(error, cost["low"], cost["high"], color=colour, linewidth=1)
    axes.axhline(board["target"], color=RED, linestyle=":")
    score = FOUND if searched else "tail error"
    axes.set(yscale="log", xlabel="cost", ylabel=score)
    absent = f"; {left_out} off the chart" if left_out else ""
    _title(axes, f"Cost against {score}", f"95% intervals of the cost{absent}")


def _draw_bounds(axes: Axes, board: Data, rows: dict[str, Data], styles: dict[str, Any]) -> None:
    for name, row in rows.items():
        if trace := row["trace"]:
            axes.plot(trace["t"], trace["squared_error"], color=styles[name][0], linewidth=1.2)
            envelope = np.array(trace["envelope"], dtype=float)
            axes.plot(trace["t"], envelope, "--", color=styles[name][0], linewidth=1.2)
    axes.axhline(board["target"], color=RED, linestyle=":")
    axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="time (s)", ylabel="squared error")
    _title(axes, "Error under its guaranteed envelope (dashed)", "episode 0, certified rows only")


def _draw_curves(axes: Axes, board: Data, rows: dict[str, Data], styles: dict[str, Any]) -> None:
    groups = seed_groups(board)
    drawn = []
    for name, row in rows.items():
        if not row["training"] or row["training"] in drawn:  # One policy may have several rows.
            continue
        drawn.append(row["training"])
        seeds = [board["policies"][seed] for seed in groups.get(name, [])] or [row]
        curves = [seed["training"]["curve"] for seed in seeds]
        draw_curves(axes, [(c["steps"], c["validation_cost"]) for c in curves], styles[name][0])
    scale_curves(axes)
    axes.set_ylabel("validation cost")
    others = "; a band spans the seeds" if any(len(g) > 1 for g in groups.values()) else ""
    _title(axes, "Learning curves", f"on the validation episodes{others}")
