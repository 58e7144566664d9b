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
from consensus_gym.notes import codes_of
from consensus_gym.scenario import features
from consensus_gym.scenario.file import title_of

FORMAT = 4
SUFFIXES = (".json", ".csv", ".mat")
HANDLES = features.CORE | features.LINKS | features.FOLLOW | features.SENSORS | features.MESSAGES
_ARRAYS = ("t", "x", "leader", "u", "squared_error", "envelope", "z", "q", "links")
# What holds for the whole run, and is repeated in each row of a CSV file.
_FACTS = ("centralised", "credit", "time_corrected", "time_at_limit")


def summary(run: Run) -> dict[str, Any]:
    """Everything about a run but its trajectory."""
    features.refuse_unhandled(run.scenario, HANDLES, "A trajectory's file")
    return {
        "format": _lowest_format(run),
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
        "note_codes": codes_of(run.notes),
        "conditions": None if run.certificate is None else list(run.certificate.conditions),
        "peak_link_errors": [
            {"hearer": hearer, "speaker": speaker, "errors": errors.tolist()}
            for (hearer, speaker), errors in run.peak_link_errors.items()
        ],
        "least_gap": run.least_gap,
    }


def _lowest_format(run: Run) -> int:
    """Version 1 has no place for the states' names, which every file holds."""
    if run.estimates is not None or run.sent is not None:
        return FORMAT
    if set(run.law_states) - set(RELEASED_STATES):
        return 3
    return 2


def save_trajectory(run: Run, path: Path) -> None:
    """Write CSV or MATLAB's format if the name says so, else JSON."""
    suffix = path.suffix.lower()
    data = summary(run) | {"agents": run.graph.labels, "peak_errors": run.peak_errors}
    data |= {name: getattr(run, name) for name in _ARRAYS}
    data |= dict.fromkeys(RELEASED_STATES) | run.law_states
    data |= {"estimates": run.estimates, "sent": run.sent}
    if suffix == ".mat":
        for link in data["peak_link_errors"]:  # As a list it would become a cell array.
            link["errors"] = np.array(link["errors"])
        write_mat(data, path, both_names=data["format"] == 2)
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

    Programs read columns by their place, so the header grows only at its end.
    """
    first = _columns(x=run.x, u=run.u, d=run.d, e=run.e)
    states, gains = _other_states(run, first)
    later = _columns(**states) | _columns(z=run.z)
    of_links = _columns(q=run.q)
    last = _columns(**gains) | _columns(estimate=run.estimates)
    of_leader = {} if run.leader is None else _columns(x=run.leader[:, None])
    if run.sent is not None:
        sent = np.full((len(run.t), run.sent.shape[1]), None)  # The last sample starts no step.
        sent[:-1] = run.sent.astype(int)
        last["sent"] = sent[:, : run.scenario.agents]
        of_leader["sent"] = sent[:, run.scenario.agents :]

    names = zip(first, (*run.scenario.state_labels, *run.scenario.input_labels), strict=False)
    facts = {name: getattr(run, name) for name in _FACTS}
    facts |= {f"{column}_name": spreadsheet_text(name) for column, name in names}
    header = ["t", "role", "agent", *first, "squared_error", "envelope", "target", "format", *later]
    if of_links:
        header += ["hears", *of_links]
    header += [*facts, *last]
    yield header

    labels = [spreadsheet_text(x) if isinstance(x, str) else x for x in run.graph.labels]
    groups = [([{"role": "agent", "agent": label} for label in labels], first | later | last)]
    if run.leader is not None:
        groups.append(([{"role": "leader"}], of_leader))
    if of_links and run.links is not None:
        heard = [*labels, None]
        links = [{"role": "link", "agent": labels[i], "hears": heard[j]} for i, j in run.links]
        groups.append((links, of_links))
    always = dict.fromkeys(header) | facts | {"target": run.target, "format": _lowest_format(run)}
    envelope = [None] * len(run.t) if run.envelope is None else _nested_lists(run.envelope)
    for k, time in enumerate(run.t):
        now = always | {"squared_error": float(run.squared_error[k]), "envelope": envelope[k]}
        now["t"] = f"{time:.12g}"  # 0.15, not 0.15000000000000002
        for members, columns in groups:
            values = zip(*(column[k].tolist() for column in columns.values()), strict=True)
            for who, own in zip(members, values, strict=True):
                yield [*(now | who | dict(zip(columns, own, strict=True))).values()]


def _other_states(run: Run, placed: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The law's states without a column yet: those that follow "format", and those that go last.

    Files of version 2 came without the gains of a protocol that acts once a step, so those go last.
    """
    rest = {name: values for name, values in run.law_states.items() if name not in placed}
    if run.loop.sampled:
        return rest, {}
    gains = {name: values for name, values in rest.items() if name in ("d", "e")}
    return {name: values for name, values in rest.items() if name not in gains}, gains


def _columns(**arrays: Any) -> dict[str, Any]:
    """Each array of shape (T + 1, rows) as one column, and (T + 1, rows, k) as name1 to namek."""
    columns = {}
    for name, array in arrays.items():
        if array is not None and array.ndim == 2:
            columns[name] = array
        elif array is not None:
            columns |= {f"{name}{k + 1}": array[..., k] for k in range(array.shape[2])}
    return columns
