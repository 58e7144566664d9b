"""Scoring policies on the same episodes."""

from collections.abc import Mapping
from typing import Any

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.chunks import Chunk, part_of, run_chunks
from consensus_gym.evaluation.guarantee import judge
from consensus_gym.evaluation.in_workers import run_in_workers
from consensus_gym.evaluation.results import PolicyResult, Results
from consensus_gym.evaluation.rollout import Progress
from consensus_gym.evaluation.workers.pool import check_workers, is_serial, open_pool
from consensus_gym.policies.resolve import (
    default_policies,
    policy_name,
    resolve,
)
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import as_seed, whole_number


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
        workers: how many processes share the episodes; with Ray, the most that run at once.
            The numbers are those of a serial run.
        ray_address: a Ray cluster: "auto", "host:port", or "local" to start one for this call.
            If Ray is initialised already, that one is used and left running.
        progress: called with the share of the work that is done.
    """
    scenario = load_scenario(scenario)
    episodes, key = whole_number(episodes, "episodes", 1), as_seed(seed)
    workers = check_workers(workers)
    named = _by_name(default_policies(scenario) if policies is None else policies)
    loops = {name: resolve(p, scenario, control, observation) for name, p in named.items()}
    if is_serial(workers, ray_address):
        chunks = _in_turn(scenario, loops, key, episodes, progress)
    else:
        with open_pool(scenario, loops, workers, ray_address) as pool:
            chunks = run_in_workers(pool, scenario, loops, key, episodes, progress)
    for chunk in chunks.values():
        if isinstance(chunk, BaseException):
            raise chunk
    results = {name: _combine(scenario, loop, chunks[name]) for name, loop in loops.items()}
    if progress is not None:
        progress(1.0)
    return Results.of(scenario, int(seed), results)


def _in_turn(
    scenario: Scenario,
    loops: dict[str, ClosedLoop],
    seed: int,
    episodes: int,
    progress: Progress | None,
) -> dict[str, Any]:
    chunks = {}
    for index, (name, loop) in enumerate(loops.items()):
        report = part_of(progress, index / len(loops), 1 / len(loops))
        chunks[name] = run_chunks(scenario, loop, name, seed, range(episodes), report)
    return chunks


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


def _combine(scenario: Scenario, loop: ClosedLoop, chunk: Chunk) -> PolicyResult:
    scores = chunk.scores
    certificate, notes = judge(scenario, loop, scores | chunk.evidence, chunk.breaches)
    notes += chunk.notes
    bounds = {}
    if certificate is not None:
        bounds = {key: getattr(certificate, key) for key in ("guaranteed", "guaranteed_mean")}
        bounds |= certificate.paper
    return PolicyResult(loop.control, loop.observation, bounds, tuple(notes), scores)
