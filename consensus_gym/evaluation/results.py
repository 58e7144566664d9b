"""The results of an evaluation, and their files."""

import json
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np

from consensus_gym.certificates.wording import only_if
from consensus_gym.errors import ScenarioError, UsageError, unknown
from consensus_gym.evaluation.intervals import Estimate, across_seeds, mean_interval
from consensus_gym.evaluation.notes import instability_notes, mean_target, target_notes
from consensus_gym.evaluation.policy_result import PolicyResult, scores_of_seeds
from consensus_gym.evaluation.proved import MEAN_SQUARE
from consensus_gym.evaluation.scores import MEANS, MESSAGES, SHARES, TIME_SHARES
from consensus_gym.evaluation.table import data_table, full_tables, paper_table, screen_table
from consensus_gym.files import PathLike
from consensus_gym.notes import briefs_of, codes_of, marked, prefixed
from consensus_gym.reports import Block, Reported, save_report
from consensus_gym.reports.report import compact_csv, csv_text
from consensus_gym.scenario.file import title_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.stored import check_format, open_json
from consensus_gym.values import Array, check_flag, finite_array, number, whole_number

# Format 2 added `failed`, and each policy's `centralised`, `credit`, `peak_ratio` and time shares.
# Format 3 is only for what a reader of format 2 would get wrong: seeds, and bounds in mean square.
FORMAT = 3
_REMEDY = "Give a JSON file that Results.save or `evaluate --json` wrote."


@dataclass(frozen=True, eq=False, repr=False)
class Results(Reported, Mapping[str, PolicyResult]):
    """What `evaluate` returns: each policy's `PolicyResult`, by name.

    Printed, or as the value of a notebook's cell, it says which policy costs least, and shows one
    table. `details` has the rest.

    Attributes:
        scenario: the scenario's name.
        seed: the seed that chose the episodes.
        episodes: how many each policy met.
        target: the bound on ‖err‖² that the policies are held against; the mean over the
            episodes, where each has a graph and target of its own.
        notes: what bears on every policy's numbers.
        policies: the results as a plain dict.
        version: the release of consensus-gym that computed them.
        failed: for each policy that could not be scored, why. It has no result.
        task: the scenario's numbers that the tables quote: `dt`, `effort_weight`, `message_price`,
            and the lists `action_limit` and `least_input_gain`. Empty if a file lacks them.

    Examples:
        >>> results = cg.evaluate("MassSpring-v0", ["open-loop", "static"], episodes=3)
        >>> min(results, key=lambda name: results[name].cost.mean), results.failed
        ('static', {})
    """

    scenario: str
    seed: int
    episodes: int
    target: float
    notes: tuple[str, ...]
    policies: dict[str, PolicyResult]
    version: str
    failed: dict[str, str] = field(default_factory=dict)
    task: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        seed: int,
        policies: dict[str, PolicyResult],
        failed: dict[str, str] | None = None,
    ) -> "Results":
        """Put together policies that met the same episodes, perhaps in separate evaluations.

        Args:
            scenario: the scenario on which they were scored.
            seed: the seed of those episodes.
            policies: at least one result, by name.
            failed: for each policy that could not be scored, why.

        Returns:
            Results with the scenario's target and notes.

        Examples:
            >>> task = cg.load_scenario("MassSpring-v0")
            >>> parts = {n: cg.evaluate(task, n, episodes=2)[n] for n in ("static", "adaptive")}
            >>> list(cg.Results.of(task, 0, parts))
            ['static', 'adaptive']
        """
        targets = next(iter(policies.values())).episodes["target"]
        notes = target_notes(scenario, targets)
        if failed or any(result.diverged for result in policies.values()):
            notes += instability_notes(scenario)
        notes += [prefixed("The graph: ", note) for note in scenario.graphs[0].notes]
        return cls(
            scenario=title_of(scenario),
            seed=seed,
            episodes=len(targets),
            target=mean_target(targets),
            notes=tuple(notes),
            policies=policies,
            version=version("consensus-gym"),
            failed=failed or {},
            task=_quoted(scenario),
        )

    def __getitem__(self, name: str) -> PolicyResult:
        if name not in self.policies:
            raise KeyError(self._missing(name))
        return self.policies[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.policies)

    def __len__(self) -> int:
        return len(self.policies)

    def _missing(self, name: str) -> str:
        if name in self.failed:
            return f"The policy {name!r} failed, so it has no result: {self.failed[name]}"
        return unknown("policy", name, self.policies)

    def difference(self, first: str, second: str, score: str = "cost") -> Estimate:
        """Compare two policies episode by episode, which is sharper than by their two intervals.

        Args:
            first: a policy's name.
            second: another's.
            score: a key of a result's `episodes` or `time_shares`.

        Returns:
            The mean of `first`'s score less `second`'s, with its 95% interval. For `Seeds` that
            includes their spread.

        Raises:
            UsageError: There is no such policy or score.

        Examples:
            >>> results = cg.evaluate("MassSpring-v0", ["open-loop", "static"], episodes=10)
            >>> results.difference("static", "open-loop").high < 0
            True
        """
        for name in (first, second):
            if name not in self:
                raise UsageError(self._missing(name))
        paired = mean_interval(self[first]._values(score) - self[second]._values(score))
        spreads = [self[name].seeds.get(score) for name in (first, second) if first != second]
        return across_seeds(paired, *spreads)

    def _format(self) -> int:
        return FORMAT if any(r.seeds or r.sense == MEAN_SQUARE for r in self.values()) else 2

    def to_dict(self) -> dict[str, Any]:
        """The content of a results file.

        Returns:
            Plain numbers, text, lists and dicts.
        """
        policies = {name: result.to_dict() for name, result in self.items()}
        copies = {"notes": list(self.notes), "policies": policies, "failed": dict(self.failed)}
        marks = {"briefs": briefs} if (briefs := briefs_of(self.notes)) else {}
        codes = {"note_codes": codes_of(self.notes)}
        fields = {key: value for key, value in vars(self).items() if key != "task"}
        task = {"task": deepcopy(self.task)} if self.task else {}
        return {"format": self._format(), **fields, **copies, **marks, **codes, **task}

    def to_json(self) -> str:
        """`to_dict` as JSON, with every digit.

        Returns:
            The text that `save` writes to a .json file.
        """
        return json.dumps(self.to_dict(), allow_nan=False)

    def to_csv(self) -> str:
        """A summary for a spreadsheet, without the single episodes.

        Returns:
            A header and one row for each policy. What is unknown is left empty.
        """
        bounds = dict.fromkeys(key for result in self.values() for key in result.bounds)
        shared = {key: getattr(self, key) for key in ("scenario", "seed", "episodes", "target")}
        form = self._format()
        rows = [{"policy": name} | shared | _cells(r, bounds, form) for name, r in self.items()]
        rows += [
            {"policy": name, "format": form, "failed": why} | shared
            for name, why in self.failed.items()
        ]
        return csv_text(list(rows[0]), rows)

    def save(self, path: PathLike) -> None:
        """Write the results to a file, whole or not at all.

        Args:
            path: a .json file, which `load` reads back, or a .csv file of every score. Or a
                table for a paper: .tex, .md, or a name that ends in .compact.csv.

        Raises:
            UsageError: The name ends otherwise, or the file cannot be written.

        Examples:
            >>> cg.evaluate("MassSpring-v0", "static", episodes=2).save("table.tex")
        """
        data = {
            ".compact.csv": lambda: compact_csv([data_table(self)]),
            ".csv": self.to_csv,
            ".json": self.to_json,
        }
        save_report(path, [paper_table(self)], data)

    @classmethod
    def load(cls, path: PathLike) -> "Results":
        """Read results back.

        Args:
            path: a JSON file that `save` or `evaluate --json` wrote, in this release or before.

        Returns:
            The results, with every episode.

        Raises:
            UsageError: The file is missing, damaged, or from a later release.

        Examples:
            >>> cg.evaluate("MassSpring-v0", "static", episodes=2).save("results.json")
            >>> cg.Results.load("results.json").episodes
            2
        """
        with open_json(path, _REMEDY) as data:
            return cls(**_read(data))

    def _report(self, details: bool) -> Iterable[Block]:
        return full_tables(self) if details else [screen_table(self)]


def _quoted(scenario: Scenario) -> dict[str, Any]:
    return {
        "dt": scenario.dt,
        "effort_weight": scenario.effort_weight,
        "message_price": scenario.messages.price if scenario.messages else 0.0,
        "action_limit": np.unique(scenario.action_limits).tolist(),
        "least_input_gain": np.unique(scenario.input_gain_range.low).tolist(),
    }


def _cells(result: PolicyResult, bounds: Mapping[str, None], form: int) -> dict[str, Any]:
    """A policy's part of its CSV row. The columns of earlier formats keep their places."""
    known = result.episodes | result.time_shares

    def intervals(scores: tuple[str, ...]) -> dict[str, float | None]:
        return {
            score + end: value
            for score in scores
            for end, value in zip(
                ("", "_low", "_high"),
                result.estimate(score) if score in known else [None] * 3,
                strict=True,
            )
        }

    row: dict[str, Any] = {k: getattr(result, k) for k in ("control", "observation", "certified")}
    row |= intervals(MEANS + SHARES) | {key: result.bounds.get(key) for key in bounds}
    row |= {"notes": " ".join(result.notes), "format": form}
    row |= {key: getattr(result, key) for key in ("centralised", "credit", "peak_ratio")}
    row |= intervals(TIME_SHARES) | {"failed": None}
    if form > 2:
        row |= {"sense": result.sense, "seeds": len(result.seeds.get("cost", [0]))}
    row["only_if"] = only_if(result.conditions) if result.certified else None
    if result.messages is not None:
        row |= intervals((MESSAGES,))
    return row


def _read(data: Any) -> dict[str, Any]:
    """The fields of the `Results` in a file of any format."""
    form = check_format(data["format"], FORMAT, "The file")
    count = whole_number(data["episodes"], "episodes", 1)
    if not data["policies"]:
        raise ScenarioError("The results hold no policy.", remedy=_REMEDY)
    failed = data["failed"] if form > 1 else {}
    return {
        "scenario": _text(data["scenario"], "scenario"),
        "seed": whole_number(data["seed"], "seed"),
        "episodes": count,
        "target": number(data["target"], "target", positive=False),
        "notes": _notes(data),
        "policies": {name: _policy(name, entry, count) for name, entry in data["policies"].items()},
        "version": _text(data["version"], "version"),
        "failed": {name: _text(why, f"{name}'s failure") for name, why in failed.items()},
        "task": _task(data["task"]) if "task" in data else {},
    }


def _task(entry: Any) -> dict[str, Any]:
    task: dict[str, Any] = {"dt": number(entry["dt"], "dt")}
    for key in ("effort_weight", "message_price"):
        task[key] = number(entry[key], key, positive=False)
    for key in ("action_limit", "least_input_gain"):
        task[key] = [number(value, key) for value in entry[key]]
    return task


def _policy(name: str, entry: Any, count: int) -> PolicyResult:
    def scores(part: str, keys: Iterable[str], size: int, each: str) -> dict[str, Array]:
        table = {score: finite_array(entry[part][score], f"{name}'s {score}") for score in keys}
        for score, values in table.items():
            if values.shape != (size,):
                raise ScenarioError(f"{name}'s {score} lacks a value for each of {size} {each}.")
        return table

    episodes = scores("episodes", (*MEANS, *SHARES, "target"), count, "episodes")
    if MESSAGES in entry["episodes"]:
        episodes |= scores("episodes", [MESSAGES], count, "episodes")
    bounds = {key: number(value, key, positive=False) for key, value in entry["bounds"].items()}
    control, observation = (_text(entry[key], key) for key in ("control", "observation"))
    known: dict[str, Any] = {}
    if entry.get("time_shares"):
        known["time_shares"] = scores("time_shares", TIME_SHARES, count, "episodes")
    if seeds := len(entry["seeds"]["cost"]) if entry.get("seeds") else 0:
        known["seeds"] = scores("seeds", scores_of_seeds(episodes), seeds, "seeds")
    for score in SHARES:
        if not np.isin(episodes[score], np.arange(seeds + 1) / seeds if seeds else (0, 1)).all():
            raise ScenarioError(f"{name}'s {score} must be 0 or 1 in each episode.", remedy=_REMEDY)
    if entry.get("centralised") is not None:
        known["centralised"] = check_flag(entry["centralised"], f"{name}'s centralised")
    for key in ("sense", "about"):
        if entry.get(key) is not None:
            known[key] = _text(entry[key], f"{name}'s {key}")
    if entry.get("conditions") is not None:
        known["conditions"] = tuple(_texts(entry["conditions"], f"{name}'s conditions"))
    for key in ("credit", "peak_ratio", "tail_bound"):
        if entry.get(key) is not None:
            known[key] = number(entry[key], f"{name}'s {key}", positive=False)
    return PolicyResult(control, observation, bounds, _notes(entry), episodes, **known)


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise ScenarioError(f"{name} must be text, not {value!r:.60}.", remedy=_REMEDY)
    return value


def _texts(values: Any, name: str) -> list[str]:
    if not isinstance(values, list):
        raise ScenarioError(f"{name} must be a list, not {values!r:.60}.", remedy=_REMEDY)
    return [_text(value, f"Each of {name}") for value in values]


def _notes(table: Any) -> tuple[str, ...]:
    briefs = {note: _text(brief, "A brief") for note, brief in table.get("briefs", {}).items()}
    return tuple(marked(_texts(table["notes"], "notes"), briefs, table.get("note_codes", ())))
