"""What a reader of a result should know about how it was computed."""

from consensus_gym.protocols.layer import Layer
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED, OVERFLOWED
from consensus_gym.synthesis.constants import constants_of


def run_notes(simulator: Simulator, loop: ClosedLoop) -> list[str]:
    scenario, law = simulator.scenario, loop.feedback
    notes = simulator.notes()
    if loop.held_protocol:
        notes += _capped_gain(loop.policy.scenario)
    if law is not None and law.discontinuous:
        notes.append(
            f"The law is discontinuous, so it ran at a fixed step of {simulator.fixed_step:.2g} s "
            "without error control. Its chatter and its smallest errors depend on that step, and "
            "those can lie above an envelope that tends to zero."
        )
    if law is not None and law.layer == Layer.NONE and scenario.leader is None:
        notes.append(
            "Without a leader, the sliding law leaves open how the agents move together once they "
            "agree. That motion, the effort and the cost are those of this solver's switching."
        )
    if (simulator.episodes["step"][simulator.status == DIVERGED] == 1).any():
        notes.append(
            "An episode was past the limit of divergence after its first step. If it began that "
            "far from agreement, raise the scenario's divergence_limit."
        )
    if (simulator.status == OVERFLOWED).any():
        notes.append(
            "The states grew too large for their differences to be resolved, which counts as "
            "divergence, so the tail error and the cost are penalties. Agents with an unstable A "
            "can do this while in agreement: shorten the duration."
        )
    return notes


def _capped_gain(scenario: Scenario) -> list[str]:
    """A held protocol's gain stays under 1/(dt ‖KB‖ H_ii), which may be too little to agree."""
    constants = constants_of(scenario)
    if constants.H is None:
        return []
    longest = constants.lam / (constants.loop_norm * constants.H.diagonal().max() or 1e-300)
    if scenario.dt <= longest:
        return []
    return [
        "Holding the input caps the protocol's gain below the 1/λ that the paper asks for, so it "
        f"may agree slowly, or diverge on an unstable plant. That ends below dt = {longest:.2g} s."
    ]
