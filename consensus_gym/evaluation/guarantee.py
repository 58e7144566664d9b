"""What stands of a certificate once the episodes have run, since some conditions only show then."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.certificates.amounts import at_most
from consensus_gym.certificates.applied import applied_notes, span
from consensus_gym.certificates.assumptions import assumed
from consensus_gym.certificates.certificate import Certificate
from consensus_gym.certificates.conditions import coded
from consensus_gym.certificates.covering import certificate_for
from consensus_gym.certificates.proof import UNSATURATED, Start, tail_start
from consensus_gym.notes import Note, as_note, detail
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.reports import share
from consensus_gym.scenario.extent import initial_spans
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.plant import AgentPlants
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
) -> tuple[Certificate | None, list[str]]:
    """The certificate that covers all these episodes, or None; and the notes that go with that.

    Args:
        scores: what `episode_scores` and `episode_evidence` give, for one episode or many.
        breaches: for each episode that exceeded a stated bound, where it did.
        graph: the graph that a single episode drew.
    """
    certificate, problems = certificate_for(task, loop, graph)
    # A table says "none" by itself. What a run takes away must be said.
    notes: list[str] = [detail(problem, code=as_note(problem).code) for problem in problems]
    if breaches:
        certificate = None
        notes.append(_breach_note(breaches, len(scores["cost"])))
    elif certificate is not None and (reason := _broken_condition(task, certificate, scores)):
        certificate = None
        notes.append(reason)
    elif certificate is not None:
        notes += _certified_notes(task, loop, certificate, scores)
    return certificate, notes + _departures(task, loop) + _clip_notes(task, loop, scores)


def _breach_note(breaches: Sequence[str], episodes: int) -> Note:
    first = coded(breaches[0], "bound-exceeded")
    text = str(first)
    if episodes > 1:
        text += f" A bound is exceeded in {len(breaches)} of the episodes."
    brief = "No certificate: a stated bound was exceeded. --details says which."
    return Note(text, brief, code=first.code)


def _certified_notes(
    task: Scenario, loop: ClosedLoop, certificate: Certificate, scores: dict[str, Array]
) -> list[str]:
    """What the certificate assumes, and how far these episodes bear that out."""
    assert certificate._proof is not None
    notes = _clipped_runs(task, certificate, scores["last_at_limit"])
    notes += _larger_force(task, certificate, scores)
    notes += assumed(certificate._proof, certificate.held)
    floor = _resolution(task, certificate, _spread(task), scores["largest_state"].max())
    # A law that jumps chatters far above that, and has a note of its own.
    if floor and not (loop.feedback and loop.feedback.discontinuous):
        text = (
            f"The bound tends to less than the solver resolves. A ‖err‖² below about "
            f"{floor**2:.1g} may be its tolerance and round-off. A run's envelope allows for it."
        )
        brief = f"A squared error below about {floor**2:.1g} may be the solver's own."
        notes.append(Note(text, brief, code="below-resolution"))
    return notes


def _larger_force(task: Scenario, certificate: Certificate, scores: dict[str, Array]) -> list[str]:
    limit = limit_met(certificate, scores)
    if certificate.guaranteed is None or limit <= certificate.guaranteed:
        return []
    force = f"{_largest_force(scores):.3g}"
    # The stated force is in each agent's own units, and the measured one is not.
    if isinstance(task.plant, AgentPlants):
        force += " in the mean plant"
    else:
        force += f", not {certificate.force:.3g}"
    raised = f"the bound is {at_most(limit)}"
    text = (
        f"By a cautious bound, forces may have reached {force}, which is more than the certificate "
        f"assumes. For those {raised}, and the envelope allows for them. sampled.force states the "
        "force to assume."
    )
    brief = f"Forces may have reached {force}: for those {raised}."
    return [Note(text, brief, code="larger-force")]


def _clipped_runs(task: Scenario, certificate: Certificate, last: Array) -> list[str]:
    """How the condition of an unclipped input fared. `last` is each episode's last clip, or 0."""
    checked = f"That was checked up to t = {task.duration:g} s; a later clip would void it."
    if not last.any():
        if UNSATURATED not in certificate.conditions:
            return []
        return [detail(f"No input met its limit. {checked}", code="no-clip")]
    runs = f"{share(float(np.mean(last > 0)))} of the runs" if len(last) > 1 else "This run"
    if certificate.sense == "mean square":
        brief = f"{runs} clipped an input, and the bound is of a loop that never does."
        text = (
            f"{brief} Lost messages and noise can always cause another clip, so nothing is proved "
            "of these runs. A higher limit or a lower gain makes them rarer."
        )
    else:
        brief = f"{runs} clipped an input; the bound holds only after {last.max():.4g} s."
        text = (
            f"An input was at its limit{_among(last > 0)}, for the last time at "
            f"t = {last.max():.4g} s. The certificate holds from then on, and says nothing "
            f"before. {checked}"
        )
    return [Note(text, brief, code="clipped-runs")]


def _departures(task: Scenario, loop: ClosedLoop) -> list[str]:
    """Where the protocol, and the guard behind it, differ from what the task states."""
    notes = []
    # A tuned protocol has parameters of its own, and was tuned as it runs.
    tuned = loop.tuned is not None or getattr(loop.policy, "scenario", task) is not task
    if isinstance(loop.law, BuiltInLaw) and not tuned:
        notes += applied_notes(task, loop.law, loop.held)
    if loop.guard is not None:
        notes += applied_notes(loop.parameters(task), loop.guard, held=False)
    return list(dict.fromkeys(notes))


def _clip_notes(task: Scenario, loop: ClosedLoop, scores: dict[str, Array]) -> list[str]:
    """Whether `action_limit`, which is no actuator, cut what a held law or function asked for."""
    if not loop.held or (task.action_limits >= task.input_limits).all():
        return []
    demand = float(np.max(scores.get("largest_demand", 0.0)))
    if not (demand > 1 if loop.user_law else loop.direct and scores["last_at_limit"].any()):
        return []
    clipped = f"clipped at action_limit = {span(task.action_limits)}"
    if loop.law is None:
        # What was trained, or declares its actions, knows of the clip.
        unaware = not (isinstance(loop.policy, AgentPolicy) or hasattr(loop.policy, "action_space"))
        text = (
            f"Its action reached ±1, where the input is {clipped}. To run a function that asks "
            "for more as written, raise action_limit and divide its action by the same factor."
        )
        brief = f"Its action reached ±1, so its input is {clipped}."
        return [Note(text, brief, code="action-clipped")] if unaware else []
    if loop.direct and loop.sampled and task.sampled.gain is None:  # Designed for this limit.
        return []
    if task.input_limit is not None:
        enough = f"to input_limit, {span(task.input_limits)}"
    else:
        enough = f"{1.01 * demand:.3g}-fold or more" if demand > 1 else "until this note goes"
    text = f"The law's input was {clipped}. To run it as written, raise action_limit {enough}."
    brief = f"Input {clipped}. --details says more."
    return [Note(text, brief, code="law-clipped")]


def tail_bound(task: Scenario, certificate: Certificate, scores: dict[str, Array]) -> float | None:
    """What the certificate from `judge` proves of the tail of each of the scenario's own episodes.

    It allows for their last clip, their largest force and the solver. It is None where a clip
    leaves too little known, as of a law's own states. In mean square it bounds each sample's mean,
    and not the peak among them.
    """
    proof = certificate._proof
    assert proof is not None
    tail = tail_start(task)
    last = scores["last_at_limit"]
    force = _largest_force(scores)
    bounds = [] if last.all() else [proof.from_any_start(tail, force)]
    errors = scores["largest_error"]
    for time in np.unique(last[last > 0]):
        error = float(errors[last == time].max())
        bounds.append(proof.after(max(tail - time, 0.0), error, force))
    if not np.isfinite(bounds).all():
        return None
    state = np.max(scores.get("largest_state", 0.0))
    floor = _resolution(task, certificate, math.sqrt(errors.max()), state)
    return (math.sqrt(max(bounds)) + floor) ** 2


def limit_met(certificate: Certificate, scores: dict[str, Array]) -> float:
    """The certificate's limit, raised if these episodes met a larger force than it assumes."""
    assert certificate._proof is not None
    return certificate._proof.limit_under(_largest_force(scores))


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
    assert certificate._proof is not None
    first = round(last_at_limit / task.dt)
    leader = None if trace.leader is None else trace.leader[: first + 1]
    own = {name: states[first] for name, states in trace.own.items()}
    start = Start(trace.x[: first + 1], leader, trace.u[:first], own, largest_force)
    envelope = np.full(len(trace.t), np.nan)
    envelope[first:] = certificate._proof.envelope(trace.t[first:] - trace.t[first], start)
    error = math.sqrt(trace.squared_error.max())
    state = np.linalg.norm(trace.x, axis=-1).max()
    if floor := _resolution(task, certificate, error, state):
        envelope[first + 1 :] = (np.sqrt(envelope[first + 1 :]) + floor) ** 2
    return envelope


def _broken_condition(
    task: Scenario, certificate: Certificate, scores: dict[str, Array]
) -> Note | None:
    """Why the certificate does not cover these episodes, if it does not."""
    ends = {
        "overflowed": "the states overflowed",
        "diverged": "the error passed the limit of divergence",
    }
    for score, cause in ends.items():
        if scores[score].any():
            text = (
                f"No certificate is shown, because {cause}{_among(scores[score])} and the scores "
                "are penalties."
            )
            return detail(text, code="certificate-diverged")
    bound = certificate.state_bound or math.inf
    largest = scores["largest_state"]
    if largest.max() > bound:
        return Note(
            f"No certificate: ‖x_i‖ passed state_bound = {bound:g}{_among(largest > bound)}, and "
            f"reached {largest.max():.4g}. Raise protocol.state_bound above that.",
            f"No certificate: a state reached {largest.max():.4g}. Raise protocol.state_bound.",
            code="state-bound-passed",
        )
    late = scores["last_at_limit"] > tail_start(task) + task.dt / 2
    if late.any():
        return Note(
            f"No certificate: an input was still at its limit after t = {tail_start(task):.4g} s, "
            f"where the scored tail begins{_among(late)}. A saturated loop is not proved to "
            "settle.",
            "No certificate: the input was still saturated in the last quarter.",
            code="still-saturated",
        )
    if math.isfinite(limit_met(certificate, scores)):
        return None
    if task.channels["uncertainty"].functions and "f" in certificate._constants.bounds.faults:
        text = "No certificate: nothing bounds your function. State protocol.d and protocol.e."
        return Note(text, code="force-unbounded")
    # That bound needs a force which, within one step, moves the state by less than its size.
    growth = certificate.e.max() * np.linalg.norm(task.plant.B, 2) * task.dt
    remedy = f"Divide dt by {max(math.ceil(2 * growth), 2)}"
    if task.protocol.rho is not None:
        remedy += ", or give the adversary a strength"
    text = f"No certificate: the force between samples has no known bound. {remedy}."
    return Note(text, code="force-unbounded")


def _among(episodes: NDArray[Any]) -> str:
    if len(episodes) == 1:
        return ""
    return f" in {np.count_nonzero(episodes)} of {len(episodes)} episodes"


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
