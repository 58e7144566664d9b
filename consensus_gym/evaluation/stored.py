"""Reading results back from their JSON file."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.evaluation.policy_result import PolicyResult
from consensus_gym.evaluation.scores import MEANS, SHARES, TIME_SHARES
from consensus_gym.files import PathLike
from consensus_gym.readers.text import decode, naming, read_bytes
from consensus_gym.values import Array, check_flag, finite_array, number, whole_number

# Format 2 added `failed`, and each policy's `centralised`, `credit`, `peak_ratio` and time shares.
FORMAT = 2
_REMEDY = "Give a JSON file that Results.save or `evaluate --json` wrote."


def read_results(path: PathLike) -> dict[str, Any]:
    """The fields of the `Results` in a file of any format and size."""
    with naming(path):
        text, guessed = decode(read_bytes(Path(path), math.inf))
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


def _results(data: Any) -> dict[str, Any]:
    version = number(data["format"], "format")
    if version not in range(1, FORMAT + 1):
        raise ScenarioError(
            f"The results have format {version:g}, and this release reads formats 1 to {FORMAT}. "
            "Upgrade consensus-gym."
        )
    count = whole_number(data["episodes"], "episodes", 1)
    if not data["policies"]:
        raise ScenarioError(f"The results hold no policy. {_REMEDY}")
    failed = data["failed"] if version > 1 else {}
    return {
        "scenario": _text(data["scenario"], "scenario"),
        "seed": whole_number(data["seed"], "seed"),
        "episodes": count,
        "target": number(data["target"], "target", positive=False),
        "notes": _notes(data["notes"]),
        "policies": {name: _policy(name, entry, count) for name, entry in data["policies"].items()},
        "version": _text(data["version"], "version"),
        "failed": {name: _text(why, f"{name}'s failure") for name, why in failed.items()},
    }


def _policy(name: str, entry: Any, count: int) -> PolicyResult:
    def scores(table: Any, keys: Iterable[str]) -> dict[str, Array]:
        return {score: _per_episode(table[score], name, score, count) for score in keys}

    episodes = scores(entry["episodes"], (*MEANS, *SHARES, "target"))
    bounds = {key: number(value, key, positive=False) for key, value in entry["bounds"].items()}
    control, observation = (_text(entry[key], key) for key in ("control", "observation"))
    known: dict[str, Any] = {}
    if entry.get("time_shares"):
        known["time_shares"] = scores(entry["time_shares"], TIME_SHARES)
    if entry.get("centralised") is not None:
        known["centralised"] = check_flag(entry["centralised"], f"{name}'s centralised")
    for key in ("credit", "peak_ratio"):
        if entry.get(key) is not None:
            known[key] = number(entry[key], f"{name}'s {key}", positive=False)
    return PolicyResult(control, observation, bounds, _notes(entry["notes"]), episodes, **known)


def _per_episode(value: Any, name: str, score: str, count: int) -> Array:
    values = finite_array(value, f"{name}'s {score}")
    if values.shape != (count,):
        raise ScenarioError(f"{name}'s {score} lacks a value for each of {count} episodes.")
    if score in SHARES and not np.isin(values, (0, 1)).all():
        raise ScenarioError(f"{name}'s {score} must be 0 or 1 in each episode. {_REMEDY}")
    return values


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise ScenarioError(f"{name} must be text, not {value!r:.60}. {_REMEDY}")
    return value


def _notes(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list):
        raise ScenarioError(f"notes must be a list, not {value!r:.60}. {_REMEDY}")
    return tuple(_text(note, "A note") for note in value)
