"""The notes on what any proof takes on trust, beginning with what it needs of the actuator."""

import numpy as np

from consensus_gym.certificates.amounts import at_most
from consensus_gym.certificates.conditions import input_limits
from consensus_gym.certificates.proof import UNSATURATED, Proof
from consensus_gym.notes import Note, detail


def assumed(proof: Proof, held: bool) -> list[str]:
    notes: list[str] = []
    if UNSATURATED in proof.conditions:
        notes += _of_limits(proof, held)
    if proof.sense == "mean square":
        text = (
            "The bounds are on the mean of ‖err‖² over lost messages and noise, at each sample, in "
            "the loop whose input is never clipped. They speak of no single run, so a run has no "
            "envelope. The tail error is the peak of many samples, so even its mean can lie above "
            "them."
        )
        brief = "The bound is on each sample's mean. The tail error, a peak, can be larger."
        notes.append(Note(text, brief, code="mean-square"))
    elif proof.sense == "samples":
        text = f"The bounds hold at the samples, {proof.scenario.dt:g} s apart."
        notes.append(detail(text, code="at-the-samples"))
    return [*notes, *proof.notes]


def _of_limits(proof: Proof, held: bool) -> list[str]:
    keys = ["action_limit"] if held else []
    if proof.scenario.input_limit is not None:
        keys.append("input_limit")
    text = (
        f"This assumes that no input meets {' or '.join(keys)}, which only a run can check, and "
        "only up to its end."
    )
    if proof.sense != "mean square":
        text += " The envelope starts afresh after the last step in which one does."
    notes: list[str] = [detail(text, code="assumes-unsaturated")]
    limits = input_limits(proof.scenario, held)
    settled = proof.settled_input
    if settled is not None and (settled > limits).any():
        k = int(np.argmax(settled / limits))
        asks = f"may ask for {at_most(settled[k])}, above the limit of {limits[k]:g}"
        text = (
            f"Against the worst force, even a settled loop {asks}. It may then stay saturated, and "
            f"nothing is proved of that. Raise {' and '.join(keys)}, or lower the gain."
        )
        brief = f"Even when settled it {asks}, which would void the bound."
        notes.append(Note(text, brief, code="settled-saturation"))
    return notes
