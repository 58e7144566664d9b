"""The bounds d, e, γ and υ that a controller knows: stated, or derived from the terms."""

from dataclasses import dataclass

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.notes import Note
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.plant import AgentPlants
from consensus_gym.scenario.terms import Channel
from consensus_gym.values import Array

ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Bounds:
    """‖f_i‖ ≤ d_i + e_i‖x_i‖, ‖u_0‖ ≤ γ and ‖ω_i‖ ≤ υ_i; arrays have shape (N,).

    A formation adds the constant A h_i to the error's dynamics. Its part in the range of B has
    the norm `drift_d`, which d adds to `own_d`; the rest has `drift_upsilon`, which υ adds.
    `faults` holds, under "f", "gamma" and "upsilon", why a bound cannot be trusted; under
    "plant" and "gain", why the agents' own plants or K meet no theorem. Each voids a certificate.
    """

    own_d: Array
    e: Array
    gamma: float
    own_upsilon: Array
    drift_d: Array
    drift_upsilon: Array
    faults: dict[str, str]

    @property
    def d(self) -> Array:
        return self.own_d + self.drift_d

    @property
    def upsilon(self) -> Array:
        return self.own_upsilon + self.drift_upsilon


def derive_bounds(scenario: Scenario) -> Bounds:
    faults: dict[str, str] = {}
    d, e = uncertainty_bounds(scenario, faults)
    if isinstance(plant := scenario.plant, AgentPlants):
        d = plant.split.gains * d
        e = plant.split.gains * e + plant.split.growth
        if fault := plant.fault(scenario.graphs[0].labels):
            faults["plant"] = fault
    gamma = _leader(scenario, faults)
    upsilon = _non_matching(scenario, faults)
    return Bounds(d, e, gamma, upsilon, *_formation_drift(scenario), faults)


def _reach(channel: Channel, agents: int) -> tuple[Array, Array]:
    """The d and e that the channel's terms add up to."""
    d, e = np.zeros(agents), np.zeros(agents)
    for term, ranges in channel.terms:
        bound = term.bound(ranges)
        d, e = d + bound.d, e + bound.e
    return d, e


def uncertainty_bounds(scenario: Scenario, faults: dict[str, str]) -> tuple[Array, Array]:
    """d and e of f_i as the user gave it, before an agent's own plant scales it and adds to it."""
    protocol = scenario.protocol
    channel = scenario.given_uncertainty
    need_d, need_e = _reach(channel, scenario.agents)
    d = need_d if protocol.d is None else scenario.parameter("d")
    e = need_e if protocol.e is None else scenario.parameter("e")
    # A saturation is also at most slope·‖x‖, so what e has to spare covers a share of it.
    spare = np.maximum(e - need_e, 0.0)
    for term, ranges in channel.terms:
        bound = term.bound(ranges)
        share = np.minimum(spare, bound.slope) / np.maximum(bound.slope, 1e-300)
        need_d = need_d - share * bound.d * (1 + ROUND_OFF)
        spare = spare - share * np.where(share > 0, bound.slope, 0.0)
    fault = _exceeded(scenario, "e", e, need_e) or _exceeded(scenario, "d", d, need_d)
    if channel.functions and protocol.d is None and protocol.e is None:
        fault = _unstated("uncertainty", "protocol.d and protocol.e")
    if fault:
        faults["f"] = fault
    return d, e


def _leader(scenario: Scenario, faults: dict[str, str]) -> float:
    channel = scenario.channels["leader.input"]
    stated = scenario.protocol.gamma
    (need,), (growth,) = _reach(channel, 1)
    if growth and stated is None:
        raise ScenarioError(
            "The leader's input grows with its state, so it has no bound γ.",
            remedy="Use bounded terms, or state protocol.gamma and run without a certificate.",
        )
    if growth:
        faults["gamma"] = Note(
            "The leader's input grows with its state, so no γ bounds it.", code="leader-unbounded"
        )
    elif stated is None and channel.functions:
        faults["gamma"] = _unstated("leader's input", "protocol.gamma")
    elif stated is not None and stated < need * (1 - ROUND_OFF):
        faults["gamma"] = Note(
            f"The stated gamma = {stated:g} is understated: the leader's input can reach "
            f"{need:g}. Raise protocol.gamma, or leave it out.",
            code="bound-understated",
        )
    return float(need if stated is None else stated)


def _non_matching(scenario: Scenario, faults: dict[str, str]) -> Array:
    channel = scenario.channels["disturbance"]
    need, _ = _reach(channel, scenario.agents)
    if scenario.protocol.upsilon is None:
        if channel.functions:
            faults["upsilon"] = _unstated("disturbance", "protocol.upsilon")
        return need
    upsilon = scenario.parameter("upsilon")
    if fault := _exceeded(scenario, "upsilon", upsilon, need):
        faults["upsilon"] = fault
    return upsilon


def _exceeded(scenario: Scenario, key: str, stated: Array, need: Array) -> str:
    i = int(np.argmax(need * (1 - ROUND_OFF) - stated))
    if stated[i] >= need[i] * (1 - ROUND_OFF):
        return ""
    return Note(
        f"The stated {key} = {stated[i]:g} is understated: the terms of agent "
        f"{scenario.graphs[0].labels[i]!r} need {need[i]:g}. Raise protocol.{key}, or leave it "
        "out.",
        code="bound-understated",
    )


def _unstated(what: str, keys: str) -> str:
    return Note(
        f"The {what} includes a function whose bound is not stated. State {keys}.",
        code="bound-unstated",
    )


def _formation_drift(scenario: Scenario) -> tuple[Array, Array]:
    if scenario.offsets is None:
        return np.zeros(scenario.agents), np.zeros(scenario.agents)
    A = scenario.plant.A
    B = scenario.plant.B
    h = scenario.formation
    # Without a leader, a drift that all agents share moves only their mean.
    drift = A @ (h if scenario.leader else h - h.mean(axis=0)).T
    matched = np.linalg.lstsq(B, drift, rcond=None)[0]
    rest = np.linalg.norm(drift - B @ matched, axis=0)
    rest[rest <= ROUND_OFF * np.linalg.norm(drift, axis=0)] = 0.0
    return np.linalg.norm(matched, axis=0), rest
