"""Training a policy, from the settings to the files of its run."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from consensus_gym.files import PathLike
from consensus_gym.policies.archive import damaged
from consensus_gym.policies.saved import POLICY_FILE, SavedPolicy, read_saved
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.training import folder
from consensus_gym.training.fingerprint import fingerprint
from consensus_gym.training.imitation import teacher_for
from consensus_gym.training.settings import read_recipe, settle
from consensus_gym.training.trainer import Trainer

CHECKPOINT_SECONDS = 60.0


def train(
    scenario: ScenarioLike,
    output: PathLike | None = None,
    *,
    recipe: PathLike | None = None,
    resume: bool = False,
    progress: Callable[[float], object] | None = None,
    **settings: Any,
) -> SavedPolicy:
    """Train a policy with PPO, with SAC or by gradients through the task.

    PPO and SAC need the extra `train`, and "gradient" the extra `jax`. The policy needs neither.

    Args:
        scenario: a preset's name, a path, or a `Scenario`.
        output: the run's folder, new or empty; by default runs/SCENARIO-ALGORITHM-seedS.
        recipe: a TOML file of settings. Those given here come first.
        resume: continue the run in `output` from its last checkpoint, with its own settings.
        progress: called with the share of the work that is done.
        settings: `algorithm`, `steps`, `seed`, `control`, `observation`, `shared`, `warm_start`
            and the others in docs/how-to/train.md.

    Returns:
        The policy with the least cost on the validation episodes. The folder holds it too.

    Raises:
        UsageError: A setting is unknown or out of range, the folder is in use, or the run to
            resume had another scenario or other settings.
        MissingExtraError: The algorithm's libraries are not installed.

    Examples:
        >>> task = cg.load_scenario("MassSpring-v0").replace(duration=1.0)
        >>> policy = cg.train(task, "run", steps=2_000, checkpoints=1, validation_episodes=2)
        >>> policy.metadata["algorithm"], len(policy.metadata["curve"])
        ('ppo', 2)
    """
    scenario = load_scenario(scenario)
    given = (read_recipe(recipe) if recipe is not None else {}) | settings
    path = run_folder(scenario, output, given)
    digest = fingerprint(scenario)
    # A mistake in the settings is found before a folder is made for them.
    fresh = None if resume else _new(scenario, given)
    with folder.claim(path, resume):
        if (path / folder.CHECKPOINT_FILE).exists():
            trainer = _resumed(scenario, path, given)
        else:
            trainer = fresh or _new(scenario, given)
            trainer.start()
        _run(trainer, path, digest, progress)
    return SavedPolicy(read_saved(path), scenario)


def run_folder(scenario: Scenario, output: PathLike | None, given: dict[str, Any]) -> Path:
    if output is not None:
        return Path(os.path.expanduser(output))
    return folder.default_folder(scenario, settle(scenario, given))


def _new(scenario: Scenario, given: dict[str, Any]) -> Trainer:
    settings = settle(scenario, given)
    return Trainer(scenario, settings, teacher_for(scenario, settings))


def _resumed(scenario: Scenario, path: Path, given: dict[str, Any]) -> Trainer:
    settings, progress, arrays = folder.read_checkpoint(path, scenario, given)
    trainer = Trainer(scenario, settings)
    try:
        trainer.restore(progress, arrays)
    except (KeyError, TypeError, ValueError, RuntimeError):
        raise damaged(path / folder.CHECKPOINT_FILE, folder.KIND) from None
    return trainer


def _run(
    trainer: Trainer, path: Path, digest: str, progress: Callable[[float], object] | None
) -> None:
    saved_at = _save(trainer, path, digest)
    while trainer.done < trainer.batches:
        if trainer.advance() or time.monotonic() - saved_at > CHECKPOINT_SECONDS:
            saved_at = _save(trainer, path, digest)
        if progress is not None:
            progress(trainer.done / trainer.batches)
    folder.write_curve(trainer.best(), path / "curve.png")


def _save(trainer: Trainer, path: Path, digest: str) -> float:
    """Write the checkpoint, and then the files that follow from it. Returns the time."""
    folder.write_checkpoint(path, digest, trainer.settings, *trainer.state())
    best = trainer.best()
    best.write(path / POLICY_FILE)
    folder.write_curve(best, path / "curve.csv")
    return time.monotonic()
