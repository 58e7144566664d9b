"""The law that docs/project/extending.md adds: a gain that starts high and eases off.

    u_i = (1 + z_i) w_i,    z_i' = gamma (rest − z_i),    z_i(0) = 3

Its gamma is not the leader's bound, which has the same name.
`test_new_law.py` puts this file into `protocols`, in a copy of the package.
"""

import math
from dataclasses import dataclass
from typing import Any

from consensus_gym.protocols.base import BuiltInLaw, LawState
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array


def gain(z: float) -> float:
    """The k of u_i = k w_i."""
    return 1.0 + z


def rate(z: float, gamma: float, rest: float) -> float:
    """z_i'."""
    return gamma * (rest - z)


@dataclass(frozen=True)
class Easing(BuiltInLaw):
    kind = "easing"
    knows_bounds = False
    held_reads = ("gamma", "rest")

    @staticmethod
    def held(own: Any, w_norm: float, state_norm: float, layer: int, states: Array) -> float:
        states[0] = own.rest + (states[0] - own.rest) * math.exp(-own.gamma * own.dt)
        return gain(states[0])

    def parameters(self, scenario: Scenario) -> dict[str, Any]:
        return super().parameters(scenario) | {"gamma": 2.0, "rest": -0.5}


EASING = Easing("easing", "an example", states={"z": LawState("z", first=3.0)})
