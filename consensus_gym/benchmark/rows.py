"""Measuring one row of a board: a policy's scores, its first episode, and its worst case."""

import math
from dataclasses import dataclass

import numpy as np

from consensus_gym.benchmark.entries import Entry
from consensus_gym.benchmark.stored import FLOOR, SEED, Data
from consensus_gym.benchmark.tasks import BenchmarkTask
from consensus_gym.errors import SimulationError, UsageError
from consensus_gym.evaluation.evaluate import evaluate
from consensus_gym.evaluation.policy_result import PolicyResult
from consensus_gym.evaluation.run import run_episode
from consensus_gym.values import Array
from consensus_gym.worst_case.result import ONLY_FOUND
from consensus_gym.worst_case.worst import stress

# What a policy, which may be anybody's code, can raise without ending the run.
FAILURES = (Exception, SystemExit)


@dataclass(frozen=True)
class Conditions:
    """What every policy meets alike. A `budget` of 0 leaves out the search for the worst case."""

    seed: int
    budget: int
    strength: float
    workers: int | None

    def search(self, task: BenchmarkTask) -> Data | None:
        """The search that each policy gets on a task. Unseen tasks have none."""
        if task.change or not self.budget:
            return None
        return {"budget": self.budget, "strength": self.strength}


def policy_row(task: BenchmarkTask, entry: Entry, conditions: Conditions) -> Data:
    """All that is known of a policy before it is compared with the others."""
    policy, seed, workers = {entry.name: entry.loop}, conditions.seed, conditions.workers
    results = evaluate(task.scenario, policy, episodes=task.episodes, seed=seed, workers=workers)
    row = _scored(results[entry.name])
    row |= {"kind": entry.kind, "training": entry.training}
    if entry.kind == SEED:
        return row
    if row["certified"] and not task.change:
        row["trace"] = _trace(task, entry, seed)
    if conditions.search(task):
        try:
            row["worst_case"] = _worst_case(task, entry, conditions)
        except FAILURES as error:
            row["notes"].append(f"The search for its worst case failed. {reason(error)}")
    return row


def floor_row(result: PolicyResult) -> Data:
    return _scored(result) | {"kind": FLOOR, "training": None}


def reason(error: BaseException) -> str:
    """Why a row is missing."""
    if isinstance(error, SimulationError | UsageError):
        return str(error)
    return f"It raised {type(error).__name__}: {' '.join(str(error).split()):.500}"


def _scored(result: PolicyResult) -> Data:
    row = result.to_dict() | {"trace": None, "worst_case": None}
    del row["time_shares"]
    row["episodes"] = {key: _rounded(result.episodes[key], 9) for key in ("cost", "tail_error")}
    return row


def _worst_case(task: BenchmarkTask, entry: Entry, conditions: Conditions) -> Data:
    worst = stress(task.scenario, {entry.name: entry.loop}, **vars(conditions))
    if worst.interrupted:  # A shorter search would flatter this policy.
        raise KeyboardInterrupt
    found = worst.to_dict()
    keys = ("tail_error", "beyond_target", "diverged", "bound", "exceeds_envelope", "episodes")
    notes = [note for note in worst.notes if note != ONLY_FOUND]
    return {key: found[key] for key in keys} | {"notes": notes}


def _trace(task: BenchmarkTask, entry: Entry, seed: int) -> Data | None:
    """The first episode's error under its envelope."""
    run = run_episode(task.scenario, entry.loop, entry.name, seed, 0)
    if run.envelope is None:
        return None
    curves = {"t": run.t, "squared_error": run.squared_error, "envelope": run.envelope}
    return {key: _rounded(values, 5) for key, values in curves.items()}


def _rounded(values: Array, digits: int) -> list[float | None]:
    """Short numbers for JSON, which has no NaN: an envelope has none while an input is clipped."""
    numbers = np.asarray(values).tolist()
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in numbers]
