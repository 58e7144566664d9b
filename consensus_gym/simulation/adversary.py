"""An adversary, who takes the place of a scenario's terms with anything that the theorems allow.

    f_i = min(ρ_i(x_i), F) α_i        ω_i = υ_i σ_i        u_0 = γ μ

The signals α_i, σ_i and μ lie in their unit balls and are held for dt. An agent with a plant of
its own keeps it: f_i and ρ_i are the user's, and f_i enters through B_i.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from consensus_gym.errors import UsageError
from consensus_gym.scenario.bounds import uncertainty_bounds
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array, number


class Reach(NamedTuple):
    """In the nominal plant, f_i = min(d_i + e_i‖x_i‖, cap_i) α_i + matched_i x_i.

    d, e and cap have shape (N,). `matched` is (N, p, n), or None where it would be zero.
    """

    d: Array
    e: Array
    cap: Array
    matched: Array | None


@dataclass(frozen=True)
class Adversary:
    """One who is bound by `task`'s ρ, υ and γ, whatever the controller believes.

    Attributes:
        strength: F over the smallest action limit; or None, for no cap beside ρ.
        mean_plant: it also replaces what the agents' own plants add to the nominal one, and F
            caps the sum. Cases of format 1 were found so.
    """

    task: Scenario
    strength: float | None = None
    mean_plant: bool = False

    def __post_init__(self) -> None:
        if self.strength is not None:
            strength = number(self.strength, "The strength", positive=False)
            object.__setattr__(self, "strength", strength)
        protocol = self.task.protocol
        needs = {
            "uncertainty": ("d and protocol.e", (protocol.d, protocol.e, protocol.rho)),
            "disturbance": ("upsilon", (protocol.upsilon,)),
            "leader.input": ("gamma", (protocol.gamma,)),
        }
        for name, (keys, stated) in needs.items():
            if self.task.channels[name].functions and all(bound is None for bound in stated):
                raise UsageError(
                    f"The scenario's {name} includes a function with no stated bound, so nothing "
                    "says what an adversary may do in its place.",
                    remedy=f"State protocol.{keys}.",
                )

    @property
    def cap(self) -> float:
        """F."""
        if self.strength is None:
            return math.inf
        return self.strength * float(self.task.action_limits.min())

    @property
    def reach(self) -> Reach:
        """What it may do to the nominal plant, which is the one that is simulated."""
        (d, e), split = uncertainty_bounds(self.task, {}), getattr(self.task.plant, "split", None)
        cap = np.full(self.task.agents, self.cap)
        if split is None:
            return Reach(d, e, cap, None)
        if self.mean_plant:
            return Reach(split.gains * d, split.gains * e + split.growth, cap, None)
        matched = split.matched if split.matched.any() else None
        return Reach(split.gains * d, split.gains * e, split.gains * cap, matched)
