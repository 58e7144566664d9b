"""One episode with its whole trajectory."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from consensus_gym.certificates.certificate import Certificate
from consensus_gym.certificates.gaps import least_gap_met
from consensus_gym.certificates.proof import tail_start
from consensus_gym.errors import UsageError
from consensus_gym.evaluation.case import (
    Case,
    adversary_of,
    apply_signals,
    as_case,
    outside_assumptions,
    replay_loop,
    replay_notes,
)
from consensus_gym.evaluation.guarantee import judge, run_envelope, tail_bound
from consensus_gym.evaluation.notes import run_notes
from consensus_gym.evaluation.rollout import play, simulator_for
from consensus_gym.evaluation.run_report import run_report
from consensus_gym.evaluation.scores import episode_evidence, episode_scores
from consensus_gym.files import PathLike
from consensus_gym.policies.protocol import ProtocolPolicy
from consensus_gym.policies.resolve import has_continuous_time, resolve_for_simulate
from consensus_gym.policies.sb3_file import model_notes
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.reports import Block, Reported
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.links import links_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.trajectory import Trajectory
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array, Progress, as_seed, check_flag

# These states of a law are also attributes of a run and keys of its files, None where absent.
RELEASED_STATES = ("d", "e", "budget")


@dataclass(frozen=True, eq=False, repr=False)
class Run(Reported):
    """One episode, sampled every dt. There are T + 1 samples, or fewer if it diverged.

    `simulate` makes one, `plot_run` draws it, and printing it gives its scores.

    Attributes:
        scenario: the task.
        policy: the name of what ran.
        control: the control mode, or "continuous" for a protocol as in the paper.
        observation: what the policy read: "local", "full" or "links".
        seed: with `episode`, it chose the episode.
        episode: which of the seed's episodes this is, from 0.
        t: the times in seconds, (T + 1,).
        x: the agents' states, (T + 1, N, n).
        leader: the leader's state, (T + 1, n), or None without one.
        u: the input applied at each time, (T + 1, N, p).
        d: the gains d̄_i of a continuous-time adaptive law, (T + 1, N), or None.
        e: its gains ē_i, likewise.
        squared_error: ‖err‖², (T + 1,).
        target: the ‖err‖² to reach.
        diverged: whether the episode ended early because the error or the states grew too large.
        scores: the cost, tail error and the rest, as `evaluate` defines them.
        graph: the graph at t = 0.
        certificate: the one that covers this run, or None. `notes` then says why not.
        notes: what a reader of these numbers should know.
        loop: what ran.
        budget: each agent's E_i under "shielded-budget", (T + 1, N), or None.
        z: a `Law`'s own states, (T + 1, N, states), or None.
        q: its links' states, (T + 1, links, link_states), or None.
        links: with `q`, the links as pairs (i, j) in which i hears j. The leader is j = N.
        last_at_limit: the end of the last step with an input at its limit, or 0. Behind the
            sampled shield only the protocol's own input counts.
        time_corrected: the share of the agents' time in which a shield changed the input.
        time_at_limit: the share of the agents' time in which an input was at its limit.
        case: the case that was replayed, or None.
        law_states: the states of a built-in protocol or control mode by name, each (T + 1, N).
            The sampled protocol has "felt_force", (T + 1, N, p), and its shield adds "reserve".
        largest_force: under the sampled protocol or shield, a bound on every ‖f_i‖ in this
            episode, or inf if none is known. It counts what an agent's own plant adds. Else None.
        estimates: what each agent took its state to be, like `x`; None without [sensors].
        sent: who sent a message in each step, (T, senders), the leader last; None without
            [messages].

    Examples:
        >>> run = cg.simulate("MassSpring-v0", "static")
        >>> run.x.shape, run.certified
        ((401, 6, 2), True)
        >>> bool((run.squared_error <= run.envelope).all())
        True
    """

    scenario: Scenario
    policy: str
    control: str
    observation: str
    seed: int
    episode: int
    t: Array
    x: Array
    leader: Array | None
    u: Array
    d: Array | None
    e: Array | None
    squared_error: Array
    target: float
    diverged: bool
    scores: dict[str, float]
    graph: Graph
    certificate: Certificate | None
    notes: tuple[str, ...]
    loop: ClosedLoop = field(default=ClosedLoop())
    budget: Array | None = None
    z: Array | None = None
    q: Array | None = None
    links: NDArray[np.intp] | None = None
    last_at_limit: float = 0.0
    time_corrected: float = 0.0
    time_at_limit: float = 0.0
    case: Case | None = None
    law_states: dict[str, Array] = field(default_factory=dict)
    largest_force: float | None = None
    estimates: Array | None = None
    sent: NDArray[np.bool_] | None = None

    @cached_property
    def envelope(self) -> Array | None:
        """The certificate's bound on `squared_error`, (T + 1,), or None.

        It is NaN before `last_at_limit`, since no theorem covers that part.
        """
        law = self.loop.feedback or self.loop.sampled
        own = {name: self.law_states[name] for name in law.states} if law else {}
        arrays = self.t, self.x, self.leader, self.u, self.squared_error
        trace = Trajectory(*arrays, own, self.z, self.q, self.links)
        force = self.largest_force or 0.0
        return run_envelope(self.scenario, self.certificate, trace, self.last_at_limit, force)

    @property
    def peak_errors(self) -> Array:
        """The largest magnitude of each agent's error from its place, in each state, (N, n)."""
        return np.asarray(np.abs(self.scenario.consensus_error(self.x, self.leader)).max(axis=0))

    @cached_property
    def peak_link_errors(self) -> dict[tuple[int, int], Array]:
        """For each link (i, j), on which i hears j, the peak of `|err_i − err_j|` in each state.

        These are the true states at the samples. The leader is j = N, and has no error.
        """
        links = links_of(self.scenario, self.graph)
        hearers, speakers = links.T
        peaks = np.zeros((len(links), self.scenario.plant.n))
        for k, states in enumerate(self.x):  # All samples at once would take too much memory.
            nodes = states - self.scenario.formation
            if self.leader is not None:
                nodes = np.vstack([nodes, self.leader[k]])
            np.maximum(peaks, np.abs(nodes[hearers] - nodes[speakers]), out=peaks)
        return {(i, j): peak for (i, j), peak in zip(links.tolist(), peaks, strict=True)}

    @cached_property
    def least_gap(self) -> float | None:
        """The least distance between two agents at a sample, or None without a formation."""
        return least_gap_met(self.scenario, self.x, self.leader)

    @property
    def centralised(self) -> bool:
        """Whether one policy read several agents' observations."""
        return self.loop.centralised

    @property
    def certified(self) -> bool:
        """Whether a certificate covers this run."""
        return self.certificate is not None

    @property
    def credit(self) -> float | None:
        """The credit θ with which the budgets began, or None without budgets."""
        return (
            None
            if self.budget is None
            else constants_of(self.loop.parameters(self.scenario)).credit
        )

    def _report(self, details: bool) -> list[Block]:
        return run_report(self, details, proved_tail(self) if details else None)


def simulate(
    scenario: ScenarioLike,
    policy: Any = None,
    *,
    seed: int = 0,
    episode: int = 0,
    held: bool = False,
    control: str | None = None,
    states: ArrayLike | None = None,
    leader: ArrayLike | None = None,
    case: Case | PathLike | None = None,
    progress: Progress | None = None,
) -> Run:
    """Run one episode, the same one that `evaluate` and the environments give this seed.

    Args:
        scenario: a `Scenario`, a preset's name or a path.
        policy: one of the paper's protocols, which runs in continuous time unless `held`; or
            anything else that `evaluate` takes. The default is "static", or the case's policy.
        seed: chooses the episodes.
        episode: which of the seed's episodes to run, from 0.
        held: compute a protocol's input once in each dt and hold it, as a learner's is. It
            always is where the links have faults, or there are [sensors] or [messages].
        control: a control mode for a policy that brings none, as in `evaluate`.
        states: the agents' initial states, (N, n), in place of the drawn ones.
        leader: the leader's initial state, (n,), likewise.
        case: a case that `stress` found, or its file, to replay. It fixes the episode. A policy's
            name then means what it does in `stress`, so "static" is held.
        progress: called with the share of the work that is done.

    Returns:
        The episode, with its trajectory, scores and certificate.

    Raises:
        UsageError: The policy cannot run here, or the case is from another scenario.
        SimulationError: The solver cannot resolve the loop.

    Examples:
        >>> run = cg.simulate("MassSpring-v0", "adaptive", seed=1)
        >>> run.policy, run.d.shape
        ('adaptive-ideal', (401, 6))
        >>> cg.simulate("MassSpring-v0", "ppo", control="shielded").certified
        True
    """
    scenario = load_scenario(scenario)
    held = check_flag(held, "held")
    if case is None:
        held = held or not has_continuous_time(scenario)
        policy = "static" if policy is None else policy
        loop, name = resolve_for_simulate(policy, scenario, held, control)
        return run_episode(scenario, loop, name, seed, episode, states, leader, progress)
    case = as_case(case, scenario)
    other = (seed, episode) not in ((0, 0), (case.seed, 0), (case.seed, case.episode))
    if other or states is not None or leader is not None:
        raise UsageError(
            "A case fixes the seed, the episode and the initial states.", remedy="Leave those out."
        )
    loop, name = replay_loop(case, scenario, policy, held, control)
    run = run_case(scenario, loop, name, case, progress)
    return replace(run, notes=(*run.notes, *replay_notes(case, name, loop, run.scores)))


def run_episode(
    scenario: Scenario,
    loop: ClosedLoop,
    name: str,
    seed: int,
    episode: int,
    states: ArrayLike | None = None,
    leader: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Run:
    """One of the scenario's own episodes."""
    simulator = simulator_for(scenario, loop, 1, record=True)
    simulator.reset(0, as_seed(seed), as_seed(episode, "The episode"), states, leader)
    return _run(simulator, name, seed, episode, progress)


def run_case(
    scenario: Scenario, loop: ClosedLoop, name: str, case: Case, progress: Progress | None = None
) -> Run:
    """The episode of a case that is admissible in this scenario."""
    adversary = adversary_of(scenario, case.within, case.strength, case.mean_plant)
    simulator = simulator_for(scenario, loop, 1, record=True, adversary=adversary)
    drawn = {key: np.asarray(value)[None] for key, value in case.drawn.items()}
    simulator.reset(0, as_seed(case.seed), as_seed(case.episode), drawn=drawn)
    signals = partial(apply_signals, case) if adversary else None
    return _run(simulator, name, case.seed, case.episode, progress, case, signals)


def _run(
    simulator: Simulator,
    name: str,
    seed: int,
    episode: int,
    progress: Progress | None,
    case: Case | None = None,
    before_step: Callable[[Simulator, int], object] | None = None,
) -> Run:
    """Play the episode that a recording simulator has begun."""
    task = simulator.task
    loop = simulator.loop
    graph = simulator.graph()
    held_states = {}
    if isinstance(loop.policy, ProtocolPolicy):  # Its states are outside the simulator.
        policy = copy.copy(loop.policy)
        policy.log = [policy.first_memory(task.agents)]
        play(simulator, replace(loop, policy=policy), progress, before_step)
        held_states = policy.law.by_name(np.array(policy.log), task.plant.p)
    else:
        play(simulator, loop, progress, before_step)
    trace = simulator.trajectory()
    scores = episode_scores(simulator)
    evidence = episode_evidence(simulator)
    breach = simulator.breach() or (case and outside_assumptions(case, loop))
    drawn = graph if simulator.fresh_graphs else None
    certificate, notes = judge(task, loop, scores | evidence, [breach] if breach else [], drawn)
    return Run(
        scenario=task,
        policy=name,
        control=loop.control,
        observation=loop.observation,
        seed=seed,
        episode=episode,
        t=trace.t,
        x=trace.x,
        leader=trace.leader,
        u=trace.u,
        squared_error=trace.squared_error,
        target=float(simulator.targets[0]),
        diverged=bool(scores["diverged"][0]),
        scores={key: float(values[0]) for key, values in scores.items()},
        graph=graph,
        certificate=certificate,
        notes=(*notes, *run_notes(simulator, loop), *model_notes(loop.policy)),
        loop=loop,
        z=trace.z,
        q=trace.q,
        links=trace.links,
        last_at_limit=float(evidence["last_at_limit"][0]),
        time_corrected=float(evidence["time_corrected"][0]),
        time_at_limit=float(evidence["time_at_limit"][0]),
        case=case,
        law_states=held_states | trace.own,
        largest_force=float(evidence["largest_force"][0]) if loop.sampled else None,
        estimates=trace.estimates,
        sent=trace.sent,
        **{name: trace.own.get(name) for name in RELEASED_STATES},
    )


def proved_tail(run: Run) -> float | None:
    """The certificate's bound on ‖err‖² in a run's last quarter, in the certificate's sense."""
    task = run.scenario
    if run.envelope is not None:
        return float(run.envelope[round(tail_start(task) / task.dt) :].max())
    # In mean square there is no envelope, but a bound for every start in the scenario's ranges.
    starts = [(run.x, task.initial_range)]
    if run.leader is not None:
        starts.append((run.leader, task.leader_range))
    inside = all(np.allclose(x[0], np.clip(x[0], *ends), rtol=1e-12, atol=0) for x, ends in starts)
    if run.certificate is None or not inside:
        return None
    seen = {"last_at_limit": run.last_at_limit, "largest_force": run.largest_force}
    seen["largest_error"] = run.squared_error.max()
    return tail_bound(task, run.certificate, {key: np.array([v]) for key, v in seen.items()})
