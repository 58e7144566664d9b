"""Policies side by side: cost, and tail error against the target."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.results import PolicyResult, Results
from consensus_gym.pictures.style import (
    BLUE,
    LITERAL,
    RED,
    error_floor,
    legend_below,
    shorten,
    tidy,
)
from consensus_gym.reports import share


def plot_results(results: Results) -> Figure:
    """Draw what `evaluate` returned: every episode's cost and tail error, and their means.

    Where each episode has its own target, the tail error is drawn as a ratio to it. Centralised
    policies are marked so and come after the others, and those that failed come last.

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
    labels = [shorten(name, 32) + "\n(centralised)" * bool(r.centralised) for name, r in scored]
    labels += [shorten(name, 32) for name in results.failed]
    figure = Figure(figsize=(11, 1.9 + 0.5 * len(labels)), layout="constrained")
    cost, tail = figure.subplots(1, 2, sharey=True)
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
    tail.set_xlabel(
        f"tail error{ratio}" + f", drawn no lower than {floor:.0e}" * bool(tails.min() < floor)
    )

    cost.set_yticks(range(len(labels)), labels, **LITERAL)
    cost.set_ylim(len(labels) - 0.5, -0.5)
    for row, verdict in enumerate([*map(_verdict, rows), *["failed"] * len(results.failed)]):
        tail.text(1.02, row, verdict, va="center", transform=tail.get_yaxis_transform())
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
    episodes = f"{results.episodes} episode{'s' * (results.episodes != 1)}"
    figure.suptitle(
        f"{shorten(results.scenario, 60)}: {episodes} of seed {results.seed}", **LITERAL
    )
    return figure


def _verdict(result: PolicyResult) -> str:
    diverged = f"\n{share(result.diverged)} diverged" if result.diverged else ""
    return f"{share(result.within_target)} within target{diverged}"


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
