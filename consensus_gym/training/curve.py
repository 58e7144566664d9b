"""A run's learning curve, as a table and a figure."""

from pathlib import Path
from typing import Any

from consensus_gym.files import write_text
from consensus_gym.policies.saved import Saved
from consensus_gym.training.settings import ALGORITHMS

_COLUMNS = ("steps", "cost", "within_target")


def write_table(saved: Saved, path: Path) -> None:
    rows = [_COLUMNS, *([point[key] for key in _COLUMNS] for point in saved.metadata["curve"])]
    write_text(path, "".join(",".join(map(str, row)) + "\n" for row in rows))


def write_figure(saved: Saved, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, LogFormatter

    from consensus_gym.pictures.style import BLUE, GREY, LITERAL, RED, save_figure, shorten, tidy

    facts: dict[str, Any] = saved.metadata
    (steps, costs), algorithm = saved.curve, ALGORITHMS[facts["algorithm"]]
    figure = Figure(figsize=(6.4, 4.0), layout="constrained")
    axes = figure.subplots()
    axes.plot(steps, costs, color=BLUE, marker=".")
    start = "warm start alone" if facts["warm_start"] else "untrained"
    axes.axhline(costs[0], color=GREY, linestyle="--", label=f"{start}: {costs[0]:.4g}")
    kept = facts["validation_cost"]
    axes.plot(facts["steps"], kept, "o", color=RED, label=f"the policy kept: {kept:.4g}")
    if 0 < 5 * min(costs) < max(costs):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(LogFormatter())
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set(xlabel="agent steps", ylabel="mean cost of the validation episodes")
    axes.set_title(f"{algorithm} on {shorten(facts['scenario'], 40)}", **LITERAL)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    tidy(axes)
    save_figure(figure, path)
