"""A training run's folder: who may write to it, its checkpoint, and its learning curve."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from consensus_gym.errors import UsageError
from consensus_gym.files import sole_writer, write_text
from consensus_gym.policies.archive import Arrays, damaged, read_archive, write_archive
from consensus_gym.policies.saved import Saved
from consensus_gym.scenario.model import Scenario
from consensus_gym.training.fingerprint import matches, outline
from consensus_gym.training.settings import ALGORITHMS, Settings, settle

CHECKPOINT_FILE = "checkpoint.npz"
KIND = "training checkpoint"
_COLUMNS = ("steps", "cost", "within_target")


def default_folder(scenario: Scenario, settings: Settings) -> Path:
    parts = [scenario.name, settings.algorithm]
    parts += [settings.control] if settings.control != scenario.control else []
    parts += [] if settings.shared else ["centralised"]
    return Path("runs") / re.sub(r"[^\w-]+", "_", "-".join([*parts, f"seed{settings.seed}"]))


@contextmanager
def claim(folder: Path, resume: bool) -> Iterator[None]:
    """Hold the folder for this process, unless that would overwrite someone's work."""
    try:
        _check_free(folder, resume)
    except OSError as error:
        reason = error.strerror or error
        raise UsageError(
            f"Cannot write to {folder}: {reason}.", remedy="Choose another output."
        ) from None
    with sole_writer(folder / ".lock", f"Another process is training in {folder}."):
        _check_free(folder, resume)  # Another run may have come and gone.
        yield


def _check_free(folder: Path, resume: bool) -> None:
    if (folder / CHECKPOINT_FILE).exists():
        if not resume:
            raise UsageError(
                f"{folder} holds a run already.",
                remedy="Continue it with --resume (resume=True), or choose another output or seed.",
            )
    elif resume and not folder.is_dir():
        raise UsageError(
            f"There is no run to resume in {folder}.", remedy="Give its folder as the output."
        )
    elif folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise UsageError(
            f"{folder} holds other files, and no checkpoint.", remedy="Choose an empty folder."
        )


def write_checkpoint(
    folder: Path, digest: str, settings: Settings, progress: dict[str, Any], arrays: Arrays
) -> None:
    record = {"scenario": digest, "settings": settings.as_json()}
    write_archive(folder / CHECKPOINT_FILE, KIND, record | {"progress": progress}, arrays)


def read_checkpoint(
    folder: Path, scenario: Scenario, given: Mapping[str, Any]
) -> tuple[Settings, dict[str, Any], Arrays]:
    """The run's settings, progress and arrays. Of the `given` settings only `steps` may differ."""
    record, arrays = read_archive(folder / CHECKPOINT_FILE, KIND)
    if not {"scenario", "settings", "progress"} <= record.keys():
        raise damaged(folder / CHECKPOINT_FILE, KIND)
    if record["scenario"] == outline(scenario):
        warnings.warn(
            f"The checkpoint in {folder} records only the name and sizes of its scenario, which "
            "holds a function. Make sure that nothing else in the scenario has changed.",
            stacklevel=1,
        )
    elif not matches(record["scenario"], scenario):
        raise UsageError(
            f"The run in {folder} was on another scenario, or this one has changed since.",
            remedy="Give that scenario; or start a new run, with this run's folder as its warm "
            "start.",
        )
    settings = settle(scenario, {**record["settings"], **given})
    for name, value in settings.as_json().items():
        before = record["settings"].get(name, value)
        if value != before and not (name == "steps" and value > before):
            raise UsageError(
                f"The run in {folder} has {name} = {before!r}, not {value!r}. A resumed run keeps "
                "its settings, except that steps may grow.",
                remedy="Leave this one out, or start a new run.",
            )
    planned = record["settings"].get("steps", settings.steps)
    if settings.steps > planned:
        warnings.warn(
            f"The run in {folder} was planned for {planned:,} steps, which set its learning rates "
            f"so far and its default batch. Extended, it will differ from a run of "
            f"{settings.steps:,} steps. For a result that one command repeats, start a new run.",
            stacklevel=1,
        )
    return settings, record["progress"], arrays


def write_curve(saved: Saved, path: Path) -> None:
    """Write the learning curve as .csv or .png. The policy holds it too, so failing only warns."""
    try:
        (_list_curve if path.suffix == ".csv" else _draw_curve)(saved, path)
    except UsageError as error:
        warnings.warn(
            f"{path} cannot be replaced: {getattr(error.__cause__, 'strerror', error)}. The run is "
            "not affected. If another program has the file open, close it there. --resume "
            "(resume=True) writes it again, even after the run has ended.",
            stacklevel=1,
        )


def _list_curve(saved: Saved, path: Path) -> None:
    rows = [_COLUMNS, *([point[key] for key in _COLUMNS] for point in saved.metadata["curve"])]
    write_text(path, "".join(",".join(map(str, row)) + "\n" for row in rows))


def _draw_curve(saved: Saved, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, LogFormatter

    from consensus_gym.pictures.style import BLUE, GREY, LITERAL, RED, save_figure, shorten, tidy

    facts: dict[str, Any] = saved.metadata
    steps, costs = saved.curve
    algorithm = ALGORITHMS[facts["algorithm"]]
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
