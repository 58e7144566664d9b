"""What a reader of a result should know: about how it was computed, and about its scenario."""

import numpy as np

from consensus_gym.certificates.certificate import certify
from consensus_gym.certificates.conditions import network_faults
from consensus_gym.certificates.held.theorem import HELD_LAWS, faults
from consensus_gym.certificates.proof import initial_errors
from consensus_gym.notes import Note, detail
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.layer import Layer
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.extent import own_scale
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED, OVERFLOWED
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import EPS, Array

# Slower growth over an episode explains no failure.
_LEAST_GROWTH = 100.0
# The codes of the warnings that matter only to a report that shows the target.
TARGET_CODES = ("target-not-proved", "target-varies", "target-too-easy")


def run_notes(simulator: Simulator, loop: ClosedLoop) -> list[str]:
    """For a simulator whose episodes have ended."""
    return [
        *simulator.task.notes,
        *simulator.notes(),
        *_of_loop(simulator, loop),
        *_of_ends(simulator),
        *_of_precision(simulator),
    ]


def _of_loop(simulator: Simulator, loop: ClosedLoop) -> list[str]:
    scenario = simulator.scenario
    notes: list[str] = []
    if loop.held_protocol:
        notes += _capped_gain(loop.parameters(scenario), loop.held_protocol)
    if loop.user_law and loop.held:
        text = (
            "The law is held: it runs once in each dt, its input is clipped to action_limit, and "
            "its states take one Euler step."
        )
        if loop.user_law.states or loop.user_law.link_states:
            brief = "Its states take one Euler step in each dt. Lower dt to check that."
            notes.append(Note(text, brief, code="law-states-stepped"))
        else:
            notes.append(detail(text, code="law-held"))
    if loop.centralised and loop.observation == "full" and scenario.links.faults:
        notes.append(
            Note(
                "This centralised policy reads every agent's own state, so no fault of the links "
                "reaches it.",
                "It reads every state, so no fault of a link reaches it. Use --observation local.",
                code="bypasses-links",
            )
        )
    elif (loop.policy is not None or loop.user_law) and _depends_on_frame(scenario):
        notes.append(
            Note(
                "A late message is subtracted from the receiver's present state, so the agents' "
                "common motion reads as an error, and the result depends on the frame in which the "
                "states are measured. Set links.stamped to compare states of the same age.",
                "With this delay, moving together reads as an error. Set links.stamped.",
                code="depends-on-frame",
            )
        )
    if simulator.fixed_step:
        cause = "solver.fixed_step is set" if loop.user_law else "The law is discontinuous"
        step = f"{simulator.fixed_step:.2g} s"
        notes.append(
            Note(
                f"{cause}, so it ran at a fixed step of {step} "
                "without error control. Its chatter and its smallest errors depend on that step, "
                "and those can lie above an envelope that tends to zero.",
                f"Small errors depend on the solver's step of {step}. Lower solver.fixed_step.",
                code="fixed-step",
            )
        )
    if loop.feedback and loop.feedback.layer == Layer.NONE and scenario.leader is None:
        notes.append(
            Note(
                "Without a leader, the sliding law leaves open how the agents move together once "
                "they agree. That motion, the effort and the cost are those of this solver's "
                "switching.",
                "Without a leader, its cost depends on the solver. Compare --policy static-ideal.",
                code="sliding-motion-open",
            )
        )
    return notes


def _depends_on_frame(scenario: Scenario) -> bool:
    """Whether agents in agreement can move, so that a message's age shows as a difference."""
    moving = scenario.plant.A.any() or (scenario.leader and scenario.leader.input)
    same_age = scenario.links.stamped or scenario.messages is not None
    return bool(scenario.links.delay and not same_age and moving)


def _of_ends(simulator: Simulator) -> list[str]:
    notes: list[str] = []
    if (simulator.episodes["step"][simulator.status == DIVERGED] == 1).any():
        notes.append(
            Note(
                "An episode was past the limit of divergence after its first step. If it began "
                "that far from agreement, raise the scenario's divergence_limit.",
                "An episode counts as diverged from its first step. Raise divergence_limit.",
                code="diverged-at-once",
                severity="alarm",
            )
        )
    scenario = simulator.scenario
    near = own_scale(scenario)
    by_origin = near < scenario.scale and scenario.divergence_limit is None
    if by_origin and (simulator.scores["tail_error"] > (1e3 * near) ** 2).any():
        notes.append(
            Note(
                "The default limit of divergence grows with the agents' distance from the origin. "
                "Nearer to it, an error this large would have ended the episode sooner, at another "
                "cost. State the scenario's divergence_limit to make the scores independent of "
                "that.",
                "These scores depend on where the origin is. State divergence_limit.",
                code="depends-on-origin",
            )
        )
    if (simulator.status == OVERFLOWED).any():
        notes.append(
            Note(
                "The states grew too large for their differences to be resolved, which counts as "
                "divergence, so the tail error and the cost are penalties. Agents with an unstable "
                "A can do this while in agreement: shorten the duration.",
                "The states overflowed, so the scores are penalties. Shorten the duration.",
                code="overflowed",
                severity="alarm",
            )
        )
    return notes


def _of_precision(simulator: Simulator) -> list[str]:
    """Far from the origin, a state's last digit can be large beside the agents' differences."""
    scores = simulator.scores
    scenario = simulator.scenario
    seconds = scenario.duration
    digit = EPS * scores["largest_state"]
    # Round-off near the origin is no more than anyone expects.
    far = 1e11 * digit > np.sqrt(scores["cost"] / seconds)
    if not far.any():
        return []
    error = np.sqrt(
        np.maximum(scores["cost"] - scenario.effort_weight * scores["effort"], 0) / seconds
    )
    # In a closed loop the gain passes that digit on to the input.
    input_noise = digit * simulator.input_per_state
    spoilt = (1e4 * digit > error) & (error > 0)
    spoilt |= (100 * input_noise > np.sqrt(scores["effort"] / seconds)) & (scores["effort"] > 0)
    tail = 100 * digit > np.sqrt(scores["tail_error"])
    ran = far & (simulator.status < DIVERGED)
    if not ((spoilt | tail) & ran).any():
        return []
    what = (
        "The scores, above all the effort and the tail error,"
        if (spoilt & ran).any()
        else "The tail error"
    )
    text = (
        "The states are so far from the origin that double precision cannot resolve their "
        f"differences well. {what} may be round-off. Measure the states from a nearer origin."
    )
    brief = "These scores may be round-off. Measure the states from a nearer origin."
    return [Note(text, brief, code="round-off", severity="alarm")]


def _capped_gain(scenario: Scenario, law: BuiltInLaw) -> list[str]:
    """A held protocol's gain stays under 1/(dt ‖KB‖ H_ii g⁺), which may be too little to agree."""
    constants = constants_of(scenario)
    g_low, g_high = scenario.input_gain_range
    if constants.H is None:
        return []
    reach = scenario.dt * constants.loop_norm * constants.H.diagonal() * g_high / g_low
    if reach.max() <= constants.lam:
        return []
    remedy = "the protocol 'sampled' is designed for this one"
    if law in HELD_LAWS and not faults(scenario, constants, law):
        remedy = "`dt_for`, or `certify --held --error`, finds one that is"
    text = (
        "Holding the input caps the protocol's gain below the 1/λ that the paper asks for, so it "
        "may agree slowly, or diverge on an unstable plant. A dt that lifts the cap need not be "
        f"safe: {remedy}."
    )
    brief = "Acting once a step allows less gain than the paper asks for. Try --policy sampled."
    return [Note(text, brief, code="gain-capped")]


def mean_target(targets: Array) -> float:
    return float(np.mean(targets) if np.ptp(targets) else targets[0])


def target_notes(scenario: Scenario, targets: Array) -> list[str]:
    """What the episodes' target is, where it is not simply the guarantee."""
    notes: list[str] = []
    if scenario.target is not None:
        notes.append(
            detail("The target is the one that the scenario states.", code="target-stated")
        )
    elif network_faults(scenario):
        text = "The target is the ideal network's: every link up, both ways, exact."
        notes.append(detail(text, code="target-of-ideal-network"))
    elif not certify(scenario).valid:
        text = (
            "The target is the static protocol's bound, but no guarantee: an assumption "
            "fails, which `certify` names."
        )
        brief = "The target is only an aim: `certify` says which assumption fails."
        notes.append(Note(text, brief, code="target-not-proved"))
    if np.ptp(targets):
        text = "Each episode has its own graph and target; this is their mean."
        notes.append(Note(text, f"{text} For one, state `target`.", code="target-varies"))
    if 0 < _mean_initial_error(scenario) <= mean_target(targets):
        text = (
            "A typical episode starts within the target, so meeting it says little. State a "
            "smaller `target`."
        )
        notes.append(Note(text, code="target-too-easy"))
    return notes


def instability_notes(scenario: Scenario) -> list[str]:
    """Why runs fail or diverge, if the agents are unstable and have no leader."""
    rate = np.linalg.eigvals(scenario.plant.A).real.max()
    if scenario.leader is not None or rate * scenario.duration < np.log(_LEAST_GROWTH):
        return []
    text = (
        "Without a leader, unstable agents fall over together: a protocol steers only their "
        f"differences, so their common motion grows tenfold every {np.log(10) / rate:.2g} s, until "
        "the differences are lost in round-off. Add a leader at rest, stabilise A with a feedback "
        "of each agent's own, or shorten the duration."
    )
    brief = "These unstable agents fall over together. Add a [leader], or shorten the duration."
    return [Note(text, brief, code="unstable-without-leader", severity="alarm")]


def _mean_initial_error(scenario: Scenario) -> float:
    """The expected ‖err(0)‖², from the means and variances of the uniform draws."""
    low, high = scenario.initial_range
    N = scenario.agents
    variance = np.sum((high - low) ** 2) / 12
    if scenario.leader is None:
        variance *= 1 - 1 / N
    else:
        variance += N * np.sum(np.subtract(*scenario.leader_range) ** 2) / 12
    return float(np.sum(initial_errors(scenario)[0] ** 2) + variance)
