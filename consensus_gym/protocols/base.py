"""What every built-in law states about itself: its states, and its share of the certificate."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from consensus_gym.protocols.layer import Layer
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.values import Array


@dataclass(frozen=True)
class Leak:
    """What the leaks of adaptive gains bring to a bound."""

    load: float  # Σ (β²φ_i + e_i²ψ_i)
    slowest: float  # min(φ_i τ_i, ψ_i ε_i)
    fastest: float  # ϱ, the maximum of the same


@dataclass(frozen=True)
class BuiltInLaw(ABC):
    """A built-in law. As a protocol it gives the whole input; as a guard it acts on a policy's.

    Attributes:
        name: the protocol's name, or the control mode that it guards.
        source: where it is stated and proved.
        states: the names of the numbers that each agent keeps.
        guards: a policy's held action v_i enters the input.
    """

    name: str
    source: str
    layer: Layer = Layer.CONTINUOUS
    states: tuple[str, ...] = ()
    guards: bool = False
    # A shield changes v_i as little as it can, so it takes any policy that was made for none.
    shields: ClassVar[bool] = False
    # Whether it is told the bound ρ_i and the gain c, rather than learning them.
    knows_bounds: ClassVar[bool] = True

    @property
    def discontinuous(self) -> bool:
        return self.layer in (Layer.PRINTED, Layer.NONE)

    def reads_state(self, scenario: Scenario) -> bool:
        """Whether it reads a user's ρ(x, t), which ‖x‖ alone cannot give."""
        own_rho = scenario.protocol.rho is not None
        return own_rho and self.knows_bounds and self.layer != Layer.ABSENT

    @abstractmethod
    def faults(self, scenario: Scenario, constants: LoopConstants) -> list[str]:
        """One sentence for each assumption of its own that the scenario does not meet."""

    @abstractmethod
    def forcing(self, scenario: Scenario, constants: LoopConstants) -> float:
        """The C of V' ≤ −aV + 2√(VW) + C."""

    def leak(self, scenario: Scenario, constants: LoopConstants) -> Leak | None:
        """The leak of its states, where that limits the certificate's rate."""
        return None

    def first_states(self, scenario: Scenario, constants: LoopConstants, s: Array) -> Array:
        """Its states at t = 0, (N, len(states)), where the agents measure s, (N, n)."""
        return np.zeros((scenario.agents, 0))

    def level(self, scenario: Scenario, constants: LoopConstants, states: Array) -> float:
        """The most that its `states` (N, len(states)) add to the Lyapunov function."""
        return 0.0
