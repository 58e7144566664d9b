"""One episode with its whole trajectory."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.design.certificate import Certificate
from consensus_gym.design.coverage import coverage
from consensus_gym.design.laws import LAWS
from consensus_gym.errors import ScenarioError, UsageError
from consensus_gym.evaluation.notes import run_notes
from consensus_gym.evaluation.rollout import Progress, play, simulator_for
from consensus_gym.evaluation.scores import episode_scores, policy_name
from consensus_gym.policies.controller import Controller, plan_for
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.values import Array, as_seed


@dataclass(frozen=True, eq=False)
class Run:
    """An episode at the times `t`, of which there are T + 1, or fewer if it diverged.

    Attributes:
        x, leader: the states, (T + 1, N, n) and (T + 1, n). `leader` is None without one.
        u: the input applied at each time, (T + 1, N, p).
        d, e: the gains d̄_i and ē_i of a continuous-time adaptive law, (T + 1, N), or None.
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
    states: ArrayLike | None = None,
    leader: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Run:
    """Run one episode, the same one that `evaluate` and the environments give this seed.

    Args:
        policy: a protocol's name, which runs in continuous time as in the paper unless `held`;
            or anything else that `evaluate` takes.
        episode: which of the seed's episodes to run, from 0.
        states, leader: initial states, (N, n) and (n,), in place of the drawn ones.
    """
    scenario = load_scenario(scenario)
    asked = _as_meant(policy, scenario, held)
    plan = plan_for(asked, scenario)
    if held and plan.law is not None:
        raise UsageError(
            f"{policy_name(asked)!r} runs in continuous time here, so it cannot be held. Name a "
            "protocol such as 'static', or leave `held` out."
        )
    simulator = simulator_for(scenario, plan, 1, record=True)
    simulator.reset(0, as_seed(seed), as_seed(episode, "The episode"), states, leader)
    graph = simulator.graph()
    play(simulator, plan, progress)

    drawn = graph if simulator.fresh_graphs else None
    certificate, reasons = coverage(simulator.scenario, plan.loop, drawn)
    if breach := simulator.breach():
        certificate, reasons = None, [*reasons, breach]
    scores = {key: float(values[0]) for key, values in episode_scores(simulator).items()}
    samples, N, n = simulator.episodes["step"][0] + 1, scenario.agents, scenario.plant.n
    y, u, error = (simulator.arrays[f"trace_{key}"][0, :samples] for key in ("y", "u", "error"))
    t = np.arange(samples) * scenario.dt
    t[-1] = simulator.arrays["clocks"]["t"].item(0)
    d, e = (y[:, :N, n + g] if g < simulator.shape.gains else None for g in range(2))
    return Run(
        scenario=scenario,
        policy=policy_name(asked),
        control=plan.mode,
        observation=plan.observation,
        seed=seed,
        episode=episode,
        t=t,
        x=y[:, :N, :n],
        leader=y[:, N, :n] if scenario.leader else None,
        u=u,
        d=d,
        e=e,
        squared_error=error,
        target=float(simulator.targets[0]),
        diverged=bool(scores["diverged"]),
        scores=scores,
        graph=graph,
        certificate=certificate,
        notes=(*reasons, *run_notes(simulator, plan), *(certificate.notes if certificate else ())),
    )


def _as_meant(policy: Any, scenario: Scenario, held: bool) -> Controller:
    """Make a protocol's bare name say whether it is held."""
    asked = policy if isinstance(policy, Controller) else Controller(policy)
    if not isinstance(asked.policy, str) or asked.policy not in LAWS or asked.control:
        return asked
    if held:
        # In its own residual mode it would be the zero action, and so continuous.
        return replace(asked, control="shielded" if scenario.control == "shielded" else "direct")
    if scenario.links.faults:
        raise ScenarioError(
            f"In continuous time {asked.policy!r} cannot have {' or '.join(scenario.links.faults)}"
            ", which act on messages sent once a step. Hold its input: held=True, or --held."
        )
    return replace(asked, policy=f"{asked.policy}-ideal")
