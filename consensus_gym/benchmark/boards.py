"""Running the benchmark. The leaderboard is plain data, from which every page is drawn."""

from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.benchmark.clairvoyant import CLAIRVOYANT, clairvoyant
from consensus_gym.benchmark.entries import TUNED, Entry, entries_of, seed_files
from consensus_gym.benchmark.sampled import is_linear
from consensus_gym.benchmark.tasks import Task, tasks_of
from consensus_gym.errors import SimulationError, UsageError, unknown
from consensus_gym.evaluation.evaluate import evaluate
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.evaluation.results import Results
from consensus_gym.evaluation.rollout import Progress
from consensus_gym.evaluation.run import simulate
from consensus_gym.scenario.file import preset_names
from consensus_gym.values import Array, as_seed, whole_number

FORMAT = 1
# The recursion is cubic in the number of agents.
MOST_CLAIRVOYANT_AGENTS = 10
Data = dict[str, Any]


def run_benchmark(
    presets: Sequence[str] = (),
    policies: Sequence[str] = (),
    *,
    episodes: int = 100,
    seed: int = 0,
    runs: Path | None = None,
    progress: Progress | None = None,
) -> Data:
    """The leaderboard of `presets`, all by default. docs/reference/benchmark.md has its keys."""
    known = preset_names()
    for name in presets:
        if name not in known:
            remedy = "For a scenario of your own, use `consensus-gym evaluate`."
            raise UsageError(f"{unknown('preset', name, known)} {remedy}")
    chosen = list(dict.fromkeys(presets)) or sorted(known, key=lambda n: "MassSpring" not in n)
    as_seed(seed)
    tasks = tasks_of(chosen, whole_number(episodes, "episodes", 1))
    if runs is not None and not any(seed_files(runs, name) for name in chosen):
        raise UsageError(f"{runs} holds no PRESET/NAME-seedK.npz for these presets. Check it.")
    fields = [entries_of(task, policies, runs) for task in tasks]
    for name in policies:
        if all(name in misfits for _, misfits in fields):
            raise UsageError(f"The policy {name!r} runs on none of the tasks. {fields[0][1][name]}")
    boards = []
    for task, (entries, misfits) in zip(tasks, fields, strict=True):
        boards.append(_board(task, entries, misfits, seed))
        if progress is not None:
            progress(len(boards) / len(tasks))
    return {"format": FORMAT, "version": version("consensus-gym"), "seed": seed, "boards": boards}


def _board(task: Task, entries: list[Entry], misfits: dict[str, str], seed: int) -> Data:
    scenario, found, absent = task.scenario, {}, dict(misfits)
    for name, kind, loop in entries:
        try:
            found[name] = evaluate(scenario, {name: loop}, episodes=task.episodes, seed=seed)[name]
        except (SimulationError, UsageError) as error:
            # One policy's failure must not cost the whole run. A baseline's would bend the table.
            if kind == "protocol":
                raise
            absent[name] = str(error)
    if is_linear(scenario) and scenario.agents <= MOST_CLAIRVOYANT_AGENTS:
        found[CLAIRVOYANT] = clairvoyant(scenario, seed, task.episodes)
    results = Results.of(scenario, seed, found)
    protocols = [entry.name for entry in entries if entry.kind == "protocol"]
    best = min(protocols, key=lambda name: results[name].cost.mean)
    rows = {name: _row(results, name, best) for name in results}
    for entry in entries:
        if entry.name in rows:
            rows[entry.name] |= {"kind": entry.kind, "training": entry.training}
            if results[entry.name].certified and entry.kind != "training seed" and not task.change:
                rows[entry.name]["trace"] = _trace(task, entry, seed)
    return {
        "preset": scenario.name,
        "change": task.change,
        "description": scenario.description,
        "episodes": task.episodes,
        "target": results.target,
        "notes": list(results.notes),
        "best_protocol": best,
        "policies": rows,
        "not_run": absent,
    }


def _row(results: Results, name: str, best: str) -> Data:
    result = results[name]
    row = {"kind": "floor", "training": None, "trace": None} | result.to_dict()
    row["episodes"] = {key: _rounded(result.episodes[key], 7) for key in ("cost", "tail_error")}
    row["cost_ratio"] = result.cost.mean / results[best].cost.mean
    for key, other in (("against_best_protocol", best), ("against_tuned", TUNED)):
        comparable = other in results and other != name
        row[key] = compare(results.difference(name, other)) if comparable else None
    return row


def compare(difference: Estimate) -> Data:
    """A paired difference in cost, with a verdict only where its interval leaves out zero."""
    _, low, high = difference
    verdict = "unclear"
    if low is not None and high is not None:
        verdict = "wins" if high < 0 else "loses" if low > 0 else verdict
    return {**difference._asdict(), "verdict": verdict}


def _trace(task: Task, entry: Entry, seed: int) -> Data | None:
    """The first episode's error under its envelope."""
    run = simulate(task.scenario, entry.loop, seed=seed)
    if run.envelope is None:
        return None
    curves = {"t": run.t, "squared_error": run.squared_error, "envelope": run.envelope}
    return {key: _rounded(values, 5) for key, values in curves.items()}


def _rounded(values: Array, digits: int) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in np.asarray(values).tolist()]
