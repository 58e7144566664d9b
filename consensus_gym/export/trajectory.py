"""The files that `consensus-gym simulate` writes."""

import csv
import json
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.evaluation.run import RELEASED_STATES, Run
from consensus_gym.export.writers import write_mat
from consensus_gym.files import atomic_path, spreadsheet_text
from consensus_gym.scenario.file import title_of

FORMAT = 3
SUFFIXES = (".json", ".csv", ".mat")
_ARRAYS = ("t", "x", "leader", "u", "squared_error", "envelope", "z", "q", "links")
# What holds for the whole run, and is repeated in each row of a CSV file.
_FACTS = ("centralised", "credit", "time_corrected", "time_at_limit")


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
        "sense": None if run.certificate is None else run.certificate.sense,
        "scores": run.scores,
        "peak_errors": run.peak_errors.tolist(),
        "notes": list(run.notes),
        **{name: getattr(run, name) for name in _FACTS},
        "state_names": list(run.scenario.state_labels),
        "input_names": list(run.scenario.input_labels),
        "case": run.case
        and {key: getattr(run.case, key) for key in ("policy", "within", "strength")},
    }


def save_trajectory(run: Run, path: Path) -> None:
    """Write CSV or MATLAB's format if the name says so, else JSON."""
    suffix, arrays = path.suffix.lower(), {name: getattr(run, name) for name in _ARRAYS}
    data = summary(run) | {"agents": run.graph.labels, "peak_errors": run.peak_errors}
    data |= arrays | dict.fromkeys(RELEASED_STATES) | run.law_states
    if suffix == ".mat":
        write_mat(data, path)
        return
    # Both write a row at a time, since networks can be large.
    with atomic_path(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        if suffix == ".csv":
            csv.writer(file).writerows(_rows(run))
        else:
            json.dump(data, file, allow_nan=False, default=_nested_lists)


def _nested_lists(array: Any) -> Any:
    """One level of an array. JSON has no NaN, which an envelope holds where it says nothing."""
    return list(array) if array.ndim > 1 else [v if v == v else None for v in array.tolist()]


def _rows(run: Run) -> Iterator[list[Any]]:
    """The header, then for each time a row for each agent, the leader, and each link with states.

    Format 1's columns, which end with "format", keep their places.
    """
    first = _columns(x=run.x, u=run.u, d=run.d, e=run.e)
    rest = {name: values for name, values in run.law_states.items() if name not in first}
    later, of_links = _columns(**rest) | _columns(z=run.z), _columns(q=run.q)
    names = zip(first, (*run.scenario.state_labels, *run.scenario.input_labels), strict=False)
    facts = {name: getattr(run, name) for name in _FACTS}
    facts |= {f"{column}_name": spreadsheet_text(name) for column, name in names}
    header = ["t", "role", "agent", *first, "squared_error", "envelope", "target", "format"]
    header += [*later, *["hears"] * bool(of_links), *of_links, *facts]
    yield header
    labels = [spreadsheet_text(x) if isinstance(x, str) else x for x in run.graph.labels]
    agents = [{"role": "agent", "agent": label} for label in labels]
    groups = [(agents, first | later)]
    if run.leader is not None:
        groups.append(([{"role": "leader"}], _columns(x=run.leader[:, None])))
    if of_links and run.links is not None:
        heard = [*labels, None]
        links = [{"role": "link", "agent": labels[i], "hears": heard[j]} for i, j in run.links]
        groups.append((links, of_links))
    envelope = [None] * len(run.t) if run.envelope is None else _nested_lists(run.envelope)
    for k, time in enumerate(run.t):
        now = dict.fromkeys(header) | facts | {"target": run.target, "format": FORMAT}
        now["t"] = f"{time:.12g}"  # 0.15, not 0.15000000000000002
        now |= {"squared_error": float(run.squared_error[k]), "envelope": envelope[k]}
        for members, columns in groups:
            values = np.column_stack([column[k] for column in columns.values()]).tolist()
            for who, own in zip(members, values, strict=True):
                yield [*(now | who | dict(zip(columns, own, strict=True))).values()]


def _columns(**arrays: Any) -> dict[str, Any]:
    """Each array of shape (T + 1, rows) as one column, and (T + 1, rows, k) as name1 to namek."""
    columns = {}
    for name, array in arrays.items():
        if array is not None and array.ndim == 2:
            columns[name] = array
        elif array is not None:
            columns |= {f"{name}{k + 1}": array[..., k] for k in range(array.shape[2])}
    return columns
