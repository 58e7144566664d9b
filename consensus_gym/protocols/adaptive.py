"""The adaptive protocol: Theorems 2, 4 and 6, and without ē_i, Remark 5.

    u_i  = d̄_i w_i + R_i² w_i / max(R_i‖w_i‖, κ),    R_i = d̄_i + ē_i‖x_i‖
    d̄_i' = τ_i (‖w_i‖² + ‖w_i‖ − φ_i d̄_i)
    ē_i' = ε_i (‖w_i‖‖x_i‖ − ψ_i ē_i)

Its Lyapunov function is V_2 = V + Σ g_i ((d̄_i − β/g_i)² / 2τ_i + (ē_i − e_i/g_i)² / 2ε_i).
The paper has g_i = 1.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from consensus_gym.notes import Note
from consensus_gym.protocols.base import BuiltInLaw, LawState, Leak
from consensus_gym.protocols.layer import SLACK, Layer, law_gain
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.values import Array

_GAINS = {"d": LawState("d̄", first="d0", lowest=0.0), "e": LawState("ē", first="e0", lowest=0.0)}
# Each gain's speed, leak and first value in [protocol].
_KEYS = {"d": ("tau", "phi", "d0"), "e": ("epsilon", "psi", "e0")}


def push(d_bar: float, e_bar: float, state_norm: float) -> float:
    """R_i."""
    return d_bar + e_bar * state_norm


def gain(w_norm: float, d_bar: float, R: float, kappa: float, layer: int) -> float:
    """The k of u_i = k w_i."""
    return law_gain(d_bar, R, R, w_norm, kappa, layer)


def drives(w_norm: float, state_norm: float) -> tuple[float, float]:
    """What feeds d̄_i and ē_i against their leaks."""
    return w_norm * w_norm + w_norm, w_norm * state_norm


def rate(value: float, drive: float, speed: float, leak: float) -> float:
    """d̄_i' or ē_i'."""
    return speed * (drive - leak * value)


def after_hold(value: float, drive: float, speed: float, leak: float, dt: float) -> float:
    """d̄_i or ē_i after dt with its drive held, exactly."""
    decay = speed * leak
    return value - rate(value, drive, speed, leak) * math.expm1(-decay * dt) / decay


class _Gain(NamedTuple):
    """One adaptive gain's parameters for each agent, and the value that the proof compares with."""

    ideal: Array
    speed: Array
    leak: Array


@dataclass(frozen=True)
class Adaptive(BuiltInLaw):
    """Each agent learns its own gains, and needs to know neither ρ_i nor λ."""

    kind = "adaptive"
    knows_bounds = False
    held_reads = ("kappa", "tau", "phi", "epsilon", "psi")

    @staticmethod
    def held(own: Any, w_norm: float, state_norm: float, layer: int, states: Array) -> float:
        d_drive, e_drive = drives(w_norm, state_norm)
        states[0] = d_bar = after_hold(states[0], d_drive, own.tau, own.phi, own.dt)
        e_bar = 0.0
        if len(states) == 2:
            states[1] = e_bar = after_hold(states[1], e_drive, own.epsilon, own.psi, own.dt)
        return gain(w_norm, d_bar, push(d_bar, e_bar, state_norm), own.kappa, layer)

    def parameters(self, scenario: Scenario) -> dict[str, Any]:
        own = {key: scenario.parameter(key) for name in self.states for key in _KEYS[name]}
        return super().parameters(scenario) | own

    def fastest_rate(self, scenario: Scenario) -> float:
        pairs = (map(scenario.parameter, _KEYS[name][:2]) for name in self.states)
        return max(float(np.max(speed * leak)) for speed, leak in pairs)

    def _gains(self, scenario: Scenario, constants: LoopConstants) -> list[_Gain]:
        """For the smallest β that the theorem allows."""
        value, bounds = scenario.parameter, constants.bounds
        # A policy's action is one more matched term, which the law has to learn.
        action = np.linalg.norm(scenario.action_limits) * scenario.input_gain_range.high
        beta = max(float(np.max(bounds.d + action * self.guards)) + bounds.gamma, 1 / constants.lam)
        ideal = {"d": np.full(scenario.agents, beta), "e": bounds.e}
        return [_Gain(ideal[name], *map(value, _KEYS[name][:2])) for name in self.states]

    def faults(self, scenario: Scenario, constants: LoopConstants) -> list[str]:
        e = constants.bounds.e
        if "e" in self.states or not e.any():
            return []
        text = (
            f"Remark 5 needs a bounded uncertainty, e = 0, and here e = {e.max():g}. "
            "Use the adaptive protocol."
        )
        return [Note(text, code="needs-bounded-force")]

    def leak(self, scenario: Scenario, constants: LoopConstants) -> Leak:
        gains, g_low = self._gains(scenario, constants), scenario.input_gain_range.low
        load = sum(float(np.sum(own.ideal**2 * own.leak / g_low)) for own in gains)
        rates = [own.speed * own.leak for own in gains]
        return Leak(load, float(np.min(rates)), float(np.max(rates)))

    def forcing(self, scenario: Scenario, constants: LoopConstants) -> float:
        layers = float(scenario.input_gain_range.high.sum()) * constants.kappa * SLACK[self.layer]
        return layers + self.leak(scenario, constants).load / 2

    def level(self, scenario: Scenario, constants: LoopConstants, states: Array) -> float:
        total = 0.0
        for own, value in zip(self._gains(scenario, constants), states.T, strict=True):
            # This is convex in g, so an end of its range is the worst.
            ends = [g * (value - own.ideal / g) ** 2 for g in scenario.input_gain_range]
            total += float(np.sum(np.maximum(*ends) / (2 * own.speed)))
        return total


ADAPTIVE = Adaptive("adaptive", "Theorems 2, 4 and 6", states=_GAINS)
BOUNDED = Adaptive("adaptive-bounded", "Remark 5", states={"d": _GAINS["d"]})
PRINTED = Adaptive(
    "adaptive-bounded-printed", "Remark 5, layer as printed", Layer.PRINTED, BOUNDED.states
)
RESIDUAL = Adaptive("residual-adaptive", ADAPTIVE.source, states=ADAPTIVE.states, guards=True)
