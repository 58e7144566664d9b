"""The files that `consensus-gym simulate` writes."""

import csv
import json
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.evaluation.run import Run
from consensus_gym.files import atomic_path, spreadsheet_text
from consensus_gym.scenario.file import title_of

FORMAT = 1
_ARRAYS = ("t", "x", "leader", "u", "d", "e", "squared_error", "envelope")


def summary(run: Run) -> dict[str, Any]:
    """Everything about a run but its trajectory."""
    return {
        "format": FORMAT,
        "version": version("consensus-gym"),
        "scenario": title_of(run.scenario),
        "policy": run.policy,
        "control": run.control,
        "observation": run.observation,
        "seed": run.seed,
        "episode": run.episode,
        "target": run.target,
        "diverged": run.diverged,
        "certified": run.certified,
        "guaranteed": None if run.certificate is None else run.certificate.guaranteed,
        "scores": run.scores,
        "notes": list(run.notes),
    }


def save_trajectory(run: Run, path: Path) -> None:
    """Write CSV if the name says so, else JSON; a row at a time, since networks can be large."""
    with atomic_path(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        if path.suffix.lower() == ".csv":
            csv.writer(file).writerows(_rows(run))
        else:
            arrays = {name: getattr(run, name) for name in _ARRAYS}
            data = summary(run) | {"agents": run.graph.labels} | arrays
            json.dump(data, file, allow_nan=False, default=_unpack)


def _unpack(array: Any) -> Any:
    return list(array) if array.ndim > 1 else array.tolist()


def _rows(run: Run) -> Iterator[list[Any]]:
    """The header, then a row for each time and agent. The leader's has only its state."""
    n, p = run.x.shape[2], run.u.shape[2]
    gains = {name: gain for name, gain in (("d", run.d), ("e", run.e)) if gain is not None}
    own = [*(f"x{k + 1}" for k in range(n)), *(f"u{k + 1}" for k in range(p)), *gains]
    yield ["t", "role", "agent", *own, "squared_error", "envelope", "target", "format"]
    labels = [spreadsheet_text(x) if isinstance(x, str) else x for x in run.graph.labels]
    for k, time in enumerate(run.t):
        t = f"{time:.12g}"  # 0.15, not 0.15000000000000002
        bound = None if run.envelope is None else float(run.envelope[k])
        network = [float(run.squared_error[k]), bound, run.target, FORMAT]
        values = np.column_stack([run.x[k], run.u[k], *(gain[k] for gain in gains.values())])
        for label, row in zip(labels, values.tolist(), strict=True):
            yield [t, "agent", label, *row, *network]
        if run.leader is not None:
            yield [t, "leader", None, *run.leader[k].tolist(), *[None] * (len(own) - n), *network]
