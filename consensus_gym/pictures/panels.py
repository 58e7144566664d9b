"""The small panels of a run's figure: one quantity of every agent or link over time."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from consensus_gym.evaluation.run import Run
from consensus_gym.pictures.history import evenly_spaced
from consensus_gym.pictures.style import GREY, LITERAL, shorten, tidy
from consensus_gym.values import Array

MOST_LINES, MOST_LINK_LINES, SAMPLE = 10, 40, 5
MOST_STATES, MOST_INPUTS, MOST_LAW_STATES = 12, 6, 3
_START = 0.02  # the share of a run in which an input's peak counts as a spike


class Panel(NamedTuple):
    """`values` is (T + 1, N), or (T + 1, links). Only an input has a `limit`, which may be inf."""

    title: str
    values: Array
    leader: Array | None = None
    limit: float | None = None
    of_links: bool = False


def panels_of(run: Run) -> list[Panel]:
    scenario, limits = run.scenario, run.scenario.input_limits
    if run.loop.direct:
        limits = np.minimum(limits, scenario.action_limits)
    panels = [
        Panel(label, run.x[..., k], None if run.leader is None else run.leader[:, k])
        for k, label in enumerate(scenario.state_labels[:MOST_STATES])
    ]
    for k, label in enumerate(scenario.input_labels[:MOST_INPUTS]):
        panels.append(Panel(label, run.u[..., k], limit=float(limits[k])))
    own = {"adaptive gain d": run.d, "adaptive gain e": run.e, "budget": run.budget}
    panels += [Panel(title, values) for title, values in own.items() if values is not None]
    for title, values in (("law's state z", run.z), ("links' state q", run.q)):
        if values is not None:
            for k in range(min(values.shape[-1], MOST_LAW_STATES)):
                panels.append(Panel(f"{title}{k + 1}", values[..., k], of_links=values is run.q))
    return panels


def left_out(run: Run) -> list[str]:
    """What has no panel."""
    counts = (
        ("states", run.x, MOST_STATES),
        ("inputs", run.u, MOST_INPUTS),
        ("states of the law", run.z, MOST_LAW_STATES),
        ("states of a link", run.q, MOST_LAW_STATES),
    )
    return [
        f"the first {most} of {values.shape[-1]} {what}"
        for what, values, most in counts
        if values is not None and values.shape[-1] > most
    ]


def draw_panel(axes: Axes, run: Run, panel: Panel) -> dict[Artist, str]:
    """Draw it, and return the legend's entries."""
    if panel.of_links:
        entries, note = {}, _draw_links(axes, run, panel.values)
    else:
        entries, note = _draw_agents(axes, run, panel), ""
    if panel.limit is not None:
        note = _frame_input(axes, panel.values, panel.limit)
    title = shorten(panel.title, 22 if note else 40)
    axes.set_title(title, loc="left", fontsize="medium", **LITERAL)
    axes.set_title(note, loc="right", fontsize="x-small", color=GREY)
    tidy(axes)
    return entries


def _draw_agents(axes: Axes, run: Run, panel: Panel) -> dict[Artist, str]:
    count, entries = panel.values.shape[1], dict[Artist, str]()
    held = panel.limit is not None and run.loop.direct
    if count > MOST_LINES:
        entries[_draw_band(axes, run.t, panel.values, held)] = f"all {count:,} agents"
    style = "steps-post" if held else "default"
    for k, i in enumerate(evenly_spaced(count, SAMPLE if count > MOST_LINES else count)):
        colour = colormaps["tab10"](k)
        (line,) = axes.plot(run.t, panel.values[:, i], color=colour, linewidth=1, drawstyle=style)
        label = run.graph.labels[i]
        entries[line] = f"agent {label}" if isinstance(label, int) else shorten(label)
    if panel.leader is not None:
        (line,) = axes.plot(run.t, panel.leader, color="black", linestyle="--", linewidth=1.2)
        entries[line] = "leader"
    return entries


def _draw_links(axes: Axes, run: Run, values: Array) -> str:
    assert run.links is not None
    count = len(run.links)
    if count > MOST_LINK_LINES or run.scenario.agents > MOST_LINES:
        shown = evenly_spaced(count, SAMPLE)
        _draw_band(axes, run.t, values, held=False)
        axes.plot(run.t, values[:, shown], color=GREY, linewidth=1)
        return f"{len(shown)} of {count:,} links, and their range"
    for (hearer, _), curve in zip(run.links, values.T, strict=True):
        axes.plot(run.t, curve, color=colormaps["tab10"](hearer), linewidth=1)
    return "coloured as the agent that hears"


def _draw_band(axes: Axes, t: Array, values: Array, held: bool) -> Artist:
    low, high = values.min(axis=1), values.max(axis=1)
    return axes.fill_between(t, low, high, step="post" if held else None, color="0.85", lw=0.5)


def _frame_input(axes: Axes, values: Array, limit: float) -> str:
    """Fit the scale to what follows a first spike, draw the limit, and say what lies outside."""
    (low, high), later = axes.get_ylim(), values[math.ceil(_START * len(values)) :]
    # What is far smaller still is a settled input, and magnifying it would show only round-off.
    if later.size and 1e-4 * np.ptp(values) < np.ptp(later) < np.ptp(values) / 3:
        low, high = later.min() - 0.25 * np.ptp(later), later.max() + 0.25 * np.ptp(later)
    if limit < 2 * max(-low, high):
        low, high = -1.1 * limit, 1.1 * limit
    outside, notes = values[(values < low) | (values > high)], []
    if outside.size:
        notes.append(f"peak {outside[np.abs(outside).argmax()]:.4g} cut off".replace("-", "−"))
    if math.isfinite(limit):
        notes.append(f"limit ±{limit:.4g}")
        for level in (-limit, limit):
            axes.axhline(level, color="black", linestyle=":", linewidth=1)
    axes.set_ylim(low, high)
    return "; ".join(notes)
