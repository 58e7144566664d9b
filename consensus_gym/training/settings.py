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
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.readers.text import read_toml
from consensus_gym.scenario.model import Scenario
from consensus_gym.stored import check_format
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import check_keys, number, whole_number

RECIPE_FORMAT = 1
# Results are reported on seeds that people type. Neither of these comes near one.
VALIDATION_SEED = 2**31
FIRST_TRAINING_SEED = 2**32
ALGORITHMS = {"ppo": "PPO", "sac": "SAC", "gradient": "Gradient descent"}  # as people read them
_DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {"steps": 2_000_000, "learning_rate": 8e-3},
    "sac": {
        "steps": 300_000,
        "learning_rate": 3e-3,
        "teamwork": 0.0,
        "gamma": 0.9,
        "exploration": 0.15,
    },
    "gradient": {
        "steps": 10_000_000,
        "learning_rate": 1e-2,
        "history": (1, 2, 6),
        "exploration": 0.2,
    },
}
# Settings that only some algorithms read.
_REINFORCEMENT = ("shared", "shaping", "teamwork", "gamma", "sb3")
_GRADIENT = ("adversary", "correction_weight")
MOST = {"steps": 10**12, "networks": 10**5, "checkpoints": 10**4, "validation_episodes": 10**5}
MOST_ENTRIES, MOST_WIDTH, MOST_SPAN = 8, 1024, 10**6  # of `hidden` and `history`
MOST_BATCH = 4_000_000  # agent steps, which a learner holds in memory at once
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
    credit: float | None = None
    adversary: float | None = None
    correction_weight: float = 0.0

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
        raise UsageError(f"{path} is empty.", remedy="Write the settings in it, or give no recipe.")
    check_format(table.pop("format", RECIPE_FORMAT), RECIPE_FORMAT, str(path))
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
    loop = ClosedLoop.of(scenario, values["control"], values.get("observation", "local"))
    if loop.guard == BUDGET and values.get("credit") is None:
        values["credit"] = constants_of(scenario).credit
    settings = Settings(**values)
    _check_together(scenario, settings, loop)
    return settings


def _check_together(scenario: Scenario, settings: Settings, loop: ClosedLoop) -> None:
    gradient = settings.algorithm == "gradient"
    usual = Settings(settings.algorithm, settings.control, 1, 1.0, 1.0, 1)
    for name in _REINFORCEMENT if gradient else _GRADIENT:
        if getattr(settings, name) != getattr(usual, name):
            raise UsageError(
                f"The algorithm {settings.algorithm!r} cannot have {name} = "
                f"{getattr(settings, name)!r}.",
                remedy="Leave it out, or choose the algorithm "
                f"{'ppo' if gradient else 'gradient'!r}.",
            )
    if loop.observation == "links":
        raise UsageError(
            "A learned policy fits any graph, so it cannot read 'links', whose size is one "
            "graph's.",
            remedy="Train with observation 'local' or 'full'.",
        )
    if gradient and loop.residual_of is not None:
        raise UsageError(
            f"Gradients do not pass through control={loop.control!r}.",
            remedy="Choose the control 'direct' or a shield, such as 'shielded-sampled'; or the "
            "algorithm 'ppo'.",
        )
    if settings.credit is not None and loop.guard != BUDGET:
        raise UsageError(
            f"credit needs control={BUDGET.name!r}.", remedy="Choose that, or leave it out."
        )
    if settings.correction_weight and not loop.shielded:
        raise UsageError(
            "correction_weight needs a shield.",
            remedy="Choose control='shielded-sampled', or leave it out.",
        )
    if settings.batch_steps(scenario) > MOST_BATCH:
        raise UsageError(
            f"A batch of {settings.networks:,} networks is {settings.batch_steps(scenario):,} "
            f"agent steps, above the limit of {MOST_BATCH:,}.",
            remedy="Lower networks or horizon, or train on fewer agents: a shared policy fits any "
            "number.",
        )


def _count(value: Any, name: str, most: int) -> int:
    if whole_number(value, name, 1) > most:
        raise UsageError(f"{name} is {value:,}, above the limit of {most:,}.", remedy="Lower it.")
    return int(value)


def _checked(name: str, value: Any) -> Any:
    if value is None and name in ("warm_start", "credit", "adversary"):
        return None
    if name in MOST:
        whole = isinstance(value, float) and value.is_integer()  # 1e6
        return _count(int(value) if whole else value, name, MOST[name])
    if name == "seed":
        if whole_number(value, name) >= 2**32:
            raise UsageError(f"seed must be below 2**32, not {value}.")
        return int(value)
    if name in ("learning_rate", "horizon", "adversary"):
        return number(value, name)
    if name in ("credit", "correction_weight"):
        return number(value, name, positive=False)
    if name in ("teamwork", "gamma", "exploration"):
        share = number(value, name, positive=name != "teamwork")
        if share > 1 or (share == 1 and name == "gamma"):
            raise UsageError(f"{name} must be {'below' if name == 'gamma' else 'at most'} 1.")
        return share
    if name in ("history", "hidden"):
        if not isinstance(value, list | tuple) or (name == "hidden" and not value):
            raise UsageError(f"{name} must be a list of whole numbers, not {value!r:.60}.")
        _count(len(value) or 1, f"The length of {name}", MOST_ENTRIES)
        most = MOST_WIDTH if name == "hidden" else MOST_SPAN
        return tuple(_count(entry, f"Each entry of {name}", most) for entry in value)
    if name in ("shared", "odd", "shaping"):
        if not isinstance(value, bool):
            raise UsageError(f"{name} must be true or false, not {value!r:.60}.")
        return value
    if name == "sb3":
        plain = bool | int | float | str
        if not isinstance(value, Mapping) or not all(isinstance(v, plain) for v in value.values()):
            raise UsageError(f"sb3 must be a table of numbers and words, not {value!r:.60}.")
        return dict(value)
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{name} must be a name, not {value!r:.60}.")
    return os.fspath(value)
