"""Scoring policies on the same episodes."""

import warnings
from collections.abc import Container
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError, SimulationError, UsageError
from consensus_gym.evaluation.case import built_in_name
from consensus_gym.evaluation.chunks import Chunk, chunk_ranges, part_of, run_chunks, run_in_workers
from consensus_gym.evaluation.guarantee import judge, tail_bound
from consensus_gym.evaluation.names import describe, policies_by_name, seed_loops, unused_name
from consensus_gym.evaluation.notes import instability_notes
from consensus_gym.evaluation.policy_result import PolicyResult, pooled
from consensus_gym.evaluation.results import Results
from consensus_gym.evaluation.scores import TIME_SHARES
from consensus_gym.evaluation.table import FAR_ABOVE
from consensus_gym.files import printable
from consensus_gym.notes import detail
from consensus_gym.policies.resolve import IDEAL, default_policies, has_continuous_time
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.policies.sb3_file import model_notes
from consensus_gym.protocols.budget import BudgetShield
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.reports import three_digits
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import compile_ahead
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Progress, as_seed, check_memory, whole_number
from consensus_gym.workers.pool import check_workers, is_serial, open_pool

MOST_EPISODES = 10_000_000
_BYTES_PER_EPISODE = 128
_MOST_BYTES = 16e9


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
    """Score policies side by side, each on the same episodes.

    A policy that fails as it runs does not stop the others. It gives a warning, and the reason
    is in the results' `failed`. So does an "-ideal" protocol where nothing acts continuously.

    Args:
        scenario: a preset's name, a file or a `Scenario`.
        policies: one policy, a list, or a dict by name; the paper's protocols by default. A
            policy is a built-in name, a saved policy's path, "file.py:object" (which runs that
            file), a `Law`, a `Controller`, an object with `predict`, or a function from the
            Gymnasium environment's observation to its action. `Seeds` makes one row of several.
        episodes: how many each policy meets, at most 10,000,000.
        seed: chooses the episodes.
        control: the control mode of the policies that do not bring their own.
        observation: likewise, what they read: "local", "full" or "links".
        workers: the most processes that share the episodes, up to 10,000. The numbers are those
            of a serial run.
        ray_address: a Ray cluster: "auto", "host:port", "ray://host:port", or "local" to start
            one for this call. If Ray is initialised already, that one is used and left running.
        progress: called with the share of the work that is done.

    Returns:
        Each policy's scores, labels and certificate, by name.

    Raises:
        UsageError: An argument is wrong, or a policy cannot be loaded. Nothing has run yet.
        SimulationError: Every policy failed, and the first because the solver could not resolve
            its loop or its workers kept dying. If the first raised an error of its own, that one
            is raised.

    Examples:
        >>> damper = cg.Controller(lambda seen: -0.1 * seen[0] - 0.2 * seen[1], shared=True)
        >>> results = cg.evaluate("MassSpring-v0", {"mine": damper, "paper": "static"}, episodes=2)
        >>> results["mine"].within_target, results["mine"].certified
        (1.0, False)
    """
    episodes = check_episodes(episodes)
    key = as_seed(seed)
    workers = check_workers(workers)
    if progress is not None and not callable(progress):
        raise UsageError(f"progress must be a function of the share done, not {progress!r:.60}.")
    scenario = load_scenario(scenario)
    named = policies_by_name(default_policies(scenario) if policies is None else policies)
    rows, failed = _rows(scenario, named, control, observation)
    size = sum(map(len, rows.values())) * episodes * _BYTES_PER_EPISODE
    check_memory(size, _MOST_BYTES, "Evaluate fewer episodes, or fewer policies at once.")
    runs = {name: _run_names(name, len(own), named) for name, own in rows.items()}
    loops = {run: loop for name in rows for run, loop in zip(runs[name], rows[name], strict=True)}
    if is_serial(workers, ray_address):
        ends = _in_turn(scenario, loops, key, episodes, progress)
    else:
        with open_pool(scenario, loops, workers, ray_address) as pool:
            ends = run_in_workers(pool, scenario, loops, key, episodes, progress)
    errors = {run: end for run, end in ends.items() if not isinstance(end, Chunk)}
    # To leave out only the seed that failed would flatter its row.
    lost = {name: run for name in rows for run in reversed(runs[name]) if run in errors}
    if len(lost) == len(rows):
        first = next(iter(errors))
        raise _explained(first, errors[first], scenario)
    done = {
        run: _result(scenario, loops[run], e) for run, e in ends.items() if isinstance(e, Chunk)
    }
    scored = {name: pooled([done[run] for run in runs[name]]) for name in rows if name not in lost}
    for name, run in lost.items():
        failed[name] = _reason(errors[run]) if run == name else f"{run}: {_reason(errors[run])}"
    for name, why in failed.items():
        warnings.warn(f"The policy {name!r} failed, and has no result: {why}", stacklevel=2)
    if progress is not None:
        progress(1.0)
    return Results.of(scenario, int(seed), scored, failed)


def check_episodes(episodes: Any) -> int:
    if whole_number(episodes, "episodes", 1) > MOST_EPISODES:
        raise UsageError(
            f"episodes is above the limit of {MOST_EPISODES:,}.",
            remedy="For more, evaluate several seeds.",
        )
    return int(episodes)


def _rows(
    scenario: Scenario, named: dict[str, Any], control: str | None, observation: str | None
) -> tuple[dict[str, list[ClosedLoop]], dict[str, str]]:
    """Each policy's loops; and why a protocol in continuous time has none, if others have."""
    rows = {}
    refused = {}
    for name, policy in named.items():
        try:
            rows[name] = seed_loops(name, policy, scenario, control, observation)
        except ScenarioError as error:
            if built_in_name(policy) not in IDEAL or has_continuous_time(scenario):
                raise
            refused[name] = error
    if not rows:
        raise next(iter(refused.values()))
    why = "It acts continuously, and here agents hear only once a step. Leave out -ideal."
    return rows, dict.fromkeys(refused, why)


def _run_names(name: str, seeds: int, taken: Container[str]) -> list[str]:
    """What errors call each seed of a policy."""
    each = [unused_name(f"{name}, seed {k + 1} of {seeds}", taken) for k in range(seeds)]
    return each if seeds > 1 else [name]


def _in_turn(
    scenario: Scenario,
    loops: dict[str, ClosedLoop],
    seed: int,
    episodes: int,
    progress: Progress | None,
) -> dict[str, Chunk | BaseException]:
    """Each policy's episodes, or its error. One from `progress` is the caller's, and ends all."""
    reporting = False

    def report(share: float) -> None:
        nonlocal reporting
        if progress is not None:
            reporting = True
            progress(share)
            reporting = False

    sizes = [len(next(chunk_ranges(scenario, loop, range(episodes)))) for loop in loops.values()]
    compile_ahead(scenario, zip(loops.values(), sizes, strict=True))
    ends: dict[str, Chunk | BaseException] = {}
    for index, (name, loop) in enumerate(loops.items()):
        part = part_of(report, index / len(loops), 1 / len(loops))
        try:
            ends[name] = run_chunks(scenario, loop, name, seed, range(episodes), part)
        except (Exception, SystemExit) as error:
            if reporting:
                raise
            ends[name] = error
    return ends


def _explained(name: str, error: BaseException, scenario: Scenario) -> BaseException:
    if not isinstance(error, SimulationError):
        return error
    remedy = " ".join(filter(None, [error.remedy, *instability_notes(scenario)]))
    return SimulationError(f"With the policy {name!r}: {error.cause}", remedy=remedy)


def _reason(error: BaseException) -> str:
    if isinstance(error, SimulationError | UsageError):
        return str(error)
    raised = printable(f"{type(error).__name__}: {' '.join(str(error).split()):.500}")
    return f"It raised {raised.rstrip('.: ')}. Evaluate it alone to see the traceback."


def _result(scenario: Scenario, loop: ClosedLoop, chunk: Chunk) -> PolicyResult:
    seen = chunk.scores | chunk.evidence
    certificate, notes = judge(scenario, loop, seen, chunk.breaches)
    notes += chunk.notes + model_notes(loop.policy)
    if isinstance(loop.policy, SavedPolicy):
        notes += loop.policy._misfit_notes(scenario)
    bounds = {}
    if certificate is not None:
        bounds = {key: getattr(certificate, key) for key in ("guaranteed", "guaranteed_mean")}
        bounds |= certificate.paper
    peak_ratio = float(chunk.scores["peak_input"].max() / np.linalg.norm(scenario.action_limits))
    if peak_ratio > FAR_ABOVE:  # A short table says it in one line for all its policies.
        note = (
            f"Its input peaked at {three_digits(peak_ratio)} times action_limit, which binds only "
            "a held action. Set input_limit to give every policy the same actuator."
        )
        notes.append(detail(note, code="peak-above-limit"))
    budgeted = isinstance(loop.guard, BudgetShield)
    return PolicyResult(
        loop.control,
        loop.observation,
        bounds,
        tuple(notes),
        chunk.scores,
        centralised=loop.centralised,
        credit=constants_of(loop.parameters(scenario)).credit if budgeted else None,
        peak_ratio=peak_ratio,
        time_shares={score: chunk.evidence[score] for score in TIME_SHARES},
        sense=None if certificate is None else certificate.sense,
        tail_bound=None if certificate is None else tail_bound(scenario, certificate, seen),
        conditions=None if certificate is None else certificate.conditions,
        about=describe(loop, scenario),
    )
