"""Scenario files: reading and writing TOML, and finding the presets."""

import dataclasses
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError, unknown, within
from consensus_gym.files import PathLike, write_text
from consensus_gym.readers.text import read_toml
from consensus_gym.scenario.draws import Frozen
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.graph_section import topology_from_table, topology_to_table
from consensus_gym.scenario.model import SECTIONS, Scenario
from consensus_gym.scenario.plant import plant_from_table, plant_to_table
from consensus_gym.scenario.terms import Term
from consensus_gym.stored import check_format
from consensus_gym.values import check_keys

FORMAT = 4
PRESETS = Path(__file__).parent.parent / "presets"
ScenarioLike = Scenario | PathLike | Mapping[str, Any]

# Sections of one key, and the field that each fills.
_WRAPPED = {"initial": ("states", "initial"), "formation": ("offsets", "offsets")}
_NAMES = ("state_names", "input_names")
_LABELS = (*_NAMES, "scene")
_CHOICES = ("control", "kind", "duplicates", "convention")
_TERMS = ("uncertainty", "disturbance", "input")
_FIELDS = [field.name for field in dataclasses.fields(Scenario)]
_KEYS = ["format", "formation", *(name for name in _FIELDS if name != "offsets")]
_PRESET_NAMES = sorted(path.stem for path in PRESETS.glob("*.toml"))


def preset_names() -> list[str]:
    """List the built-in scenarios.

    Returns:
        Their names, sorted. `load_scenario` and every command take them.

    Examples:
        >>> "MassSpring-v0" in cg.preset_names()
        True
    """
    return list(_PRESET_NAMES)


def preset_text(name: str) -> str:
    """A preset's file, with its comments."""
    if name not in _PRESET_NAMES:
        raise ScenarioError(unknown("preset", name, _PRESET_NAMES))
    return (PRESETS / f"{name}.toml").read_text(encoding="utf-8")


def title_of(scenario: Scenario) -> str:
    """Its name for a result. A changed preset must not pass for the preset."""
    if scenario.name not in _PRESET_NAMES or scenario is (preset := _preset(scenario.name)):
        return scenario.name
    in_code = scenario.protocol.rho or any(c.functions for c in scenario.channels.values())
    same = not in_code and scenario.agents == preset.agents
    same = same and _numbers(scenario) == _numbers(preset)
    return scenario.name if same else f"{scenario.name} (changed)"


def _numbers(scenario: Scenario) -> dict[str, Any]:
    """Its table without any words, which differ between releases."""
    return to_table(scenario, labels=False) | {"description": ""}


def load_scenario(source: ScenarioLike) -> Scenario:
    """Get a scenario from wherever it is.

    Args:
        source: a preset's name, a TOML file's path, a dict laid out like the file, or a
            `Scenario`, which is returned as it is.

    Returns:
        The checked, frozen scenario.

    Raises:
        ScenarioError: There is no such preset or file, or it holds a mistake.

    Examples:
        >>> cg.load_scenario("Platoon-v0")
        <Scenario 'Platoon-v0': 5 agents and a leader, n = 3, p = 1>
        >>> table = {"plant": {"A": [[0]], "B": [[1]]}, "graph": {"kind": "ring", "agents": 4}}
        >>> cg.load_scenario(table).agents
        4
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return _from_table(source, Path(), "custom")
    if not isinstance(source, str | os.PathLike):
        raise ScenarioError(
            f"A scenario is a preset's name, a path, a dict or a Scenario, not {source!r:.60}."
        )
    name = str(source).removeprefix("consensus_gym/")
    if name in preset_names():
        return _preset(name)
    path = Path(source)
    if name == "Custom-v0" or path.suffix.lower() in (".mat", ".npz"):
        raise ScenarioError(
            f"{name} is not a scenario.",
            remedy="Give a TOML file with a [plant] and a [graph]; either can name a `file`.",
        )
    if not path.suffix and not os.path.isfile(path):
        raise ScenarioError(unknown("preset", name, preset_names()), remedy="Or give a TOML file.")
    table = read_toml(path)
    try:
        return _from_table(table, path.parent, path.stem)
    except ScenarioError as error:
        raise within(str(path), error) from None


@cache
def _preset(name: str) -> Scenario:
    return _from_table(read_toml(PRESETS / f"{name}.toml"), PRESETS, name)


def _from_table(source: Mapping[str, Any], folder: Path, name: str) -> Scenario:
    table = _fold_case(source)
    if not table:
        raise ScenarioError(
            "The scenario is empty.", remedy="Give at least a [plant] and a [graph]."
        )
    check_format(table.pop("format", FORMAT), FORMAT, "The scenario")
    check_keys(table, "the scenario", _KEYS, required=("plant", "graph"))
    for section, (key, field) in _WRAPPED.items():
        if section in table:
            check_keys(table[section], f"[{section}]", [key], required=[key])
            table[field] = table.pop(section)[key]
    table["plant"] = plant_from_table(table["plant"], folder)
    table["graph"] = topology_from_table(table["graph"], folder)
    return Scenario(**{"name": name, **table})


def _fold_case(value: Any, parent: str = "") -> Any:
    """Spell keys and choices as the format does: matrices in upper case, the rest in lower."""
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return [_fold_case(item, parent) for item in value]
    if isinstance(value, str) and parent in _CHOICES:
        return value.strip().lower()
    if not isinstance(value, Mapping):
        return value
    if parent == "pinned" or (parent in _TERMS and all(map(callable, value.values()))):
        return value  # Its keys are agents' labels.
    if parent == "plant" and all(isinstance(own, Mapping) for own in value.values()):
        return {label: _fold_case(own) for label, own in value.items()}
    folded = {}
    matrices = ("C",) if parent == "sensors" else ("A", "B", "P", "K")
    for key, item in value.items():
        name = str(key).upper() if str(key).upper() in matrices else str(key).lower()
        if name in folded:
            raise ScenarioError(
                f"The key {name!r} is given twice, in other letter case.", remedy="Keep one."
            )
        folded[name] = _fold_case(item, name)
    return folded


def to_table(scenario: Scenario, *, labels: bool = True) -> dict[str, Any]:
    """The scenario as plain data, laid out like its file, with plant and graph inline.

    Without `labels` it leaves out names and the scene, which no number depends on.
    """
    table = {k: v for k, v in scenario._fields().items() if labels or k not in _LABELS}
    table = {k: v for k, v in table.items() if v is not None}
    table["plant"] = plant_to_table(scenario.plant)
    table["graph"] = topology_to_table(scenario.graph)
    for section, (key, field) in _WRAPPED.items():
        if field in table:
            table[section] = {key: table.pop(field)}
    table = _plain(table)
    for key in ("sampled", "links", "solver"):
        if table[key] == _plain(SECTIONS[key]()):
            del table[key]
    return {"format": _least_format(table), **table}


def _least_format(table: dict[str, Any]) -> int:
    """The oldest format that can say all this, so that as many releases as possible read it."""
    if table.keys() & {"sensors", "messages", "scene"} or "follow" in table.get("sampled", {}):
        return 4
    if (
        "sampled" in table
        or table["control"] == "shielded-sampled"
        or table.get("links", {}).keys() & {"stamped", "keep"}
        or isinstance(table.get("leader", {}).get("pinned"), dict)
        or (isinstance(table["plant"], list) and "agent" in table["plant"][0])
    ):
        return 3
    newer = (
        table.keys() & {"input_gain", "input_limit", *_NAMES}
        or table["protocol"].keys() & {"credit", "state_bound"}
        or isinstance(table["action_limit"], list)
        or table["control"] == "shielded-budget"
        or isinstance(table["plant"], list)
    )
    return 2 if newer else 1


def _plain(value: Any) -> Any:
    if isinstance(value, Function):
        raise ScenarioError(
            f"The function {value.name} cannot go into a scenario file, which holds no code.",
            remedy="Use the built-in terms, or keep this scenario in Python.",
        )
    if isinstance(value, Frozen):
        return _plain(({"kind": value.kind} if isinstance(value, Term) else {}) | value._stated())
    if isinstance(value, Mapping):
        empty = [k for k, v in value.items() if v is None or (isinstance(v, tuple) and not v)]
        return {str(k): _plain(v) for k, v in value.items() if k not in empty}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def save_scenario(scenario: ScenarioLike, path: PathLike) -> None:
    """Write a scenario as one TOML file that holds its plant and graph too.

    Args:
        scenario: anything that `load_scenario` takes.
        path: the file to write. One that exists is replaced.

    Raises:
        ScenarioError: The scenario holds a Python function, which no file can.
        UsageError: The file cannot be written.

    Examples:
        >>> cg.save_scenario(cg.load_scenario("MassSpring-v0").replace(dt=0.01), "fine.toml")
        >>> cg.load_scenario("fine.toml").dt
        0.01
    """
    import tomli_w

    write_text(path, tomli_w.dumps(to_table(load_scenario(scenario))))
