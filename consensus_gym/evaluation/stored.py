"""Reading results back from their JSON file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.evaluation.results import FORMAT, PolicyResult, Results
from consensus_gym.evaluation.scores import MEANS, SHARES
from consensus_gym.files import PathLike
from consensus_gym.readers.text import decode, naming, read_bytes
from consensus_gym.values import finite_array, number, whole_number

_REMEDY = "Give a JSON file that Results.save or `evaluate --json` wrote."


def read_results(path: PathLike) -> Results:
    with naming(path):
        text, guessed = decode(read_bytes(Path(path)))
        if guessed:
            raise ScenarioError("The text is in an unknown code page. Save the file as UTF-8.")
        try:
            data = json.loads(text, object_pairs_hook=_once_each)
        except ScenarioError:
            raise
        except (ValueError, RecursionError) as error:
            raise ScenarioError(f"This is not valid JSON: {error}. {_REMEDY}") from None
        try:
            return _results(data)
        except KeyError as error:
            raise ScenarioError(f"The key {error} is missing. {_REMEDY}") from None
        except (TypeError, AttributeError):
            raise ScenarioError(f"This is not laid out as results are. {_REMEDY}") from None


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ScenarioError(f"The key {key!r:.60} is given twice. Rename or remove one.")
        table[key] = value
    return table


def _results(data: Any) -> Results:
    version = number(data["format"], "format")
    if version != FORMAT:
        raise ScenarioError(
            f"The results have format {version:g}, and this release reads format {FORMAT}. "
            "Upgrade consensus-gym."
        )
    count = whole_number(data["episodes"], "episodes", 1)
    if not data["policies"]:
        raise ScenarioError(f"The results hold no policy. {_REMEDY}")
    return Results(
        scenario=_text(data["scenario"], "scenario"),
        seed=whole_number(data["seed"], "seed"),
        episodes=count,
        target=number(data["target"], "target"),
        notes=_notes(data["notes"]),
        policies={name: _policy(name, entry, count) for name, entry in data["policies"].items()},
        version=_text(data["version"], "version"),
    )


def _policy(name: str, entry: Any, count: int) -> PolicyResult:
    episodes = {}
    for score in (*MEANS, *SHARES, "target"):
        values = episodes[score] = finite_array(entry["episodes"][score], f"{name}'s {score}")
        if values.shape != (count,):
            raise ScenarioError(f"{name}'s {score} lacks a value for each of {count} episodes.")
        if score in SHARES and not np.isin(values, (0, 1)).all():
            raise ScenarioError(f"{name}'s {score} must be 0 or 1 in each episode. {_REMEDY}")
    bounds = {key: number(value, key, positive=False) for key, value in entry["bounds"].items()}
    control, observation = (_text(entry[key], key) for key in ("control", "observation"))
    return PolicyResult(control, observation, bounds, _notes(entry["notes"]), episodes)


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise ScenarioError(f"{name} must be text, not {value!r:.60}. {_REMEDY}")
    return value


def _notes(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list):
        raise ScenarioError(f"notes must be a list, not {value!r:.60}. {_REMEDY}")
    return tuple(_text(note, "A note") for note in value)
