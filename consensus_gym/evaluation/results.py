"""The results of an evaluation, and their files."""

import csv
import io
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.certificates.certificate import certify
from consensus_gym.certificates.conditions import network_faults
from consensus_gym.errors import UsageError, unknown
from consensus_gym.evaluation.intervals import Estimate, mean_interval, share_interval
from consensus_gym.evaluation.scores import MEANS, SHARES
from consensus_gym.files import PathLike, spreadsheet_text, write_text
from consensus_gym.scenario.file import title_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array

FORMAT = 1


@dataclass(frozen=True, eq=False)
class PolicyResult:
    """One policy's results. `result.cost` and the other scores are `Estimate`s.

    `within_target` and `diverged` are plain shares; `estimate` gives their intervals.

    Attributes:
        control: the control mode, or "continuous" for a protocol as in the paper.
        bounds: those of the certificate that covers the policy; empty if none does.
        notes: why none does, and anything else that bears on the numbers.
        episodes: each score, episode by episode.
    """

    control: str
    observation: str
    bounds: dict[str, float]
    notes: tuple[str, ...]
    episodes: dict[str, Array]

    @property
    def certified(self) -> bool:
        return bool(self.bounds)

    def estimate(self, score: str) -> Estimate:
        values = self._values(score)
        return share_interval(values) if score in SHARES else mean_interval(values, least=0.0)

    def _values(self, score: str) -> Array:
        if score not in self.episodes:
            raise UsageError(unknown("score", score, self.episodes))
        return self.episodes[score]

    def __getattr__(self, name: str) -> Any:
        if name in MEANS:
            return self.estimate(name)
        if name in SHARES:
            return self.estimate(name).mean
        raise AttributeError(f"A result has no {name!r}. Its scores: {', '.join(MEANS + SHARES)}.")

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = {score: self.estimate(score)._asdict() for score in MEANS}
        for score in SHARES:
            data[score], *data[f"{score}_interval"] = self.estimate(score)
        return data | {
            "control": self.control,
            "observation": self.observation,
            "certified": self.certified,
            "bounds": dict(self.bounds),
            "notes": list(self.notes),
            "episodes": {score: values.tolist() for score, values in self.episodes.items()},
        }

    def __repr__(self) -> str:
        return f"<PolicyResult: cost {self.cost.mean:.4g}, within target {self.within_target:.0%}>"


@dataclass(frozen=True, eq=False, repr=False)
class Results(Mapping[str, PolicyResult]):
    """Each policy's result by name. Printing it gives the table.

    `target` is the mean over the episodes, where each has a graph and target of its own.
    """

    scenario: str
    seed: int
    episodes: int
    target: float
    notes: tuple[str, ...]
    policies: dict[str, PolicyResult]
    version: str

    @classmethod
    def of(cls, scenario: Scenario, seed: int, policies: dict[str, PolicyResult]) -> "Results":
        targets, notes = next(iter(policies.values())).episodes["target"], []
        if scenario.target is not None:
            notes.append("The target is the one that the scenario states.")
        elif network_faults(scenario):
            notes.append("The target is the ideal network's: every link up, both ways, exact.")
        elif not certify(scenario).valid:
            notes.append(
                "The target is the static protocol's bound, but no guarantee: an assumption "
                "fails, which `certify` names."
            )
        if np.ptp(targets):
            notes.append("Each episode has its own graph and target; this is their mean.")
        target = float(np.mean(targets) if np.ptp(targets) else targets[0])
        if 0 < _mean_initial_error(scenario) <= target:
            notes.append(
                "A typical episode starts within this target, so meeting it says little. State a "
                "`target`, or tighten the guarantee with a smaller kappa or a `gain_limit`."
            )
        notes += [f"The graph: {note}" for note in scenario.graphs[0].notes]
        release = version("consensus-gym")
        return cls(title_of(scenario), seed, len(targets), target, tuple(notes), policies, release)

    def __getitem__(self, name: str) -> PolicyResult:
        if name not in self.policies:
            raise KeyError(unknown("policy", name, self.policies))
        return self.policies[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.policies)

    def __len__(self) -> int:
        return len(self.policies)

    def difference(self, first: str, second: str, score: str = "cost") -> Estimate:
        """The mean of `first`'s score less `second`'s, paired by episode."""
        for name in (first, second):
            if name not in self:
                raise UsageError(unknown("policy", name, self))
        return mean_interval(self[first]._values(score) - self[second]._values(score))

    def to_dict(self) -> dict[str, Any]:
        policies = {name: result.to_dict() for name, result in self.items()}
        return {"format": FORMAT, **vars(self), "notes": list(self.notes), "policies": policies}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    def to_csv(self) -> str:
        """One row for each policy."""
        bounds = dict.fromkeys(key for result in self.values() for key in result.bounds)
        rows = []
        for name, result in self.items():
            row: dict[str, Any] = {"policy": name, "scenario": self.scenario, "seed": self.seed}
            row |= {"episodes": self.episodes, "target": self.target, "control": result.control}
            row |= {"observation": result.observation, "certified": result.certified}
            for score in MEANS + SHARES:
                row[score], row[f"{score}_low"], row[f"{score}_high"] = result.estimate(score)
            row |= {key: result.bounds.get(key) for key in bounds}
            row |= {"notes": " ".join(result.notes), "format": FORMAT}
            rows.append(
                {k: spreadsheet_text(v) if isinstance(v, str) else v for k, v in row.items()}
            )
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue()

    def save(self, path: PathLike) -> None:
        """Write a .json file, which `load` reads back, or a .csv summary."""
        writers = {".json": self.to_json, ".csv": self.to_csv}
        suffix = Path(path).suffix.lower()
        if suffix not in writers:
            raise UsageError(f"Cannot tell the format of {path}. End the name in .json or .csv.")
        write_text(path, writers[suffix]())

    @classmethod
    def load(cls, path: PathLike) -> "Results":
        """Read a file that `save` or `evaluate --json` wrote."""
        from consensus_gym.evaluation.stored import read_results

        return read_results(path)

    def __repr__(self) -> str:
        from consensus_gym.evaluation.table import results_text

        return results_text(self)


def _mean_initial_error(scenario: Scenario) -> float:
    """The expected ‖err(0)‖², from the means and variances of the uniform draws."""
    (low, high), N = scenario.initial_range, scenario.agents
    means, variance = (low + high) / 2 - scenario.formation, np.sum((high - low) ** 2) / 12
    if scenario.leader is None:
        return float(np.sum((means - means.mean(axis=0)) ** 2) + variance * (1 - 1 / N))
    low, high = scenario.leader_range
    variance += N * np.sum((high - low) ** 2) / 12
    return float(np.sum((means - (low + high) / 2) ** 2) + variance)
