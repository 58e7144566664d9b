"""Certificates: what the theory guarantees for a scenario, and where it guarantees nothing."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.certificates import continuous, sampled, summary
from consensus_gym.certificates.actuator import too_weak
from consensus_gym.certificates.amounts import at_most
from consensus_gym.certificates.applied import applied_coupling, applied_notes
from consensus_gym.certificates.assumptions import assumed
from consensus_gym.certificates.held import theorem as held_theorem
from consensus_gym.certificates.paper import ResidualSets, paper_sets
from consensus_gym.certificates.proof import Proof, Sense, Start, Theorem, tail_start
from consensus_gym.certificates.stability import linear_verdict
from consensus_gym.certificates.units import ErrorBounds, LinkErrors, Links
from consensus_gym.errors import UsageError, unknown
from consensus_gym.notes import Note, as_note, codes_of
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.names import GUARDS, PROTOCOLS
from consensus_gym.protocols.user import Law
from consensus_gym.reports import Block, Reported, readable
from consensus_gym.scenario.draws import per_agent
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.graph import Graph, as_graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs, check_reach
from consensus_gym.synthesis.constants import LoopConstants, constants_of
from consensus_gym.synthesis.sampled.verdict import Verdict, verdict_of
from consensus_gym.values import Array, check_flag, check_sign, finite_array, frozen

# A certificate is the first of these that applies.
THEOREMS: tuple[Theorem, ...] = (continuous.prove, held_theorem.prove, sampled.prove)
NO_THEOREM = Note(
    "No theorem covers this input when it acts once a step. Behind the shield "
    "'shielded-sampled', any policy has one.",
    code="no-theorem",
)


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Reported):
    """What the theory guarantees of one law on one scenario. `certify` makes it.

    Attributes:
        protocol, method: the law's name, and how P was found.
        K, Gamma, P: the design, with K = −BᵀP⁻¹ and Γ = KᵀK. P is None if none fits K.
            For "sampled" and its shield, K is the sampled gain, and there is no P or c.
        c, c2, kappa: the coupling gains, which are None for adaptive laws, and κ.
        d, e, gamma: the bounds ‖f_i‖ ≤ d_i + e_i‖x_i‖, each (N,), and ‖u_0‖ ≤ γ.
        credit: θ of "shielded-budget", or None.
        a, alpha: the decay rate that P proves, and the paper's smaller α; None without P.
        lam, lam_max: the extreme eigenvalues of H.
        target: the task's target.
        problems: the assumptions that fail. With any, the certificate holds no bound.
        notes: what it assumes that only a run can check, and where the law that runs differs
            from the stated K and c.
        paper, rates: the paper's sets "D1" to "D9" whose conditions hold, and their rates.
        failed: for each other set of this protocol, the condition that fails.
        guaranteed, rate: what ‖err‖² settles below, and its envelope's rate.
        guaranteed_mean: a bound on the long-run time average of ‖err‖².
        held, dt: whether the input is held, and if so for how long. The bounds then speak of the
            sampling instants.
        state_bound: the ‖x_i‖ up to which a held certificate holds, or None if it needs none.
        X: the matrix of V = ½ errᵀ(H ⊗ X)err, or None. In continuous time it is P⁻¹.
        step: for a held input, the q, alpha, eta, C, D and theta of docs/theory/held.md.
        sense: where the bounds hold: "always"; at the "samples"; or at the samples in
            "mean square" over lost messages and noise, which speaks of no single run.

    Examples:
        >>> certificate = cg.certify("MassSpring-v0")
        >>> certificate
        <Certificate of static: stable; ‖err‖² settles below 2.22>
        >>> certificate.conditions, certificate.errors.shape
        ((), (6, 2))
        >>> text = str(certificate)  # The verdict, the bounds and their conditions.
    """

    protocol: str
    method: str
    K: Array
    Gamma: Array
    P: Array | None
    c: float | None
    kappa: float
    a: float | None
    alpha: float | None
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
    c2: float | None
    d: Array
    e: Array
    gamma: float
    credit: float | None
    held: bool
    dt: float | None
    state_bound: float | None
    X: Array | None
    step: dict[str, float]
    sense: Sense
    _proof: Proof | None = field(repr=False)
    _scenario: Scenario = field(repr=False)
    _constants: LoopConstants = field(repr=False)
    _law: BuiltInLaw = field(repr=False)
    _graph: Graph | None = field(default=None, repr=False)

    @property
    def valid(self) -> bool:
        """Whether every assumption holds, so that there is a bound."""
        return not self.problems

    @property
    def stable(self) -> bool | None:
        """Whether the unclipped loop is stable, in mean square under loss; None if not known."""
        return self._verdict.stable

    @cached_property
    def _verdict(self) -> Verdict:
        if self._law.sampled:
            drawn = None if self._graph is None else self._constants.H
            return verdict_of(self._scenario, drawn)
        # A held law's theorem covers forces that grow with the state only up to `state_bound`.
        local = self.held and self.e.any()
        if (self.valid or self._too_weak) and not local:
            return Verdict(True, None, None)
        return linear_verdict(self._scenario, self._constants, self._law, self.held)

    @property
    def _too_weak(self) -> bool:
        """Whether a theorem applies, and only the actuator withholds its bound."""
        return any(as_note(problem).code == "weak-actuator" for problem in self.problems)

    @property
    def conditions(self) -> tuple[str, ...]:
        """What a run must yet meet for the bounds to hold, where the scenario leaves it open.

        "force": the forces stay within those assumed. "unsaturated": no input reaches its limit.
        """
        return self._proof.conditions if self._proof else ()

    @cached_property
    def _links(self) -> Links:
        return Links(self._scenario, self._graph)

    @cached_property
    def _settled(self) -> ErrorBounds:
        return ErrorBounds(self._proof, self._links, peak=False)

    @cached_property
    def _peaks(self) -> ErrorBounds:
        return ErrorBounds(self._proof, self._links, peak=True)

    @property
    def errors(self) -> Array | None:
        """What each `|err_ik|` settles below, (N, n), in the states' own units.

        In mean square this and the other bounds below are root mean squares.
        """
        return self._settled.of_agents

    @property
    def link_errors(self) -> LinkErrors | None:
        """Likewise for the difference that i hears from j, as {(i, j): (n,)}. N is the leader."""
        return self._settled.by_link

    @property
    def least_gap(self) -> float | None:
        """With a formation, a distance that every pair keeps once settled; 0 if two may meet.

        In mean square it bounds each pair's mean distance, and one run can come closer.
        """
        return self._settled.least_gap

    @property
    def peak_errors(self) -> Array | None:
        """Like `errors`, at any sample and from any start in the ranges; None if not proved."""
        return self._peaks.of_agents

    @property
    def peak_link_errors(self) -> LinkErrors | None:
        """Like `link_errors`, at any sample and from any start; None if not proved."""
        return self._peaks.by_link

    @property
    def peak_least_gap(self) -> float | None:
        """Like `least_gap`, at any sample and from any start; None if not proved."""
        return self._peaks.least_gap

    @property
    def peak_input(self) -> Array | None:
        """The most that the law needs of each input, (p,), at any sample; None if not proved.

        Behind "shielded-sampled" a policy may add its band and reserve, up to the limit.
        """
        return self._proof.peak_input if self._proof else None

    @property
    def peak_input_parts(self) -> dict[str, Array]:
        """How much of `peak_input` comes from the "start", the "reserve", the "force" and so on."""
        return dict(self._proof.peak_input_parts) if self._proof else {}

    @property
    def attained(self) -> float | None:
        """An ‖err‖² that some admissible signal really causes, where the theorem finds one."""
        return self._proof.attained if self._proof else None

    @property
    def settled_input(self) -> Array | None:
        """The most that a settled loop can ask of each input, (p,), where the theorem bounds it."""
        return self._proof.settled_input if self._proof else None

    @property
    def force(self) -> float | None:
        """The largest ‖f_i‖ that the bounds assume, where that stands in for d and e."""
        return self._proof.force if self._proof else None

    @property
    def c_applied(self) -> list[float] | None:
        """The least and the most that an agent applies in place of c, with all its links up."""
        applied = applied_coupling(self._scenario, self._law, self.held)
        return None if applied is None else [float(applied.min()), float(applied.max())]

    @property
    def guaranteed_tail(self) -> float | None:
        """The bound on ‖err‖² in an episode's last quarter, from any start in the ranges."""
        tail = self._proof.from_any_start(tail_start(self._scenario)) if self._proof else np.inf
        return tail if np.isfinite(tail) else None

    def envelope(
        self,
        t: ArrayLike,
        states: ArrayLike,
        leader: ArrayLike | None = None,
        *,
        own: ArrayLike | None = None,
    ) -> Array:
        """The bound on ‖err(t)‖² for an episode that starts from `states`.

        Args:
            t: times in seconds. For a held input the bound holds at multiples of dt.
            states: the agents' states at t = 0, (N, n).
            leader: the leader's, (n,). It is needed where the scenario draws it.
            own: the law's own states at t = 0, such as d̄_i and ē_i, with a row for each agent.
                By default they are those with which an episode starts.

        Returns:
            The bound at each time.

        Raises:
            UsageError: The certificate is not valid, or something that it needs is missing.

        Examples:
            >>> states = np.linspace(-1, 1, 12).reshape(6, 2)
            >>> cg.certify("MassSpring-v0").envelope([60.0], states).round(2)
            array([2.22])
        """
        if self._proof is None:
            raise UsageError(f"There is no envelope. {' '.join(self.problems)}")
        times = finite_array(t, "t")
        check_sign(times, "t", positive=False)
        return self._proof.envelope(times, self._start(states, leader, own))

    def _start(self, states: ArrayLike, leader: ArrayLike | None, own: ArrayLike | None) -> Start:
        scenario = self._scenario
        p = scenario.plant.p
        shape = (scenario.plant.n,)
        x = per_agent(finite_array(states, "states"), scenario.agents, shape, "states")
        if scenario.leader is not None and leader is None:
            if not np.array_equal(*scenario.leader_range):
                raise UsageError(
                    "The leader's initial state is drawn:", remedy="pass it as `leader`."
                )
            leader = scenario.leader_range.low
        x_0 = named = None
        if leader is not None:
            x_0 = per_agent(finite_array(leader, "leader"), 1, shape, "leader")
        if own is not None:
            width = sum(p if state.per_input else 1 for state in self._law.states.values())
            rows = per_agent(finite_array(own, "own"), len(x), (width,), "own")
            named = self._law.by_name(rows, p)
        return Start(x[None], x_0, np.zeros((0, len(x), p)), named)

    def to_dict(self) -> dict[str, Any]:
        """The certificate as plain data, fit for JSON.

        Returns:
            The attributes, and every other parameter of the law. Of more than 10,000 links it
            lists those with the largest bounds, and counts the rest in "links_left_out".
        """
        public = {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}
        for key in ("attained", "settled_input", "force", "guaranteed_tail", "c_applied"):
            public[key] = getattr(self, key)
        rest = self._law.parameters(self._scenario) | (self._proof.numbers if self._proof else {})
        public |= {k: v for k, v in rest.items() if k not in public}
        public |= {
            "stable": self.stable,
            "growth": self._verdict.growth,
            "conditions": list(self.conditions),
            "errors": self.errors,
            "link_errors": self._settled.link_records(),
            "least_gap": self.least_gap,
            "peak_errors": self.peak_errors,
            "peak_link_errors": self._peaks.link_records(),
            "peak_least_gap": self.peak_least_gap,
            "peak_input": self.peak_input,
            "peak_input_parts": {k: v.tolist() for k, v in self.peak_input_parts.items()},
            "links_left_out": self._settled.records_left_out,
            "note_codes": codes_of(self.notes),
            "problem_codes": codes_of(self.problems),
        }
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in public.items()}
        return {"valid": self.valid, **plain}

    def _report(self, details: bool) -> Iterable[Block]:
        return summary.blocks(self, details)

    def __repr__(self) -> str:
        name = f"{self.protocol}, every {self.dt:g} s" if self.held else self.protocol
        if self.guaranteed is None:
            claim = f"no bound. {_gravest(self.problems)}"
        elif self.sense == "mean square":
            claim = f"‖err‖² settles below {at_most(self.guaranteed)} in mean square"
        else:
            claim = f"‖err‖² settles below {at_most(self.guaranteed)}"
        if self.conditions:
            claim += ", on conditions"
        stable = {True: "stable", False: "unstable", None: "not known to be stable"}[self.stable]
        return readable(f"<Certificate of {name}: {stable}; {claim}>")

    def __str__(self) -> str:
        return super().__repr__()


def certify(
    scenario: ScenarioLike,
    protocol: str = "static",
    *,
    graph: Graph | None = None,
    held: bool = False,
) -> Certificate:
    """Say what the theory guarantees, for every uncertainty within the scenario's bounds.

    Args:
        scenario: a `Scenario`, a preset's name or a path.
        protocol: a protocol's name, or the control mode "shielded", "shielded-budget",
            "shielded-sampled", "residual-static" or "residual-adaptive", whose certificate holds
            for every policy. "sampled" and its shield are always held, and take any network.
        graph: where each episode draws its graph, the one to certify. Without it the bounds
            hold for every graph that can be drawn.
        held: certify "static" or "linear" with its input held for the scenario's dt. Where the
            uncertainty grows with the state, this needs `protocol.state_bound`.

    Returns:
        The certificate. If an assumption fails it is not `valid`, and `problems` says why.

    Raises:
        UsageError: The protocol is unknown, or the scenario could not draw `graph`.

    Examples:
        >>> round(cg.certify("MassSpring-v0").guaranteed, 2)
        2.22
        >>> round(cg.certify("Spacecraft-v0", held=True).guaranteed, 1)
        6.4
        >>> [cg.certify("MassSpringSwitching-v0", name).valid for name in ("static", "sampled")]
        [False, True]
    """
    scenario = load_scenario(scenario)
    held = check_flag(held, "held")
    law = law_named(protocol, held)
    held = held or law.sampled
    constants = constants_of(scenario) if graph is None else _on_graph(scenario, graph)
    outcome = first_proof(scenario, constants, law, held)
    proof = outcome if isinstance(outcome, Proof) else None
    problems = [] if isinstance(outcome, Proof) else outcome
    sets = ResidualSets() if held else paper_sets(scenario, constants, law)
    if problems:
        sets = ResidualSets(failed=dict.fromkeys([*sets.bounds, *sets.failed], _gravest(problems)))
    numbers = proof.numbers if proof else {}
    design = constants.design
    bounds = constants.bounds
    # Where no P fits K, the design's own is a stand-in.
    fits = not (design.fault or law.sampled)
    K = law.parameters(scenario)["gain"] if law.sampled else design.K
    return Certificate(
        protocol=law.name,
        method="none: the sampled theorem needs no P" if law.sampled else design.method,
        K=K,
        Gamma=frozen(K.T @ K),
        P=design.P if fits else None,
        c=constants.c if law.knows_bounds else None,
        kappa=constants.kappa,
        a=design.a if fits else None,
        alpha=design.alpha if fits else None,
        lam=constants.lam,
        lam_max=constants.lam_max,
        target=constants.target,
        problems=tuple(problems),
        notes=(*(assumed(proof, held) if proof else ()), *applied_notes(scenario, law, held)),
        paper=sets.bounds,
        rates=sets.rates,
        failed=sets.failed,
        guaranteed=proof.limit if proof else None,
        guaranteed_mean=proof.mean if proof else None,
        rate=proof.rate if proof else None,
        c2=constants.c2 if law.knows_bounds else None,
        d=bounds.d,
        e=bounds.e.copy(),
        gamma=bounds.gamma,
        credit=constants.credit if "budget" in law.states else None,
        held=held,
        dt=scenario.dt if held else None,
        state_bound=proof.state_bound if proof else None,
        X=numbers.get("X"),
        step=numbers.get("step", {}),
        sense=proof.sense if proof else _sense_sought(scenario, law, held),
        _proof=proof,
        _scenario=scenario,
        _constants=constants,
        _law=law,
        _graph=None if graph is None else as_graph(graph),
    )


def _gravest(problems: Iterable[str]) -> str:
    return max(problems, key=lambda problem: as_note(problem).severity == "alarm")


def law_named(protocol: str, held: bool) -> BuiltInLaw:
    """The protocol or the guard of this name, which may end in "-ideal"."""
    if isinstance(protocol, Law) or callable(protocol) or hasattr(protocol, "predict"):
        raise UsageError(
            "No theorem covers a law or a policy of your own, so certify takes only names.",
            remedy="State a linear law as sampled.gain and certify 'sampled'. For any other, "
            "certify a shield such as 'shielded-sampled', and run it in that control mode.",
        )
    name = str(protocol).removesuffix("-ideal")
    law = (PROTOCOLS | GUARDS).get(name)
    if law is None:
        raise UsageError(unknown("protocol", protocol, PROTOCOLS | GUARDS))
    if law.sampled and name != protocol:
        raise UsageError(
            f"{name!r} acts once in each step, and has no ideal form.", remedy=f"Name {name!r}."
        )
    if held and name != protocol:
        raise UsageError(
            f"{protocol!r} runs in continuous time.", remedy=f"To hold it, name {name!r}."
        )
    return law


def first_proof(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, held: bool
) -> Proof | list[str]:
    """The proof of the first theorem that applies, or every reason why none does."""
    problems = []
    for theorem in THEOREMS:
        if isinstance(outcome := theorem(scenario, constants, law, held), Proof):
            return too_weak(scenario, constants, held, outcome.limit) or outcome
        problems += outcome
    if law.guards and not problems:
        text = (
            f"The control mode {law.name!r} acts in continuous time, and its certificate already "
            "covers a policy that acts once a step. Leave `held` out."
        )
        return [Note(text, code="guard-is-continuous")]
    return problems or [NO_THEOREM]


def _sense_sought(scenario: Scenario, law: BuiltInLaw, held: bool) -> Sense:
    noisy_sensors = scenario.sensors is not None and np.any(scenario.sensors.noise)
    if law.sampled and (scenario.links.loss or scenario.links.noise or noisy_sensors):
        return "mean square"
    return "samples" if held else "always"


def _on_graph(scenario: Scenario, graph: Graph) -> LoopConstants:
    graph = as_graph(graph)
    fresh = isinstance(scenario.graph, RandomGraphs)
    if not fresh or graph.directed or graph.labels != scenario.graphs[0].labels:
        raise UsageError(
            "`graph` is for one that the scenario could draw: undirected, on the same agents.",
            remedy="For any other, use scenario.replace(graph=...).",
        )
    check_reach([graph], scenario.pins)
    return constants_of(scenario).on_graph(graph, scenario.pinning)
