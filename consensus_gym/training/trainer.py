"""A training run in progress: its batches, validation and checkpoints."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.evaluate import evaluate
from consensus_gym.policies.archive import Arrays
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.policies.saved import MEASURED, Saved, SavedPolicy
from consensus_gym.scenario.model import Scenario
from consensus_gym.training.learners import Learner
from consensus_gym.training.settings import FIRST_TRAINING_SEED, VALIDATION_SEED, Settings
from consensus_gym.training.start import FIRST_BATCH, imitate, measure
from consensus_gym.training.task import Episodes, Scales, Task

CRITIC_FIRST = 0.05  # the share of a run that fits the critic before the policy may move
_PACKAGES = ("consensus-gym", "stable-baselines3", "torch")


@contextmanager
def seeded(seed: int, batch: int) -> Iterator[None]:
    """Seed the global generators that stable-baselines3 draws from, and put them back after.

    Each batch has its own seed, so a resumed run is the same as one that never stopped.
    """
    key = int(np.random.SeedSequence([seed, batch]).generate_state(1)[0])
    before = np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            np.random.seed(key)  # noqa: NPY002
            torch.default_generator.manual_seed(key)
            yield
    finally:
        np.random.set_state(before)  # noqa: NPY002


@contextmanager
def one_thread() -> Iterator[None]:
    """Networks this small gain nothing from torch's threads, and their sums would vary."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Trainer:
    """A learner, its learning curve so far, and the best policy on that curve."""

    def __init__(
        self, scenario: Scenario, settings: Settings, teacher: AgentPolicy | None = None
    ) -> None:
        self.scenario, self.settings, self.teacher = scenario, settings, teacher
        self.batch_steps = settings.batch_steps(scenario)
        self.batches = math.ceil(settings.steps / self.batch_steps)
        self.done = 0
        self.curve: list[dict[str, Any]] = []
        episodes = Episodes(scenario, settings)
        with seeded(settings.seed, 0):
            self.learner = Learner(Task(episodes, measure(episodes)))
        self._best = self.learner.layers()

    def start(self) -> None:
        """Warm-start if asked, and score the policy that learning begins from."""
        if self.teacher is not None:
            with seeded(self.settings.seed, 1):
                imitate(self.learner, self.teacher)
        self._validate()

    def advance(self) -> bool:
        """Learn from one more batch. Returns whether a checkpoint is due."""
        settings, batches = self.settings, self.batches
        frozen = min(math.ceil(CRITIC_FIRST * batches), batches - 1)
        with seeded(settings.seed, FIRST_BATCH + self.done):
            try:
                self.learner.learn(FIRST_BATCH + self.done, self.done / batches, self.done < frozen)
            except ValueError as error:
                if all(parameter.isfinite().all() for parameter in self.learner.actor):
                    raise
                raise UsageError(
                    "The learner's weights overflowed. Start a run with a lower learning_rate."
                ) from error
        self.done += 1
        before, now = (k * settings.checkpoints // batches for k in (self.done - 1, self.done))
        due = now > before and self.done > frozen
        if due:
            self._validate()
        return due

    def _validate(self) -> None:
        layers = self.learner.layers()
        policy = SavedPolicy(self._saved(layers, {}), self.scenario)
        episodes = self.settings.validation_episodes
        results = evaluate(self.scenario, {"": policy}, episodes=episodes, seed=VALIDATION_SEED)
        scores = results[""].episodes
        point = {key: float(scores[key].mean()) for key in ("cost", "within_target")}
        self.curve.append({"steps": self.done * self.batch_steps, **point})
        if self._chosen() is self.curve[-1]:
            self._best = layers

    def _chosen(self) -> dict[str, Any]:
        # The start is never chosen over a later point: what is called PPO was trained by PPO.
        return min(self.curve[1:] or self.curve, key=lambda point: point["cost"])

    def best(self) -> Saved:
        """The policy with the least validation cost, and the record of the run."""
        settings, chosen = self.settings, self._chosen()
        record = {
            "algorithm": settings.algorithm,
            "seed": settings.seed,
            "steps": chosen["steps"],
            "validation_cost": chosen["cost"],
            "warm_start": settings.warm_start,
            "warm_start_cost": self.curve[0]["cost"] if settings.warm_start else None,
            "training_seed": FIRST_TRAINING_SEED + settings.seed,
            "validation_seed": VALIDATION_SEED,
            "finished": self.done == self.batches,
            "curve": list(self.curve),
            "settings": settings.as_json(),
            "versions": {name: version(name) for name in _PACKAGES},
        }
        return self._saved(self._best, record)

    def _saved(self, layers: Any, record: dict[str, Any]) -> Saved:
        scenario, settings = self.scenario, self.settings
        facts = {
            "scenario": scenario.name,
            "control": settings.control,
            "observation": settings.observation,
            "shared": settings.shared,
            "agents": scenario.agents,
            "states": scenario.plant.n,
            "inputs": scenario.plant.p,
            "dt": scenario.dt,
            "action_limit": scenario.action_limit,
            "history": list(settings.history),
            "odd": settings.odd,
            "output": "tanh" if self.learner.is_sac else "clip",
        }
        return Saved(facts | record, self.learner.task.scales.features, layers)

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """What a checkpoint holds."""
        arrays, scales = self.learner.state(), self.learner.task.scales
        arrays |= {f"features/{name}": getattr(scales.features, name) for name in MEASURED}
        arrays |= {"error": scales.error, "state": scales.state, "return": np.array(scales.reward)}
        for k, (weights, bias) in enumerate(self._best):
            arrays |= {f"best/weights_{k}": weights, f"best/bias_{k}": bias}
        return {"done": self.done, "curve": self.curve}, arrays

    def restore(self, progress: dict[str, Any], arrays: Arrays) -> None:
        self.done, self.curve = progress["done"], progress["curve"]
        self.learner.restore(arrays)
        task = self.learner.task
        measured: dict[str, Any] = {name: arrays[f"features/{name}"] for name in MEASURED}
        features = replace(task.scales.features, **measured)
        task.scales = Scales(features, arrays["error"], arrays["state"], float(arrays["return"]))
        self._best = tuple(
            (arrays[f"best/weights_{k}"], arrays[f"best/bias_{k}"]) for k in range(len(self._best))
        )
