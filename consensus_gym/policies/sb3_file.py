"""Loading a model that stable-baselines3 or sb3-contrib saved."""

import json
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from consensus_gym.errors import MissingExtraError, UsageError, require
from consensus_gym.policies.normalized import with_saved_statistics

# A file does not name its algorithm, but each stores settings that those below it lack.
_ALGORITHMS = (
    ("sb3_contrib", "RecurrentPPO", {"lstm_actor"}),
    ("sb3_contrib", "TQC", {"top_quantiles_to_drop_per_net"}),
    ("sb3_contrib", "CrossQ", {"target_entropy", "policy_delay"}),
    ("sb3_contrib", "TRPO", {"cg_max_steps"}),
    ("sb3_contrib", "ARS", {"n_delta"}),
    ("stable_baselines3", "PPO", {"clip_range"}),
    ("stable_baselines3", "SAC", {"target_entropy"}),
    ("stable_baselines3", "TD3", {"policy_delay"}),
    ("stable_baselines3", "A2C", {"gae_lambda"}),
)
_REMEDY = "Load it yourself in a Python file, and give file.py:model as the policy."


def is_sb3_file(path: Path) -> bool:
    """Go by the content, since `save` adds no .zip to a name with a dot in it."""
    try:
        if not path.is_file():
            return False
        with zipfile.ZipFile(path) as archive:
            return {"data", "policy.pth"} <= set(archive.namelist())
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def load_sb3(path: Path) -> Any:
    """Load a model with the class that saved it. This unpickles the file, and so runs its code."""
    try:
        with zipfile.ZipFile(path) as archive:
            fields = set(json.loads(archive.read("data")))
            # RecurrentPPO has PPO's settings, and differs in the names of its weights.
            if "policy.pth" in archive.namelist() and b"lstm_actor." in archive.read("policy.pth"):
                fields.add("lstm_actor")
    except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        raise UsageError(
            f"{path} is not a model saved by stable-baselines3. If it holds a training run, "
            "unpack it and give the folder."
        ) from None
    algorithm = _algorithm(path, fields)
    try:
        # Loading would seed the global generators with the model's seed, and allocate its buffer.
        model = algorithm.load(path, device="cpu", custom_objects={"seed": None, "buffer_size": 1})
    except Exception as error:
        raise UsageError(f"stable-baselines3 cannot load {path}: {error}. {_REMEDY}") from error
    return with_saved_statistics(model, path)


def _algorithm(path: Path, fields: set[str]) -> Any:
    require("stable_baselines3", "train")
    for package, name, marks in _ALGORITHMS:
        if marks <= fields:
            try:
                return getattr(import_module(package), name)
            except ImportError as error:
                if name != "TRPO":  # Its network is A2C's, which can load it.
                    raise MissingExtraError(
                        f"{path} is a {name} model. Run: pip install sb3-contrib"
                    ) from error
    raise UsageError(
        f"{path} is not from PPO, A2C, SAC, TD3, DDPG, or one of sb3-contrib's algorithms for "
        f"continuous actions. {_REMEDY}"
    )
