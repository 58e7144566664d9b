"""What comes before learning: measuring typical sizes, and imitating a protocol."""

import numpy as np
import torch

from consensus_gym.errors import UsageError
from consensus_gym.policies.base import AgentPolicy, ZeroPolicy
from consensus_gym.policies.features import Features, split
from consensus_gym.policies.protocol import ProtocolPolicy
from consensus_gym.policies.resolve import resolve
from consensus_gym.protocols.names import PROTOCOLS
from consensus_gym.scenario.model import Scenario
from consensus_gym.training.learners import Learner
from consensus_gym.training.reward import credit
from consensus_gym.training.settings import Settings
from consensus_gym.training.task import Episodes, Scales
from consensus_gym.values import Array

LESSONS = 3
FIRST_BATCH = 1 + LESSONS  # Batch 0 measures the scales, and each lesson has one.
_FITS, _FIT_SIZE = 200, 512


def teacher_for(scenario: Scenario, settings: Settings) -> AgentPolicy | None:
    """The policy that the warm start imitates."""
    name, control = settings.warm_start, settings.control
    if name is None:
        return None
    if control == f"residual-{name.removesuffix('-ideal')}":
        return ZeroPolicy(scenario, control, "local")
    loop = resolve(name, scenario, "direct")
    if not isinstance(loop.policy, AgentPolicy):
        raise UsageError(
            f"The warm start cannot imitate {name!r}. Name a protocol with a held input, such as "
            "'static', or a policy that `train` saved."
        )
    taught = "direct" if isinstance(loop.policy, ProtocolPolicy) else loop.control
    if control != taught and (taught, control) != ("direct", "shielded"):
        own = control.removeprefix("residual-")
        other = f", or warm-start from {own!r}" if own in PROTOCOLS else ""
        raise UsageError(
            f"{name!r} acts under control={taught!r}, so it cannot warm-start a policy for "
            f"{control!r}. Train with that control mode{other}."
        )
    if loop.observation == "full" and settings.observation != "full":
        raise UsageError(f"{name!r} reads the states here. Train with observation='full'.")
    return loop.policy


def measure(episodes: Episodes) -> Scales:
    """Typical sizes under a protocol with the learner's noise, in the first training episodes."""
    scenario, settings = episodes.scenario, episodes.settings
    guide: AgentPolicy = ZeroPolicy(scenario, settings.control, "local")
    if not settings.control.startswith("residual"):
        law = PROTOCOLS["adaptive" if PROTOCOLS["static"].reads_state(scenario) else "static"]
        guide = ProtocolPolicy(scenario, law, settings.control, "local")
    memory, n, p = guide.first_memory(episodes.rows), scenario.plant.n, scenario.plant.p
    episodes.begin(0)
    trace = []
    for _ in range(episodes.horizon):
        now = episodes.seen, episodes.error.reshape(-1, n), episodes.states.reshape(-1, n)
        noise = settings.exploration * torch.randn(episodes.rows, p).numpy()
        rewards, _, diverged = episodes.step(guide.act(episodes.seen, memory) + noise)
        rewards = credit(rewards, settings.teamwork if settings.shared else 1.0)
        trace.append((*now, np.where(diverged[:, None], 0.0, rewards).reshape(-1, 1)))
        if diverged.any():
            episodes.restart(np.flatnonzero(diverged))
            memory[np.repeat(diverged, scenario.agents)] = 0.0
    seen, error, state, reward = (np.concatenate(part) for part in zip(*trace, strict=True))
    signed, levels = split(episodes.simulator.spec, seen)
    features = Features(n, p, settings.history, _size(signed), levels.min(0), levels.max(0))
    return Scales(features, _size(error), _size(state), _size(reward)[0] / (1 - settings.gamma))


def _size(columns: Array) -> Array:
    """Each column's root mean square, but for its wildest values; 1 if it is all zero."""
    sizes = np.abs(columns)
    size = np.sqrt(np.mean(np.minimum(sizes, np.quantile(sizes, 0.99, axis=0)) ** 2, axis=0))
    return np.where(size > 1e-9 * size.max(), size, 1.0)


def imitate(learner: Learner, teacher: AgentPolicy) -> None:
    """Fit the actor to the teacher: first on the teacher's episodes, then on its own (DAgger)."""
    if isinstance(teacher, ZeroPolicy):  # A new actor's output is zero already.
        return
    optimiser = torch.optim.Adam(
        [*learner.trunk.parameters(), *learner.head.parameters()], fused=True
    )
    lessons: list[tuple[torch.Tensor, torch.Tensor]] = []
    for lesson in range(LESSONS):
        lessons += _lesson(learner, teacher, lesson)
        inputs, wanted = (torch.cat(part) for part in zip(*lessons, strict=True))
        for fit in range(_FITS):
            optimiser.param_groups[0]["lr"] = 2e-2 * (1 - fit / _FITS)
            chosen = torch.randint(len(inputs), (_FIT_SIZE,))
            output, target = learner.output(inputs[chosen]), wanted[chosen]
            # An output beyond the limit is clipped, and so is right where the teacher saturates.
            miss = torch.where((target.abs() >= 1) & (output * target > 1), 0.0, output - target)
            optimiser.zero_grad()
            miss.square().mean().backward()
            optimiser.step()
    optimiser.zero_grad()


@torch.no_grad()
def _lesson(
    learner: Learner, teacher: AgentPolicy, lesson: int
) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """Features and the teacher's actions, at each step of a batch of episodes."""
    task, episodes = learner.task, learner.task.episodes
    task.batch = 1 + lesson
    inputs, memory, pairs = torch.tensor(task.reset()), teacher.first_memory(episodes.rows), []
    for _ in range(episodes.horizon):
        advice = teacher.act(episodes.seen, memory).reshape(task.num_envs, -1)
        wanted = torch.tensor(advice, dtype=torch.float32)
        pairs.append((inputs, wanted))
        actions = learner.output(inputs) if lesson else wanted
        noise = task.settings.exploration * torch.randn_like(actions)
        observations, _, dones, _ = task.step((actions + noise).numpy())
        inputs, ended = torch.tensor(observations), np.repeat(dones, task.team)
        memory[ended] = teacher.first_memory(episodes.rows)[ended]
    return pairs
