"""Models of stable-baselines3 and sb3-contrib: loading them, and running them as they were trained.

A model must see its observations as `VecNormalize` scaled them, and its actions lie in the space
that it declares.
"""

import inspect
import json
import pickle
import re
import sys
import warnings
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from consensus_gym.errors import MissingExtraError, UsageError, require
from consensus_gym.notes import Note, detail
from consensus_gym.policies.actions import chooses_threshold, threshold_remedy
from consensus_gym.protocols.loop import OBSERVATIONS
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import observation_spec
from consensus_gym.values import Array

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
# stable-baselines3 refuses infinite actions, so a wrapper that clips them declares a huge range.
_NO_BOUND = 1e8
_REMEDY = "Load it yourself in a Python file, and give file.py:model as the policy."
_LACKING = Note(
    "The model seems to have been trained under VecNormalize, and its statistics were not found, "
    "so it gets raw observations and may score far worse than it should. Save them beside "
    "NAME.zip with env.save('NAME_vecnormalize.pkl'), or give the model that environment.",
    code="no-normalizer",
)


class _Wrapped:
    """A model behind a change of units. It has the model's other attributes."""

    model: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "model":  # Unpickling asks before there is a model.
            raise AttributeError(name)
        return getattr(self.model, name)


class NormalizedModel(_Wrapped):
    """A model behind a copy of a `VecNormalize`'s statistics. `origin` says where they were."""

    def __init__(self, model: Any, normalizer: Any, origin: str) -> None:
        # The normalizer itself goes on learning, and once loaded cannot be pickled again.
        self.model = model
        self.origin = origin
        self.clip = normalizer.clip_obs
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


class RescaledModel(_Wrapped):
    """A model whose actions are mapped from the space that it declares onto [−1, 1].

    It is `assumed` that this is right unless the user has said so.
    """

    def __init__(self, model: Any, assumed: bool = False) -> None:
        self.model = model
        self.assumed = assumed
        self.declared = model.action_space
        self.action_space = Box(-1.0, 1.0, self.declared.shape, np.float32)
        self.low, self.high = _ends(self.declared)

    def predict(self, *arguments: Any, **keywords: Any) -> Any:
        result = self.model.predict(*arguments, **keywords)
        action, state = result if isinstance(result, tuple) else (result, None)
        return 2 * (np.asarray(action) - self.low) / (self.high - self.low) - 1, state


def _ends(actions: Box) -> tuple[Array, Array]:
    """The actions that stand for −1 and 1. An input without two ends is taken as it comes."""
    low = actions.low.astype(float)
    high = actions.high.astype(float)
    free = _lacks_an_end(actions) | (low == high)
    return np.where(free, -1.0, low), np.where(free, 1.0, high)


def _lacks_an_end(actions: Box) -> Any:
    return (actions.low <= -_NO_BOUND) | (actions.high >= _NO_BOUND)


def _is_rescaled(actions: Any) -> bool:
    return isinstance(actions, Box) and bool((np.stack(_ends(actions), axis=-1) != (-1, 1)).any())


def predict_keywords(policy: Any) -> list[str]:
    """Those of stable-baselines3's arguments that the policy's `predict` takes."""
    if not hasattr(policy, "predict"):
        return []
    model = policy.model if isinstance(policy, RescaledModel) else policy
    parameters = inspect.signature(model.predict).parameters
    takes_all = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    return [k for k in ("state", "episode_start", "deterministic") if takes_all or k in parameters]


def as_trained(policy: Any, scenario: Scenario, rescale: bool | None = None) -> Any:
    """Put a model behind the scaling that it was trained with. Anything else passes through."""
    if _is_model(policy):
        normalizer = policy.get_vec_normalize_env()
        if normalizer is not None and normalizer.norm_obs:
            policy = NormalizedModel(policy, normalizer, "its environment")
        elif _lacks_statistics(policy):
            warnings.warn(str(_LACKING), stacklevel=2)
    actions = getattr(policy, "action_space", None)
    if not (isinstance(actions, Space) and hasattr(policy, "predict")):
        return policy
    if not isinstance(actions, Box):
        if rescale is False:
            return policy
        raise UsageError(
            f"The model's actions are {actions!r:.80}, and each input needs a range with two ends.",
            remedy="Turn them into actions in [−1, 1] in a function of your own, and give that.",
        )
    _check_threshold(actions.low.size, scenario)
    _check_one_frame(policy, scenario)
    if rescale is False or not _is_rescaled(actions):
        return policy
    return RescaledModel(policy, assumed=rescale is None)


def warn_if_assumed(policy: Any) -> None:
    """A declared space does not show whether the model's actions were rescaled in training."""
    if isinstance(policy, RescaledModel) and policy.assumed:
        warnings.warn(str(_mapping_note(policy)), stacklevel=3)


def _mapping_note(policy: RescaledModel) -> Note:
    text = f"Its actions are mapped onto [−1, 1] from its own {policy.declared}."
    if not policy.assumed:
        return detail(text, code="actions-rescaled")
    return Note(
        f"{text} That is right if the model was trained under RescaleAction: then say so with "
        "cg.Controller(model, rescale=True). If it was not, give rescale=False.",
        code="actions-rescaled",
    )


def _check_threshold(size: int, scenario: Scenario) -> None:
    teams = np.array([1, scenario.agents])
    fits = size in teams * scenario.action_size
    if chooses_threshold(scenario) and not fits and size in teams * scenario.plant.p:
        raise UsageError(
            f"The model's action has {size} number(s), and lacks a threshold.",
            remedy=threshold_remedy(scenario),
        )


def _check_one_frame(model: Any, scenario: Scenario) -> None:
    """Several frames can be as long as another kind of observation, or as the whole network's."""
    space = getattr(model, "observation_space", None)
    team, rest = divmod(model.action_space.low.size, scenario.action_size)
    if not isinstance(space, Box) or rest:
        return
    # The columns that cannot be negative show the layout, unless a wrapper has widened them.
    marks = space.low.ravel() == 0
    frames = [np.tile(observation_spec(scenario, kind).low == 0, team) for kind in OBSERVATIONS]

    def holds(frame: Any, depth: int) -> bool:
        layouts = np.tile(frame, depth), np.repeat(frame, depth), np.zeros(depth * len(frame))
        return any(np.array_equal(marks, layout) for layout in layouts)

    depths = [
        len(marks) // len(frame) for frame in frames if holds(frame, len(marks) // len(frame))
    ]
    if depths and 1 not in depths:
        raise UsageError(
            f"The model steers {team} agent(s) and reads {len(marks)} numbers, which are "
            f"{depths[0]} of their observations. It seems to have been trained on stacked frames, "
            "and is given one.",
            remedy="Stack them in a `predict` of your own that keeps them in `state`.",
        )


def for_environment(policy: Any, env: Any) -> Any:
    """The policy without the scaling that the environment in which it is to act does already."""
    rescaled = isinstance(policy, RescaledModel)
    model = policy.model if rescaled else policy
    if isinstance(model, NormalizedModel) and getattr(env, "norm_obs", False):
        model = model.model
    actions = getattr(env, "single_action_space", getattr(env, "action_space", None))
    if rescaled and actions == policy.declared:
        return model
    warn_if_assumed(policy)
    if _is_rescaled(actions):
        warnings.warn(
            f"The policy's actions lie in [−1, 1], and this environment takes {actions!r:.80}. "
            "Let it act in the environment without the wrapper that rescales them.",
            stacklevel=3,
        )
    return RescaledModel(model) if rescaled else model


def model_notes(policy: Any) -> list[Note]:
    """What a result should say about the scaling of a model's observations and actions."""
    notes = []
    actions = getattr(policy, "action_space", None)
    if isinstance(policy, RescaledModel):
        notes.append(_mapping_note(policy))
        policy = policy.model
    elif isinstance(actions, Box) and _lacks_an_end(actions).any():
        text = "It declares no bounds on its actions, or only one, so they are clipped to [−1, 1]."
        notes.append(detail(text, code="actions-clipped"))
    if isinstance(policy, NormalizedModel):
        text = f"Its observations are scaled by the VecNormalize of {policy.origin}."
        notes.append(detail(text, code="observations-normalized"))
    elif _is_model(policy) and _lacks_statistics(policy):
        notes.append(_LACKING)
    return notes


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
            f"{path} is not a model saved by stable-baselines3.",
            remedy="If it holds a training run, unpack it and give the folder.",
        ) from None
    algorithm = _algorithm(path, fields)
    try:
        # Loading would seed the global generators with the model's seed, and allocate its buffer.
        model = algorithm.load(path, device="cpu", custom_objects={"seed": None, "buffer_size": 1})
    except Exception as error:
        raise UsageError(
            f"stable-baselines3 cannot load {path}: {error}.", remedy=_REMEDY
        ) from error
    return _with_saved_statistics(model, path)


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
        "continuous actions.",
        remedy=_REMEDY,
    )


def _with_saved_statistics(model: Any, path: Path) -> Any:
    """Put a model that was loaded from `path` behind the statistics saved beside it, if any."""
    file = None if _trained_normalized(model) is False else _statistics_file(path)
    if file is None:
        return model
    try:
        normalizer = pickle.loads(file.read_bytes())
        shape = normalizer.observation_space.shape
    except Exception as error:
        raise UsageError(
            f"Cannot load {file}, the VecNormalize statistics of {path}: {error!r}.",
            remedy="Save it again.",
        ) from error
    if shape != model.observation_space.shape:
        raise UsageError(
            f"{file} normalises observations of shape {shape}, and {path} reads "
            f"{model.observation_space.shape}.",
            remedy="Keep each model with its own statistics.",
        )
    return NormalizedModel(model, normalizer, file.name) if normalizer.norm_obs else model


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
