"""The gradient of a trial's tail error in the adversary's signals and start.

In step k, agent i reads a row r_i, and its rule R gives its input u_i and next memory m_i:

    (u_i, m_i⁺) = R(r_i)                    r_i = [observation, b_i, m_i]
    x_i⁺ = Φ x_i + G v_i + W υ_i σ_i        v_i = g_i u_i + min(ρ_i, F) α_i

The leader has v = γ μ. J is half of ‖err‖² at the sample where the tail error peaks, and `by_z`
is ∂J/∂z throughout. From the last step to the first,

    by_v = by_x⁺ G        by_u = g by_v        by_r = (by_u, by_m⁺) ∂R/∂r
    by_x = by_x⁺ Φ + by_r ∂r/∂x + (by_v · α) ∂ρ/∂x

A `Tape` records the simulator's own trajectory, and runs that recursion along it. The plant and
the links are linear, and R is differenced. The gradient only proposes trials, which the simulator
then plays, so no reported number rests on its approximations.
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
from consensus_gym.scenario import features
from consensus_gym.scenario.links import links_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.synthesis.sampled.design import SampledDesign, sampled_design
from consensus_gym.values import Array

# The equations above have no estimator, no trigger and no feed-forward.
HANDLES = features.CORE | features.LINKS
# The step of a difference, over its column's size: far above a float32's round-off.
NUDGE = 1e-3
# A policy is quickest on about this many rows at once.
ROWS = 6000
LARGEST_TAPES = 5e8  # bytes
# Up to so many agents, sums over links are quicker with a dense matrix.
MOST_DENSE = 64
TINY = 1e-300  # keeps a length that is divided by above zero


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

    The cost is counted, not timed, so that a search repeats.
    """
    if not _has_gradient(scenario, loop):
        return 0, 0
    n, p = scenario.plant.B.shape
    memory = 0 if loop.policy is None else loop.policy.first_memory(1).size
    rows = scenario.steps * scenario.agents
    bytes_of_agents = 8 * rows * (3 * memory + 12 * (n + p))
    bytes_of_links = 32 * scenario.steps * len(links_of(scenario))
    tapes = int(LARGEST_TAPES // (bytes_of_agents + bytes_of_links))
    if not tapes:
        return 0, 0
    microseconds = 0.3 * rows * (memory + n + 3) + 20 * scenario.steps
    return int(np.clip(1e7 / microseconds, 24, 400)), tapes


def _has_gradient(scenario: Scenario, loop: ClosedLoop) -> bool:
    """Whether the equations above describe the loop, with a rule that can be called at will."""
    tasks = [scenario, loop.parameters(scenario)]
    if loop.policy is not None:
        if not isinstance(loop.policy, AgentPolicy) or loop.centralised:
            return False
        tasks.append(loop.policy.scenario)
    if any(features.unhandled(task, HANDLES) for task in tasks):
        return False
    once_a_step = loop.held and loop.feedback is None and loop.user_law is None
    return once_a_step and scenario.protocol.rho is None


class Tape:
    """Follows trials of one episode, step by step, and then gives their `Slope`s.

    Attributes:
        x: the nodes' states, (T + 1, trials, nodes, n).
        signals: each node's α or μ, and then its σ, (T, trials, nodes, p + n).
        read: the rows r_i, (T, trials, N, columns).
    """

    def __init__(self, simulator: Simulator, actor: Actor | None) -> None:
        self.simulator = simulator
        self.actor = actor
        self.rule = Rule(simulator)
        scenario = simulator.task
        n, self.p = scenario.plant.B.shape
        self.N = scenario.agents
        nodes = self.N + bool(scenario.leader)
        self.x = np.zeros((scenario.steps + 1, simulator.size, nodes, n))
        self.signals = np.zeros((scenario.steps, simulator.size, nodes, self.p + n))
        self.read = np.zeros((scenario.steps, simulator.size, self.N, self.rule.columns))
        self.memory = self._memory()

    def _memory(self) -> Array:
        kept = np.zeros(0) if self.actor is None else np.array(self.actor.states[0])
        return kept.reshape(self.simulator.size, self.N, self.rule.memory_size)

    def note(self, step: int) -> None:
        """Called when the agents and the adversary have chosen, and before the step is taken."""
        simulator = self.simulator
        self.x[step] = simulator.node_states
        signals = self.signals[step]
        signals[:, : self.N, : self.p] = simulator.alpha
        signals[:, : self.N, self.p :] = simulator.sigma
        if simulator.mu is not None:
            signals[:, self.N, : self.p] = simulator.mu
        # The policy has acted already, so what it read is the memory from before.
        self.read[step] = self.rule.reads(self.memory)
        self.memory = self._memory()

    def results(self) -> list[Slope]:
        """Each trial's slope, at the step where its tail error peaks."""
        self.x[-1] = self.simulator.node_states
        with np.errstate(all="ignore"):  # An unstable loop's gradient may overflow.
            by_signals, by_start = (
                np.nan_to_num(2 * half, posinf=0.0, neginf=0.0) for half in self._gradient()
            )
        rows = range(self.simulator.size)
        return [Slope(self.signals[:, row], by_signals[:, row], by_start[row]) for row in rows]

    def _gradient(self) -> tuple[Array, Array]:
        """∂J in the signals, and in the start."""
        simulator = self.simulator
        N = self.N
        p = self.p
        assert simulator.plan.adversary is not None
        d, e, cap, matched = simulator.plan.adversary.reach
        Phi, G, W = _step_matrices(simulator.task, matched)
        force, force_by_x = _force_sizes(self.x[:, :, :N], d, e, cap)
        gain = simulator.drawn()["input_gain"][..., None]
        alpha = self.signals[:, :, :N, :p]

        by_x = self._at_peak()
        by_v = np.zeros((*self.signals.shape[:-1], p))
        agents = RuleAdjoint(self.rule, self.read, self.x[:, :, :N], by_x)
        for k in reversed(range(len(by_v))):
            by_next = by_x[k + 1][..., None, :]
            # ρ is taken midway, so each end gets half. `by_next` is a view, and sees its half.
            by_force = ((by_next @ G)[:, :N, 0] * alpha[k]).sum(axis=-1, keepdims=True)
            by_x[k : k + 2, :, :N] += by_force * force_by_x[k] / 2
            by_v[k] = (by_next @ G)[..., 0, :]
            by_x[k] += (by_next @ Phi)[..., 0, :]
            agents.step_back(k, by_u=gain * by_v[k, :, :N])

        by_omega = np.einsum("tbin,inm->tbim", by_x[1:], W)
        by_start = np.pad(by_x[0], [(0, 0), (0, 0), (0, 1)])
        by_start[:, :N, -1] = (by_v[:, :, :N] * agents.u).sum(axis=(0, 3))
        return self._by_signals(by_v, by_omega, force), by_start

    def _by_signals(self, by_v: Array, by_omega: Array, force: Array) -> Array:
        """by_α = min(ρ, F) by_v, by_μ = γ by_v and by_σ = υ by_ω. The leader has no σ."""
        bounds = constants_of(self.simulator.task).bounds
        N = self.N
        p = self.p
        by_signals = np.zeros_like(self.signals)
        by_signals[:, :, :N, :p] = force * by_v[:, :, :N]
        by_signals[:, :, N:, :p] = bounds.gamma * by_v[:, :, N:]
        by_signals[:, :, :N, p:] = bounds.own_upsilon[:, None] * by_omega[:, :, :N]
        return by_signals

    def _at_peak(self) -> Array:
        """∂J in each sample's states alone: err_i at the peak, −Σ err_i for the leader, else 0."""
        scenario = self.simulator.task
        N = self.N
        tail = math.ceil(3 * scenario.steps / 4)
        errors = scenario.consensus_error(self.x[tail:, :, :N], self.x[tail:, :, -1])
        peak = np.nan_to_num((errors**2).sum(axis=(2, 3))).argmax(axis=0)
        trials = np.arange(self.simulator.size)
        by_x = np.zeros_like(self.x)
        by_x[tail + peak, trials, :N] = errors[peak, trials]
        by_x[:, :, N:] = -by_x[:, :, :N].sum(axis=2, keepdims=True)
        return by_x


def _force_sizes(x: Array, d: Array, e: Array, cap: Array) -> tuple[Array, Array]:
    """min(d + e‖x‖, F) midway through each step, and its slope e x/‖x‖, which is 0 at the cap."""
    middle = (x[:-1] + x[1:]) / 2
    length = np.linalg.norm(middle, axis=-1, keepdims=True) + TINY
    rho = d[:, None] + e[:, None] * length
    slope = np.where(rho < cap[:, None], e[:, None] * middle / length, 0.0)
    return np.minimum(rho, cap[:, None]), slope


class Rule:
    """R: what an agent does in a step, as a function of a row of numbers that it reads.

    The row is [observation, b_i before its clip, memory, reserve], and the result is
    [u_i, memory, reserve]. A loop with no policy, or no sampled law, lacks those parts.

    Attributes:
        seen, wanted, memory, reserve: those parts' places in a row.
        kept: the memory and the reserve together, which the next step reads.
    """

    def __init__(self, simulator: Simulator) -> None:
        loop = simulator.loop
        self.simulator = simulator
        self.task = simulator.task
        self.policy = loop.policy
        self.p = self.task.plant.p
        self.design = sampled_design(loop.parameters(self.task)) if loop.sampled else None
        self.memory_size = 0 if self.policy is None else self.policy.first_memory(1).size
        self.seen = slice(0, 0 if self.policy is None else simulator.spec.size)
        self.wanted = _after(self.seen, 0 if self.design is None else self.p)
        self.memory = _after(self.wanted, self.memory_size)
        self.reserve = _after(self.memory, int(loop.shielded))
        self.columns: int = self.reserve.stop
        self.kept = slice(self.memory.start, self.columns)

    def reads(self, memory: Array) -> Array:
        """The rows of the coming step, (trials, N, columns)."""
        parts = [self.simulator.observations[..., self.seen]]
        if self.design is not None:
            parts.append(self.simulator.wanted)
        parts.append(memory)
        if self.simulator.loop.shielded:
            parts.append(self.simulator.own_states["reserve"][..., None])
        return np.concatenate(parts, axis=-1)

    def __call__(self, rows: Array) -> Array:
        """The results as columns, (results, rows). The policy updates its memory in `rows`."""
        task = self.task
        memory = rows[:, self.memory]
        reserve = rows[:, self.reserve]
        u = np.zeros((len(rows), self.p))
        if self.policy is not None:
            u = self.policy.act(rows[:, self.seen], memory).clip(-1.0, 1.0) * task.action_limits
        u = u.clip(-task.input_limits, task.input_limits)
        if self.design is not None:
            b = rows[:, self.wanted].clip(-self.design.limit, self.design.limit)
            if reserve.size:
                u, reserve = _shielded(u, b, reserve, self.design, task.dt)
            else:
                u = b
        return np.concatenate([u.T, memory.T, reserve.T])


def _after(part: slice, size: int) -> slice:
    return slice(part.stop, part.stop + size)


def _shielded(
    proposed: Array, b: Array, reserve: Array, design: SampledDesign, dt: float
) -> tuple[Array, Array]:
    """The sampled shield's input and next reserve.

    The input goes a distance a = min(‖proposed − b‖, band + reserve/dt) from b toward the
    proposal, and reserve⁺ = fade · (reserve − dt · max(a − band, 0)).
    """
    apart = np.linalg.norm(proposed - b, axis=1, keepdims=True) + TINY
    allowed = np.minimum(apart, design.band + reserve / dt)
    u = b + (proposed - b) * (allowed / apart)
    spent = dt * np.maximum(allowed - design.band, 0.0)
    return u, design.fade * (reserve - spent)


class RuleAdjoint:
    """Carries by_u back through R and the row that it read, and adds the effect to `by_x`.

    Attributes:
        u: the inputs, (T, trials, N, p), which are filled in on the way back.
        by_result: ∂J in R's result for the step to come, (results, trials, N).
    """

    def __init__(self, rule: Rule, read: Array, x: Array, by_x: Array) -> None:
        self.rule = rule
        self.by_x = by_x
        steps, trials, self.N, _ = read.shape
        self.u = np.zeros((steps, trials, self.N, rule.p))
        if not rule.columns:  # With no control there is nothing to carry.
            return
        self.jacobians = self._jacobians(read)
        self.by_result = np.zeros((rule.p + rule.columns - rule.kept.start, trials, self.N))
        self.directions = x / (np.linalg.norm(x, axis=-1, keepdims=True) + TINY)
        history = _link_history(rule.simulator)
        self.observed = Listener(history, by_x, rule.task.links.stamped)
        self.same_age = Listener(history, by_x, stamped=True)

    def step_back(self, step: int, by_u: Array) -> None:
        """Call it for each step in turn, from the last. `by_u` is (trials, N, p)."""
        rule = self.rule
        if not rule.columns:
            return
        self.by_result[: rule.p] += by_u.transpose(2, 0, 1)
        by_read = np.einsum("crbi,rbi->bic", next(self.jacobians), self.by_result)
        # What this step read of its memory is the result of the step before.
        self.by_result[: rule.p] = 0.0
        self.by_result[rule.p :] = by_read[..., rule.kept].transpose(2, 0, 1)
        if rule.policy is not None:
            self._through_observation(step, by_read)
        if rule.design is not None:
            self._through_protocol(step, by_read[..., rule.wanted], rule.design)

    def _through_observation(self, step: int, by_seen: Array) -> None:
        """The observation holds s_i, ‖x_i‖ and perhaps x_i."""
        spec = self.rule.simulator.spec
        self.observed(step, spec.disagreement(by_seen))
        by_own = self.by_x[step, :, : self.N]
        by_own += spec.state_norm(by_seen)[..., None] * self.directions[step]
        if spec.kind == "full":
            by_own += spec.state(by_seen)

    def _through_protocol(self, step: int, by_b: Array, design: SampledDesign) -> None:
        """b_i = K_s s_i − β f̂_i, with f̂ = L (x − Φ x⁻ − G u⁻) from the step before, or 0."""
        self.same_age(step, by_b @ design.gain)
        if step == 0:
            return
        by_surprise = -design.cancel * by_b @ design.L
        self.by_x[step, :, : self.N] += by_surprise
        self.by_x[step - 1, :, : self.N] -= by_surprise @ design.Phi
        self.by_result[: self.rule.p] = -(by_surprise @ design.G).transpose(2, 0, 1)

    def _jacobians(self, read: Array) -> Iterator[Array]:
        """∂R/∂r from the last step to the first, each (columns, results, trials, N)."""
        steps, trials, N, columns = read.shape
        typical = np.abs(read).mean(axis=(0, 2), keepdims=True)
        nudges = NUDGE * (np.abs(read) + np.where(typical > 0, typical, 1.0))
        together = max(ROWS // ((columns + 1) * trials * N), 1)
        for last in range(steps, 0, -together):
            some = slice(max(last - together, 0), last)
            self.u[some], jacobians = self._differenced(read[some], nudges[some])
            yield from reversed(jacobians)

    def _differenced(self, read: Array, nudges: Array) -> tuple[Array, Array]:
        """For some steps, u and ∂R/∂r_c ≈ (R(r + h_c e_c) − R(r)) / h_c, in one call of R."""
        columns = read.shape[-1]
        h = np.moveaxis(nudges, -1, 0)  # (columns, steps, trials, N)
        # Version 0 of each row is as it was read, and version c + 1 has column c nudged.
        versions = np.repeat(np.moveaxis(read, -1, 0)[:, None], columns + 1, axis=1)
        versions[range(columns), range(1, columns + 1)] += h
        results = self.rule(versions.reshape(columns, -1).T)
        results = results.reshape(-1, *versions.shape[1:])  # (results, versions, steps, trials, N)
        plain = results[:, 0]
        slopes = (results[:, 1:] - plain[:, None]) / h
        u = np.moveaxis(plain[: self.rule.p], 0, -1)
        return u, slopes.transpose(2, 1, 0, 3, 4)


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
    """Carries the derivative in s_i back to the states that its messages came from.

    s_i(k) = Σ_j a_ij(k) D_ij, where D_ij = x_i − x_j(k′ − delay) was formed in the last step k′ in
    which a message arrived. x_i is of that step or, if `stamped`, as old as the message.
    """

    def __init__(self, history: LinkHistory, by_x: Array, stamped: bool) -> None:
        self.history = history
        self.by_x = by_x
        self.stamped = stamped
        _, trials, _, n = by_x.shape
        # A kept difference gathers the derivatives of all the steps that used it.
        self.by_difference = np.zeros((trials, len(history.hearers), n))

    def __call__(self, step: int, by_s: Array) -> None:
        hearers, weights, arrived, hears, speaks, delay = self.history
        self.by_difference += weights[step, :, None] * by_s[:, hearers]
        by_fresh = self.by_difference * arrived[step, :, None]
        self.by_difference -= by_fresh
        sent = max(step - delay, 0)
        self.by_x[sent if self.stamped else step] += hears(by_fresh)
        self.by_x[sent] -= speaks(by_fresh)


def _link_history(simulator: Simulator) -> LinkHistory:
    scenario = simulator.task
    drawn = simulator.graph() if simulator.fresh_graphs else None
    hearers, speakers = links_of(scenario, drawn).T
    pins = sparse.csr_array(scenario.pinning[:, None])
    by_graph = [
        sparse.hstack([graph.adjacency, pins], format="csr")[hearers, speakers]
        for graph in ([drawn] if drawn else scenario.graphs)
    ]
    graph_of_step = np.arange(scenario.steps) // scenario.dwell_steps % len(by_graph)
    weights = np.array(by_graph)[graph_of_step]
    arrived = weights > 0
    if scenario.links.loss:
        arrived &= simulator.link_draws()[0]
    if not scenario.links.keep:
        weights = weights * arrived
    hears = _sum_at(hearers, scenario)
    speaks = _sum_at(speakers, scenario)
    return LinkHistory(hearers, weights, arrived, hears, speaks, scenario.delay_steps)


def _sum_at(ends: NDArray[np.intp], scenario: Scenario) -> Callable[[Array], Array]:
    """What sums the links' values at these nodes, one for each link."""
    links = np.arange(len(ends))
    nodes = scenario.agents + bool(scenario.leader)
    incidence = sparse.csr_array((np.ones(len(ends)), (ends, links)), (nodes, len(ends)))
    if scenario.agents <= MOST_DENSE:
        return partial(np.matmul, incidence.toarray())
    return lambda values: np.array([incidence @ own for own in values])


def _step_matrices(scenario: Scenario, matched: Array | None) -> list[Array]:
    """Each node's Φ, G and W, as stacks: the top rows of exp(dt · [A B I; 0 0 0; 0 0 0])."""
    N = scenario.agents
    n, p = scenario.plant.B.shape
    nodes = N + bool(scenario.leader)
    rates = np.zeros((nodes, 2 * n + p, 2 * n + p))
    rates[:, :n] = np.hstack([scenario.plant.A, scenario.plant.B, np.eye(n)])
    own_A = rates[:N, :n, :n]
    own_B = rates[:N, :n, n : n + p]
    if scenario.unmatched is not None:
        own_A += scenario.unmatched[0]
        own_B += scenario.unmatched[1]
    if matched is not None:
        own_A += own_B @ matched
    alike = (rates == rates[0]).all()
    flows = expm(scenario.dt * (rates[:1] if alike else rates))
    top_rows = np.broadcast_to(flows, rates.shape)[:, :n]
    return np.split(top_rows, [n, n + p], axis=-1)
