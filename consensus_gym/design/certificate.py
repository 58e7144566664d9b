"""Certificates: what the theory guarantees for a scenario, and where it guarantees nothing."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.design.conditions import failed_assumptions
from consensus_gym.design.laws import GUARDS, LAWS, Law
from consensus_gym.design.levels import steady_level
from consensus_gym.design.paper import Leak, Sets, paper_sets
from consensus_gym.design.setup import Setup, setup_of
from consensus_gym.errors import UsageError, unknown
from consensus_gym.scenario.draws import per_agent
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.graph import Graph, as_graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs, check_reach
from consensus_gym.scenario.values import Array, check_sign, finite_array


@dataclass(frozen=True, eq=False)
class Certificate:
    """The guarantees of a protocol that runs in continuous time. None covers a held input.

    Attributes:
        K, Gamma, P, c: the design, with K = −BᵀP⁻¹ and Γ = KᵀK. c is None for adaptive laws.
        a, alpha: the decay rate that P proves, and the paper's smaller α.
        lam, lam_max: the extreme eigenvalues of H.
        target: the task's target.
        problems: the assumptions that fail. With any, the certificate holds no bound.
        paper, rates: the paper's sets "D1" to "D9" whose conditions hold, and their rates.
        failed: for each other set of this protocol, the condition that fails.
        guaranteed, rate: the limit of the envelope on ‖err‖², and its rate.
        guaranteed_mean: a bound on the long-run time average of ‖err‖².
    """

    protocol: str
    method: str
    K: Array
    Gamma: Array
    P: Array
    c: float | None
    kappa: float
    a: float
    alpha: float
    lam: float
    lam_max: float
    target: float
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    paper: dict[str, float]
    rates: dict[str, float]
    failed: dict[str, str]
    guaranteed: float | None
    guaranteed_mean: float | None
    rate: float | None
    _scenario: Scenario = field(repr=False)
    _setup: Setup = field(repr=False)
    _initial_gain_level: float = field(repr=False)

    @property
    def valid(self) -> bool:
        return not self.problems

    def envelope(self, t: ArrayLike, states: ArrayLike, leader: ArrayLike | None = None) -> Array:
        """The bound on ‖err(t)‖² from the initial `states` (N, n) and the `leader`'s (n,)."""
        if self.guaranteed is None or self.rate is None:
            raise UsageError(f"There is no envelope. {' '.join(self.problems)}")
        times = finite_array(t, "t")
        check_sign(times, "t", positive=False)
        start = self._setup.S * (self._level(states, leader) + self._initial_gain_level)
        # Written as two positive parts, since a small start would cancel against a large limit.
        return start * np.exp(-self.rate * times) - self.guaranteed * np.expm1(-self.rate * times)

    def _level(self, states: ArrayLike, leader: ArrayLike | None) -> float:
        """V = ½ errᵀ (H ⊗ P⁻¹) err."""
        scenario, H = self._scenario, self._setup.H
        shape = (scenario.plant.n,)
        if H is None:
            raise UsageError("The envelope depends on the episode's graph: pass certify `graph`.")
        z = per_agent(finite_array(states, "states"), scenario.agents, shape, "states")
        z = z - scenario.formation
        if scenario.leader is None:
            err = z - z.mean(axis=0)
        elif leader is not None:
            err = z - per_agent(finite_array(leader, "leader"), 1, shape, "leader")
        elif np.array_equal(*scenario.leader_range):
            err = z - scenario.leader_range.low
        else:
            raise UsageError("The leader's initial state is drawn: pass it as `leader`.")
        return float(np.sum((H @ err) * np.linalg.solve(self.P, err.T).T)) / 2

    def to_dict(self) -> dict[str, Any]:
        """Plain data, fit for JSON."""
        public = {k: v for k, v in vars(self).items() if not k.startswith("_")}
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in public.items()}
        return {"valid": self.valid, **plain}


def certify(
    scenario: ScenarioLike, protocol: str = "static", *, graph: Graph | None = None
) -> Certificate:
    """Say what the theory guarantees.

    Args:
        scenario: a `Scenario`, a preset's name or a path.
        protocol: a protocol's name, or the control mode "shielded", "residual-static" or
            "residual-adaptive", whose certificate holds for every policy.
        graph: where each episode draws its graph, the one to certify. Without it the bounds
            hold for every graph that can be drawn.
    """
    scenario = load_scenario(scenario)
    name = str(protocol).removesuffix("-ideal")
    law = (LAWS | GUARDS).get(name)
    if law is None:
        raise UsageError(unknown("protocol", protocol, LAWS | GUARDS))
    setup = setup_of(scenario)
    if graph is not None:
        graph, fresh = as_graph(graph), isinstance(scenario.graph, RandomGraphs)
        if not fresh or graph.directed or graph.labels != scenario.graphs[0].labels:
            raise UsageError(
                "`graph` is for one that the scenario could draw: undirected, on the same agents. "
                "For any other, use scenario.replace(graph=...)."
            )
        check_reach([graph], scenario.pins)
        setup = setup.on_graph(graph, scenario.pins)

    # A policy's residual is one more matched term, which the adaptive law has to learn.
    residual = scenario.action_limit * math.sqrt(scenario.plant.p) * (name == "residual-adaptive")
    leak, gain_level = _adaptation(scenario, setup, law, residual) if law.gains else (None, 0.0)
    sets = paper_sets(scenario, setup, law, leak)
    problems = failed_assumptions(scenario, setup, law)
    if problems:
        sets = Sets(failed=dict.fromkeys([*sets.bounds, *sets.failed], problems[0]))
    guaranteed, mean, rate = (None, None, None) if problems else _guarantee(setup, law, leak)
    design = setup.design
    return Certificate(
        protocol=name,
        method=design.method,
        K=design.K,
        Gamma=design.Gamma,
        P=design.P,
        c=None if law.gains else setup.c,
        kappa=setup.kappa,
        a=design.a,
        alpha=design.alpha,
        lam=setup.lam,
        lam_max=setup.lam_max,
        target=setup.target,
        problems=tuple(problems),
        notes=() if problems else tuple(_notes(scenario, setup)),
        paper=sets.bounds,
        rates=sets.rates,
        failed=sets.failed,
        guaranteed=guaranteed,
        guaranteed_mean=mean,
        rate=rate,
        _scenario=scenario,
        _setup=setup,
        _initial_gain_level=gain_level,
    )


def _adaptation(scenario: Scenario, setup: Setup, law: Law, residual: float) -> tuple[Leak, float]:
    """The leak's figures, and the gains' share of V_2(0), for the smallest allowed β."""
    value, bounds = scenario.parameter, setup.bounds
    beta = max(float(bounds.d.max()) + bounds.gamma + residual, 1 / setup.lam)
    gains = [
        (np.full(setup.agents, beta), value("d0"), value("tau"), value("phi")),
        (bounds.e, value("e0"), value("epsilon"), value("psi")),
    ]
    load, level, rates = 0.0, 0.0, []
    for ideal, start, speed, leak in gains[: law.gains]:
        load += float(np.sum(ideal**2 * leak))
        level += float(np.sum((start - ideal) ** 2 / (2 * speed)))
        rates.append(speed * leak)
    return Leak(load, float(np.min(rates)), float(np.max(rates))), level


def _guarantee(setup: Setup, law: Law, leak: Leak | None) -> tuple[float, float, float]:
    """From V' ≤ −aV + 2√(VW) + C: the envelope's limit, the bound on the mean, and the rate."""
    a, W = setup.design.a, setup.W
    C = setup.agents * setup.kappa * law.slack + (leak.load / 2 if leak else 0.0)
    steady = steady_level(a, C, W)
    # 2√(VW) ≤ ηV + W/η, with equality at V∞.
    eta = math.sqrt(W / steady) if W else 0.0
    rate = min(a - eta, leak.slowest) if leak else a - eta
    # (C + W/η) / rate, in a form that gives exactly V∞, and so the target, where rate = a − η.
    floor = steady * ((a - eta) / rate)
    return setup.S * floor, setup.S * steady, rate


def _notes(scenario: Scenario, setup: Setup) -> list[str]:
    notes = []
    if scenario.protocol.rho or any(channel.functions for channel in scenario.channels.values()):
        notes.append(
            "This rests on the stated bounds of your functions, which only a run can check."
        )
    if setup.H is None:
        notes.append("These bounds hold for every connected graph; an episode's own are smaller.")
    return notes
