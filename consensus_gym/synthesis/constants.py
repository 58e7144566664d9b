"""What follows from a scenario alone: its bounds, spectrum, gains and target."""

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from consensus_gym.notes import Note
from consensus_gym.scenario.bounds import Bounds, derive_bounds
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.notes import say_once
from consensus_gym.scenario.topology import RandomGraphs, ideal_coupling
from consensus_gym.synthesis.gains import Design, design_gains
from consensus_gym.synthesis.progress import reporting
from consensus_gym.synthesis.spectrum import extreme_eigenvalues
from consensus_gym.synthesis.verification import Forcing, UnverifiedError, steady_level
from consensus_gym.values import Array

DEFAULT_CREDIT = 4.0


@dataclass(frozen=True)
class LoopConstants:
    """H, λ and λ_max are those of the ideal network: every link up, both ways.

    With a fresh graph in each episode, H is None and the eigenvalues hold for every connected
    graph. So does the default c, since a controller does not know what was drawn.
    """

    bounds: Bounds
    design: Design
    H: sparse.csr_array | None
    lam: float
    lam_max: float
    c: float
    c2: float
    kappa: float
    credit: float
    loop_norm: float  # ‖KB‖, the gain from an agent's input to the rate of its own w_i
    stated_target: float | None

    @property
    def agents(self) -> int:
        return len(self.bounds.e)

    @property
    def S(self) -> float:
        """‖err‖² ≤ S·V."""
        return 2 * self.design.p_max / self.lam

    @property
    def W(self) -> float:
        """The non-matching disturbances add at most 2√(VW) to V'."""
        return _disturbance_load(self.bounds, self.lam_max) / self.design.p_min

    @property
    def target(self) -> float:
        """The stated target, or what the static protocol guarantees on the ideal network.

        Where K has no certificate, it is what the stand-in design would guarantee.
        """
        if self.stated_target is not None:
            return self.stated_target
        return self.S * steady_level(self.design.a, self.agents * self.kappa / 4, self.W)

    def rate(self, C: float) -> float:
        """The rate a − η at which V falls under the forcing C, by 2√(VW) ≤ ηV + W/η at V∞."""
        a, W = self.design.a, self.W
        return a - (math.sqrt(W / steady_level(a, C, W)) if W else 0.0)

    def on_graph(self, graph: Graph, pinning: Array) -> "LoopConstants":
        """The same gains on the graph that one episode drew."""
        H = ideal_coupling([graph], pinning)
        lam, lam_max = extreme_eigenvalues(H, grounded=bool(pinning.any()))
        return replace(self, H=H, lam=lam, lam_max=lam_max)


_CONSTANTS: WeakKeyDictionary[Scenario, LoopConstants] = WeakKeyDictionary()


def constants_of(scenario: Scenario) -> LoopConstants:
    """Design the scenario's gains, once."""
    if scenario not in _CONSTANTS:
        _CONSTANTS[scenario] = _build(scenario)
    return _CONSTANTS[scenario]


def _build(scenario: Scenario) -> LoopConstants:
    protocol = scenario.protocol
    bounds = derive_bounds(scenario)
    if isinstance(scenario.graph, RandomGraphs):
        H = None
        lam, lam_max = _worst_spectrum(scenario.pinning)
    else:
        H = ideal_coupling(scenario.graphs, scenario.pinning)
        lam, lam_max = extreme_eigenvalues(H, grounded=bool(scenario.pins))
    disturbance = _disturbance_load(bounds, lam_max)
    c = 1 / lam if protocol.c is None else protocol.c
    # Without a disturbance κ only scales the bound, so it must not move P even by round-off.
    load = Forcing(scenario.agents * protocol.kappa / 4 if disturbance else 1.0, disturbance)
    design = _design(scenario, load, c, lam, lam_max)
    if design.fault:
        fault = Note(design.fault, code="gain-fits-no-p")
        bounds = replace(bounds, faults=bounds.faults | {"gain": fault})
    if (design.fault or design.note) and _is_the_papers_network(scenario):
        say_once(design.fault or design.note)
    c2 = bounds.gamma if protocol.c2 is None else protocol.c2
    loop_norm = float(np.linalg.norm(design.K @ scenario.plant.B, 2))
    credit = DEFAULT_CREDIT if protocol.credit is None else protocol.credit
    return LoopConstants(
        bounds, design, H, lam, lam_max, c, c2, protocol.kappa, credit, loop_norm, scenario.target
    )


def _is_the_papers_network(scenario: Scenario) -> bool:
    """On any other, no advice on K or P would bring a certificate."""
    if scenario.links.faults or scenario.sensors or scenario.messages:
        return False
    return len(scenario.graphs) == 1 and not scenario.graphs[0].directed


def _design(scenario: Scenario, load: Forcing, c: float, lam: float, lam_max: float) -> Design:
    """A verified design, or else a gain that works all the same: running needs no certificate."""
    A, B = scenario.plant.A, scenario.plant.B
    protocol = scenario.protocol
    choices = {key: getattr(protocol, key) for key in ("P", "K", "gain_limit", "decay")}
    try:
        return design_gains(A, B, load=load, **choices)
    except UnverifiedError as error:
        if protocol.K is None and any(value is not None for value in choices.values()):
            raise
        from consensus_gym.synthesis.uncertified import Coupling, uncertified_design

        K = None if protocol.K is None else np.atleast_2d(protocol.K)
        coupling = Coupling(c, protocol.kappa, lam, lam_max)
        with np.errstate(all="ignore"), reporting(len(A)):
            return uncertified_design(A, B, K, load, coupling, error)


def _disturbance_load(bounds: Bounds, lam_max: float) -> float:
    return lam_max * float(np.sum(bounds.upsilon**2)) / 2


def _worst_spectrum(pinning: Array) -> tuple[float, float]:
    """Among connected graphs with unit weights, the path has the least λ, pinned at one end.

    Pinned with a weight a < 1, H is at least a times the one with weight 1.
    """
    N = len(pinning)
    weight = float(pinning.max())
    angle = math.pi / (2 * N + 1 if weight else N)
    return 4 * math.sin(angle / 2) ** 2 * min(weight or 1.0, 1.0), N + weight
