"""Reading results back from their JSON file."""

import json
from pathlib import Path
from typing import Any

from consensus_gym.errors import ScenarioError
from consensus_gym.evaluation.results import FORMAT, PolicyResult, Results
from consensus_gym.evaluation.scores import MEANS, SHARES
from consensus_gym.scenario.readers.text import decode, naming, read_bytes
from consensus_gym.scenario.values import finite_array, number, whole_number

_REMEDY = "Give a JSON file that Results.save or `evaluate --json` wrote."


def read_results(path: Path) -> Results:
    with naming(path):
        try:
            return _results(json.loads(decode(read_bytes(path))[0]))
        except (json.JSONDecodeError, RecursionError) as error:
            raise ScenarioError(f"This is not valid JSON: {error}. {_REMEDY}") from None
        except KeyError as error:
            raise ScenarioError(f"The key {error} is missing. {_REMEDY}") from None
        except (TypeError, AttributeError):
            raise ScenarioError(f"This is not laid out as results are. {_REMEDY}") from None


def _results(data: Any) -> Results:
    if data["format"] != FORMAT:
        raise ScenarioError(
            f"The results have format {data['format']!r}, and this release reads format {FORMAT}. "
            "Upgrade consensus-gym."
        )
    count = whole_number(data["episodes"], "episodes", 1)
    return Results(
        scenario=data["scenario"],
        seed=whole_number(data["seed"], "seed"),
        episodes=count,
        target=number(data["target"], "target"),
        notes=tuple(data["notes"]),
        policies={name: _policy(name, entry, count) for name, entry in data["policies"].items()},
        version=data["version"],
    )


def _policy(name: str, entry: Any, count: int) -> PolicyResult:
    episodes = {}
    for score in (*MEANS, *SHARES, "target"):
        episodes[score] = finite_array(entry["episodes"][score], f"{name}'s {score}")
        if episodes[score].shape != (count,):
            raise ScenarioError(f"{name}'s {score} lacks a value for each of {count} episodes.")
    bounds = {key: number(value, key, positive=False) for key, value in entry["bounds"].items()}
    notes = tuple(entry["notes"])
    return PolicyResult(entry["control"], entry["observation"], bounds, notes, episodes)
