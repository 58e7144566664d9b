"""The settings of a training run, from arguments or a recipe file."""

import dataclasses
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from consensus_gym.errors import UsageError, unknown
from consensus_gym.files import PathLike
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.readers.text import read_toml
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import check_keys, number, whole_number

RECIPE_FORMAT = 1
# Results are reported on seeds that people type. Neither of these comes near one.
VALIDATION_SEED = 2**31
FIRST_TRAINING_SEED = 2**32
_DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {"steps": 2_000_000, "learning_rate": 8e-3},
    "sac": {
        "steps": 300_000,
        "learning_rate": 3e-3,
        "teamwork": 0.0,
        "gamma": 0.9,
        "exploration": 0.15,
    },
}
_BATCH = 40_000  # agent steps, from which `networks` follows
_LONGEST_HORIZON = 400  # steps, by default


@dataclass(frozen=True)
class Settings:
    """Every choice in a run. docs/how-to/train.md says what each means."""

    algorithm: str
    control: str
    steps: int
    learning_rate: float
    horizon: float
    networks: int
    observation: str = "local"
    shared: bool = True
    warm_start: str | None = None
    seed: int = 0
    history: tuple[int, ...] = (1,)
    hidden: tuple[int, ...] = (24, 24)
    odd: bool = True
    shaping: bool = True
    teamwork: float = 0.8
    gamma: float = 0.95
    exploration: float = 0.3
    checkpoints: int = 10
    validation_episodes: int = 64
    sb3: dict[str, Any] = field(default_factory=dict)

    def horizon_steps(self, scenario: Scenario) -> int:
        return round(self.horizon / scenario.dt)

    def batch_steps(self, scenario: Scenario) -> int:
        """The agent steps in one training episode of every network."""
        return self.networks * scenario.agents * self.horizon_steps(scenario)

    def as_json(self) -> dict[str, Any]:
        return dict(json.loads(json.dumps(dataclasses.asdict(self))))


NAMES = [entry.name for entry in dataclasses.fields(Settings)]


def read_recipe(path: PathLike) -> dict[str, Any]:
    """The settings in a TOML file."""
    table = dict(read_toml(Path(path)))
    check_keys(table, str(path), ["format", *NAMES])
    if not table:
        raise UsageError(f"{path} is empty. Write the settings in it, or give no recipe.")
    version = whole_number(table.pop("format", RECIPE_FORMAT), f"In {path}, format", 1)
    if version != RECIPE_FORMAT:
        raise UsageError(
            f"{path} has format {version!r}, and this version reads format {RECIPE_FORMAT}. "
            "Upgrade consensus-gym."
        )
    return table


def settle(scenario: Scenario, given: Mapping[str, Any]) -> Settings:
    """Check the `given` settings, and fill in the rest."""
    check_keys(given, "the training settings", NAMES)
    algorithm = str(given.get("algorithm", "ppo")).lower()
    if algorithm not in _DEFAULTS:
        raise UsageError(unknown("algorithm", given["algorithm"], _DEFAULTS))
    values = {
        **_DEFAULTS[algorithm],
        "control": scenario.control,
        "horizon": min(scenario.duration, _LONGEST_HORIZON * scenario.dt),
        **{name: _checked(name, value) for name, value in given.items()},
        "algorithm": algorithm,
    }
    steps = round(values["horizon"] / scenario.dt)
    if not 2 <= steps <= scenario.steps:
        raise UsageError(
            f"horizon must be from two steps ({2 * scenario.dt:g} s) to the scenario's duration "
            f"({scenario.duration:g} s), not {values['horizon']:g}."
        )
    batch = min(_BATCH, values["steps"] // 10)
    values.setdefault("networks", max(batch // (steps * scenario.agents), 1))
    settings = Settings(**values)
    ClosedLoop.of(scenario, settings.control, settings.observation)
    return settings


def _checked(name: str, value: Any) -> Any:
    if name in ("steps", "networks", "checkpoints", "validation_episodes"):
        whole = isinstance(value, float) and value.is_integer()  # 1e6
        return whole_number(int(value) if whole else value, name, 1)
    if name == "seed":
        if whole_number(value, name) >= 2**32:
            raise UsageError(f"seed must be below 2**32, not {value}.")
        return int(value)
    if name in ("learning_rate", "horizon"):
        return number(value, name)
    if name in ("teamwork", "gamma", "exploration"):
        share = number(value, name, positive=name != "teamwork")
        if share > 1 or (share == 1 and name == "gamma"):
            raise UsageError(f"{name} must be {'below' if name == 'gamma' else 'at most'} 1.")
        return share
    if name in ("history", "hidden"):
        if not isinstance(value, list | tuple) or (name == "hidden" and not value):
            raise UsageError(f"{name} must be a list of whole numbers, not {value!r:.60}.")
        return tuple(whole_number(entry, f"Each entry of {name}", 1) for entry in value)
    if name in ("shared", "odd", "shaping"):
        if not isinstance(value, bool):
            raise UsageError(f"{name} must be true or false, not {value!r:.60}.")
        return value
    if name == "sb3":
        plain = bool | int | float | str
        if not isinstance(value, Mapping) or not all(isinstance(v, plain) for v in value.values()):
            raise UsageError(f"sb3 must be a table of numbers and words, not {value!r:.60}.")
        return dict(value)
    if name == "warm_start" and value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{name} must be a name, not {value!r:.60}.")
    return os.fspath(value)
