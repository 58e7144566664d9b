"""A stable-baselines3 model trained under `VecNormalize` must see its observations scaled alike."""

import pickle
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.errors import UsageError

_LACKING = (
    "The model seems to have been trained under VecNormalize, and its statistics were not found, "
    "so it gets raw observations and may score far worse than it should. Save them beside "
    "NAME.zip with env.save('NAME_vecnormalize.pkl'), or give the model that environment."
)


class NormalizedModel:
    """A model behind a copy of a `VecNormalize`'s statistics. `origin` says where they were."""

    def __init__(self, model: Any, normalizer: Any, origin: str) -> None:
        # The normalizer itself goes on learning, and once loaded cannot be pickled again.
        self.model, self.origin, self.clip = model, origin, normalizer.clip_obs
        self.mean = normalizer.obs_rms.mean.copy()
        self.deviation = np.sqrt(normalizer.obs_rms.var + normalizer.epsilon)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> Any:
        seen = np.clip((observation - self.mean) / self.deviation, -self.clip, self.clip)
        return self.model.predict(seen.astype(np.float32), state, episode_start, deterministic)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "model":  # Unpickling asks before there is a model.
            raise AttributeError(name)
        return getattr(self.model, name)


def with_statistics(policy: Any) -> Any:
    """Put a model behind its environment's statistics, or warn. Anything else passes through."""
    if _is_model(policy):
        normalizer = policy.get_vec_normalize_env()
        if normalizer is not None and normalizer.norm_obs:
            return NormalizedModel(policy, normalizer, "its environment")
        if _lacks_statistics(policy):
            warnings.warn(_LACKING, stacklevel=2)
    return policy


def with_saved_statistics(model: Any, path: Path) -> Any:
    """Put a model that was loaded from `path` behind the statistics saved beside it, if any."""
    file = None if _trained_normalized(model) is False else _statistics_file(path)
    if file is None:
        return model
    try:
        normalizer = pickle.loads(file.read_bytes())
        shape = normalizer.observation_space.shape
    except Exception as error:
        raise UsageError(
            f"Cannot load {file}, the VecNormalize statistics of {path}: {error!r}. Save it again."
        ) from error
    if shape != model.observation_space.shape:
        raise UsageError(
            f"{file} normalises observations of shape {shape}, and {path} reads "
            f"{model.observation_space.shape}. Keep each model with its own statistics."
        )
    return NormalizedModel(model, normalizer, file.name) if normalizer.norm_obs else model


def for_environment(policy: Any, env: Any) -> Any:
    """The bare model, where the environment that it is to act in normalises already."""
    if isinstance(policy, NormalizedModel) and getattr(env, "norm_obs", False):
        return policy.model
    return policy


def statistics_notes(policy: Any) -> list[str]:
    """What a result should say about the policy's statistics."""
    if isinstance(policy, NormalizedModel):
        return [f"Its observations are scaled by the VecNormalize of {policy.origin}."]
    return [_LACKING] if _is_model(policy) and _lacks_statistics(policy) else []


def _is_model(policy: Any) -> bool:
    sb3 = sys.modules.get("stable_baselines3.common.base_class")
    return sb3 is not None and isinstance(policy, sb3.BaseAlgorithm)


def _lacks_statistics(model: Any) -> bool:
    return model.get_vec_normalize_env() is None and bool(_trained_normalized(model))


def _trained_normalized(model: Any) -> bool | None:
    """Tell from the last observations that a model keeps; None if it keeps none.

    It keeps a raw one under VecNormalize, but an off-policy model does so anyway. Two raw ones
    have an agent's degree in common, and a raw and a normalised one have nothing but zeros.
    """
    seen, raw = model._last_obs, model._last_original_obs
    if not isinstance(seen, np.ndarray):
        # Loading with an environment drops `seen`.
        return True if raw is not None and hasattr(model, "rollout_buffer") else None
    return np.shape(raw) == seen.shape and not np.any((seen == raw) & (raw != 0))


def _statistics_file(path: Path) -> Path | None:
    """The file that is named after the model; else the only one not named after another."""
    stem = path.name.removesuffix(".zip")
    # RL Zoo keeps them in a folder with the model's name.
    inside = [file for file in (path.parent / stem).glob("*.pkl") if _holds_statistics(file)]
    files = sorted(file for file in path.parent.iterdir() if file.is_file())
    beside = [file for file in files if _holds_statistics(file)]
    others = {_owner(file) for file in files if file not in beside}
    own = [file for file in beside if _owner(file) == _owner(path)]
    found = own or inside or [file for file in beside if _owner(file) not in others - {""}]
    return found[0] if len(found) == 1 else None


def _owner(file: Path) -> str:
    """The same for `ppo_500_steps.zip` and `ppo_vecnormalize_500_steps.pkl`."""
    name = re.sub(r"\.(zip|pkl|pickle)$|vec_?norm(alize)?|stats", "", file.name.lower())
    return re.sub(r"[-_.]+", "_", name).strip("_")


def _holds_statistics(file: Path) -> bool:
    """Read only the pickle's first bytes, which name its class."""
    try:
        with file.open("rb") as stream:
            start = stream.read(100)
    except OSError:
        return False
    return start.startswith(pickle.PROTO) and b"vec_env.vec_normalize" in start
