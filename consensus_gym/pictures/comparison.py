"""Policies side by side: their costs and tail errors, and their worst cases by strength."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.proved import MEAN_SQUARE
from consensus_gym.evaluation.results import PolicyResult, Results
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
from consensus_gym.reports import counted, share
from consensus_gym.worst_case.margins import Margins
from consensus_gym.worst_case.report import ONLY_FOUND
from consensus_gym.worst_case.result import WorstCase

MARKERS = "osD^vP*"


def plot_results(results: Results) -> Figure:
    """Draw what `evaluate` returned: every episode's cost and tail error, and their means.

    A scenario with `[messages]` adds the share that was sent. Where each episode has its own
    target, the tail error is drawn as a ratio to it. Centralised policies are marked so and come
    after the others, and those that failed come last.

    Args:
        results: what `evaluate` returned.

    Returns:
        A matplotlib figure that pyplot does not know of. Save it with its `savefig`.

    Raises:
        UsageError: `results` is something else.

    Examples:
        >>> results = cg.evaluate("MassSpring-v0", ["static", "open-loop"], episodes=5)
        >>> cg.plot_results(results).savefig("comparison.png")
    """
    if not isinstance(results, Results):
        kind = type(results).__name__
        raise UsageError(f"plot_results draws what `evaluate` returns, not a {kind}.")
    scored = sorted(results.items(), key=lambda item: bool(item[1].centralised))
    rows = [result for _, result in scored]
    labels = [
        f"{shorten(name, 32)}\n(centralised)" if result.centralised else shorten(name, 32)
        for name, result in scored
    ]
    labels += [shorten(name, 32) for name in results.failed]
    figure = Figure(figsize=(11, 1.9 + 0.5 * len(labels)), layout="constrained")
    with_messages = all("messages" in result.episodes for result in rows)
    cost, tail, *more = figure.subplots(1, 3 if with_messages else 2, sharey=True)
    if with_messages:
        _draw_messages(more[0], rows)
    one_target = not any(np.ptp(result.episodes["target"]) for result in results.values())
    level = results.target if one_target else 1.0
    target = tail.axvline(level, color=RED, linestyle="--")
    _draw_score(cost, rows, "cost")
    score = "tail_error" if one_target else "tail_ratio"
    tails = np.concatenate([result.episodes[score] for result in rows])
    # The cost tells how large the errors were, even where every tail is round-off.
    costs = np.array([result.cost.mean for result in rows]) * level / results.target
    floor = error_floor(np.append(tails, costs), level)
    _draw_score(tail, rows, score, floor)
    cost.set_xlabel("cost")
    ratio = "" if one_target else " ÷ the episode's target"
    raised = f", drawn no lower than {floor:.0e}" if tails.min() < floor else ""
    tail.set_xlabel(f"tail error{ratio}{raised}")

    cost.set_yticks(range(len(labels)), labels, **LITERAL)
    cost.set_ylim(len(labels) - 0.5, -0.5)
    last = figure.axes[-1]
    for row, verdict in enumerate([*map(_verdict, rows), *["failed"] * len(results.failed)]):
        last.text(1.02, row, verdict, va="center", transform=last.get_yaxis_transform())
    marks = [
        Line2D([], [], color=BLUE, marker=".", linestyle="", alpha=0.5),
        Line2D([], [], color="black", marker="o"),
    ]
    names = [
        "an episode",
        "mean and 95% interval",
        f"target {level:.3g}" if one_target else "target",
    ]
    legend_below(figure, [*marks, target], names)
    episodes = counted(results.episodes, "episode")
    figure.suptitle(
        f"{shorten(results.scenario, 60)}: {episodes} of seed {results.seed}", **LITERAL
    )
    return figure


def _verdict(result: PolicyResult) -> str:
    diverged = f"\n{share(result.diverged)} diverged" if result.diverged else ""
    return f"{share(result.within_target)} within target{diverged}"


def _draw_messages(axes: Axes, rows: list[PolicyResult]) -> None:
    _draw_score(axes, rows, "messages")
    axes.set_xscale("linear")
    axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(PercentFormatter(1.0))
    axes.set_xlabel("messages sent, of one a step")


def _draw_score(axes: Axes, rows: list[PolicyResult], score: str, floor: float = 0.0) -> None:
    for row, result in enumerate(rows):
        values = np.maximum(result.episodes[score], floor)
        # Episodes go down the row in order, so that one has the same height for every policy.
        heights = row + np.linspace(-0.3, 0.3, len(values) + 2)[1:-1]
        many = len(values) > 1000
        axes.plot(values, heights, ".", color=BLUE, alpha=0.35, markersize=5, rasterized=many)
        mean, low, high = result.estimate(score)
        axes.plot([max(mean, floor)], [row], "o", color="black", markersize=5, zorder=3)
        if low is not None and high is not None:
            # An interval that reaches zero runs off the edge, and does not stretch the axis.
            ends = [max(low, floor) if low > 0 else low, max(high, floor)]
            axes.plot(ends, [row, row], color="black", zorder=3)
    # A logarithmic axis would lose a score of exactly zero.
    if floor or all(result.episodes[score].min() > 0 for result in rows):
        axes.set_xscale("log")
    tidy(axes)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")


def plot_margins(margins: Margins) -> Figure:
    """Draw each policy's worst tail error against the strength, with the target and the bounds.

    A case found at one strength is admissible at every higher one, so each point is the worst
    found up to its strength. A dotted line is the certificate's bound for that point's case.

    Args:
        margins: what `margins` returned.

    Returns:
        A matplotlib figure, which `savefig` writes.

    Raises:
        UsageError: `margins` is something else.

    Examples:
        >>> found = cg.margins("MassSpring-v0", "static-ideal", strengths=[0.1, 0.5], budget=4)
        >>> cg.plot_margins(found).savefig("margins.png")
    """
    if not isinstance(margins, Margins):
        kind = type(margins).__name__
        raise UsageError(f"plot_margins draws what `margins` returns, not a {kind}.")
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots()
    every = [worst for cases in margins.cases.values() for worst in cases]
    # Where each episode draws its graph, each has its own target.
    one_target = len({worst.target for worst in every}) == 1
    level = every[0].target if one_target else 1.0
    entries = []
    for index, (name, cases) in enumerate(margins.cases.items()):
        style = {"color": colormaps["tab10"](index % 10), "marker": MARKERS[index % len(MARKERS)]}
        entries.append((_draw_policy(axes, cases, level, style), _label(name, margins)))
    target = axes.axhline(level, color="black", linestyle="--", linewidth=1)
    entries.append((target, f"target {level:.3g}" if one_target else "target"))
    if any(worst.bound is not None for worst in every):
        bound = Line2D([], [], color=GREY, linestyle=":", marker="_")
        in_mean = any(worst._sense == MEAN_SQUARE for worst in every)
        words = "bound for the case found"
        entries.append((bound, f"{words}, on average over lost messages" if in_mean else words))
    if any(worst.run.diverged for worst in every):
        entries.append((Line2D([], [], color=GREY, marker="x", linestyle=""), "diverged"))
    _scale(axes, sorted({worst.strength or 0.0 for worst in every}))
    axes.set_xlabel("largest force ÷ the action limit")
    ratio = "" if one_target else " ÷ the episode's target"
    axes.set_ylabel(f"worst tail error found{ratio}")
    axes.set_title(ONLY_FOUND, color=GREY, fontsize="medium")
    tidy(axes)
    legend_below(figure, *zip(*entries, strict=True))
    figure.suptitle(f"{shorten(margins.scenario, 60)}: the worst case", **LITERAL)
    return figure


def _draw_policy(
    axes: Axes, cases: tuple[WorstCase, ...], level: float, style: dict[str, Any]
) -> Line2D:
    lived = [worst for worst in cases if not worst.run.diverged]
    so_far = [max(lived[: k + 1], key=lambda w: w.tail_error / w.target) for k in range(len(lived))]
    strengths = np.array([worst.strength for worst in lived], dtype=float)
    errors = [level * worst.tail_error / worst.target for worst in so_far]
    bounds = [level * (worst.bound or np.nan) / worst.target for worst in so_far]
    (line,) = axes.plot(strengths, errors, markersize=5, **style)
    axes.plot(strengths, bounds, color=style["color"], linestyle=":", marker="_")
    # A diverged run's tail error is a penalty, so it is marked at the top edge.
    ended = np.array([worst.strength for worst in cases if worst.run.diverged], dtype=float)
    edge = {"transform": axes.get_xaxis_transform(), "clip_on": False, "color": style["color"]}
    if ended.size:  # An empty line that is not clipped would upset the layout.
        axes.plot(ended, np.ones(len(ended)), "x", markersize=8, **edge)
    return line


def _label(name: str, margins: Margins) -> str:
    margin = margins[name]
    run = margins.cases[name][0].run
    found = "no case beyond the target" if margin is None else f"margin ≤ {margin:.3g}"
    kind = " (centralised)" if run.centralised else ""
    return f"{shorten(name, 28)}{kind}: {found}"


def _scale(axes: Axes, strengths: list[float]) -> None:
    axes.set_yscale("log")
    positive = [strength for strength in strengths if strength]
    if len(positive) == len(strengths):
        axes.set_xscale("log")
    elif positive:
        axes.set_xscale("symlog", linthresh=positive[0], linscale=0.3)
    axes.xaxis.set_major_formatter("{x:g}")
    if positive:
        low, high = np.floor(np.log10(positive[0])), np.ceil(np.log10(positive[-1]))
        ticks = np.outer(10 ** np.arange(low, high + 1), [1, 2, 5] if high - low < 5 else [1])
        inside = [tick for tick in ticks.ravel() if positive[0] <= tick <= positive[-1]]
        axes.set_xticks([0.0] * (strengths[0] == 0) + (inside if len(inside) > 1 else positive))
        axes.set_xticks([], minor=True)
