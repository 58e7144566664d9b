"""The sampled protocol's loop while no input is clipped: ξ⁺ = 𝒜_k ξ + sources.

ξ holds the errors, the felt forces f̂_i, the delayed K_s·errors, and what kept links remember.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from consensus_gym.scenario.bounds import derive_bounds, uncertainty_bounds
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.plant import AgentPlants
from consensus_gym.scenario.topology import union
from consensus_gym.synthesis.sampled.response import spectral_radius
from consensus_gym.synthesis.step import held_step, left_inverse, step_reach
from consensus_gym.values import Array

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
    grows = np.isinf(force_ceiling(scenario)).any()
    d = uncertainty_bounds(scenario, {})[0]
    return float(max(d.max(), grows * STRESS * scenario.action_limits.min()))


def too_large(scenario: Scenario) -> str:
    """Why the bound is not sought for a loop of this size, or nothing."""
    (n, p), links = scenario.plant.B.shape, scenario.links
    states = scenario.agents * (n + p + p * scenario.delay_steps)
    if links.loss or links.noise:
        states += p * (union(scenario.graphs).nnz + len(scenario.pins))
    period = len(scenario.graphs) * scenario.dwell_steps if len(scenario.graphs) > 1 else 1
    most = int(LARGEST / math.sqrt(period))
    turns = f" where the graphs repeat every {period:,} steps" * (period > 1)
    reason = (
        f"The sampled loop has {states:,} states, and its bound takes at most {most:,}{turns}. "
        "Each agent has n + p of them, and p for each step of delay; each faulty link has p."
    )
    return reason * (states > most)


@dataclass(frozen=True, eq=False)
class LoopData:
    """All that the bound reads of a scenario."""

    A: Array
    B: Array
    dt: float
    weights: Array  # (graphs, N, N + 1): with which i hears j; the leader is last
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

    @classmethod
    def of(cls, scenario: Scenario, drawn: sparse.csr_array | None = None) -> "LoopData":
        """`drawn` is H of the graph that an episode drew."""
        plant, links, bounds = scenario.plant, scenario.links, derive_bounds(scenario)
        heard = [graph.adjacency.toarray() for graph in scenario.graphs]
        if drawn is not None:
            heard = [np.maximum(-drawn.toarray(), 0.0)]
        low, high = scenario.input_gain_range
        own = plant.split.gains if isinstance(plant, AgentPlants) else np.ones(scenario.agents)
        return cls(
            A=plant.A,
            B=plant.B,
            dt=scenario.dt,
            weights=np.array([np.column_stack([a, scenario.pinning]) for a in heard]),
            dwell=scenario.dwell_steps if len(heard) > 1 else 1,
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
        )

    @cached_property
    def step(self) -> tuple[Array, Array, Array]:
        """Φ, G and L."""
        Phi, G = held_step(self.A, self.B, self.dt)
        return Phi, G, left_inverse(G)

    @cached_property
    def reach(self) -> tuple[Array, Array]:
        """`step_reach` of a force, and of ω."""
        shapes = (self.B, np.eye(len(self.A)))
        force, omega = (step_reach(self.A, B, self.dt) for B in shapes)
        return force, omega

    @property
    def led(self) -> bool:
        return bool(self.weights[..., -1].any())

    @cached_property
    def couplings(self) -> Array:
        """H of each graph."""
        degrees = self.weights.sum(axis=2, keepdims=True)
        return np.asarray(degrees * np.eye(len(self.g)) - self.weights[..., :-1])


class LinearLoop:
    """The mean loop of one gain. Whatever depends on the graph has a first axis for the step.

    The errors are `centre` times the states. By default that is as the task scores them.

    Attributes:
        A: 𝒜, (period, m, m).
        err: C, with err = Cξ.
        rows: (period, N·p + links·p, m). They give each b_i, and then for each lossy link the
            difference that its message makes by arriving.
        inputs: (m, N, p), where u_i enters.
        links: (period, m, links·p), where the deviation of a faulty link from its mean enters.
        heard: (period, N·p, links·p), what that adds to b_i in the same step.
    """

    def __init__(
        self, data: LoopData, gain: Array, cancel: float, centre: Array | None = None
    ) -> None:
        self.data, self.gain, self.cancel = data, gain, cancel
        (n, p), N, (Phi, G, L) = data.B.shape, len(data.g), data.step
        faulty = data.weights.any(axis=0) & bool(data.loss or data.noise)
        hearer, speaker = np.nonzero(faulty)
        cuts = np.cumsum([N * n, N * p, N * p * data.delay, len(hearer) * p * data.keep])
        self.err, self.felt, self.late, memory = np.split(np.eye(cuts[-1]), cuts[:-1])
        self.centre = np.eye(N) - (not data.led) / N if centre is None else centre
        self.inputs = self.entering(G) * data.g[:, None] - self.felt.T.reshape(-1, N, p) @ L @ G
        U = self.inputs.reshape(-1, N * p)

        ages = np.vstack([np.kron(np.eye(N), gain) @ self.err, self.late])
        free = self.err.T @ np.kron(self.centre, Phi) @ self.err + self.late.T @ ages[: -N * p]
        oldest, nodes = ages[-N * p :], np.eye(N + 1, N)
        difference = np.kron(nodes[hearer] - nodes[speaker], np.eye(p)) @ oldest
        by_graph = []
        for weights, H in zip(data.weights, data.couplings, strict=True):
            heard = np.kron(nodes[hearer].T * weights[hearer, speaker], np.eye(p))
            up = np.repeat(weights[hearer, speaker] > 0, p)[:, None]
            news = up * (difference - memory if data.keep else difference)
            b = (1 - data.loss) * np.kron(H, np.eye(p)) @ oldest - cancel * self.felt
            A, links = free, U @ heard
            if data.keep:
                b = b + data.loss * heard @ memory
                A = A + memory.T @ (memory + (1 - data.loss) * news)
                links = links + (up * memory).T
            by_graph.append((A + U @ b, np.vstack([b, news]) if data.loss else b, links, heard))
        self.A, self.rows, self.links, self.heard = (
            np.repeat(part, data.dwell, axis=0) for part in zip(*by_graph, strict=True)
        )

    def entering(self, shape: Array) -> Array:
        """(m, N, columns): where `shape`·z, added to one agent's state, enters the errors and f̂."""
        N, L = len(self.centre), self.data.step[2]
        columns = np.vstack([np.kron(self.centre, shape), np.kron(np.eye(N), L @ shape)])
        rest = np.zeros((self.err.shape[1] - len(columns), columns.shape[1]))
        return np.vstack([columns, rest]).reshape(-1, N, shape.shape[1])

    def leading(self, shape: Array) -> Array:
        """(m, 1, columns): the same for the leader's state, which no follower feels."""
        return (-self.err.T @ np.tile(shape, (len(self.centre), 1)))[:, None]

    def state(self, errors: Array, felt: Array) -> Array:
        """ξ after the errors (k + 1, N, n), of which the first stands for all earlier ones."""
        past = errors[np.maximum(len(errors) - 2 - np.arange(self.data.delay), 0)]
        parts = (self.err, errors[-1]), (self.felt, felt), (self.late, past @ self.gain.T)
        return np.asarray(sum(part.ravel() @ rows for rows, part in parts))

    def growth(self) -> float:
        """The spectral radius, for one step."""
        H = self.data.couplings.mean(axis=0)
        if self.data.led or (H == H.T).all():
            return spectral_radius(self.A)
        # Errors from the mean hide a chain's zeros. Those from an agent that reaches all do not.
        centre = np.eye(len(H))
        centre[:, np.abs(np.linalg.svd(H)[0][:, -1]).argmax()] -= 1
        return spectral_radius(LinearLoop(self.data, self.gain, self.cancel, centre).A)

    def growth_under(self, slopes: Array) -> float:
        """The same for the agents' states, if f_i = slopes_i·x_i. `slopes` is (N, p, n)."""
        from scipy.linalg import block_diag

        data, (Phi, G, _) = self.data, self.data.step
        loop = LinearLoop(data, self.gain, self.cancel, np.eye(len(slopes)))
        own = [held_step(data.A + data.B @ slope, data.B, data.dt) for slope in slopes]
        by_state = block_diag(*(Phi_i - Phi for Phi_i, _ in own))
        by_input = block_diag(*(g * (G_i - G) for g, (_, G_i) in zip(data.g, own, strict=True)))
        pushed = by_state @ loop.err + by_input @ loop.rows[:, : len(loop.felt)]
        entering = loop.entering(np.eye(len(Phi))).reshape(-1, len(loop.err))
        return spectral_radius(loop.A + entering @ pushed)

    def mean_square_growth(self) -> float:
        """By how much √E‖ξ‖² grows in a step, from the recursion of the second moment."""
        (period, m, _), p = self.A.shape, len(self.gain)
        news = self.rows[:, len(self.felt) :].reshape(period, -1, p, m)
        links, variance = self.links.reshape(period, m, -1, p), self.data.loss - self.data.loss**2
        half = period * math.ceil(np.clip(2e9 / m**3, 30, 2000) / period)
        X, logs = np.eye(m), []
        for k in np.arange(2 * half) % period:
            each = (news[k].reshape(-1, m) @ X).reshape(-1, p, m) @ news[k].swapaxes(1, 2)
            spread = np.einsum("mep,epq->meq", links[k], each).reshape(m, -1) @ self.links[k].T
            X = self.A[k] @ X @ self.A[k].T + variance * spread
            logs.append(math.log(np.trace(X)))
            X /= np.trace(X)
        return math.exp(np.mean(logs[half:]) / 2)
