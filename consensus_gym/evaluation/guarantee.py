"""What stands of a certificate once the episodes have run, since some conditions only show then."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.certificates.certificate import Certificate, tail_start
from consensus_gym.certificates.covering import certificate_for
from consensus_gym.certificates.proof import Start
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.extent import initial_spans
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.trajectory import Trajectory
from consensus_gym.values import Array

# What the solver cannot tell from zero in a state, relative to the state, with a margin.
ROUND_OFF = 256 * 2.0**-53


def judge(
    task: Scenario,
    loop: ClosedLoop,
    scores: dict[str, Array],
    breaches: Sequence[str],
    graph: Graph | None = None,
    trace: Trajectory | None = None,
) -> tuple[Certificate | None, list[str]]:
    """The certificate that covers all these episodes, or None; and the notes that go with that.

    Args:
        scores: what `episode_scores` and `episode_evidence` give, for one episode or many.
        breaches: for each episode that exceeded a stated bound, where it did.
        graph: the graph that a single episode drew.
        trace: a single episode's record, from which its own envelope follows.
    """
    certificate, notes = certificate_for(task, loop, graph)
    if breaches:
        several = len(scores["cost"]) > 1
        count = f" A bound is exceeded in {len(breaches)} of the episodes." * several
        return None, [*notes, breaches[0] + count]
    if certificate is None:
        return None, notes
    if reason := _broken_condition(task, certificate, scores):
        return None, [*notes, reason]
    notes += certificate.notes
    if scores["last_at_limit"].any():
        notes.append(
            f"An input was at its limit{_among(scores['last_at_limit'] > 0)}, for the last time "
            f"at t = {scores['last_at_limit'].max():.4g} s. The certificate holds from then on, "
            "and says nothing before."
        )
    floor = _resolution(task, certificate, _spread(task), scores["largest_state"].max())
    # A law that jumps chatters far above that, and has a note of its own.
    if floor and not (loop.feedback and loop.feedback.discontinuous):
        notes.append(
            f"The bound tends to less than the solver resolves. A ‖err‖² below about "
            f"{floor**2:.1g} may be its tolerance and round-off. A run's envelope allows for it."
        )
    return certificate, notes


def tail_bound(task: Scenario, certificate: Certificate, scores: dict[str, Array]) -> float | None:
    """What the certificate from `judge` proves of the tail of each of the scenario's own episodes.

    It allows for their last clip and their largest force. It is None where a clip left the law's
    own states unknown.
    """
    proof, tail, last = certificate._proof, tail_start(task), scores["last_at_limit"]
    assert proof is not None
    force = _largest_force(scores)
    bounds = [] if last.all() else [proof.from_any_start(tail, force)]
    errors = scores.get("largest_error", np.full(len(last), math.inf))
    for time in np.unique(last[last > 0]):
        error = float(errors[last == time].max())
        bounds.append(proof.after(max(tail - time, 0.0), error, force))
    return max(bounds) if np.isfinite(bounds).all() else None


def limit_met(certificate: Certificate, scores: dict[str, Array]) -> float:
    """The certificate's limit, raised if these episodes met a larger force than it assumes."""
    assert certificate._proof is not None
    return certificate._proof.limit_under(_largest_force(scores))


def checked_until(task: Scenario, certificate: Certificate) -> float | None:
    """Up to when a run checks a certificate that needs unclipped inputs. Else None: for ever."""
    return task.duration if certificate.held or task.input_limit is not None else None


def _largest_force(scores: dict[str, Array]) -> float:
    return float(np.max(scores.get("largest_force", 0.0)))


def run_envelope(
    task: Scenario,
    certificate: Certificate | None,
    trace: Trajectory,
    last_at_limit: float,
    largest_force: float = 0.0,
) -> Array | None:
    """The bound on a recorded episode's ‖err‖², (T + 1,), given the certificate from `judge`.

    It starts afresh after the last step with an input at its limit, and is NaN before that.
    A bound in mean square gives a single run none.
    """
    if certificate is None or certificate._proof is None or certificate.sense == "mean square":
        return None
    first = round(last_at_limit / task.dt)
    leader = None if trace.leader is None else trace.leader[: first + 1]
    own = {name: states[first] for name, states in trace.own.items()}
    start = Start(trace.x[: first + 1], leader, trace.u[:first], own, largest_force)
    envelope = np.full(len(trace.t), np.nan)
    envelope[first:] = certificate._proof.envelope(trace.t[first:] - trace.t[first], start)
    error, state = math.sqrt(trace.squared_error.max()), np.linalg.norm(trace.x, axis=-1).max()
    if floor := _resolution(task, certificate, error, state):
        envelope[first + 1 :] = (np.sqrt(envelope[first + 1 :]) + floor) ** 2
    return envelope


def _broken_condition(task: Scenario, certificate: Certificate, scores: dict[str, Array]) -> str:
    """Why the certificate does not cover these episodes, or nothing."""
    if scores["overflowed"].any():
        return (
            f"No certificate is shown, because the states overflowed{_among(scores['overflowed'])}"
            " and the scores are penalties."
        )
    if scores["diverged"].any():
        return (
            "No certificate is shown, because the error passed the limit of divergence"
            f"{_among(scores['diverged'])} and the scores are penalties."
        )
    bound, largest = certificate.state_bound or math.inf, scores["largest_state"]
    if largest.max() > bound:
        return (
            f"No certificate: ‖x_i‖ passed state_bound = {bound:g}{_among(largest > bound)}, and "
            f"reached {largest.max():.4g}. Raise protocol.state_bound."
        )
    tail = math.ceil(3 * task.steps / 4)
    late = np.round(scores["last_at_limit"] / task.dt) > tail
    if late.any():
        return (
            f"No certificate: an input was still at its limit after t = {tail * task.dt:.4g} s, "
            f"where the scored tail begins{_among(late)}. The proofs need an input that is not "
            "clipped."
        )
    return ""


def _among(episodes: NDArray[Any]) -> str:
    return f" in {np.count_nonzero(episodes)} of {len(episodes)} episodes" * (len(episodes) > 1)


def _spread(task: Scenario) -> float:
    """About the largest ‖err‖ that an episode of the task can start with."""
    return float(np.linalg.norm(initial_spans(task))) * math.sqrt(task.agents)


def _resolution(task: Scenario, certificate: Certificate, error: float, state: float) -> float:
    """What the solver may add to ‖err‖, if that exceeds the certificate's limit; or else 0.

    Its tolerance is relative to the largest `error`, and its round-off to the largest `state`.
    """
    each = task.solver.tolerance * error + ROUND_OFF * state
    floor = each * math.sqrt(task.agents * task.plant.n)
    return floor if floor**2 > (certificate.guaranteed or 0.0) else 0.0
