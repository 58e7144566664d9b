"""Finding and loading the policies that are files: the package's own, and a user's."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

from consensus_gym.errors import UsageError, require, unknown
from consensus_gym.files import PathLike
from consensus_gym.policies.saved import SavedPolicy, read_saved
from consensus_gym.policies.tuned import load_tuned
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario

PRETRAINED = Path(__file__).parents[1] / "pretrained"
SHIPPED = ("tuned", "ppo", "sac", "ppo-shielded", "gradient", "certified")


def _file(preset: str, name: str) -> Path:
    return PRETRAINED / preset / f"{name}.{'json' if name == 'tuned' else 'npz'}"


def _presets_with(name: str) -> list[str]:
    return sorted(path.parent.name for path in PRETRAINED.glob(f"*/{_file('', name).name}"))


def shipped_policies(scenario: ScenarioLike) -> list[str]:
    """The names of the tuned and learned policies that the package has for a scenario's name."""
    preset = load_scenario(scenario).name
    return [name for name in SHIPPED if preset in _presets_with(name)]


def locate(source: PathLike, scenario: Scenario, built_in: list[str]) -> Path:
    """The file or folder that a shipped name or a path stands for. A name comes first."""
    if isinstance(source, str) and source in SHIPPED:
        if source in shipped_policies(scenario):
            return _file(scenario.name, source)
        remedy = (
            "`consensus-gym tune` writes a scenario file with tuned parameters: evaluate that."
            if source == "tuned"
            else "Make one with `consensus-gym train`, and give its folder."
        )
        raise UsageError(
            f"No policy {source!r} is shipped for the scenario {scenario.name!r}, only for: "
            f"{', '.join(_presets_with(source))}. {remedy}"
        )
    path = Path(os.path.expanduser(source))
    if source and os.path.exists(path):
        return path
    if path.suffix != ".zip" and os.path.isfile(f"{path}.zip"):  # model.save("name") adds it
        return Path(f"{path}.zip")
    if not isinstance(source, str) or path.suffix or len(path.parts) > 1:
        raise UsageError(f"There is no policy at {source}. Check the path.")
    names = [*built_in, *shipped_policies(scenario)]
    raise UsageError(f"{unknown('policy', source, names)} Or give a saved policy's path.")


def load_file(path: Path, scenario: Scenario) -> Any:
    """A tuned protocol's closed loop, a stable-baselines3 model, or a `SavedPolicy`."""
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix == ".json":
        return load_tuned(path, scenario)
    if suffix == ".toml":
        raise UsageError(
            f"{path} is no policy. If `tune` wrote it, give it as the scenario, with the tuned "
            "protocol's name as the policy."
        )
    return _load_sb3(path) if suffix == ".zip" else SavedPolicy(read_saved(path), scenario)


def _load_sb3(path: Path) -> Any:
    """Load a model with the class that saved it. This unpickles the file, and so runs its code."""
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        fields = set(data)
    except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        raise UsageError(
            f"{path} is not a model saved by stable-baselines3. If it holds a training run, "
            "unpack it and give the folder."
        ) from None
    require("stable_baselines3", "train")
    import stable_baselines3 as sb3

    # The file does not name its algorithm, but each stores a setting that the later ones lack.
    marks: dict[str, Any] = {
        "clip_range": sb3.PPO,
        "target_entropy": sb3.SAC,
        "policy_delay": sb3.TD3,
        "gae_lambda": sb3.A2C,
    }
    remedy = "Load it yourself, and pass the model to `evaluate` in Python."
    algorithm = next((marks[field] for field in marks if field in fields), None)
    if algorithm is None or "sb3_contrib" in str(data.get("policy_class")):
        raise UsageError(f"{path} is not from PPO, A2C, SAC, TD3 or DDPG. {remedy}")
    try:
        # Loading would seed the global generators with the model's seed, and allocate its buffer.
        return algorithm.load(path, device="cpu", custom_objects={"seed": None, "buffer_size": 1})
    except Exception as error:
        raise UsageError(f"stable-baselines3 cannot load {path}: {error}. {remedy}") from error
