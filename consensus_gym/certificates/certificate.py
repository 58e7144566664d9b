"""Certificates: what the theory guarantees for a scenario, and where it guarantees nothing."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.certificates.conditions import failed_assumptions
from consensus_gym.certificates.paper import Sets, paper_sets
from consensus_gym.errors import UsageError, unknown
from consensus_gym.protocols.base import Feedback, Leak
from consensus_gym.protocols.names import GUARDS, PROTOCOLS
from consensus_gym.scenario.draws import per_agent
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.graph import Graph, as_graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs, check_reach
from consensus_gym.synthesis.constants import Constants, constants_of
from consensus_gym.synthesis.levels import steady_level
from consensus_gym.values import Array, check_sign, finite_array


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
    _constants: Constants = field(repr=False)
    _law: Feedback = field(repr=False)

    @property
    def valid(self) -> bool:
        return not self.problems

    def envelope(
        self,
        t: ArrayLike,
        states: ArrayLike,
        leader: ArrayLike | None = None,
        *,
        own: ArrayLike | None = None,
    ) -> Array:
        """The bound on ‖err(t)‖² from the initial `states` (N, n) and the `leader`'s (n,)."""
        if self.guaranteed is None or self.rate is None:
            raise UsageError(f"There is no envelope. {' '.join(self.problems)}")
        times = finite_array(t, "t")
        check_sign(times, "t", positive=False)
        start = self._constants.S * self._level(states, leader, own)
        # Written as two positive parts, since a small start would cancel against a large limit.
        return start * np.exp(-self.rate * times) - self.guaranteed * np.expm1(-self.rate * times)

    def _level(self, states: ArrayLike, leader: ArrayLike | None, own: ArrayLike | None) -> float:
        """V = ½ errᵀ (H ⊗ P⁻¹) err, and what the law's own states add to it at t = 0."""
        scenario, H = self._scenario, self._constants.H
        shape = (scenario.plant.n,)
        if H is None:
            raise UsageError("The envelope depends on the episode's graph: pass certify `graph`.")
        x = per_agent(finite_array(states, "states"), scenario.agents, shape, "states")
        if scenario.leader is not None and leader is None:
            if not np.array_equal(*scenario.leader_range):
                raise UsageError("The leader's initial state is drawn: pass it as `leader`.")
            leader = scenario.leader_range.low
        if leader is not None:
            leader = per_agent(finite_array(leader, "leader"), 1, shape, "leader")[0]
        err = scenario.consensus_error(x, leader)
        if own is None:
            own = self._law.first_states(scenario, self._constants, H @ err)
        else:
            own = per_agent(finite_array(own, "own"), len(x), (len(self._law.states),), "own")
        V = float(np.sum((H @ err) * np.linalg.solve(self.P, err.T).T)) / 2
        # A budget that a clipped input overdrew fades at the certificate's rate, so it counts as 0.
        return V + self._law.level(scenario, self._constants, np.maximum(own, 0.0))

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
    law = (PROTOCOLS | GUARDS).get(name)
    if law is None:
        raise UsageError(unknown("protocol", protocol, PROTOCOLS | GUARDS))
    constants = constants_of(scenario)
    if graph is not None:
        graph, fresh = as_graph(graph), isinstance(scenario.graph, RandomGraphs)
        if not fresh or graph.directed or graph.labels != scenario.graphs[0].labels:
            raise UsageError(
                "`graph` is for one that the scenario could draw: undirected, on the same agents. "
                "For any other, use scenario.replace(graph=...)."
            )
        check_reach([graph], scenario.pins)
        constants = constants.on_graph(graph, scenario.pins)

    leak = law.leak(scenario, constants)
    sets = paper_sets(scenario, constants, law, leak)
    problems = failed_assumptions(scenario, constants, law)
    if problems:
        sets = Sets(failed=dict.fromkeys([*sets.bounds, *sets.failed], problems[0]))
    C = law.forcing(scenario, constants)
    guaranteed, mean, rate = (None, None, None) if problems else _guarantee(constants, C, leak)
    design = constants.design
    return Certificate(
        protocol=name,
        method=design.method,
        K=design.K,
        Gamma=design.Gamma,
        P=design.P,
        c=constants.c if law.knows_bounds else None,
        kappa=constants.kappa,
        a=design.a,
        alpha=design.alpha,
        lam=constants.lam,
        lam_max=constants.lam_max,
        target=constants.target,
        problems=tuple(problems),
        notes=() if problems else tuple(_notes(scenario, constants)),
        paper=sets.bounds,
        rates=sets.rates,
        failed=sets.failed,
        guaranteed=guaranteed,
        guaranteed_mean=mean,
        rate=rate,
        _scenario=scenario,
        _constants=constants,
        _law=law,
    )


def _guarantee(constants: Constants, C: float, leak: Leak | None) -> tuple[float, float, float]:
    """From V' ≤ −aV + 2√(VW) + C: the envelope's limit, the bound on the mean, and the rate."""
    steady, own_rate = steady_level(constants.design.a, C, constants.W), constants.rate(C)
    rate = min(own_rate, leak.slowest) if leak else own_rate
    # (C + W/η) / rate, in a form that gives exactly V∞, and so the target, where rate = a − η.
    return constants.S * (steady * (own_rate / rate)), constants.S * steady, rate


def _notes(scenario: Scenario, constants: Constants) -> list[str]:
    notes = []
    if scenario.protocol.rho or any(channel.functions for channel in scenario.channels.values()):
        notes.append(
            "This rests on the stated bounds of your functions, which only a run can check."
        )
    if constants.H is None:
        notes.append("These bounds hold for every connected graph; an episode's own are smaller.")
    return notes
