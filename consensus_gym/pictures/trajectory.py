"""One episode: its error under the envelope, then a panel for each of its other quantities."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.run import Run
from consensus_gym.pictures.panels import draw_panel, left_out, panels_of
from consensus_gym.pictures.style import (
    BLUE,
    GREY,
    LITERAL,
    RED,
    error_floor,
    legend_below,
    shorten,
    tidy,
)
from consensus_gym.scenario.file import title_of


def plot_run(run: Run) -> Figure:
    """Draw an episode: its error against the target, its states, and its inputs with their limits.

    Adaptive gains, budgets and a `Law`'s own states get panels too. The envelope is drawn only
    where a certificate covers the run. Above ten agents, five are drawn, on a band that spans them
    all. At most 12 states and 6 inputs get a panel.

    Args:
        run: what `simulate` returned.

    Returns:
        A matplotlib figure that pyplot does not know of. Save it with its `savefig`.

    Raises:
        UsageError: `run` is something else.

    Examples:
        >>> figure = cg.plot_run(cg.simulate("MassSpring-v0", "static", held=True))
        >>> [axes.get_title(loc="left") for axes in figure.axes[1:]]
        ['displacement (m)', 'velocity (m/s)', 'force (N)']
    """
    if not isinstance(run, Run):
        raise UsageError(f"plot_run draws what `simulate` returns, not a {type(run).__name__}.")
    panels = panels_of(run)
    columns = 2 if len(panels) in (2, 4) else 3
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(11, 3.9 + 2.1 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[1.4] + [1] * rows)
    top = figure.add_subplot(grid[0, :])
    _draw_error(top, run)
    for k, panel in enumerate(panels):
        axes = figure.add_subplot(grid[1 + k // columns, k % columns], sharex=top)
        entries = draw_panel(axes, run, panel)
        if k == 0:
            legend_below(figure, list(entries), list(entries.values()))
        if k + columns >= len(panels):
            axes.set_xlabel("time (s)")
    for axes in figure.axes:
        axes.margins(x=0.01)
    figure.suptitle(_title(run), **LITERAL)
    return figure


def _title(run: Run) -> str:
    how = run.control + ", centralised" * run.centralised
    title = f"{shorten(title_of(run.scenario), 30)}: {shorten(run.policy, 30)} ({how})"
    return "\n".join([f"{title}, episode {run.episode} of seed {run.seed}", *left_out(run)])


def _draw_error(axes: Axes, run: Run) -> None:
    # Agents that start in agreement differ by round-off, which is no scale for the axis.
    round_off = (1e-13 * np.abs(run.x[0]).max()) ** 2
    floor = error_floor(run.squared_error * (run.squared_error > round_off), run.target)
    raised = (run.squared_error < floor).any()
    label = "‖err‖²" + f", drawn no lower than {floor:.0e}" * bool(raised)
    axes.plot(run.t, np.maximum(run.squared_error, floor), color=BLUE, label=label)
    envelope = run.envelope
    if envelope is not None and (holds := np.isfinite(envelope)).any():
        since = "" if holds[0] else f", from {run.t[holds][0]:.4g} s"
        envelope = np.maximum(envelope, floor)
        axes.plot(run.t, envelope, color=GREY, label=f"guaranteed envelope{since}")
    axes.axhline(run.target, color=RED, linestyle="--", label=f"target {run.target:.3g}")
    axes.set_yscale("log")
    axes.locator_params(axis="x", nbins=5)
    title = "squared error"
    if run.diverged:
        title += f"; diverged at {run.t[-1]:.4g} s"
    if not run.certified:
        title += "; no certificate covers this run"
    axes.set_title(title, loc="left", fontsize="medium")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    tidy(axes)
