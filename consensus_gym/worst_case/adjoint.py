"""The gradient of a trial's tail error in the adversary's signals and start.

A `Tape` records the simulator's own trajectory, and carries the error's slope back along it. The
plant and the links are linear, and the agents' rule is differenced. The gradient only proposes
trials, which the simulator then plays, so no reported number rests on its approximations.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import expm

from consensus_gym.evaluation.rollout import Actor
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import links_of
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.synthesis.sampled.design import sampled_design
from consensus_gym.values import Array

# The step of a difference, over its column's size: far above a float32's round-off.
NUDGE = 1e-3
# A policy is quickest on about this many rows at once.
ROWS = 6000
LARGEST_TAPES = 5e8  # bytes


class Slope(NamedTuple):
    """A trial's signals (T, nodes, p + n), and the gradient of its tail error.

    Attributes:
        by_signals: in the shape of `signals`.
        by_start: in each node's initial state and then its input gain, (nodes, n + 1).
    """

    signals: Array
    by_signals: Array
    by_start: Array


def affordable_slopes(scenario: Scenario, loop: ClosedLoop) -> tuple[int, int]:
    """How many gradients a search should take, and how many tapes it can hold at once.

    There are none unless the input is held, and comes from a rule that the package can call at
    will. The cost is counted, not timed, so that a search repeats.
    """
    known = loop.policy is None or (isinstance(loop.policy, AgentPolicy) and not loop.centralised)
    held = loop.held and loop.feedback is None and loop.user_law is None
    if not (known and held) or scenario.protocol.rho is not None:
        return 0, 0
    memory = 0 if loop.policy is None else loop.policy.first_memory(1).size
    rows, (n, p) = scenario.steps * scenario.agents, scenario.plant.B.shape
    size = 8 * rows * (3 * memory + 12 * (n + p)) + 32 * scenario.steps * len(links_of(scenario))
    microseconds = 0.3 * rows * (memory + n + 3) + 20 * scenario.steps
    tapes = int(LARGEST_TAPES // size)
    return int(np.clip(1e7 / microseconds, 24, 400)) if tapes else 0, tapes


class Tape:
    """Follows trials of one episode, step by step, and then gives their `Slope`s."""

    def __init__(self, simulator: Simulator, actor: Actor | None) -> None:
        self.simulator, self.actor, self.rule = simulator, actor, Rule(simulator)
        scenario, (n, p) = simulator.task, simulator.task.plant.B.shape
        shape = simulator.size, scenario.agents + bool(scenario.leader)
        self.x = np.zeros((scenario.steps + 1, *shape, n))
        self.signals = np.zeros((scenario.steps, *shape, p + n))
        self.read = np.zeros((scenario.steps, simulator.size, scenario.agents, self.rule.ends[-1]))
        self.u = np.zeros((*self.read.shape[:-1], p))
        self.memory = self._memory()

    def _memory(self) -> Array:
        kept = np.zeros(0) if self.actor is None else np.array(self.actor.states[0])
        return kept.reshape(*self.read.shape[1:3], self.rule.memory_size)

    def note(self, step: int) -> None:
        """Called when the agents and the adversary have chosen, and before the step is taken."""
        simulator, (N, p) = self.simulator, self.u.shape[2:]
        self.x[step], signals = simulator.node_states, self.signals[step]
        signals[:, :N, :p], signals[:, :N, p:] = simulator.alpha, simulator.sigma
        if simulator.mu is not None:
            signals[:, N, :p] = simulator.mu
        self.read[step], self.memory = self.rule.reads(self.memory), self._memory()

    def results(self) -> list[Slope]:
        """Each trial's slope, at the step where its tail error peaks."""
        self.x[-1] = self.simulator.node_states
        with np.errstate(all="ignore"):  # An unstable loop's gradient may overflow.
            slopes = [np.nan_to_num(part, posinf=0.0, neginf=0.0) for part in self._slopes()]
        rows = range(self.simulator.size)
        return [Slope(self.signals[:, row], slopes[0][:, row], slopes[1][row]) for row in rows]

    def _slopes(self) -> tuple[Array, Array]:
        simulator, scenario, x = self.simulator, self.simulator.task, self.x
        (T, _, N, p), bounds = self.u.shape, constants_of(scenario).bounds
        assert simulator.plan.adversary is not None
        d, e, cap, matched = simulator.plan.adversary.reach
        Phi, G, W = _steps(scenario, matched)
        middle = (x[:-1, :, :N] + x[1:, :, :N]) / 2
        length = np.linalg.norm(middle, axis=-1, keepdims=True) + 1e-300
        rho = d[:, None] + e[:, None] * length
        rho_by_x = np.where(rho < cap[:, None], e[:, None] * middle / length, 0.0)
        gain = simulator.drawn()["input_gain"][..., None]
        # Throughout, `by_v` is the derivative of half the tail error in v.
        by_x, by_drive = self._peak(), np.zeros((*self.signals.shape[:-1], p))
        back = self.rule.backward(self.read, x[:, :, :N], self.u, by_x)
        for k in reversed(range(T)):
            after = by_x[k + 1][..., None, :]
            by_f = (after @ G)[:, :N, 0] * self.signals[k, :, :N, :p]
            # ρ is taken between the ends. `after` is a view, so what follows counts this too.
            by_x[k : k + 2, :, :N] += by_f.sum(axis=-1, keepdims=True) * rho_by_x[k] / 2
            by_drive[k] = (after @ G)[..., 0, :]
            by_x[k] += (after @ Phi)[..., 0, :]
            back(k, gain * by_drive[k, :, :N])
        by_signals = np.concatenate([by_drive, np.einsum("tbin,inm->tbim", by_x[1:], W)], axis=-1)
        by_signals[:, :, :N, :p] *= np.minimum(rho, cap[:, None])
        by_signals[:, :, N:, :p] *= bounds.gamma
        by_signals[..., p:] *= np.append(bounds.own_upsilon, [0.0] * bool(scenario.leader))[:, None]
        by_start = np.pad(by_x[0], [(0, 0), (0, 0), (0, 1)])
        by_start[:, :N, -1] = (by_drive[:, :, :N] * self.u).sum(axis=(0, 3))
        return 2 * by_signals, 2 * by_start

    def _peak(self) -> Array:
        """The derivative in the states as if each stood alone: zero but at the tail's peak."""
        scenario, x, by_x = self.simulator.task, self.x, np.zeros_like(self.x)
        N, tail, rows = scenario.agents, math.ceil(3 * scenario.steps / 4), np.arange(x.shape[1])
        errors = scenario.consensus_error(x[tail:, :, :N], x[tail:, :, -1])
        peak = np.nan_to_num((errors**2).sum(axis=(2, 3))).argmax(axis=0)
        by_x[tail + peak, rows, :N] = errors[peak, rows]
        by_x[:, :, N:] = -by_x[:, :, :N].sum(axis=2, keepdims=True)
        return by_x


class Rule:
    """What an agent does in a step, as a function of a row of numbers that it reads.

    The row is [observation, b_i before its clip, memory, reserve], and the result is
    [u_i, memory, reserve]. A loop with no policy, or no sampled law, lacks those parts.
    """

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.task, loop = simulator, simulator.task, simulator.loop
        self.policy, self.p = loop.policy, self.task.plant.p
        self.design = sampled_design(loop.parameters(self.task)) if loop.sampled else None
        self.memory_size = 0 if self.policy is None else self.policy.first_memory(1).size
        seen = 0 if self.policy is None else simulator.spec.size
        sizes = seen, self.p * bool(self.design), self.memory_size, loop.shielded
        self.ends = np.cumsum(sizes).tolist()

    def reads(self, memory: Array) -> Array:
        """The rows of the coming step, (trials, N, columns)."""
        simulator, parts = self.simulator, [self.simulator.observations[..., : self.ends[0]]]
        parts += [simulator.wanted, memory] if self.design else [memory]
        if simulator.loop.shielded:
            parts.append(simulator.own_states["reserve"][..., None])
        return np.concatenate(parts, axis=-1)

    def __call__(self, rows: Array) -> Array:
        seen, wanted, memory, reserve = np.hsplit(rows, self.ends[:-1])
        task, design, u = self.task, self.design, np.zeros((len(rows), self.p))
        if self.policy is not None:
            u = self.policy.act(seen, memory).clip(-1.0, 1.0) * task.action_limits
        u = u.clip(-task.input_limits, task.input_limits)
        if design is not None and reserve.size:
            b = wanted.clip(-design.limit, design.limit)
            apart = np.linalg.norm(u - b, axis=1, keepdims=True) + 1e-300
            allowed = np.minimum(apart, design.band + reserve / task.dt)
            u = b + (u - b) * (allowed / apart)
            reserve = design.fade * (reserve - task.dt * np.maximum(allowed - design.band, 0.0))
        elif design is not None:
            u = wanted.clip(-design.limit, design.limit)
        return np.concatenate([u.T, memory.T, reserve.T]).T

    def jacobians(self, read: Array, u: Array) -> Iterator[Array]:
        """From the last step to the first: (columns, results, trials, N). It also fills `u`."""
        T, trials, N, columns = read.shape
        typical = np.abs(read).mean(axis=(0, 2), keepdims=True)
        nudges = NUDGE * (np.abs(read) + np.where(typical > 0, typical, 1.0))
        steps = max(ROWS // ((columns + 1) * trials * N), 1)
        for last in range(T, 0, -steps):
            some = slice(max(last - steps, 0), last)
            own, nudge = np.moveaxis(read[some], -1, 0), np.moveaxis(nudges[some], -1, 0)
            rows = np.repeat(own[:, None], columns + 1, axis=1)
            rows[range(columns), range(1, columns + 1)] += nudge
            results = self(rows.reshape(columns, rows[0].size).T).T.reshape(-1, *rows.shape[1:])
            u[some] = np.moveaxis(results[: self.p, 0], 0, -1)
            yield from ((results[:, 1:] - results[:, :1]) / nudge).transpose(2, 1, 0, 3, 4)[::-1]

    def backward(
        self, read: Array, x: Array, u: Array, by_x: Array
    ) -> Callable[[int, Array], None]:
        """What takes `by_u` of each step in turn, from the last, and adds its effect to `by_x`."""
        if not self.ends[-1]:
            return lambda step, by_u: None
        simulator, design, (_, trials, N, p) = self.simulator, self.design, u.shape
        jacobians, stamped = self.jacobians(read, u), self.task.links.stamped
        messages = _messages(simulator)
        observed, same_age = Listener(messages, by_x, stamped), Listener(messages, by_x, True)
        by_result = np.zeros((p + self.ends[-1] - self.ends[1], trials, N))
        directions = x / (np.linalg.norm(x, axis=-1, keepdims=True) + 1e-300)

        def back(step: int, by_u: Array) -> None:
            by_result[:p] += by_u.transpose(2, 0, 1)
            by_read = np.einsum("crbi,rbi->bic", next(jacobians), by_result)
            by_result[:p], by_result[p:] = 0.0, by_read[..., self.ends[1] :].transpose(2, 0, 1)
            if self.policy is not None:
                spec = simulator.spec
                observed(step, spec.disagreement(by_read))
                by_x[step, :, :N] += spec.state_norm(by_read)[..., None] * directions[step]
                if spec.kind == "full":
                    by_x[step, :, :N] += spec.state(by_read)
            if design is not None:
                by_wanted = by_read[..., self.ends[0] : self.ends[1]]
                same_age(step, by_wanted @ design.gain)
                if step:  # f̂ = L (y − Φ y⁻ − G u⁻), from the step before.
                    by_felt = -design.cancel * by_wanted @ design.L
                    by_x[step, :, :N] += by_felt
                    by_x[step - 1, :, :N] -= by_felt @ design.Phi
                    by_result[:p] = -(by_felt @ design.G).transpose(2, 0, 1)

        return back


class LinkHistory(NamedTuple):
    """An episode's links: their `weights` and whether they `arrived`, each (T, links).

    `hears` and `speaks` sum values (trials, links, n) at each link's end, to (trials, nodes, n).
    """

    hearers: NDArray[np.intp]
    weights: Array
    arrived: NDArray[np.bool_]
    hears: Callable[[Array], Array]
    speaks: Callable[[Array], Array]
    delay: int


class Listener:
    """Carries the derivative in s_i back to the states that its messages came from."""

    def __init__(self, messages: LinkHistory, by_x: Array, stamped: bool) -> None:
        self.messages, self.by_x, self.stamped = messages, by_x, stamped
        # A kept difference gathers the derivatives of all the steps that used it.
        self.gathered = np.zeros((by_x.shape[1], len(messages.hearers), by_x.shape[-1]))

    def __call__(self, step: int, by_s: Array) -> None:
        hearers, weights, arrived, hears, speaks, delay = self.messages
        self.gathered += weights[step, :, None] * by_s[:, hearers]
        fresh, sent = self.gathered * arrived[step, :, None], max(step - delay, 0)
        self.gathered -= fresh
        self.by_x[sent if self.stamped else step] += hears(fresh)
        self.by_x[sent] -= speaks(fresh)


def _messages(simulator: Simulator) -> LinkHistory:
    scenario, drawn = simulator.task, simulator.graph() if simulator.fresh_graphs else None
    N, T, links = scenario.agents, scenario.steps, scenario.links
    hearers, speakers = links_of(scenario, drawn).T
    pins = sparse.csr_array(scenario.pinning[:, None])
    tables = [
        sparse.hstack([graph.adjacency, pins], format="csr")[hearers, speakers]
        for graph in ([drawn] if drawn else scenario.graphs)
    ]
    weights = np.array(tables)[np.arange(T) // scenario.dwell_steps % len(tables)]
    arrived = (weights > 0) & (simulator.link_draws()[0] if links.loss else True)
    shape, entries = (N + bool(scenario.leader), len(hearers)), np.arange(len(hearers))
    ends = [sparse.csr_array((1.0 + 0 * end, (end, entries)), shape) for end in (hearers, speakers)]
    hears, speaks = [
        end.toarray().__matmul__ if N <= 64 else partial(_sum_links, end) for end in ends
    ]
    used = weights if links.keep else weights * arrived
    return LinkHistory(hearers, used, arrived, hears, speaks, scenario.delay_steps)


def _sum_links(end: sparse.csr_array, values: Array) -> Array:
    return np.array([end @ own for own in values])


def _steps(scenario: Scenario, matched: Array | None) -> list[Array]:
    """Each node's step, x⁺ = Φ x + G (g u + f) + W ω, as stacks Φ, G and W."""
    N, (n, p) = scenario.agents, scenario.plant.B.shape
    rates = np.zeros((N + bool(scenario.leader), 2 * n + p, 2 * n + p))
    rates[:, :n] = np.hstack([scenario.plant.A, scenario.plant.B, np.eye(n)])
    if scenario.unmatched is not None:
        rates[:N, :n, : n + p] += np.concatenate(scenario.unmatched, axis=-1)
    if matched is not None:
        rates[:N, :n, :n] += rates[:N, :n, n : n + p] @ matched
    flows = expm(scenario.dt * (rates[:1] if (rates == rates[0]).all() else rates))
    return np.split(np.broadcast_to(flows, rates.shape)[:, :n], [n, n + p], axis=-1)
