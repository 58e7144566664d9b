"""The sampled protocol's loop while no input is clipped: ξ⁺ = 𝒜_k ξ + sources.

With d_i for all that moves agent i in a step beyond Φx_i + Gu_i, and d_0 for the leader's:

    err_i⁺ = Φ err_i + G u_i + d_i − d_0            without a leader, less the mean of these
    f̂_i⁺   = L d_i                                  with sensors, `Estimator.error_step`
    a_i⁺   = u_i + f̂_i⁺,   a_0⁺ = L d_0             the pushes
    q_i    = K_s (err_i − ε_i + η_i − η_0)          what i says; ε and η are its estimate's and
                                                    its message's error
    b_i    = Σ_j a_ij (q_i − q_j) − β f̂_i + α Σ_j ā_ij a_j / Σ_j ā_ij

q and a in the last line are `delay` steps old. A link gives memory + θ·news, where θ is 1 if its
message arrives, and news is that message less the memory. 𝒜 has the mean of θ, 1 − loss.

Each quantity below is the matrix that reads it off ξ, so the code is these equations.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from consensus_gym.synthesis.sampled.loop import LoopData
from consensus_gym.synthesis.sampled.response import spectral_radius
from consensus_gym.synthesis.step import held_step
from consensus_gym.values import Array


class _Links(NamedTuple):
    """The links that have rows of their own: p for q_i − q_j and, with `follow`, p for a_j."""

    hearer: NDArray[np.intp]
    speaker: NDArray[np.intp]
    message: Array
    memory: Array  # zero where a link remembers nothing


class LinearLoop:
    """The mean loop of one gain. Whatever depends on the graph has a first axis for the step.

    The errors are `centre` times the states. By default that is as the task scores them.

    Attributes:
        A: 𝒜, (period, m, m).
        err, felt, late: they read the errors, the f̂_i, and the q_i that are under way.
        missed, stale: the ε_i, and the K_s(η_i − η_0). Either may have no rows.
        pushes: the a_j as they were sent, the leader's last; now, and then at each age.
        kept_pushes: the push that each link remembers.
        rows: (period, N·p + links·width, m). They give each b_i, and then each lossy link's news.
        inputs: (m, N, p), where u_i enters.
        links: (period, m, links·width), where a link's deviation from its mean enters.
        heard: (period, N·p, links·width), what that adds to b_i in the same step.
    """

    def __init__(
        self, data: LoopData, gain: Array, cancel: float, centre: Array | None = None
    ) -> None:
        self.data = data
        self.gain = gain
        self.cancel = cancel
        N = data.agents
        p = len(gain)
        self.width = 2 * p if data.follow else p
        if centre is None:
            centre = np.eye(N) if data.led else np.eye(N) - 1 / N
        self.centre = centre
        tracked = data.weights.any(axis=0) & data.tracks_links
        hearer, speaker = np.nonzero(tracked)
        self._lay_out(len(hearer))

        G = data.step[1]
        # The input moves an agent by g·Gu. Of that, the agent did not expect (g − 1)·Gu.
        self.inputs = self.moving(G) * data.g[:, None] + self._noticing(G) * (data.g - 1)[:, None]
        if data.follow:
            self.inputs += self.pushes[: N * p].T.reshape(-1, N, p)

        said = self._saying(self.err)
        if data.estimator is not None:
            said -= self._saying(self.missed)
        if data.sends_when_needed:
            said += self.stale
        said_by_age = np.vstack([said, self.late])
        self._old_said = said_by_age[-N * p :]
        self._old_pushes = self.pushes[-(N + 1) * p :]
        free = self._without_input(said_by_age)
        links = self._tracked_links(hearer, speaker)
        by_graph = [self._on_graph(graph, free, links) for graph in range(len(data.weights))]
        self.A, self.rows, self.links, self.heard = (
            np.repeat(part, data.dwell, axis=0) for part in zip(*by_graph, strict=True)
        )

    def _lay_out(self, links: int) -> None:
        """Give each part of ξ its rows of the identity."""
        data = self.data
        N = data.agents
        n, p = data.B.shape
        sizes = {
            "err": N * n,
            "felt": N * p,
            "late": N * p * data.delay,
            "kept": links * p if data.keep else 0,
            "missed": N * n if data.estimator is not None else 0,
            "stale": N * p if data.sends_when_needed else 0,
            "pushes": (N + 1) * p * (1 + data.delay) if data.follow else 0,
            "kept_pushes": links * p if data.remembers_pushes else 0,
        }
        ends = np.cumsum(list(sizes.values()))
        self.size = int(ends[-1])
        parts = dict(zip(sizes, np.split(np.eye(self.size), ends[:-1]), strict=True))
        self.err = parts["err"]
        self.felt = parts["felt"]
        self.late = parts["late"]
        self._kept = parts["kept"]
        self.missed = parts["missed"]
        self.stale = parts["stale"]
        self.pushes = parts["pushes"]
        self.kept_pushes = parts["kept_pushes"]

    def _each(self, rows: Array) -> Array:
        """(N, rows of one agent, m)."""
        return rows.reshape(self.data.agents, -1, self.size)

    def _saying(self, states: Array) -> Array:
        """K_s times each agent's part of these rows."""
        return np.asarray(self.gain @ self._each(states)).reshape(-1, self.size)

    def _without_input(self, said_by_age: Array) -> Array:
        """𝒜 if every u_i were 0, and no link remembered anything."""
        data = self.data
        Phi = data.step[0]
        free = self.moving(Phi).reshape(self.size, -1) @ self.err
        free += self.late.T @ said_by_age[: len(self.late)]
        if data.follow:
            nodes = len(self._old_pushes)
            free += self.pushes[nodes:].T @ self.pushes[:-nodes]
        if data.estimator is not None:
            carry = data.estimator.error_step()[0]
            own = np.concatenate([self._each(self.missed), self._each(self.felt)], axis=1)
            free += self._estimating(carry).reshape(self.size, -1) @ own.reshape(-1, self.size)
        return np.asarray(free)

    def _tracked_links(self, hearer: NDArray[np.intp], speaker: NDArray[np.intp]) -> _Links:
        data = self.data
        N = data.agents
        p = len(self.gain)
        # Whoever speaks from outside has the leader's place, whose error is 0.
        node = np.minimum(speaker, N)
        said = np.concatenate([self._each(self._old_said), np.zeros((1, p, self.size))])
        message = np.zeros((len(hearer), self.width, self.size))
        memory = np.zeros_like(message)
        message[:, :p] = said[hearer] - said[node]
        if data.follow:
            message[:, p:] = self._old_pushes.reshape(N + 1, p, self.size)[node]
        if data.keep:
            memory[:, :p] = self._kept.reshape(-1, p, self.size)
        if data.remembers_pushes:
            memory[:, p:] = self.kept_pushes.reshape(-1, p, self.size)
        flat = (-1, self.size)
        return _Links(hearer, speaker, message.reshape(flat), memory.reshape(flat))

    def _on_graph(self, graph: int, free: Array, links: _Links) -> tuple[Array, ...]:
        """`A`, `rows`, `links` and `heard` while this graph is up."""
        data = self.data
        N = data.agents
        p = len(self.gain)
        weights = data.weights[graph]
        arrives = 1 - data.loss
        inputs = self.inputs.reshape(self.size, -1)

        # b_i from the messages that arrive, on average.
        b = arrives * _mixed(data.couplings[graph], self._old_said) - self.cancel * self.felt
        largest = data.weights.max(axis=0)
        shares = data.follow * largest / np.maximum(largest.sum(axis=1, keepdims=True), 1e-300)
        if data.follow:
            live = shares * (weights > 0)
            by_node = np.column_stack([live[:, :N], live[:, N:].sum(axis=1)])
            b += arrives * _mixed(by_node, self._old_pushes)

        # `reads` takes what each link gives to its hearer's b_i.
        count = len(links.hearer)
        at = (links.hearer, links.speaker)
        blocks = np.zeros((N, p, count, self.width))
        blocks[links.hearer, :, np.arange(count), :p] = np.multiply.outer(weights[at], np.eye(p))
        if data.follow:
            blocks[links.hearer, :, np.arange(count), p:] = np.multiply.outer(shares[at], np.eye(p))
        reads = blocks.reshape(N * p, -1)
        up = np.repeat(weights[at] > 0, self.width)
        news = up[:, None] * (links.message - links.memory)
        heard = reads * up
        entering = inputs @ heard

        A = free
        if data.keep or data.remembers_pushes:
            b += (reads * (1 - arrives * up)) @ links.memory
            A = A + links.memory.T @ (links.memory + arrives * news)
            entering += links.memory.T * up
        rows = np.vstack([b, news]) if data.loss else b
        return A + inputs @ b, rows, entering, heard

    # Each of these gives the columns (m, signals, width) through which signals enter ξ⁺.

    def moving(self, shape: Array) -> Array:
        """`shape`·z is added to an agent's error, and the agent does not notice."""
        columns = np.zeros((self.size, self.data.agents, shape.shape[1]))
        moved = np.einsum("ij,kc->ikjc", self.centre, shape)
        columns[: len(self.err)] = moved.reshape(len(self.err), *columns.shape[1:])
        return columns

    def _feeling(self, shape: Array) -> Array:
        """`shape`·z is added to an agent's f̂, and so to its push."""
        into = self.felt + self.pushes[: len(self.felt)] if self.data.follow else self.felt
        return np.asarray(self._each(into).transpose(2, 0, 1) @ shape)

    def _estimating(self, shape: Array) -> Array:
        """`shape`·z is added to an agent's (ε, f̂)."""
        n = len(self.data.A)
        missing = self._each(self.missed).transpose(2, 0, 1) @ shape[:n]
        return np.asarray(missing + self._feeling(shape[n:]))

    def _noticing(self, shape: Array) -> Array:
        """An agent finds that it has moved by `shape`·z more than it expected."""
        if self.data.estimator is None:
            return self._feeling(self.data.step[2] @ shape)
        surprise = self.data.estimator.error_step()[1]
        return self._estimating(surprise @ shape)

    def entering(self, shape: Array) -> Array:
        """`shape`·z is a part of d_i."""
        return np.asarray(self.moving(shape) + self._noticing(shape))

    def drifting(self, shape: Array) -> Array:
        """The same for a formation's drift. An estimator works without offsets, and sees none."""
        return self.entering(shape) if self.data.estimator is None else self.moving(shape)

    def leading(self, shape: Array) -> Array:
        """`shape`·z is d_0."""
        column = -self.moving(shape).sum(axis=1)
        if self.data.follow:
            own = self.pushes[len(self.felt) : len(self._old_pushes)]
            column += own.T @ self.data.step[2] @ shape
        return np.asarray(column[:, None])

    def reading(self) -> Array:
        """z is the error of one output of one agent's sensors."""
        assert self.data.estimator is not None
        reading = self.data.estimator.error_step()[2]
        return self._estimating(reading).reshape(self.size, -1, 1)

    def misinforming(self) -> Array:
        """z is the error of a node's message: η and, with `follow`, that of its push."""
        data = self.data
        nodes = data.agents + data.led
        states = self._each(self.stale).transpose(2, 0, 1) @ self.gain
        states = np.concatenate([states, -states.sum(axis=1, keepdims=True)], axis=1)
        if not data.follow:
            return np.asarray(states[:, :nodes])
        pushes = self.pushes[: len(self._old_pushes)].T.reshape(self.size, data.agents + 1, -1)
        return np.concatenate([states, pushes], axis=2)[:, :nodes]

    # At the first step, the first message stands for all that are under way.

    def first_errors(self) -> Array:
        """(m, N·n): ξ(0) for a unit of each x_i(0)."""
        n = len(self.data.A)
        errors = self.moving(np.eye(n)).reshape(self.size, -1)
        return np.asarray(errors + self._at_every_age(self.err) @ errors)

    def first_misses(self) -> Array:
        """(m, N·n): ξ(0) for a unit of each ε_i(0)."""
        return np.asarray(self.missed.T - self._at_every_age(self.missed) @ self.missed.T)

    def _at_every_age(self, states: Array) -> Array:
        return np.asarray(self.late.T @ np.tile(self._saying(states), (self.data.delay, 1)))

    def state(self, errors: Array, felt: Array) -> Array:
        """ξ after the errors (k + 1, N, n), of which the first stands for all earlier ones.

        What these do not show is left at 0: ε, η and the pushes.
        """
        ages = 1 + np.arange(self.data.delay)
        past = errors[np.maximum(len(errors) - 1 - ages, 0)]
        said = past @ self.gain.T
        state = errors[-1].ravel() @ self.err + felt.ravel() @ self.felt + said.ravel() @ self.late
        return np.asarray(state)

    def growth(self) -> float:
        """The spectral radius, for one step."""
        H = self.data.couplings.mean(axis=0)
        if self.data.led or (H == H.T).all():
            return spectral_radius(self.A)
        # Errors from the mean hide a chain's zeros. Those from an agent that reaches all do not.
        influence = np.abs(np.linalg.svd(H)[0][:, -1])
        centre = np.eye(len(H))
        centre[:, influence.argmax()] -= 1
        return spectral_radius(LinearLoop(self.data, self.gain, self.cancel, centre).A)


def under_own_forces(data: LoopData, gain: Array, cancel: float, slopes: Array) -> Array:
    """𝒜 of the agents' states, if f_i = slopes_i·x_i. `slopes` is (N, p, n).

    Agent i then steps by its own Φ_i and G_i, so d_i gains (Φ_i − Φ)x_i + g_i(G_i − G)u_i.
    """
    from scipy.linalg import block_diag

    Phi, G, _ = data.step
    loop = LinearLoop(data, gain, cancel, centre=np.eye(data.agents))
    own = [held_step(data.A + data.B @ slope, data.B, data.dt) for slope in slopes]
    by_state = block_diag(*(Phi_i - Phi for Phi_i, _ in own))
    by_input = block_diag(*(g * (G_i - G) for g, (_, G_i) in zip(data.g, own, strict=True)))
    b = loop.rows[:, : len(loop.felt)]
    d = by_state @ loop.err + by_input @ b
    entering = loop.entering(np.eye(len(Phi))).reshape(loop.size, -1)
    return np.asarray(loop.A + entering @ d)


def _mixed(weights: Array, rows: Array) -> Array:
    """(weights ⊗ I)·rows, where each node has as many rows."""
    by_node = rows.reshape(weights.shape[1], -1)
    return np.asarray(weights @ by_node).reshape(-1, rows.shape[1])
