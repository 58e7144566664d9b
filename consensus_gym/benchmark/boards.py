"""Running the benchmark: a board for each task, on which its rows are compared."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.benchmark.data import (
    FLOOR,
    FORMAT,
    PROTOCOL,
    SEED,
    TUNED,
    Data,
    add_ranks,
    cost_of,
)
from consensus_gym.benchmark.entries import BenchmarkTask, Entry, entries_of, seed_files, tasks_of
from consensus_gym.benchmark.floors import FLOORS, Floors, has_floors
from consensus_gym.certificates.conditions import input_limits
from consensus_gym.certificates.covering import certificate_for
from consensus_gym.errors import SimulationError, UsageError
from consensus_gym.evaluation.evaluate import check_episodes, evaluate
from consensus_gym.evaluation.intervals import Estimate, across_seeds, mean_interval
from consensus_gym.evaluation.names import Seeds
from consensus_gym.evaluation.policy_result import PolicyResult
from consensus_gym.evaluation.run import run_episode
from consensus_gym.evaluation.summary import proved_tail
from consensus_gym.evaluation.table import MEAN_SQUARE
from consensus_gym.policies.resolve import OPEN_LOOP
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.reports import briefs_of
from consensus_gym.values import Array, Progress, as_seed, whole_number
from consensus_gym.workers.pool import check_workers
from consensus_gym.worst_case.result import ONLY_FOUND
from consensus_gym.worst_case.worst import DEFAULT_STRENGTH, check_request, stress

# Gives the row of a task with a name, and is handed the function that measures it.
RowSource = Callable[[BenchmarkTask, str, Callable[[], Data]], Data]
# What a policy, which may be anybody's code, can raise without ending the run.
FAILURES = (Exception, SystemExit)


class Benchmark:
    """A checked request for a leaderboard. docs/reference/benchmark.md has its options and keys.

    Every mistake in the request is refused here, before anything runs.
    """

    def __init__(
        self,
        presets: Sequence[str] = (),
        policies: Mapping[str, Any] | None = None,
        *,
        episodes: int = 100,
        seed: int = 0,
        control: str | None = None,
        budget: int | None = None,
        strength: float = DEFAULT_STRENGTH,
        unseen: bool = True,
        runs: Path | None = None,
        workers: int | None = None,
    ) -> None:
        episodes, own = check_episodes(episodes), policies or {}
        as_seed(seed)
        self.budget = 2 * episodes if budget is None else whole_number(budget, "budget", 0)
        self.seed, self.strength, self.workers = seed, strength, check_workers(workers)
        self.control, self.tasks = control, tasks_of(presets, episodes, unseen)
        check_request(self.tasks[0].scenario, "bounds", strength)
        if control is not None:
            _check_control(self.tasks, control)
        if runs is not None and not any(
            seed_files(runs, task.scenario.name) for task in self.tasks
        ):
            raise UsageError(f"{runs} holds no PRESET/NAME-seedK.npz for these presets. Check it.")
        self._fields = [entries_of(task, own, runs, control) for task in self.tasks]
        for task, (entries, misfits) in zip(self.tasks, self._fields, strict=True):
            if not any(entry.kind == PROTOCOL for entry in entries):
                raise UsageError(f"No protocol runs on {task.name}. {misfits['static']}")
        for name in own:
            if all(name in misfits for _, misfits in self._fields):
                why = self._fields[0][1][name]
                raise UsageError(f"The policy {name!r} runs on none of the tasks. {why}")

    def search(self, task: BenchmarkTask) -> Data | None:
        """The search that each policy gets on a task. Unseen tasks have none."""
        if task.change or not self.budget:
            return None
        return {"budget": self.budget, "strength": self.strength}

    def run(
        self,
        progress: Progress = lambda share: None,
        source: RowSource = lambda task, name, measure: measure(),
    ) -> Data:
        """The leaderboard. `source` may give a row that it has kept, in place of measuring it."""
        boards: list[Data] = []
        for task, (entries, misfits) in zip(self.tasks, self._fields, strict=True):
            rows, absent, work = {}, dict(misfits), dict(self._work(task, entries))
            for done, (name, measure) in enumerate(work.items(), 1):
                try:
                    rows[name] = source(task, name, measure)
                except FAILURES as error:
                    absent[name] = _reason(error)
                progress((len(boards) + done / len(work)) / len(self.tasks))
            order = [*(entry.name for entry in entries), *FLOORS]
            lost = [e.name for e in entries if e.kind == PROTOCOL and e.name in absent]
            rows = {name: rows[name] for name in order if name in rows}
            boards.append(self._board(task, rows, absent, lost))
        made = {"format": FORMAT, "version": version("consensus-gym")}
        return made | {"seed": self.seed, "control": self.control, "boards": boards}

    def _work(
        self, task: BenchmarkTask, entries: list[Entry]
    ) -> Iterator[tuple[str, Callable[[], Data]]]:
        for entry in entries:
            yield entry.name, partial(self.row, task, entry)
        if has_floors(task.scenario):
            floors = Floors(task.scenario, self.seed, task.episodes)
            # The limited floor solves the other on its way.
            for name in reversed(FLOORS):
                yield name, partial(lambda name: _scored(floors.result(name), FLOOR), name)

    def row(self, task: BenchmarkTask, entry: Entry) -> Data:
        """All that is known of a policy before it is compared with the others."""
        policy = {entry.name: Seeds(entry.loops)}
        options: Data = {"seed": self.seed, "workers": self.workers}
        result = evaluate(task.scenario, policy, episodes=task.episodes, **options)[entry.name]
        row: Data = _scored(result, entry.kind) | {"training": entry.training}
        if entry.kind == SEED:
            return row
        if row["certified"] and not task.change:
            row["trace"] = _trace(task, entry, self.seed)
            row["settled_ratio"] = max(_settled_ratio(task, loop) for loop in entry.loops)
        if search := self.search(task):
            try:
                row["worst_case"] = _worst_case(task, entry, options | search)
            except FAILURES as error:
                row["notes"].append(f"The search for its worst case failed. {_reason(error)}")
        return row

    def _board(
        self, task: BenchmarkTask, rows: dict[str, Data], absent: dict[str, str], lost: list[str]
    ) -> Data:
        protocols = [name for name, row in rows.items() if row["kind"] == PROTOCOL]
        if not protocols:
            raise SimulationError(f"No protocol ran on {task.name}. {absent[lost[0]]}")
        best = min(protocols, key=lambda name: cost_of(rows[name]))
        for name, row in rows.items():
            # Agents that start in agreement can cost nothing.
            row["cost_ratio"] = cost_of(row) / cost_of(rows[best]) if cost_of(rows[best]) else None
            for key, other in (("against_best_protocol", best), ("against_tuned", TUNED)):
                comparable = other in rows and other != name
                row[key] = compare(_difference(row, rows[other])) if comparable else None
        add_ranks(rows)
        # The target and the notes are the episodes' own, so the cheapest policy finds them.
        setting = evaluate(task.scenario, OPEN_LOOP, episodes=task.episodes, seed=self.seed)
        doubts = [f"{name} failed, and might have been the best protocol." for name in lost]
        return {
            "preset": task.name,
            "change": task.change,
            "description": task.scenario.description,
            "episodes": task.episodes,
            "search": self.search(task),
            "target": setting.target,
            "notes": [*doubts, *setting.notes],
            "briefs": briefs_of(setting.notes),
            "best_protocol": best,
            "policies": rows,
            "not_run": absent,
        }


def compare(difference: Estimate) -> Data:
    """A paired difference in cost, with a verdict only where its interval leaves out zero."""
    _, low, high = difference
    verdict = "unclear"
    if low is not None and high is not None:
        verdict = "wins" if high < 0 else "loses" if low > 0 else verdict
    return {**difference._asdict(), "verdict": verdict}


def _difference(first: Data, second: Data) -> Estimate:
    paired = mean_interval(np.subtract(first["episodes"]["cost"], second["episodes"]["cost"]))
    return across_seeds(paired, *(row.get("seeds", {}).get("cost") for row in (first, second)))


def _reason(error: BaseException) -> str:
    """Why a row is missing."""
    if isinstance(error, SimulationError | UsageError):
        return str(error)
    return f"It raised {type(error).__name__}: {' '.join(str(error).split()):.500}"


def _scored(result: PolicyResult, kind: str) -> Data:
    row = result.to_dict() | {"kind": kind, "training": None, "trace": None, "worst_case": None}
    del row["time_shares"]
    row["episodes"] = {key: _rounded(result.episodes[key], 9) for key in ("cost", "tail_error")}
    return row


def _worst_case(task: BenchmarkTask, entry: Entry, options: Data) -> Data:
    """Each of an entry's seeds gets a whole search, and the worst of them stands for all."""
    cases = []
    for loop in entry.loops:
        cases.append(stress(task.scenario, {entry.name: loop}, **options))
        if cases[-1].interrupted:  # A shorter search would flatter this policy.
            raise KeyboardInterrupt
    worst = max(cases, key=lambda case: (case.exceeds_envelope, case.run.diverged, case.tail_error))
    found = worst.to_dict()
    keys = ("tail_error", "beyond_target", "diverged", "bound", "exceeds_envelope", "episodes")
    notes = [note for note in worst.notes if note != ONLY_FOUND]
    case = {key: found[key] for key in keys} | {"notes": notes, "briefs": briefs_of(notes)}
    case["sense"] = found["sense"]
    if any(each.run.certificate is None for each in cases):  # A row's proof is for all its seeds.
        case |= {"sense": None, "bound": None}
    if case["sense"] == MEAN_SQUARE and case["bound"] is None:  # A clip left only the limit known.
        case["bound_if_unclipped"] = proved_tail(replace(worst.run, last_at_limit=0.0))
    return case


def _settled_ratio(task: BenchmarkTask, loop: ClosedLoop) -> float:
    """The most that a certified loop can ask for once settled, over its limit; 0 if unknown."""
    certificate, _ = certificate_for(task.scenario, loop)
    if certificate is None or certificate.settled_input is None:
        return 0.0
    return float(np.max(certificate.settled_input / input_limits(task.scenario, certificate.held)))


def _trace(task: BenchmarkTask, entry: Entry, seed: int) -> Data | None:
    """The first episode's error under its envelope."""
    run = run_episode(task.scenario, entry.loops[0], entry.name, seed, 0)
    if run.envelope is None:
        return None
    curves = {"t": run.t, "squared_error": run.squared_error, "envelope": run.envelope}
    return {key: _rounded(values, 5) for key, values in curves.items()}


def _rounded(values: Array, digits: int) -> list[float | None]:
    """Short numbers for JSON, which has no NaN: an envelope has none while an input is clipped."""
    numbers = np.asarray(values).tolist()
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in numbers]


def _check_control(tasks: list[BenchmarkTask], control: str) -> None:
    """Refuse a mode that no task allows."""
    refusals = []
    for task in tasks:
        try:
            task.scenario.check_control(control)
        except UsageError as error:
            refusals.append(error)
    if len(refusals) == len(tasks):
        raise refusals[0]
