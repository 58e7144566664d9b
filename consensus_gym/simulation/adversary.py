"""An adversary, who takes the place of a scenario's terms with anything that the theorems allow.

    f_i = min(ρ_i(x_i), F) α_i        ω_i = υ_i σ_i        u_0 = γ μ

The signals α_i, σ_i and μ lie in their unit balls and are held for dt.
"""

import math
from dataclasses import dataclass

from consensus_gym.errors import UsageError
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import number


@dataclass(frozen=True)
class Adversary:
    """One who is bound by `task`'s ρ, υ and γ, whatever the controller believes.

    Attributes:
        strength: F over the smallest action limit; or None, for no cap beside ρ.
    """

    task: Scenario
    strength: float | None = None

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
                    f"says what an adversary may do in its place. State protocol.{keys}."
                )

    @property
    def cap(self) -> float:
        """F."""
        if self.strength is None:
            return math.inf
        return self.strength * float(self.task.action_limits.min())
