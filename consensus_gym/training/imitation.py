"""The warm start: a learner imitates another policy before it learns from the cost."""

import numpy as np

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.rollout import Actor
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.policies.resolve import resolve
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.training.learner import Learner
from consensus_gym.training.settings import Settings
from consensus_gym.values import Array

LESSONS = 3
FIRST_BATCH = 1 + LESSONS  # Batch 0 measures the scales, and each lesson has one.


def teacher_for(scenario: Scenario, settings: Settings) -> ClosedLoop | None:
    """The loop whose policy the warm start imitates; None if a new policy is that already."""
    name = settings.warm_start
    own = ClosedLoop.of(scenario, settings.control, settings.observation)
    if name is None:
        return None
    loop = resolve(name, scenario, "direct", own.observation)
    if own.residual_of is not None and loop.law == own.residual_of and loop.tuned is None:
        return None
    if loop.policy is None or loop.user_law is not None:
        raise UsageError(
            f"The warm start cannot imitate {name!r}, which gives no action for an observation.",
            remedy="Name a held protocol, such as 'static'; a saved policy; or file.py:policy.",
        )
    if not own.accepts(loop):
        other = f", or warm-start from {own.residual_of.name!r}" if own.residual_of else ""
        raise UsageError(
            f"{name!r} acts under control={loop.control!r}, so it cannot warm-start a policy for "
            f"{own.control!r}.",
            remedy=f"Train with that control mode{other}.",
        )
    # Our own policies find the local fields in any observation.
    fits = isinstance(loop.policy, AgentPolicy) and loop.observation == "local"
    if loop.observation != own.observation and not fits:
        what = {"full": "states", "links": "links"}.get(loop.observation, "local observation")
        remedy = f"Train with observation={loop.observation!r}."
        if loop.observation == "links":
            remedy = "A learned policy cannot, so choose another warm start."
        raise UsageError(f"{name!r} reads the {what} here.", remedy=remedy)
    return loop


def imitate(learner: Learner, teacher: ClosedLoop) -> None:
    """Fit the policy to the teacher: first on the teacher's episodes, then on its own (DAgger)."""
    if isinstance(teacher.policy, SavedPolicy) and learner.adopt(teacher.policy.saved):
        return
    pairs: list[tuple[Array, Array]] = []
    for lesson in range(LESSONS):
        pairs += _lesson(learner, teacher, lesson)
        learner.fit(*(np.concatenate(part) for part in zip(*pairs, strict=True)))


def _lesson(learner: Learner, teacher: ClosedLoop, lesson: int) -> list[tuple[Array, Array]]:
    """Features and the teacher's actions, at each step of a batch of episodes."""
    episodes, features, settings = learner.episodes, learner.features, learner.settings
    episodes.begin(1 + lesson)
    actor = Actor(episodes.simulator, teacher)
    memory = features.first_memory(episodes.rows)
    rows = episodes.rows if settings.shared else settings.networks
    running = np.ones(rows, dtype=bool)
    pairs = []
    for _ in range(episodes.horizon):
        inputs = features.read(episodes.seen, memory).reshape(rows, -1).astype("f4")
        actor.act()
        wanted = np.clip(episodes.simulator.actions, -1.0, 1.0).reshape(rows, -1).astype("f4")
        pairs.append((inputs[running], wanted[running]))
        actions = learner.act(inputs) if lesson else wanted
        actions = np.clip(actions + settings.exploration * learner.noise(wanted.shape), -1.0, 1.0)
        features.remember(actions.reshape(episodes.rows, -1), memory)
        diverged = episodes.step(actions)[2]
        running &= ~np.repeat(diverged, rows // settings.networks)
    return pairs
