"""An episode at a glance, for `plot_run`: the paths in the plane, and who sent when."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from consensus_gym.certificates.wording import footnote
from consensus_gym.evaluation.run import Run
from consensus_gym.pictures.bound import Bound
from consensus_gym.pictures.canvas import GOOD, GOOD_AREA
from consensus_gym.pictures.history import evenly_spaced, in_plane, origin_of, shown_states
from consensus_gym.pictures.style import GREY, LITERAL, shorten, tidy
from consensus_gym.reports import share

_SNAPSHOTS = 5


def draw_plane(axes: Axes, run: Run, agents: list[int], bound: Bound | None) -> None:
    """The paths of these agents, with a dot for each at a few times, and the bounds at the end."""
    scenario = run.scenario
    nodes = run.x if run.leader is None else np.hstack([run.x, run.leader[:, None]])
    points = in_plane(scenario, nodes)
    marked = evenly_spaced(len(run.t), _SNAPSHOTS).tolist()
    for k, agent in enumerate(agents):
        colour = colormaps["tab10"](k)
        axes.plot(*points[:, agent].T, "-o", color=colour, lw=1, markevery=marked, markersize=4)
    if run.leader is not None:
        axes.plot(*points[:, -1].T, "--D", color="black", lw=1.2, markevery=marked, markersize=4)
    note = f"dots: {len(marked)} times, evenly spaced"
    if bound is not None:
        places = origin_of(scenario, points[-1]) + in_plane(scenario, scenario.formation)
        for place, half in zip(places, in_plane(scenario, bound.sizes), strict=True):
            box = Rectangle(place - half, *(2 * half), fc=GOOD_AREA, ec=GOOD, lw=0.6, alpha=0.7)
            axes.add_patch(box)
        lines = [note, f"boxes at the end: {bound.words}", footnote([bound.conditions])]
        note = "\n".join(filter(None, lines))
    across, up = (shorten(scenario.state_labels[k], 30) for k in shown_states(scenario))
    axes.set_xlabel(across, **LITERAL)
    axes.set_ylabel(up, **LITERAL)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_title("paths", loc="left", fontsize="medium")
    axes.set_title(note, loc="right", fontsize="x-small", color=GREY)
    tidy(axes)


def draw_sending(axes: Axes, run: Run, agents: list[int]) -> None:
    """A tick for each message of these agents, and of the leader."""
    assert run.sent is not None
    senders = [
        (agent, shorten(run.graph.labels[agent], 10), colormaps["tab10"](k))
        for k, agent in enumerate(agents)
    ]
    if run.leader is not None:
        senders.append((run.scenario.agents, "leader", (0.0, 0.0, 0.0, 1.0)))
    names = []
    for row, (node, name, colour) in enumerate(senders):
        sent = run.sent[:, node]
        axes.vlines(run.t[:-1][sent], row - 0.35, row + 0.35, color=colour, linewidth=0.7)
        names.append(f"{name}: {sent.mean():.0%}")
    axes.set_yticks(range(len(names)), names, **LITERAL)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.margins(x=0.01)
    axes.set_xlabel("time (s)")
    axes.set_title("messages sent", loc="left", fontsize="medium")
    note = f"in {share(float(run.sent.mean()))} of the steps"
    axes.set_title(note, loc="right", fontsize="x-small", color=GREY)
    tidy(axes)
    axes.grid(False, axis="y")
