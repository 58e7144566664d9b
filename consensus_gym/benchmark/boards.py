"""Running the benchmark: its tasks, who is on each task's board, and how the rows compare."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from consensus_gym.benchmark import data
from consensus_gym.benchmark.data import Data, add_ranks, cost_of
from consensus_gym.benchmark.distances import SHIELD, distances_of, keeps_any_policy_apart
from consensus_gym.benchmark.figures import task_picture
from consensus_gym.benchmark.floors import FLOORS, Floors, floor_notes, has_floors
from consensus_gym.certificates.conditions import input_limits
from consensus_gym.certificates.covering import certificate_for
from consensus_gym.errors import SimulationError, UsageError
from consensus_gym.evaluation.evaluate import check_episodes, evaluate
from consensus_gym.evaluation.intervals import Estimate, across_seeds, mean_interval
from consensus_gym.evaluation.names import Seeds, seed_loops, unused_name
from consensus_gym.evaluation.policy_result import PolicyResult
from consensus_gym.evaluation.proved import MEAN_SQUARE
from consensus_gym.evaluation.run import proved_tail, run_episode
from consensus_gym.notes import Note, as_note, briefs_of, codes_of
from consensus_gym.policies.controller import Controller
from consensus_gym.policies.resolve import OPEN_LOOP, default_policies, resolve
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.policies.shipped import shipped_policies
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.names import PROTOCOLS
from consensus_gym.scenario.draws import Uniform
from consensus_gym.scenario.file import load_scenario, preset_names, title_of
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.terms import Constant, Linear
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.values import Array, Progress, as_seed, whole_number
from consensus_gym.workers.pool import check_workers
from consensus_gym.worst_case.report import ONLY_FOUND
from consensus_gym.worst_case.worst import DEFAULT_STRENGTH, check_request, stress

HOME = "MassSpring-v0"
# A user's policy could have these names before the board did, so ours give way.
_YIELDING = (data.SAMPLED, data.GRADIENT_SHIELDED, data.HOSTILE)
# What a policy, which may be anybody's code, can raise without ending the run.
FAILURES = (Exception, SystemExit)


class BenchmarkTask(NamedTuple):
    """What one board scores its policies on.

    For an unseen task, `name` is its preset's and `change` says how it differs from that.
    """

    name: str
    scenario: Scenario
    episodes: int
    change: str = ""


def tasks_of(sources: Sequence[str], episodes: int, unseen: bool = True) -> list[BenchmarkTask]:
    """The tasks of these presets and scenario files, or by default of every preset."""
    sources = sources or sorted(preset_names(), key=lambda name: "MassSpring" not in name)
    tasks: dict[str, BenchmarkTask] = {}
    for scenario in map(load_scenario, dict.fromkeys(sources)):
        name = unused_name(title_of(scenario), tasks)
        tasks[name] = BenchmarkTask(name, scenario, episodes)
    return [*tasks.values(), *(_unseen(episodes) if unseen and HOME in sources else [])]


def _unseen(episodes: int) -> list[BenchmarkTask]:
    """Changes to one preset that no policy was made for."""
    home = load_scenario(HOME)

    def task(change: str, fewer: int = 1, **changes: Any) -> BenchmarkTask:
        # The name stays, and with it the shipped policies.
        count = max(episodes // fewer, min(episodes, 2))
        return BenchmarkTask(HOME, home.replace(**changes), count, change)

    # Every controller keeps the bounds that it was made for, so no certificate holds.
    believed = {"d": 0.0, "e": 5.0}
    stiff = Linear(Uniform([[-10.0, 0.0]], [[-5.0, 0.0]]))
    pushed = [*home.uncertainty, Constant(Uniform(-3.0, 3.0))]
    return [
        task("a path of 6", graph=Graph.generate("path", 6)),
        task("a star of 6", graph=Graph.generate("star", 6)),
        task("a new random graph of 6 in each episode", graph=RandomGraphs(6, degree=3)),
        task("a ring of 60", 5, graph=Graph.generate("ring", 60)),
        task("60 agents, random, mean degree 4", 5, graph=Graph.generate("random", 60, degree=4)),
        task(
            "600 agents, random, mean degree 4", 20, graph=Graph.generate("random", 600, degree=4)
        ),
        task("springs of 5 to 10 N/m, not 0.5 to 5", uncertainty=stiff, protocol=believed),
        task("unknown constant forces of up to 3 N", uncertainty=pushed, protocol=believed),
    ]


class Entry(NamedTuple):
    """A policy on a board, with a loop for each of its seeds. `data` lists the kinds."""

    name: str
    kind: str
    loops: list[ClosedLoop]

    @property
    def training(self) -> dict[str, Any] | None:
        """How a saved policy was trained."""
        policy = self.loops[0].policy
        if not isinstance(policy, SavedPolicy) or len(self.loops) > 1:
            return None
        keys = ("algorithm", "seed", "steps", "shared", "warm_start", "warm_start_cost")
        steps, costs = policy.saved.curve
        curve = {"steps": steps, "validation_cost": costs}
        return {key: policy.metadata.get(key) for key in keys} | {"curve": curve}


def entries_of(
    task: BenchmarkTask, own: Mapping[str, Any], runs: Path | None, control: str | None
) -> tuple[list[Entry], dict[str, str]]:
    """The task's entries, and for each policy that does not fit it, the reason."""
    ours = {name: (kind, source, mode) for name, kind, source, mode in _ours(task, runs, control)}
    for name, source in own.items():
        taken = name in ours and source not in (name, ours[name][1])
        if taken and name in _YIELDING:
            ours[unused_name(name, [*ours, *own])] = ours.pop(name)
        elif taken or name in FLOORS:
            raise UsageError(
                f"The leaderboard has a row named {name!r} already.",
                remedy="Give yours another name, as in --policy mine=SOURCE.",
            )
    yours = {
        name: (data.YOURS, source, control) for name, source in own.items() if name not in ours
    }
    entries, misfits = [], {}
    for name, (kind, source, mode) in (ours | yours).items():
        try:
            loops = seed_loops(name, source, task.scenario, mode)
        except UsageError as error:
            misfits[name] = str(error)
            continue
        shielded = kind == data.PROTOCOL and loops[0].guard
        entries.append(Entry(name, data.SHIELDED_PROTOCOL if shielded else kind, loops))
    return entries, misfits


def _ours(
    task: BenchmarkTask, runs: Path | None, control: str | None
) -> Iterator[tuple[str, str, Any, str | None]]:
    """The name, kind, source and offered control mode of each row that every run has."""
    scenario, shipped = task.scenario, shipped_policies(task.scenario)
    for name in default_policies(scenario):
        kind = data.NO_INPUT if name == OPEN_LOOP else data.PROTOCOL
        yield name, kind, name, control if name in PROTOCOLS else None
        # The baseline is the best of every form of a protocol, whatever its plain name means here.
        if name in PROTOCOLS and not _means_held(name, task, control):
            yield f"{name}-held", kind, Controller(name, control="direct"), None
    for name in shipped:
        yield name, data.TUNED if name == data.TUNED else data.LEARNED, name, control
    if task.change:
        return
    if ClosedLoop.of(scenario).direct:
        yield data.SAMPLED, data.SAMPLED, data.SAMPLED, control
        if "gradient" in shipped and not _trained_behind_shield("gradient", scenario):
            shielded = Controller("gradient", control=SHIELD)
            yield data.GRADIENT_SHIELDED, data.LEARNED, shielded, None
        if keeps_any_policy_apart(scenario):
            yield data.HOSTILE, data.HOSTILE, Controller(data.HOSTILE, control=SHIELD), None
    if scenario.name == HOME:
        yield data.PPO_WITH_BUDGET, data.LEARNED, Controller("ppo", control="shielded-budget"), None
    for name, path in seed_files(runs, scenario.name) if runs else ():
        yield name, data.SEED, str(path), control


def _trained_behind_shield(name: str, scenario: Scenario) -> bool:
    try:
        return resolve(name, scenario).control == SHIELD
    except UsageError:
        return False


def _means_held(name: str, task: BenchmarkTask, control: str | None) -> bool:
    try:
        return resolve(name, task.scenario, control).held_protocol is not None
    except UsageError:
        return False


def seed_files(runs: Path, preset: str) -> list[tuple[str, Path]]:
    """The files PRESET/NAME-seedK.npz in `runs`, by their name on the board."""
    found = []
    for path in (runs / preset).glob("*.npz"):
        if match := re.fullmatch(r"(.+)-seed(\d+)", path.stem):
            found.append((match[1], int(match[2]), path))
    return [(f"{name} seed {seed}", path) for name, seed, path in sorted(found)]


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
        episodes = check_episodes(episodes)
        own = policies or {}
        as_seed(seed)
        self.budget = 2 * episodes if budget is None else whole_number(budget, "budget", 0)
        self.seed = seed
        self.strength = strength
        self.workers = check_workers(workers)
        self.control = control
        self.tasks = tasks_of(presets, episodes, unseen)
        check_request(self.tasks[0].scenario, "bounds", strength)
        if control is not None:
            _check_control(self.tasks, control)
        if runs is not None and not any(
            seed_files(runs, task.scenario.name) for task in self.tasks
        ):
            raise UsageError(
                f"{runs} holds no PRESET/NAME-seedK.npz for these presets.", remedy="Check it."
            )
        self._fields = [entries_of(task, own, runs, control) for task in self.tasks]
        for task, (entries, misfits) in zip(self.tasks, self._fields, strict=True):
            if not any(entry.kind == data.PROTOCOL for entry in entries):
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
            rows = {}
            absent = dict(misfits)
            work = dict(self._work(task, entries))
            for done, (name, measure) in enumerate(work.items(), 1):
                try:
                    rows[name] = source(task, name, measure)
                except FAILURES as error:
                    absent[name] = _reason(error)
                progress((len(boards) + done / len(work)) / len(self.tasks))
            order = [*(entry.name for entry in entries), *FLOORS]
            rows = {name: rows[name] for name in order if name in rows}
            boards.append(self._board(task, entries, rows, absent))
        made = {"format": data.FORMAT, "version": version("consensus-gym")}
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
                yield name, partial(lambda name: _scored(floors.result(name), data.FLOOR), name)

    def row(self, task: BenchmarkTask, entry: Entry) -> Data:
        """All that is known of a policy before it is compared with the others."""
        policy = {entry.name: Seeds(entry.loops)}
        options: Data = {"seed": self.seed, "workers": self.workers}
        result = evaluate(task.scenario, policy, episodes=task.episodes, **options)[entry.name]
        row: Data = _scored(result, entry.kind) | {"training": entry.training}
        if entry.kind == data.SEED:
            return row
        if row["certified"] and not task.change:
            row["trace"] = _trace(task, entry, self.seed)
            row["settled_ratio"] = max(_settled_ratio(task, loop) for loop in entry.loops)
        if self._shows_distances(task):
            which = self.seed, task.episodes
            row["distances"] = distances_of(task.scenario, entry.loops, row["certified"], *which)
        if search := self.search(task):
            try:
                row["worst_case"] = _worst_case(task, entry, options | search)
            except FAILURES as error:
                text = f"The search for its worst case failed. {_reason(error)}"
                row |= stored_notes([*result.notes, Note(text, code="search-failed")])
        return row

    def _shows_distances(self, task: BenchmarkTask) -> bool:
        """They show how near the hostile policy comes to its bounds, beside the others."""
        return any(
            entry.kind == data.HOSTILE
            for own, (entries, _) in zip(self.tasks, self._fields, strict=True)
            for entry in entries
            if own is task
        )

    def _board(
        self,
        task: BenchmarkTask,
        entries: list[Entry],
        rows: dict[str, Data],
        absent: dict[str, str],
    ) -> Data:
        lost = [e.name for e in entries if e.kind == data.PROTOCOL and e.name in absent]
        protocols = [name for name, row in rows.items() if row["kind"] == data.PROTOCOL]
        if not protocols:
            raise SimulationError(f"No protocol ran on {task.name}. {absent[lost[0]]}")
        best = min(protocols, key=lambda name: cost_of(rows[name]))
        for name, row in rows.items():
            # Agents that start in agreement can cost nothing.
            row["cost_ratio"] = cost_of(row) / cost_of(rows[best]) if cost_of(rows[best]) else None
            for key, other in (("against_best_protocol", best), ("against_tuned", data.TUNED)):
                comparable = other in rows and other != name
                row[key] = compare(_difference(row, rows[other])) if comparable else None
        add_ranks(rows)
        # The target and the notes are the episodes' own, so the cheapest policy finds them.
        setting = evaluate(task.scenario, OPEN_LOOP, episodes=task.episodes, seed=self.seed)
        doubts = [
            Note(f"{name} failed, and might have been the best protocol.", code="baseline-failed")
            for name in lost
        ]
        notes = stored_notes([*doubts, *setting.notes, *floor_notes(task.scenario)])
        (loop,) = next(entry.loops for entry in entries if entry.name == best)
        picture = None
        if not task.change:
            picture = task_picture(run_episode(task.scenario, loop, best, self.seed, 0))
        return {
            "preset": task.name,
            "change": task.change,
            "description": task.scenario.description,
            "episodes": task.episodes,
            "search": self.search(task),
            "target": setting.target,
            "notes": notes["notes"],
            "briefs": notes["briefs"],
            "best_protocol": best,
            "policies": rows,
            "not_run": absent,
            "note_codes": notes["note_codes"],
            "picture": picture,
        }


def stored_notes(notes: Sequence[str]) -> Data:
    return {
        "notes": list(map(str, notes)),
        "briefs": briefs_of(notes),
        "note_codes": codes_of(notes),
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
    notes = [note for note in worst.notes if as_note(note).code != ONLY_FOUND.code]
    case = {key: found[key] for key in (*keys, "sense")} | stored_notes(notes)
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
