"""One episode: its error under the envelope, then a panel for each of its other quantities."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from consensus_gym.certificates.wording import footnote, mark
from consensus_gym.errors import UsageError
from consensus_gym.evaluation.run import Run
from consensus_gym.evaluation.run_report import control_of
from consensus_gym.pictures.bound import Bound
from consensus_gym.pictures.canvas import GOOD
from consensus_gym.pictures.history import evenly_spaced
from consensus_gym.pictures.overview import draw_plane, draw_sending
from consensus_gym.pictures.run_bound import bound_of_run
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
from consensus_gym.protocols.names import GUARDS, PROTOCOLS
from consensus_gym.scenario.file import title_of
from consensus_gym.simulation.observation import links_of
from consensus_gym.values import Array

MOST_LINES, MOST_LINK_LINES, SAMPLE = 10, 40, 5
MOST_STATES, MOST_INPUTS, MOST_LAW_STATES = 12, 6, 3
_START = 0.02  # the share of a run in which an input's peak counts as a spike


class Panel(NamedTuple):
    """`values` is (T + 1, N), or (T + 1, links) with `links`. An input's `limit` may be inf."""

    title: str
    values: Array
    leader: Array | None = None
    limit: float | None = None
    links: NDArray[np.intp] | None = None
    subtitle: str = ""
    peaks: bool = False  # draw each largest magnitude, and not the course
    proved: Array | None = None  # with `peaks`, their bounds


def _panels_of(run: Run, bound: Bound | None) -> list[Panel]:
    scenario = run.scenario
    limits = scenario.input_limits
    if run.loop.direct or run.loop.sampled:
        limits = scenario.held_limits
    panels = []
    for k, label in enumerate(scenario.state_labels[:MOST_STATES]):
        if scenario.formation[:, k].any():
            panels += _formation_panels(run, k, label, bound)
        else:
            panels.append(
                Panel(label, run.x[..., k], None if run.leader is None else run.leader[:, k])
            )
    for k, label in enumerate(scenario.input_labels[:MOST_INPUTS]):
        panels.append(Panel(label, run.u[..., k], limit=float(limits[k])))
    laws = *PROTOCOLS.values(), *GUARDS.values()
    symbols = {name: state.symbol for law in laws for name, state in law.states.items()}
    for name, states in run.law_states.items():
        columns = states.reshape(*states.shape[:2], -1)[..., :MOST_LAW_STATES]
        for k in range(count := columns.shape[-1]):
            title = f"{symbols[name]} {k + 1}" if count > 1 else symbols[name]
            panels.append(Panel(title, columns[..., k]))
    for title, values, links in (
        ("law's state z", run.z, None),
        ("links' state q", run.q, run.links),
    ):
        if values is not None:
            for k in range(min(values.shape[-1], MOST_LAW_STATES)):
                panels.append(Panel(f"{title}{k + 1}", values[..., k], links=links))
    return panels


def _formation_panels(run: Run, k: int, label: str, bound: Bound | None) -> list[Panel]:
    """The offsets would dwarf the errors in this state, so those are drawn in its place."""
    errors = run.scenario.consensus_error(run.x, run.leader)[..., k]
    links = _gaps_of(run)
    with_leader = np.pad(errors, ((0, 0), (0, 1)))
    gaps = with_leader[:, links[:, 0]] - with_leader[:, links[:, 1]]
    of_agents = of_links = None
    if run.certificate is not None and bound is not None and bound.peak and not bound.on_average:
        of_agents = bound.sizes[:, k]
        if proved := run.certificate.peak_link_errors:
            of_links = np.array([proved[i, j][k] for i, j in links.tolist()])
    return [
        Panel(label, errors, subtitle="error from place"),
        Panel(label, gaps, links=links, subtitle="gap error"),
        Panel(label, errors, subtitle="peak error", peaks=True, proved=of_agents),
        Panel(label, gaps, links=links, subtitle="peak gap error", peaks=True, proved=of_links),
    ]


def _gaps_of(run: Run) -> NDArray[np.intp]:
    """The links between agents, each pair once, and those of the leader's nearest hearers.

    A farther agent's link to the leader only repeats its error from its place. That adds up along
    a string, and would hide whether the gaps' errors shrink.
    """
    scenario = run.scenario
    links = links_of(scenario, run.graph)
    hearers, speakers = links.T
    to_leader = speakers == scenario.agents
    drawn = ~to_leader
    if not any(graph.directed for graph in scenario.graphs):
        drawn &= hearers > speakers
    distances = np.linalg.norm(scenario.formation[hearers], axis=1)
    nearest = distances[to_leader].min(initial=np.inf)
    drawn |= to_leader & np.isclose(distances, nearest, rtol=0.01)
    return np.asarray(links[drawn])


def _left_out(run: Run) -> list[str]:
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


def _draw_panel(axes: Axes, run: Run, panel: Panel) -> dict[Artist, str]:
    """Draw it, and return the legend's entries."""
    entries: dict[Artist, str] = {}
    if panel.peaks:
        note = _draw_peaks(axes, run, panel)
    elif panel.links is not None:
        note = _draw_links(axes, run, panel.links, panel.values)
    else:
        entries = _draw_agents(axes, run, panel)
        note = ""
    if panel.limit is not None:
        note = _frame_input(axes, panel.values, panel.limit)
    title = shorten(panel.title, 28 if note and not panel.subtitle else 40)
    axes.set_title(f"{title}\n{panel.subtitle}".rstrip(), loc="left", fontsize="medium", **LITERAL)
    axes.set_title(note, loc="right", fontsize="x-small", color=GREY)
    tidy(axes)
    return entries


def _draw_agents(axes: Axes, run: Run, panel: Panel) -> dict[Artist, str]:
    count = panel.values.shape[1]
    entries: dict[Artist, str] = {}
    held = panel.limit is not None and (run.loop.direct or run.loop.sampled is not None)
    if count > MOST_LINES:
        entries[_draw_band(axes, run.t, panel.values, held)] = f"all {count:,} agents"
    style = "steps-post" if held else "default"
    for k, i in enumerate(_chosen(count)):
        colour = colormaps["tab10"](k)
        (line,) = axes.plot(run.t, panel.values[:, i], color=colour, linewidth=1, drawstyle=style)
        label = run.graph.labels[i]
        entries[line] = f"agent {label}" if isinstance(label, int) else shorten(label)
    if panel.leader is not None:
        (line,) = axes.plot(run.t, panel.leader, color="black", linestyle="--", linewidth=1.2)
        entries[line] = "leader"
    return entries


def _chosen(count: int) -> list[int]:
    """The agents that get a line and a colour."""
    return evenly_spaced(count, SAMPLE if count > MOST_LINES else count).tolist()


def _draw_peaks(axes: Axes, run: Run, panel: Panel) -> str:
    """A bar for each agent, or for each link in its hearer's colour."""
    sizes = np.abs(panel.values)
    count = sizes.shape[1]
    places = np.arange(count)
    owners = places if panel.links is None else panel.links[:, 0]
    notes = []
    if run.scenario.agents > MOST_LINES or count > 2 * MOST_LINES:
        axes.plot(places, sizes.max(axis=0), color=GREY, linewidth=1)
        named = _chosen(count)
    else:
        axes.bar(places, sizes.max(axis=0), 0.6, color=colormaps["tab10"](owners))
        axes.hlines(sizes[0], places - 0.3, places + 0.3, color="black", linewidth=1)
        notes.append("black: at t = 0")
        named = places.tolist()
    if panel.proved is not None and run.certificate is not None:
        axes.hlines(panel.proved, places - 0.4, places + 0.4, color=GOOD, linewidth=2)
        notes.append(f"green: proved {mark(run.certificate.conditions)}".rstrip())
    labels = [*run.graph.labels, "L"]
    if panel.links is None:
        names = [shorten(labels[k], 7) for k in named]
    else:
        names = ["\n".join(shorten(labels[end], 5) for end in panel.links[k]) for k in named]
    axes.set_xticks(named, names, fontsize="small" if count > MOST_LINES else None, **LITERAL)
    axes.set_xlabel("agent" if panel.links is None else "agent, over the one that it hears")
    axes.set_ylim(bottom=0)
    return "\n".join(notes)


def _draw_links(axes: Axes, run: Run, links: NDArray[np.intp], values: Array) -> str:
    count = len(links)
    if count > MOST_LINK_LINES or run.scenario.agents > MOST_LINES:
        shown = evenly_spaced(count, SAMPLE)
        _draw_band(axes, run.t, values, held=False)
        axes.plot(run.t, values[:, shown], color=GREY, linewidth=1)
        return f"{len(shown)} of {count:,} links"
    for (hearer, speaker), curve in zip(links, values.T, strict=True):
        style = ":" if speaker == run.scenario.agents else "-"
        axes.plot(run.t, curve, style, color=colormaps["tab10"](hearer), linewidth=1)
    return "in the hearer's colour" if run.leader is None else "dotted: to the leader"


def _draw_band(axes: Axes, t: Array, values: Array, held: bool) -> Artist:
    low, high = values.min(axis=1), values.max(axis=1)
    return axes.fill_between(t, low, high, step="post" if held else None, color="0.85", lw=0.5)


def _frame_input(axes: Axes, values: Array, limit: float) -> str:
    """Fit the scale to what follows a first spike, draw the limit, and say what lies outside."""
    low, high = axes.get_ylim()
    later = values[math.ceil(_START * len(values)) :]
    # What is far smaller still is a settled input, and magnifying it would show only round-off.
    if later.size and 1e-4 * np.ptp(values) < np.ptp(later) < np.ptp(values) / 3:
        low, high = later.min() - 0.25 * np.ptp(later), later.max() + 0.25 * np.ptp(later)
    if limit < 2 * max(-low, high):
        low, high = -1.1 * limit, 1.1 * limit
    outside = values[(values < low) | (values > high)]
    notes = []
    if outside.size:
        notes.append(f"peak {outside[np.abs(outside).argmax()]:.4g} cut off".replace("-", "−"))
    if math.isfinite(limit):
        notes.append(f"limit ±{limit:.4g}")
        for level in (-limit, limit):
            axes.axhline(level, color="black", linestyle=":", linewidth=1)
    axes.set_ylim(low, high)
    return "; ".join(notes)


def plot_run(run: Run) -> Figure:
    """Draw an episode: its error against the target, its states, and its inputs with their limits.

    A state with offsets is drawn as each agent's error from its place and each gap's error,
    over time and at their peaks. A scene in the plane adds the paths, and `[messages]` each
    agent's sending times. A law's own states get panels too. Bounds are drawn only where a
    certificate covers the run. Above ten agents, five are drawn, on a band that spans them all.
    At most 12 states and 6 inputs get a panel.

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
    scenario = run.scenario
    in_plane = scenario.scene is not None and len(scenario.scene.positions) == 2
    bound = bound_of_run(run) if in_plane or scenario.formation.any() else None
    panels = _panels_of(run, bound)
    columns = 4 if scenario.formation.any() else 2 if len(panels) in (2, 4) else 3
    rows = math.ceil(len(panels) / columns)
    wide = in_plane + (run.sent is not None)
    heights = [1.4, 1.7 if in_plane else 1.1, *[1.0] * rows] if wide else [1.4, *[1.0] * rows]
    figure = Figure(figsize=(max(11, 3.3 * columns), 1 + 2.1 * sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    top = figure.add_subplot(grid[0, :])
    _draw_error(top, run)
    legend: dict[Artist, str] = {}
    for k, panel in enumerate(panels):
        place = grid[len(heights) - rows + k // columns, k % columns]
        axes = figure.add_subplot(place, sharex=None if panel.peaks else top)
        entries = _draw_panel(axes, run, panel)
        legend = entries if len(entries) > len(legend) else legend
        if not panel.peaks and k + columns >= len(panels):
            axes.set_xlabel("time (s)")
    for axes in figure.axes:
        axes.margins(x=0.01)
    middle = columns // 2
    if in_plane:
        place = grid[1, :middle] if wide == 2 else grid[1, :]
        draw_plane(figure.add_subplot(place), run, _chosen(scenario.agents), bound)
    if run.sent is not None:
        place = grid[1, middle:] if wide == 2 else grid[1, :]
        draw_sending(figure.add_subplot(place, sharex=top), run, _chosen(scenario.agents))
    legend_below(figure, list(legend), list(legend.values()))
    figure.suptitle(_title(run, panels), **LITERAL)
    return figure


def _title(run: Run, panels: list[Panel]) -> str:
    title = f"{shorten(title_of(run.scenario), 30)}: {shorten(run.policy, 30)} ({control_of(run)})"
    lines = [f"{title}, episode {run.episode} of seed {run.seed}", *_left_out(run)]
    if run.certificate is not None and any(panel.proved is not None for panel in panels):
        lines.append(footnote([run.certificate.conditions]))
    return "\n".join(filter(None, lines))


def _draw_error(axes: Axes, run: Run) -> None:
    # Agents that start in agreement differ by round-off, which is no scale for the axis.
    round_off = (1e-13 * np.abs(run.x[0]).max()) ** 2
    floor = error_floor(run.squared_error * (run.squared_error > round_off), run.target)
    raised = (run.squared_error < floor).any()
    label = f"squared error, drawn no lower than {floor:.0e}" if raised else "squared error"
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
    elif envelope is None:
        title += "; the certificate bounds only its mean over runs"
    axes.set_title(title, loc="left", fontsize="medium")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    tidy(axes)
