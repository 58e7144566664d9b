"""An agent's action: its inputs and then, with `messages.chosen`, its choice of threshold."""

import numpy as np

from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array

WHOLE_THRESHOLD = 1.0


def chooses_threshold(scenario: Scenario) -> bool:
    return scenario.action_size > scenario.plant.p


def with_whole_threshold(inputs: Array, scenario: Scenario) -> Array:
    """The actions (rows, action_size) of agents that choose only these inputs (rows, p)."""
    if not chooses_threshold(scenario):
        return inputs
    return np.column_stack([inputs, np.full(len(inputs), WHOLE_THRESHOLD)])


def parity(inputs: int, size: int) -> Array:
    """For each entry of an action, −1 if it changes sign with the states, and else 1."""
    return np.where(np.arange(size) < inputs, -1.0, 1.0)


def threshold_remedy(scenario: Scenario) -> str:
    """What to tell someone whose action is too short; empty unless agents choose a threshold."""
    if not chooses_threshold(scenario):
        return ""
    return (
        f"With messages.chosen, each agent's action is its {scenario.plant.p} input(s) and then "
        "one entry for its threshold: from −1, always send, to 1, the whole threshold. Add that "
        "entry, or set messages.chosen to false."
    )
