"""Running the benchmark: a board for each task, on which its rows are compared."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.benchmark.clairvoyant import FLOORS, Floors, has_floors
from consensus_gym.benchmark.entries import Entry, entries_of, seed_files
from consensus_gym.benchmark.rows import FAILURES, Conditions, floor_row, policy_row, reason
from consensus_gym.benchmark.stored import FORMAT, PROTOCOL, TUNED, Data, add_ranks, cost_of
from consensus_gym.benchmark.tasks import BenchmarkTask, tasks_of
from consensus_gym.errors import SimulationError, UsageError, unknown
from consensus_gym.evaluation.evaluate import check_episodes, evaluate
from consensus_gym.evaluation.intervals import Estimate, mean_interval
from consensus_gym.policies.resolve import OPEN_LOOP
from consensus_gym.scenario.file import preset_names
from consensus_gym.values import Progress, as_seed, whole_number
from consensus_gym.workers.pool import check_workers
from consensus_gym.worst_case.worst import DEFAULT_STRENGTH, check_request

# Gives the row of a task with a name, and is handed the function that measures it.
RowSource = Callable[[BenchmarkTask, str, Callable[[], Data]], Data]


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
        chosen, episodes, own = _chosen(presets), check_episodes(episodes), policies or {}
        as_seed(seed)
        budget = 2 * episodes if budget is None else whole_number(budget, "budget", 0)
        self.conditions = Conditions(seed, budget, strength, check_workers(workers))
        self.control, self.tasks = control, tasks_of(chosen, episodes, unseen)
        check_request(self.tasks[0].scenario, "bounds", strength)
        if control is not None:
            _check_control(self.tasks, control)
        if runs is not None and not any(seed_files(runs, name) for name in chosen):
            raise UsageError(f"{runs} holds no PRESET/NAME-seedK.npz for these presets. Check it.")
        self._fields = [entries_of(task, own, runs, control) for task in self.tasks]
        for name in own:
            if all(name in misfits for _, misfits in self._fields):
                why = self._fields[0][1][name]
                raise UsageError(f"The policy {name!r} runs on none of the tasks. {why}")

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
                    absent[name] = reason(error)
                progress((len(boards) + done / len(work)) / len(self.tasks))
            order = [*(entry.name for entry in entries), *FLOORS]
            lost = [e.name for e in entries if e.kind == PROTOCOL and e.name in absent]
            rows = {name: rows[name] for name in order if name in rows}
            boards.append(self._board(task, rows, absent, lost))
        made = {"format": FORMAT, "version": version("consensus-gym")}
        return made | {"seed": self.conditions.seed, "control": self.control, "boards": boards}

    def _work(
        self, task: BenchmarkTask, entries: list[Entry]
    ) -> Iterator[tuple[str, Callable[[], Data]]]:
        for entry in entries:
            yield entry.name, partial(policy_row, task, entry, self.conditions)
        if has_floors(task.scenario):
            floors = Floors(task.scenario, self.conditions.seed, task.episodes)
            # The limited floor solves the other on its way.
            for name in reversed(FLOORS):
                yield name, partial(lambda name: floor_row(floors.result(name)), name)

    def _board(
        self, task: BenchmarkTask, rows: dict[str, Data], absent: dict[str, str], lost: list[str]
    ) -> Data:
        protocols = [name for name, row in rows.items() if row["kind"] == PROTOCOL]
        if not protocols:
            raise SimulationError(f"No protocol ran on {task.scenario.name}. {absent[lost[0]]}")
        best = min(protocols, key=lambda name: cost_of(rows[name]))
        for name, row in rows.items():
            row["cost_ratio"] = cost_of(row) / cost_of(rows[best])
            for key, other in (("against_best_protocol", best), ("against_tuned", TUNED)):
                comparable = other in rows and other != name
                row[key] = compare(_difference(row, rows[other])) if comparable else None
        add_ranks(rows)
        # The target and the notes are the episodes' own, so the cheapest policy finds them.
        setting = evaluate(
            task.scenario, OPEN_LOOP, episodes=task.episodes, seed=self.conditions.seed
        )
        doubts = [f"{name} failed, and might have been the best protocol." for name in lost]
        return {
            "preset": task.scenario.name,
            "change": task.change,
            "description": task.scenario.description,
            "episodes": task.episodes,
            "search": self.conditions.search(task),
            "target": setting.target,
            "notes": [*doubts, *setting.notes],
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
    return mean_interval(np.subtract(first["episodes"]["cost"], second["episodes"]["cost"]))


def _chosen(presets: Sequence[str]) -> list[str]:
    known = preset_names()
    for name in presets:
        if name not in known:
            remedy = "For a scenario of your own, use `consensus-gym evaluate`."
            raise UsageError(f"{unknown('preset', name, known)} {remedy}")
    return list(dict.fromkeys(presets)) or sorted(known, key=lambda n: "MassSpring" not in n)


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
