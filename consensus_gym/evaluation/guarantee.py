"""What stands of a certificate once the episodes have run, since some conditions only show then."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.certificates.applied import applied_notes, span
from consensus_gym.certificates.certificate import Certificate, assumed
from consensus_gym.certificates.covering import certificate_for, law_of
from consensus_gym.certificates.proof import Start, tail_start
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.reports import Note, detail, three_digits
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
    certificate, problems = certificate_for(task, loop, graph)
    # A table says "none" by itself. What a run takes away must be said.
    notes: list[str] = [detail(problem) for problem in problems]
    if breaches:
        several = len(scores["cost"]) > 1
        count = f" A bound is exceeded in {len(breaches)} of the episodes." * several
        certificate = None
        notes.append(Note(breaches[0] + count, "No certificate: a stated bound was exceeded."))
    elif certificate is not None and (reason := _broken_condition(task, certificate, scores)):
        certificate = None
        notes.append(reason)
    elif certificate is not None:
        notes += _certified_notes(task, loop, certificate, scores, trace)
    law, held = law_of(loop)
    if law is not None and loop.tuned is None:
        notes += applied_notes(task, law, held)
    return certificate, notes + _clip_notes(task, loop, scores)


def _certified_notes(
    task: Scenario,
    loop: ClosedLoop,
    certificate: Certificate,
    scores: dict[str, Array],
    trace: Trajectory | None,
) -> list[str]:
    """What the certificate assumes, and how much of it these episodes had time and input for."""
    assert certificate._proof is not None
    notes, last = assumed(certificate._proof, certificate.held), scores["last_at_limit"]
    limit, force = limit_met(certificate, scores), _largest_force(scores)
    if limit > certificate._proof.limit:
        raised = f"the limit is {three_digits(limit)}"
        notes.append(
            Note(
                f"The force reached up to {force:.3g}, above the {certificate.force:.3g} that the "
                f"certificate assumes. For such a force {raised}, and the envelope allows for it.",
                f"Forces reached {force:.3g}, not {certificate.force:.3g}: for those {raised}.",
            )
        )
    if (until := checked_until(task, certificate)) is not None:
        clip = "No input met its limit."
        if last.any():
            clip = (
                f"An input was at its limit{_among(last > 0)}, for the last time at "
                f"t = {last.max():.4g} s. The certificate holds from then on, and says "
                "nothing before."
            )
        notes.append(
            Note(
                f"{clip} That was checked up to t = {until:g} s; a later clip would void it.",
                f"Certified only after the last clipped input, and checked up to {until:g} s.",
            )
        )
    tail = _tail_of(task, certificate, scores, trace)
    scored = f"from t = {tail_start(task):.4g} s on, where the tail is scored"
    if tail is None:
        notes.append(detail(f"After a clip only the limit is known, and no bound {scored}."))
    elif tail > 2 * limit:
        slow = f"The limit of {three_digits(limit)} takes longer than an episode"
        notes.append(detail(f"{slow}: {scored}, ‖err‖² has a bound of {three_digits(tail)}."))
    floor = _resolution(task, certificate, _spread(task), scores["largest_state"].max())
    # A law that jumps chatters far above that, and has a note of its own.
    if floor and not (loop.feedback and loop.feedback.discontinuous):
        notes.append(
            Note(
                f"The bound tends to less than the solver resolves. A ‖err‖² below about "
                f"{floor**2:.1g} may be its tolerance and round-off. A run's envelope allows "
                "for it.",
                f"A ‖err‖² below about {floor**2:.1g} may be the solver's own.",
            )
        )
    return notes


def _clip_notes(task: Scenario, loop: ClosedLoop, scores: dict[str, Array]) -> list[str]:
    """Whether `action_limit`, which is no actuator, cut what a held law asked for."""
    held_law = loop.held and (loop.user_law or (loop.direct and loop.law))
    if not held_law or (task.action_limits >= task.input_limits).all():
        return []
    if loop.direct and loop.sampled and task.sampled.gain is None:  # Designed for this limit.
        return []
    demand = float(np.max(scores.get("largest_demand", 0.0)))
    if not (demand > 1 if loop.user_law else scores["last_at_limit"].any()):
        return []
    if task.input_limit is not None:
        enough = f"to input_limit, {span(task.input_limits)}"
    else:
        enough = f"{1.01 * demand:.3g}-fold or more" if demand > 1 else "until this note goes"
    clipped = f"clipped at action_limit = {span(task.action_limits)}"
    return [
        Note(
            f"The law's input was {clipped}. To run it as written, raise action_limit {enough}.",
            f"Its input was {clipped}. Raise that to run it as written.",
        )
    ]


def _tail_of(
    task: Scenario, certificate: Certificate, scores: dict[str, Array], trace: Trajectory | None
) -> float | None:
    last, force = float(scores["last_at_limit"][0]), _largest_force(scores)
    if trace is None or (last and certificate.sense == "mean square"):
        return tail_bound(task, certificate, scores)
    envelope = _envelope(task, certificate, trace, last, force)
    return float(envelope[round(tail_start(task) / task.dt) :].max())


def tail_bound(task: Scenario, certificate: Certificate, scores: dict[str, Array]) -> float | None:
    """What the certificate from `judge` proves of the tail of each of the scenario's own episodes.

    It allows for their last clip and their largest force. It is None where a clip leaves too
    little known, as of a law's own states.
    """
    proof, tail, last = certificate._proof, tail_start(task), scores["last_at_limit"]
    assert proof is not None
    force = _largest_force(scores)
    bounds = [] if last.all() else [proof.from_any_start(tail, force)]
    errors = scores["largest_error"]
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
    if certificate is None or certificate.sense == "mean square":
        return None
    envelope = _envelope(task, certificate, trace, last_at_limit, largest_force)
    first = round(last_at_limit / task.dt)
    error, state = math.sqrt(trace.squared_error.max()), np.linalg.norm(trace.x, axis=-1).max()
    if floor := _resolution(task, certificate, error, state):
        envelope[first + 1 :] = (np.sqrt(envelope[first + 1 :]) + floor) ** 2
    return envelope


def _envelope(
    task: Scenario, certificate: Certificate, trace: Trajectory, last_at_limit: float, force: float
) -> Array:
    assert certificate._proof is not None
    first = round(last_at_limit / task.dt)
    leader = None if trace.leader is None else trace.leader[: first + 1]
    own = {name: states[first] for name, states in trace.own.items()}
    start = Start(trace.x[: first + 1], leader, trace.u[:first], own, force)
    envelope = np.full(len(trace.t), np.nan)
    envelope[first:] = certificate._proof.envelope(trace.t[first:] - trace.t[first], start)
    return envelope


def _broken_condition(task: Scenario, certificate: Certificate, scores: dict[str, Array]) -> str:
    """Why the certificate does not cover these episodes, or nothing."""
    ends = {
        "overflowed": "the states overflowed",
        "diverged": "the error passed the limit of divergence",
    }
    for score, cause in ends.items():
        if scores[score].any():
            return detail(
                f"No certificate is shown, because {cause}{_among(scores[score])} and the scores "
                "are penalties."
            )
    bound, largest = certificate.state_bound or math.inf, scores["largest_state"]
    if largest.max() > bound:
        return Note(
            f"No certificate: ‖x_i‖ passed state_bound = {bound:g}{_among(largest > bound)}, and "
            f"reached {largest.max():.4g}. Raise protocol.state_bound above that.",
            "No certificate: the states passed state_bound.",
        )
    late = scores["last_at_limit"] > tail_start(task) + task.dt / 2
    if late.any():
        return Note(
            f"No certificate: an input was still at its limit after t = {tail_start(task):.4g} s, "
            f"where the scored tail begins{_among(late)}. A saturated loop is not proved to "
            "settle.",
            "No certificate: the input was still saturated in the last quarter.",
        )
    if not math.isfinite(limit_met(certificate, scores)):
        return "No certificate: nothing bounds your function. State protocol.d and protocol.e."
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
