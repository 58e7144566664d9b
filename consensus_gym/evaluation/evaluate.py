"""Scoring policies on the same episodes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_gym.design.coverage import coverage
from consensus_gym.errors import SimulationError, UsageError
from consensus_gym.evaluation.notes import run_notes
from consensus_gym.evaluation.results import PolicyResult, Results
from consensus_gym.evaluation.rollout import Progress, play, simulator_for
from consensus_gym.evaluation.scores import episode_scores, policy_name
from consensus_gym.policies.catalogue import default_policies
from consensus_gym.policies.controller import Plan, plan_for
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.values import Array, as_seed, whole_number


@dataclass(frozen=True)
class Chunk:
    """The outcome of some episodes of one policy."""

    scores: dict[str, Array]
    breaches: list[str]
    notes: list[str]


def evaluate(
    scenario: ScenarioLike,
    policies: Any = None,
    *,
    episodes: int = 100,
    seed: int = 0,
    control: str | None = None,
    observation: str | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Score policies on the first `episodes` episodes of `seed`.

    Args:
        policies: one policy, a list, or a dict by name; the paper's protocols by default. A
            policy is a built-in name, an object with `predict`, a function from the Gymnasium
            environment's observation to its action, or a `Controller`.
        control, observation: for the policies that do not bring their own.
        progress: called with the share of the work that is done.
    """
    scenario = load_scenario(scenario)
    episodes, key = whole_number(episodes, "episodes", 1), as_seed(seed)
    named = _by_name(default_policies(scenario) if policies is None else policies)
    plans = {name: plan_for(p, scenario, control, observation) for name, p in named.items()}
    results = {}
    for index, (name, plan) in enumerate(plans.items()):
        chunks = []
        for numbers in chunk_ranges(scenario, plan, episodes):
            total = len(plans) * episodes
            part = _part(progress, (index * episodes + numbers.start) / total, len(numbers) / total)
            try:
                chunks.append(run_chunk(scenario, plan, key, numbers, part))
            except SimulationError as error:
                raise SimulationError(f"With the policy {name!r}: {error}") from None
        results[name] = _combine(scenario, plan, chunks)
    if progress is not None:
        progress(1.0)
    return Results.of(scenario, int(seed), results)


def _part(progress: Progress | None, start: float, width: float) -> Progress | None:
    return None if progress is None else lambda share: progress(start + share * width)


def _by_name(policies: Any) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        named = {str(name): policy for name, policy in policies.items()}
    else:
        named = {}
        for policy in policies if isinstance(policies, list | tuple) else [policies]:
            name, count = policy_name(policy), 1
            while (unique := name if count == 1 else f"{name} ({count})") in named:
                count += 1
            named[unique] = policy
    if not named:
        raise UsageError("There is no policy to evaluate. Name one, or leave `policies` out.")
    return named


def chunk_ranges(scenario: Scenario, plan: Plan, episodes: int) -> list[range]:
    """The episodes that run side by side.

    A network's round-off can depend on the size of its batch, so this depends on nothing else.
    """
    size = min(max(2048 // scenario.agents, 1), 64) if plan.batched else 1
    return [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]


def run_chunk(
    scenario: Scenario, plan: Plan, seed: int, numbers: range, progress: Progress | None = None
) -> Chunk:
    simulator = simulator_for(scenario, plan, len(numbers))
    simulator.reset(np.arange(len(numbers)), seed, np.array(numbers))
    play(simulator, plan, progress)
    breached = np.flatnonzero(simulator.breaches["node"] >= 0).tolist()
    breaches = [f"Episode {numbers[row]}: {simulator.breach(row)}" for row in breached]
    return Chunk(episode_scores(simulator), breaches, run_notes(simulator))


def _combine(scenario: Scenario, plan: Plan, chunks: list[Chunk]) -> PolicyResult:
    scores = {key: np.concatenate([c.scores[key] for c in chunks]) for key in chunks[0].scores}
    certificate, notes = coverage(scenario, plan.loop)
    breaches = [breach for chunk in chunks for breach in chunk.breaches]
    if breaches:
        certificate = None
        notes.append(f"{breaches[0]} A bound is exceeded in {len(breaches)} of the episodes.")
    notes += dict.fromkeys(note for chunk in chunks for note in chunk.notes)
    bounds = {}
    if certificate is not None:
        bounds = {key: getattr(certificate, key) for key in ("guaranteed", "guaranteed_mean")}
        bounds |= certificate.paper
        notes += certificate.notes
    return PolicyResult(plan.mode, plan.observation, bounds, tuple(notes), scores)
