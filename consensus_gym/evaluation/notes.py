"""What a reader of a result should know about how it was computed."""

from consensus_gym.design.laws import Layer
from consensus_gym.simulation.kernel.block import DIVERGED, OVERFLOWED
from consensus_gym.simulation.layout import fixed_step
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.tables import term_table


def run_notes(simulator: Simulator) -> list[str]:
    scenario, law = simulator.scenario, simulator.shape.law
    notes = [callback.note for callback in term_table(scenario).callbacks if callback.note]
    if law is not None and law.discontinuous:
        notes.append(
            f"The law is discontinuous, so it ran at a fixed step of {fixed_step(scenario):.2g} s "
            "without error control. Its smallest errors and its chatter depend on that step."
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
