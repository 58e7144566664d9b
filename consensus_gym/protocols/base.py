"""What a built-in law declares: its states, its parameters, and its share of the paper's proof."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from consensus_gym.notes import Note
from consensus_gym.protocols.layer import Layer
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants, constants_of
from consensus_gym.values import Array


class LawState(NamedTuple):
    """A number that each agent keeps."""

    symbol: str  # as a figure shows it
    # Its value at t = 0, or the name of the parameter that gives it. None if the law measures it.
    first: float | str | None = 0.0
    lowest: float = -math.inf
    per_input: bool = False  # there is one for each input; only a sampled law has such states


@dataclass(frozen=True)
class Leak:
    """What the leaks of adaptive gains bring to a bound."""

    load: float  # Σ (β²φ_i + e_i²ψ_i)
    slowest: float  # min(φ_i τ_i, ψ_i ε_i)
    fastest: float  # ϱ, the maximum of the same


@dataclass(frozen=True)
class BuiltInLaw:
    """A built-in law. As a protocol it gives the whole input; as a guard it acts on a policy's.

    Attributes:
        name: the protocol's name, or the control mode that it guards.
        source: where it is stated and proved.
        states: what each agent keeps, by name.
        guards: a policy's held action v_i enters the input.
    """

    name: str
    source: str
    layer: Layer = Layer.CONTINUOUS
    states: Mapping[str, LawState] = field(default_factory=dict, hash=False)
    guards: bool = False
    # Which formulas it runs, in the kernel and in an exported file.
    kind: ClassVar[str]
    # A shield changes v_i as little as it can, so it takes any policy that was made for none.
    shields: ClassVar[bool] = False
    # Whether it is told the bound ρ_i and the gain c, rather than learning them.
    knows_bounds: ClassVar[bool] = True
    # It acts once in each step and has no continuous form, so it is none of the paper's.
    sampled: ClassVar[bool] = False
    # A protocol's held form, (own, w_norm, state_norm, layer, states) → the k of u_i = k w_i. It
    # advances the agent's `states` by own.dt, and `own` also has the parameters in `held_reads`.
    held: ClassVar[Callable[..., float]]
    held_reads: ClassVar[tuple[str, ...]] = ()

    @property
    def discontinuous(self) -> bool:
        return self.layer in (Layer.PRINTED, Layer.NONE)

    def reads_state(self, scenario: Scenario) -> bool:
        """Whether it reads a user's ρ(x, t), which ‖x‖ alone cannot give."""
        own_rho = scenario.protocol.rho is not None
        return own_rho and self.knows_bounds and self.layer != Layer.ABSENT

    def parameters(self, scenario: Scenario) -> dict[str, Any]:
        """Every number that it reads, by the name that docs/how-to/export.md gives it."""
        constants, (g_low, g_high) = constants_of(scenario), scenario.input_gain_range
        return {
            "K": constants.design.K,
            "kappa": constants.kappa,
            "layer": self.layer.name.lower(),
            "loop_norm": constants.loop_norm,
            "g_low": g_low,
            "g_high": g_high,
        }

    def declared_start(self, scenario: Scenario) -> Array:
        """The `first` of its states, (N, len(states)); zero where it is measured."""
        values, start = self.parameters(scenario), np.zeros((scenario.agents, len(self.states)))
        for k, state in enumerate(self.states.values()):
            start[:, k] = values[state.first] if isinstance(state.first, str) else state.first or 0
        return start

    def first_states(self, scenario: Scenario, constants: LoopConstants, s: Array) -> Array:
        """Its states at t = 0, (N, len(states)), where the agents measure s, (N, n)."""
        return self.declared_start(scenario)

    def by_name(self, rows: Array, inputs: int) -> dict[str, Array]:
        """Its states, from an array whose last axis starts with them in their order."""
        named, at = {}, 0
        for name, state in self.states.items():
            named[name] = rows[..., at : at + inputs] if state.per_input else rows[..., at]
            at += inputs if state.per_input else 1
        return named

    def fastest_rate(self, scenario: Scenario) -> float:
        """How fast its states move when left alone, in 1/s, for the solver's first guess."""
        return 0.0

    def faults(self, scenario: Scenario, constants: LoopConstants) -> list[str]:
        """One `Note` for each assumption of the paper's proof that it does not meet here."""
        return [
            Note(f"The paper's theorems do not cover the law {self.name!r}.", code="no-theorem")
        ]

    def forcing(self, scenario: Scenario, constants: LoopConstants) -> float:
        """The C of V' ≤ −aV + 2√(VW) + C. It counts only if there are no `faults`."""
        return 0.0

    def leak(self, scenario: Scenario, constants: LoopConstants) -> Leak | None:
        """The leak of its states, where that limits the certificate's rate."""
        return None

    def level(self, scenario: Scenario, constants: LoopConstants, states: Array) -> float:
        """The most that its `states` (N, len(states)) add to the Lyapunov function."""
        return 0.0
