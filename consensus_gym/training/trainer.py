"""A training run in progress: its batches, validation and checkpoints."""

import math
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from consensus_gym.errors import require
from consensus_gym.evaluation.evaluate import evaluate
from consensus_gym.policies.actions import chooses_threshold
from consensus_gym.policies.archive import Arrays
from consensus_gym.policies.saved import MEASURED, Layers, Saved, SavedPolicy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.training.episodes import Episodes
from consensus_gym.training.imitation import FIRST_BATCH, imitate
from consensus_gym.training.learner import Learner
from consensus_gym.training.settings import FIRST_TRAINING_SEED, VALIDATION_SEED, Settings


def learner_for(scenario: Scenario, settings: Settings) -> Learner:
    """A new learner. Each algorithm loads its own libraries, and needs none of the others'."""
    if settings.algorithm == "gradient":
        require("optax", "jax")
        from consensus_gym.training.gradient.learner import GradientLearner

        return GradientLearner(Episodes(scenario, settings))
    require("stable_baselines3", "train")
    from consensus_gym.training.sb3_learner import Sb3Learner

    return Sb3Learner(Episodes(scenario, settings))


class Trainer:
    """A learner, its learning curve so far, and the best policy on that curve."""

    def __init__(
        self, scenario: Scenario, settings: Settings, teacher: ClosedLoop | None = None
    ) -> None:
        if settings.credit is not None:
            scenario = scenario.replace(protocol={"credit": settings.credit})
        self.scenario = scenario
        self.settings = settings
        self.teacher = teacher
        self.batch_steps = settings.batch_steps(scenario)
        self.batches = math.ceil(settings.steps / self.batch_steps)
        self.done = 0
        self.curve: list[dict[str, Any]] = []
        self.learner = learner_for(scenario, settings)
        self._best = self.learner.layers()

    def start(self) -> None:
        """Warm-start if asked, and score the policy that learning begins from."""
        if self.teacher is not None:
            with self.learner.seeded(1):
                imitate(self.learner, self.teacher)
        self._validate()

    def advance(self) -> bool:
        """Learn from one more batch. Returns whether a checkpoint is due."""
        settings = self.settings
        batches = self.batches
        batch = FIRST_BATCH + self.done
        idle = self.learner.idle_batches(batches)
        with self.learner.seeded(batch):
            self.learner.learn(batch, self.done / batches, self.done < idle)
        self.done += 1
        before, now = (k * settings.checkpoints // batches for k in (self.done - 1, self.done))
        due = now > before and self.done > idle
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
        if self.settings.adversary is not None:  # The least cost would be the least prepared.
            return self.curve[-1]
        # The start is never chosen over a later point: what is called PPO was trained by PPO.
        return min(self.curve[1:] or self.curve, key=lambda point: point["cost"])

    def best(self) -> Saved:
        """The policy with the least validation cost, and the record of the run."""
        settings = self.settings
        chosen = self._chosen()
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
            "versions": {name: version(name) for name in ("consensus-gym", *self.learner.packages)},
        }
        return self._saved(self._best, record)

    def _saved(self, layers: Layers, record: dict[str, Any]) -> Saved:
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
            "action_limit": np.asarray(scenario.action_limit).tolist(),
            "credit": settings.credit,
            "history": list(settings.history),
            "odd": settings.odd,
            "output": self.learner.output,
        }
        if chooses_threshold(scenario):
            facts["chosen"] = True
        return Saved(facts | record, self.learner.features, layers)

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """What a checkpoint holds."""
        arrays = self.learner.state()
        features = self.learner.features
        arrays |= {f"features/{name}": getattr(features, name) for name in MEASURED}
        for k, (weights, bias) in enumerate(self._best):
            arrays |= {f"best/weights_{k}": weights, f"best/bias_{k}": bias}
        return {"done": self.done, "curve": self.curve}, arrays

    def restore(self, progress: dict[str, Any], arrays: Arrays) -> None:
        self.done, self.curve = progress["done"], progress["curve"]
        measured: dict[str, Any] = {name: arrays[f"features/{name}"] for name in MEASURED}
        self.learner.restore(replace(self.learner.features, **measured), arrays)
        self._best = tuple(
            (arrays[f"best/weights_{k}"], arrays[f"best/bias_{k}"]) for k in range(len(self._best))
        )
