"""One episode with its whole trajectory."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from consensus_gym.certificates.certificate import Certificate
from consensus_gym.evaluation.guarantee import judge
from consensus_gym.evaluation.notes import run_notes
from consensus_gym.evaluation.rollout import Progress, play, simulator_for
from consensus_gym.evaluation.scores import episode_evidence, episode_scores
from consensus_gym.policies.resolve import (
    resolve_for_simulate,
)
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.values import Array, as_seed, check_flag


@dataclass(frozen=True, eq=False)
class Run:
    """An episode at the times `t`, of which there are T + 1, or fewer if it diverged.

    Attributes:
        x, leader: the states, (T + 1, N, n) and (T + 1, n). `leader` is None without one.
        u: the input applied at each time, (T + 1, N, p).
        d, e: the gains d̄_i and ē_i of a continuous-time adaptive law, (T + 1, N), or None.
        budget: each agent's E_i under "shielded-budget", (T + 1, N), or None.
        z, q: a `Law`'s own states, (T + 1, N, states) and (T + 1, links, link_states), or None.
        links: with `q`, its links as pairs (i, j) in which i hears j. The leader is j = N.
        loop: what ran.
        squared_error: ‖err‖², (T + 1,).
        scores: this episode's cost, tail error and the rest, as `evaluate` defines them.
        control: the control mode, or "continuous" for a protocol as in the paper.
        graph: the graph at t = 0.
        certificate: the one that covers this run, or None. `notes` then says why not.
    """

    scenario: Scenario
    policy: str
    control: str
    observation: str
    seed: int
    episode: int
    t: Array = field(repr=False)
    x: Array = field(repr=False)
    leader: Array | None = field(repr=False)
    u: Array = field(repr=False)
    d: Array | None = field(repr=False)
    e: Array | None = field(repr=False)
    squared_error: Array = field(repr=False)
    target: float
    diverged: bool
    scores: dict[str, float]
    graph: Graph
    certificate: Certificate | None = field(repr=False)
    notes: tuple[str, ...]
    loop: ClosedLoop = field(default=ClosedLoop(), repr=False)
    budget: Array | None = field(default=None, repr=False)
    z: Array | None = field(default=None, repr=False)
    q: Array | None = field(default=None, repr=False)
    links: NDArray[np.intp] | None = field(default=None, repr=False)

    @property
    def centralised(self) -> bool:
        """Whether one policy read several agents' observations."""
        return self.loop.centralised

    @property
    def certified(self) -> bool:
        return self.certificate is not None

    @cached_property
    def envelope(self) -> Array | None:
        """The certificate's bound on `squared_error`, (T + 1,), or None."""
        if self.certificate is None:
            return None
        leader = None if self.leader is None else self.leader[0]
        return self.certificate.envelope(self.t, self.x[0], leader)


def simulate(
    scenario: ScenarioLike,
    policy: Any = "static",
    *,
    seed: int = 0,
    episode: int = 0,
    held: bool = False,
    control: str | None = None,
    states: ArrayLike | None = None,
    leader: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Run:
    """Run one episode, the same one that `evaluate` and the environments give this seed.

    Args:
        policy: a protocol's name, which runs in continuous time as in the paper unless `held`;
            or anything else that `evaluate` takes.
        episode: which of the seed's episodes to run, from 0.
        control: a control mode for a policy that brings none, as in `evaluate`.
        states, leader: initial states, (N, n) and (n,), in place of the drawn ones.
    """
    scenario = load_scenario(scenario)
    loop, name = resolve_for_simulate(policy, scenario, check_flag(held, "held"), control)
    return run_episode(scenario, loop, name, seed, episode, states, leader, progress)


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
    simulator = simulator_for(scenario, loop, 1, record=True)
    simulator.reset(0, as_seed(seed), as_seed(episode, "The episode"), states, leader)
    graph = simulator.graph()
    play(simulator, loop, progress)
    return finished_run(simulator, graph, name, seed, episode)


def finished_run(simulator: Simulator, graph: Graph, name: str, seed: int, episode: int) -> Run:
    """The run that a recording simulator has played, from `graph` on."""
    loop, trace, scores = simulator.loop, simulator.trajectory(), episode_scores(simulator)
    drawn, breaches = graph if simulator.fresh_graphs else None, filter(None, [simulator.breach()])
    seen = scores | episode_evidence(simulator)
    certificate, notes = judge(simulator.task, loop, seen, list(breaches), drawn)
    return Run(
        scenario=simulator.task,
        policy=name,
        control=loop.control,
        observation=loop.observation,
        seed=seed,
        episode=episode,
        t=trace.t,
        x=trace.x,
        leader=trace.leader,
        u=trace.u,
        d=trace.own.get("d"),
        e=trace.own.get("e"),
        squared_error=trace.squared_error,
        target=float(simulator.targets[0]),
        diverged=bool(scores["diverged"][0]),
        scores={key: float(values[0]) for key, values in scores.items()},
        graph=graph,
        certificate=certificate,
        notes=(*notes, *run_notes(simulator, loop)),
        loop=loop,
        budget=trace.own.get("budget"),
        z=trace.z,
        q=trace.q,
        links=trace.links,
    )
