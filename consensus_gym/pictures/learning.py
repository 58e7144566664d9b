"""Learning curves: the seeds of each learner with their spread, against the protocols."""

import math
import warnings
from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogFormatter

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.evaluate import evaluate
from consensus_gym.evaluation.names import Seeds, policies_by_name, seed_loops
from consensus_gym.evaluation.results import Results
from consensus_gym.pictures.style import LITERAL, legend_below, shorten, tidy
from consensus_gym.policies.resolve import OPEN_LOOP, default_policies
from consensus_gym.policies.saved import Saved, SavedPolicy
from consensus_gym.reports import counted, three_digits
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.values import Array

Curve = tuple[list[int], list[float]]  # steps and costs
# How far a policy's cost may be from the one that it stored, as on another machine.
_AGREEMENT = 0.02
_DASHES = ("--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)))
# In inches: a column of a two-column article, and the height without the legend.
_WIDTH = 3.2
_HEIGHT = 2.1
_POINTS = 8
_COMPACT: dict[Any, Any] = {
    "font.size": _POINTS,
    "axes.labelsize": _POINTS,
    "legend.fontsize": _POINTS - 1,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "legend.borderpad": 0.1,
}
# The cost axis ends at this many times the highest level or final cost.
_HEADROOM = 1.5


def plot_learning(scenario: ScenarioLike, policies: Any) -> Figure:
    """Draw each learner's cost against its training steps, and the other policies as levels.

    A curve is the mean over a learner's seeds, in a band from the least to the largest. It was
    stored in training. The levels are measured here, on the same validation episodes.

    The figure is as wide as a column of a two-column article. Costs far above the levels and the
    curves' ends are off the chart, and the legend says where such a curve starts.

    Args:
        scenario: the task that the learners were trained on.
        policies: as in `evaluate`. A saved policy, or `Seeds` of them, is a learner. If all are,
            the levels are those of the paper's protocols.

    Returns:
        A matplotlib figure that pyplot does not know of. Save it with its `savefig`.

    Raises:
        UsageError: No policy is a learner, or the learners were validated on different episodes.

    Examples:
        >>> figure = cg.plot_learning("MassSpring-v0", ["ppo", "static"])
        >>> figure.savefig("learning.png")
    """
    task = load_scenario(scenario)
    named = policies_by_name(policies)
    rows = {name: seed_loops(name, policy, task, None) for name, policy in named.items()}
    learners = {
        name: [loop.policy.saved for loop in loops if isinstance(loop.policy, SavedPolicy)]
        for name, loops in rows.items()
        if all(isinstance(loop.policy, SavedPolicy) for loop in loops)
    }
    seed, episodes = _validation_of(learners)
    scored: dict[str, Any] = {name: Seeds(loops) for name, loops in rows.items()}
    if len(learners) == len(rows):
        protocols = [name for name in default_policies(task) if name != OPEN_LOOP]
        scored = {name: name for name in protocols} | scored
    results = evaluate(task, scored, episodes=episodes, seed=seed)

    for name, seeds in learners.items():
        if name in results:
            _check_cost(name, seeds, results[name].cost.mean)
    with rc_context(_COMPACT):
        return _figure(learners, results)


def _figure(learners: dict[str, list[Saved]], results: Results) -> Figure:
    figure = Figure(figsize=(_WIDTH, _HEIGHT), dpi=200, layout="constrained")
    axes = figure.subplots()
    curves = {name: [saved.curve for saved in seeds] for name, seeds in learners.items()}
    levels = {name: results[name].cost.mean for name in results if name not in learners}
    ceiling = _ceiling(curves.values(), levels.values())
    entries: dict[Artist, str] = {}
    for k, (name, own) in enumerate(curves.items()):
        line = draw_curves(axes, own, colormaps["tab10"](k % 10))
        entries[line] = f"{shorten(name)}, {counted(len(own), 'seed')}"
        start = float(np.mean([costs[0] for _, costs in own]))
        if start > ceiling:
            entries[line] += f", from {three_digits(start)}"
    for (name, cost), dashes in zip(levels.items(), cycle(_DASHES)):
        line = axes.axhline(cost, color="0.25", linestyle=dashes, linewidth=1)
        entries[line] = f"{shorten(name)}: {three_digits(cost)}"
    scale_curves(axes, ceiling)
    axes.tick_params(which="both", labelsize=_POINTS - 1)
    axes.set_ylabel(f"validation cost\n(mean of {counted(results.episodes, 'episode')})")
    title = shorten(results.scenario, 32)
    if any(len(seeds) > 1 for seeds in learners.values()):
        axes.set_xlabel("agent steps (line: seeds' mean; band: range)")
    axes.set_title(title, loc="left", fontsize="medium", **LITERAL)
    legend_below(figure, list(entries), list(entries.values()))
    legend_height = figure.legends[0].get_window_extent().height / figure.dpi
    figure.set_figheight(_HEIGHT + legend_height)
    return figure


def _ceiling(learners: Iterable[list[Curve]], levels: Iterable[float]) -> float:
    """Where the cost axis ends, if the early costs would take most of it."""
    costs = [_on_common_steps(curves)[1] for curves in learners]
    ends = [own[:, -1].max() for own in costs]
    ceiling = _HEADROOM * float(max([*ends, *levels]))
    highest = max(own.max() for own in costs)
    return ceiling if highest > _HEADROOM * ceiling else math.inf


def _on_common_steps(curves: list[Curve]) -> tuple[Array, Array]:
    """The steps as far as all seeds were trained, and a row of costs for each seed."""
    end = min(steps[-1] for steps, _ in curves)
    common = np.unique(np.concatenate([steps for steps, _ in curves]))
    common = common[common <= end]
    return common, np.array([np.interp(common, *curve) for curve in curves])


def draw_curves(axes: Axes, curves: list[Curve], colour: Any) -> Artist:
    """The seeds' mean and their spread."""
    common, costs = _on_common_steps(curves)
    if len(curves) > 1:
        low, high = costs.min(axis=0), costs.max(axis=0)
        axes.fill_between(common, low, high, color=colour, alpha=0.25, linewidth=0)
    (line,) = axes.plot(common, costs.mean(axis=0), color=colour, marker=".", markersize=4)
    return line


def scale_curves(axes: Axes, ceiling: float = math.inf) -> None:
    """An untrained policy can cost far more than the differences that matter."""
    low, high = axes.dataLim.intervaly
    logarithmic = 0 < 3 * low < min(high, ceiling)
    if logarithmic:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(LogFormatter())
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    if low < ceiling < high:
        bottom = low * (low / ceiling) ** 0.05 if logarithmic else low - 0.05 * (ceiling - low)
        axes.set_ylim(bottom, ceiling)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("agent steps")
    tidy(axes)


def _validation_of(learners: dict[str, list[Saved]]) -> tuple[int, int]:
    """The seed and the number of the episodes on which every curve was measured."""
    settings = {
        (saved.metadata["validation_seed"], saved.metadata["settings"]["validation_episodes"])
        for seeds in learners.values()
        for saved in seeds
    }
    if not settings:
        raise UsageError(
            "None of these policies has a learning curve.",
            remedy="Give the folder of a run of `train`, or cg.Seeds of several.",
        )
    if len(settings) > 1:
        counts = " and ".join(str(count) for _, count in sorted(settings))
        raise UsageError(
            f"The learners were validated on {counts} episodes, so their curves do not compare.",
            remedy="Draw them apart, or train them with the same validation_episodes.",
        )
    return settings.pop()


def _check_cost(name: str, seeds: list[Saved], measured: float) -> None:
    stored = float(np.mean([saved.metadata["validation_cost"] for saved in seeds]))
    if not math.isclose(stored, measured, rel_tol=_AGREEMENT):
        warnings.warn(
            f"{name!r} cost {stored:.4g} in training, and costs {measured:.4g} here. Its curve "
            "and the levels compare only on the scenario and control mode of its training.",
            stacklevel=3,
        )
