"""One episode: its error under the envelope, its states, inputs and adaptive gains."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.run import Run
from consensus_gym.pictures.style import BLUE, GREY, LITERAL, RED, legend_below, shorten, tidy
from consensus_gym.scenario.file import title_of
from consensus_gym.values import Array

MOST_LINES, SAMPLE = 10, 5
MOST_STATES, MOST_INPUTS = 12, 6


class _Panel(NamedTuple):
    title: str
    values: Array  # (T + 1, N)
    leader: Array | None = None
    held: bool = False


def plot_run(run: Run) -> Figure:
    """Draw what `simulate` returned. Save the figure with its `savefig`.

    The envelope is drawn only where a certificate covers the run. Above ten agents, five are
    drawn, on a band that spans them all. At most 12 states and 6 inputs get a panel.
    """
    if not isinstance(run, Run):
        raise UsageError(f"plot_run draws what `simulate` returns, not a {type(run).__name__}.")
    panels = _panels(run)
    columns = 2 if len(panels) in (2, 4) else 3
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(11, 3.9 + 2.1 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[1.4] + [1] * rows)
    top = figure.add_subplot(grid[0, :])
    _draw_error(top, run)
    for k, panel in enumerate(panels):
        axes = figure.add_subplot(grid[1 + k // columns, k % columns], sharex=top)
        entries = _draw_agents(axes, run, panel)
        if k == 0:
            legend_below(figure, list(entries), list(entries.values()))
        if k + columns >= len(panels):
            axes.set_xlabel("time (s)")
    for axes in figure.axes:
        axes.margins(x=0.01)
    figure.suptitle(_title(run), **LITERAL)
    return figure


def _title(run: Run) -> str:
    title = f"{shorten(title_of(run.scenario), 30)}: {shorten(run.policy, 30)} ({run.control})"
    title += f", episode {run.episode} of seed {run.seed}"
    plant = run.scenario.plant
    if plant.n > MOST_STATES:
        title += f"\nthe first {MOST_STATES} of {plant.n} states"
    if plant.p > MOST_INPUTS:
        title += f"\nthe first {MOST_INPUTS} of {plant.p} inputs"
    return title


def _panels(run: Run) -> list[_Panel]:
    plant, held = run.scenario.plant, run.control == "direct"
    panels = [
        _Panel(f"state {k + 1}", run.x[..., k], None if run.leader is None else run.leader[:, k])
        for k in range(min(plant.n, MOST_STATES))
    ]
    for k in range(min(plant.p, MOST_INPUTS)):
        panels.append(_Panel(f"input {k + 1}", run.u[..., k], held=held))
    for name, gain in (("d", run.d), ("e", run.e)):
        if gain is not None:
            panels.append(_Panel(f"adaptive gain {name}", gain))
    return panels


def _draw_error(axes: Axes, run: Run) -> None:
    axes.plot(run.t, run.squared_error, color=BLUE, label="‖err‖²")
    if run.envelope is not None:
        axes.plot(run.t, run.envelope, color=GREY, label="guaranteed envelope")
    axes.axhline(run.target, color=RED, linestyle="--", label=f"target {run.target:.3g}")
    axes.set_yscale("log", nonpositive="mask")
    axes.locator_params(axis="x", nbins=5)
    title = "squared error"
    if run.diverged:
        title += f"; diverged at {run.t[-1]:.4g} s"
    if not run.certified:
        title += "; no certificate covers this run"
    axes.set_title(title, loc="left", fontsize="medium")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    tidy(axes)


def _draw_agents(axes: Axes, run: Run, panel: _Panel) -> dict[Artist, str]:
    """Draw one quantity of every agent, and return the legend's entries."""
    count, entries = panel.values.shape[1], dict[Artist, str]()
    shown = np.arange(count)
    if count > MOST_LINES:
        shown = np.linspace(0, count - 1, SAMPLE).round().astype(int)
        low, high = panel.values.min(axis=1), panel.values.max(axis=1)
        band = axes.fill_between(run.t, low, high, step="post" if panel.held else None)
        band.set(color="0.85", linewidth=0.5)
        entries[band] = f"all {count:,} agents"
    style = "steps-post" if panel.held else "default"
    for k, i in enumerate(shown):
        colour = colormaps["tab10"](k)
        (line,) = axes.plot(run.t, panel.values[:, i], color=colour, linewidth=1, drawstyle=style)
        label = run.graph.labels[i]
        entries[line] = f"agent {label}" if isinstance(label, int) else shorten(label)
    if panel.leader is not None:
        (line,) = axes.plot(run.t, panel.leader, color="black", linestyle="--", linewidth=1.2)
        entries[line] = "leader"
    axes.set_title(panel.title, loc="left", fontsize="medium")
    tidy(axes)
    return entries
