"""The results of an evaluation, and their files."""

import csv
import io
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rich.console import Group

from consensus_gym.errors import UsageError, unknown
from consensus_gym.evaluation.intervals import Estimate, mean_interval
from consensus_gym.evaluation.plain_text import plain_text
from consensus_gym.evaluation.policy_result import PolicyResult
from consensus_gym.evaluation.policy_tables import Report
from consensus_gym.evaluation.scenario_notes import instability_notes, mean_target, target_notes
from consensus_gym.evaluation.scores import MEANS, SHARES, TIME_SHARES
from consensus_gym.evaluation.stored import FORMAT, read_results
from consensus_gym.evaluation.table import policy_report, three_digits
from consensus_gym.files import PathLike, spreadsheet_text, write_text
from consensus_gym.scenario.file import title_of
from consensus_gym.scenario.model import Scenario


@dataclass(frozen=True, eq=False, repr=False)
class Results(Mapping[str, PolicyResult]):
    """What `evaluate` returns: each policy's `PolicyResult`, by name.

    Printed, or as the value of a notebook's cell, it shows its tables.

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
        notes += [f"The graph: {note}" for note in scenario.graphs[0].notes]
        title, target, release = title_of(scenario), mean_target(targets), version("consensus-gym")
        return cls(title, seed, len(targets), target, tuple(notes), policies, release, failed or {})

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
            The mean of `first`'s score less `second`'s, with its 95% interval.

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
        return mean_interval(self[first]._values(score) - self[second]._values(score))

    def to_dict(self) -> dict[str, Any]:
        """The content of a results file.

        Returns:
            Plain numbers, text, lists and dicts.

        Examples:
            >>> data = cg.evaluate("MassSpring-v0", "static", episodes=2).to_dict()
            >>> data["format"], data["policies"]["static"]["centralised"]
            (2, False)
        """
        policies = {name: result.to_dict() for name, result in self.items()}
        copies = {"notes": list(self.notes), "policies": policies, "failed": dict(self.failed)}
        return {"format": FORMAT, **vars(self), **copies}

    def to_json(self) -> str:
        """`to_dict` as JSON, with every digit.

        Returns:
            The text that `save` writes to a .json file.

        Examples:
            >>> cg.evaluate("MassSpring-v0", "static", episodes=2).to_json()[:13]
            '{"format": 2,'
        """
        return json.dumps(self.to_dict(), allow_nan=False)

    def to_csv(self) -> str:
        """A summary for a spreadsheet, without the single episodes.

        Returns:
            A header and one row for each policy. What is unknown is left empty.

        Examples:
            >>> cg.evaluate("MassSpring-v0", "static", episodes=2).to_csv().split(",")[:3]
            ['policy', 'scenario', 'seed']
        """
        bounds = dict.fromkeys(key for result in self.values() for key in result.bounds)
        shared = {key: getattr(self, key) for key in ("scenario", "seed", "episodes", "target")}
        rows = [{"policy": name} | shared | _cells(r, bounds) for name, r in self.items()]
        rows += [
            {"policy": name, "format": FORMAT, "failed": why} | shared
            for name, why in self.failed.items()
        ]
        text = io.StringIO()
        writer = csv.DictWriter(text, [*rows[0], "failed"], lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow(
                {k: spreadsheet_text(v) if isinstance(v, str) else v for k, v in row.items()}
            )
        return text.getvalue()

    def save(self, path: PathLike) -> None:
        """Write the results to a file, whole or not at all.

        Args:
            path: a .json file, which `load` reads back, or a .csv summary.

        Raises:
            UsageError: The name ends otherwise, or the file cannot be written.

        Examples:
            >>> cg.evaluate("MassSpring-v0", "static", episodes=2).save("results.csv")
        """
        writers = {".json": self.to_json, ".csv": self.to_csv}
        suffix = Path(path).suffix.lower()
        if suffix not in writers:
            raise UsageError(f"Cannot tell the format of {path}. End the name in .json or .csv.")
        write_text(path, writers[suffix]())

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
        return cls(**read_results(path))

    def _report(self) -> Report:
        several = self.episodes > 1
        title = (
            f"{self.scenario}: {self.episodes} episode{'s' * several} of seed {self.seed}, "
            f"target ‖err‖² ≤ {three_digits(self.target)}.{' Means ± 95% intervals.' * several}"
        )
        return policy_report(title, self.policies, self.failed, self.notes)

    def __rich__(self) -> Group:
        return self._report().view()

    def __repr__(self) -> str:
        return plain_text(self)

    def _repr_html_(self) -> str:
        return self._report().html()


def _cells(result: PolicyResult, bounds: Mapping[str, None]) -> dict[str, Any]:
    """A policy's part of its CSV row. The columns of format 1 keep their places."""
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
    row |= {"notes": " ".join(result.notes), "format": FORMAT}
    row |= {key: getattr(result, key) for key in ("centralised", "credit", "peak_ratio")}
    return row | intervals(TIME_SHARES)
