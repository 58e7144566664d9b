"""What the sampled protocol's theory reads of a scenario."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from consensus_gym.notes import Note
from consensus_gym.scenario.bounds import derive_bounds, uncertainty_bounds
from consensus_gym.scenario.features import CORE, FOLLOW, LINKS, MESSAGES, SENSORS
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.plant import AgentPlants
from consensus_gym.scenario.topology import union
from consensus_gym.synthesis.estimator import Estimator, estimator_of
from consensus_gym.synthesis.step import held_step, left_inverse, step_reach
from consensus_gym.values import Array

HANDLES = CORE | LINKS | FOLLOW | SENSORS | MESSAGES
LARGEST = 1000  # states, each link's faults counted as p of them; times √(steps in a period)
STRESS = 0.25  # the share of the action limit up to which `stress` pushes by default


def force_ceiling(scenario: Scenario) -> Array:
    """The most that the scenario's own f_i can be in the nominal plant, (N,). It may be inf."""
    bounds = derive_bounds(scenario)
    unknown = "f" in bounds.faults or scenario.protocol.rho is not None
    return np.where(unknown | (bounds.e > 0), np.inf, bounds.own_d)


def assumed_force(scenario: Scenario) -> float:
    """F, which caps each f_i as the user gave it."""
    if scenario.sampled.force is not None:
        return scenario.sampled.force
    bounded_part = float(uncertainty_bounds(scenario, {})[0].max())
    if np.isinf(force_ceiling(scenario)).any():
        return max(bounded_part, STRESS * float(scenario.action_limits.min()))
    return bounded_part


def too_large(scenario: Scenario) -> str:
    """Why the bound is not sought for a loop of this size, or nothing."""
    data = LoopData.unlinked(scenario)
    links = union(scenario.graphs).nnz + len(scenario.pins)
    states = data.count_states(links)
    if states <= data.most_states:
        return ""
    turns = f" where the graphs repeat every {data.period:,} steps" if data.period > 1 else ""
    return Note(
        f"The sampled loop has {states:,} states, and its bound takes at most "
        f"{data.most_states:,}{turns}. They grow with the agents, the steps of delay and the "
        "faulty links.",
        f"With {states:,} states the loop is too large for a bound.",
        code="too-large",
    )


def why_not_linear(scenario: Scenario) -> Note | None:
    """Why these messages are not the senders' states plus a bounded error, if they are not."""
    messages = scenario.messages
    if messages is None:
        return None
    if messages.relative:
        return Note(
            "Nothing is proved with messages.relative, since a message's error then grows with "
            "the disagreement. Use messages.threshold and messages.fading for a bound.",
            "Nothing is proved with messages.relative. Set it to 0 for a bound.",
            code="relative-threshold",
        )
    if scenario.links.loss or scenario.links.noise:
        return Note(
            "Nothing is proved with [messages] on lossy or noisy links: a sender does not learn "
            "that a message was lost or changed, so its hearers' error has no bound. Set "
            "links.loss and links.noise to 0, or remove [messages].",
            "Nothing is proved with [messages] unless links.loss and links.noise are 0.",
            code="messages-on-faulty-links",
        )
    return None


@dataclass(frozen=True, eq=False)
class LoopData:
    """The loop but for its gain and `cancel`, and the sizes of what drives it."""

    A: Array
    B: Array
    dt: float
    # (graphs, N, N + 1): with which i hears j; the leader is last. A part of a network has a
    # column for each speaker outside it.
    weights: Array
    dwell: int
    delay: int
    loss: float
    noise: float
    keep: bool
    g: Array  # (N,), the middle of the input gain's range
    spread: Array  # (N,), half of its width
    force: Array  # (N,), in the nominal plant
    drift: Array  # (N,), what holding the formation adds to the force
    upsilon: Array  # (N,)
    drift_upsilon: Array  # (N,), and what it adds to that
    gamma: float
    limit: Array  # (p,)
    follow: float = 0.0
    estimator: Estimator | None = None
    threshold: float = 0.0  # at step k a message is off by at most threshold + fading·faded^k
    fading: float = 0.0
    faded: float = 0.0
    spaced: tuple[int, ...] = ()  # the states in which a formation keeps the agents apart

    @classmethod
    def of(cls, scenario: Scenario, drawn: sparse.csr_array | None = None) -> "LoopData":
        """`drawn` is H of the graph that an episode drew."""
        weights = np.array([graph.toarray() for graph in hearing(scenario, drawn)])
        return replace(cls.unlinked(scenario), weights=weights)

    @classmethod
    def unlinked(cls, scenario: Scenario) -> "LoopData":
        """All but the weights, which a large network has no room for."""
        plant = scenario.plant
        links = scenario.links
        bounds = derive_bounds(scenario)
        graphs = len(scenario.graphs)
        low, high = scenario.input_gain_range
        own = plant.split.gains if isinstance(plant, AgentPlants) else np.ones(scenario.agents)
        data = cls(
            A=plant.A,
            B=plant.B,
            dt=scenario.dt,
            weights=np.zeros((graphs, scenario.agents, 0)),
            dwell=scenario.dwell_steps if graphs > 1 else 1,
            delay=scenario.delay_steps,
            loss=links.loss,
            noise=links.noise,
            keep=links.keep and links.loss > 0,
            g=(low + high) / 2,
            spread=(high - low) / 2,
            force=assumed_force(scenario) * own,
            drift=bounds.drift_d,
            upsilon=bounds.own_upsilon,
            drift_upsilon=bounds.drift_upsilon,
            gamma=bounds.gamma,
            limit=scenario.held_limits,
            follow=scenario.sampled.follow,
            estimator=estimator_of(scenario),
            spaced=tuple(np.flatnonzero(np.ptp(scenario.formation, axis=0)).tolist()),
        )
        messages = scenario.messages
        if messages is None:
            return data
        # No theorem reads this of lossy links. For their design, kept links are the nearest loop.
        data = replace(data, keep=links.loss > 0)
        if not (messages.fading and messages.rate):
            return replace(data, threshold=messages.threshold + messages.fading)
        faded = math.exp(-messages.rate * scenario.dt)
        return replace(data, threshold=messages.threshold, fading=messages.fading, faded=faded)

    def among(self, agents: NDArray[np.intp], weights: Array) -> "LoopData":
        """The loop of these agents alone, who hear with these weights."""
        return replace(
            self,
            weights=weights,
            g=self.g[agents],
            spread=self.spread[agents],
            force=self.force[agents],
            drift=self.drift[agents],
            upsilon=self.upsilon[agents],
            drift_upsilon=self.drift_upsilon[agents],
        )

    @property
    def agents(self) -> int:
        return len(self.g)

    @property
    def period(self) -> int:
        """The steps after which the graphs repeat."""
        return len(self.weights) * self.dwell

    @property
    def led(self) -> bool:
        return bool(self.weights[..., self.agents :].any())

    @property
    def random(self) -> bool:
        """Whether loss or Gaussian noise acts, so that only root mean squares have bounds."""
        noisy_sensors = self.estimator is not None and self.estimator.noise.any()
        return bool(self.loss or self.noise or noisy_sensors)

    @property
    def sends_when_needed(self) -> bool:
        return bool(self.threshold or self.fading)

    @property
    def remembers_pushes(self) -> bool:
        """Whether a link can miss a push, and so fall back on the last one."""
        return bool(self.follow and (self.loss or len(self.weights) > 1))

    @property
    def tracks_links(self) -> bool:
        """Whether the loop needs rows for each link, and not only for each agent."""
        return bool(self.loss or self.noise or self.remembers_pushes)

    def count_states(self, links: int | None = None) -> int:
        """The loop's size. The rows of a link count as states, since they cost as much."""
        n, p = self.B.shape
        if links is None:
            links = int(self.weights.any(axis=0).sum())
        each = n + p + p * self.delay
        if self.estimator is not None:
            each += n
        if self.sends_when_needed:
            each += p
        states = self.agents * each
        if self.follow:
            states += (self.agents + 1) * p * (1 + self.delay)
        if self.tracks_links:
            states += links * (2 * p if self.follow else p)
        return int(states)

    @property
    def most_states(self) -> int:
        return int(LARGEST / math.sqrt(self.period))

    @cached_property
    def step(self) -> tuple[Array, Array, Array]:
        """Φ, G and L."""
        Phi, G = held_step(self.A, self.B, self.dt)
        return Phi, G, left_inverse(G)

    @cached_property
    def reach(self) -> tuple[Array, Array]:
        """`step_reach` of a force, and of ω."""
        force = step_reach(self.A, self.B, self.dt)
        omega = step_reach(self.A, np.eye(len(self.A)), self.dt)
        return force, omega

    @cached_property
    def couplings(self) -> Array:
        """H of each graph."""
        degrees = self.weights.sum(axis=2, keepdims=True)
        return np.asarray(degrees * np.eye(self.agents) - self.weights[..., : self.agents])


def hearing(scenario: Scenario, drawn: sparse.csr_array | None = None) -> list[sparse.csr_array]:
    """For each graph, the weights (N, N + 1) with which i hears j. The leader is last."""
    graphs = [graph.adjacency for graph in scenario.graphs]
    if drawn is not None:
        graphs = [(-drawn).maximum(0.0)]
    pins = sparse.csr_array(scenario.pinning[:, None])
    return [sparse.csr_array(sparse.hstack([graph, pins])) for graph in graphs]
