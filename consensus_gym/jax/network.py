"""Who hears whom, and what an agent observes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from consensus_gym.errors import ScenarioError
from consensus_gym.jax.motion import Drawn, less_offsets
from consensus_gym.jax.state import Inbox, Knowledge, LinkMemory, State
from consensus_gym.jax.vectors import FEW, Vectors, mix, moving_with
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.graph_kinds import link_chance
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation.observation import OBSERVATION_LIMIT, ObservationSpec, links_of
from consensus_gym.synthesis.step import held_step

MOST_RANDOM_AGENTS = 1000  # since any pair of them may be linked


@jax.custom_jvp
def _bounded(seen: Array) -> Array:
    return jnp.clip(seen, -OBSERVATION_LIMIT, OBSERVATION_LIMIT)


# Only a diverged episode comes near the limit, and the clip's own gradient is slow.
_bounded.defjvps(lambda change, *_: change)


class Heard(NamedTuple):
    """One step's messages: each link's weight, zero if it is silent, and its difference."""

    weights: Array
    gaps: Vectors
    s: Vectors  # their weighted sum, for each agent
    memory: LinkMemory | None = None  # for the next step


def known_states(state: State) -> Array:
    """What each node takes for its own state, (nodes, n)."""
    return state.memory.estimates if isinstance(state.memory, Knowledge) else state.x


def kept_links(state: State) -> LinkMemory | None:
    """What the observations' links keep for when a message is lost."""
    return state.memory.kept if isinstance(state.memory, Knowledge) else state.memory


class LinkTable:
    """Every link that can be up: agent `hearers[k]` hears node `speakers[k]`, the leader as N.

    A message is a state and then, with `pushes`, a push. `carry` takes it one step forward.
    """

    def __init__(self, scenario: Scenario, pushes: bool = False) -> None:
        self.scenario = scenario
        N = scenario.agents
        self.carry = _carry(scenario, pushes)
        self.random = isinstance(scenario.graph, RandomGraphs)
        if self.random and N > MOST_RANDOM_AGENTS:
            raise ScenarioError(
                f"In JAX a fresh random graph may have {MOST_RANDOM_AGENTS:,} agents, not {N:,}.",
                remedy="Give one fixed graph, or use the Gymnasium environment.",
            )
        everyone = Graph.generate("complete", N) if self.random else None
        self.hearers, self.speakers = links_of(scenario, everyone).T
        self._to_agent = self.hearers, np.minimum(self.speakers, N - 1)
        self._weights = np.array([graph.adjacency[self._to_agent] for graph in scenario.graphs])
        self._weights[:, self.speakers == N] = scenario.pinning[self.hearers[self.speakers == N]]

    def draw_graph(self, key: Array) -> Array:
        """An adjacency matrix: a random tree, and other edges up to the asked probability."""
        N, graphs = self.scenario.agents, self.scenario.graph
        assert isinstance(graphs, RandomGraphs)
        chance = link_chance(N, graphs.probability, graphs.degree)
        extra = (chance - 2 / N) / (1 - 2 / N) if N > 2 else 1.0
        keys = jax.random.split(key, 3)
        order = jax.random.permutation(keys[0], N)
        parents = order[jax.random.randint(keys[1], (N - 1,), 0, jnp.arange(1, N))]
        edges = jnp.triu(jax.random.uniform(keys[2], (N, N)) < extra, 1)
        edges = edges.at[parents, order[1:]].set(True)
        return (edges | edges.T).astype(float)

    def draw_faults(self, key: Array) -> tuple[Array | None, Array | None]:
        """Whether each link's message is lost, and the noise on it; None for an absent fault."""
        links = self.scenario.links
        shape = len(self.hearers), len(self.carry)
        loss_key, noise_key = jax.random.split(key)
        lost = jax.random.bernoulli(loss_key, links.loss, shape[:1]) if links.loss else None
        return lost, links.noise * jax.random.normal(noise_key, shape) if links.noise else None

    def weights(self, drawn: Drawn, step: Array | int) -> Array:
        """a_ij of each link in this step; zero where it is down."""
        if self.random:
            leader = self.speakers == self.scenario.agents
            return jnp.where(leader, self._weights[0], drawn["adjacency"][self._to_agent])
        if len(self._weights) == 1:
            return jnp.asarray(self._weights[0])
        return jnp.asarray(self._weights)[step // self.scenario.dwell_steps % len(self._weights)]

    def listen(self, state: State, stamped: bool, memory: LinkMemory | None) -> Heard:
        """This step's messages. With `stamped`, an agent compares states of the same age."""
        weights = self.weights(state.drawn, state.time)
        if self.scenario.messages is not None:
            return self._compare_pictures(weights, state)
        own = known_states(state)
        if not self.scenario.links.faults:
            return self.sound(weights, own)
        n = self.scenario.plant.n
        sent = state.earlier[0, :, :n] if len(state.earlier) else None
        gaps = self._gaps(sent) if stamped and sent is not None else self._gaps(own, sent)
        if state.noise is not None:
            gaps -= Vectors.of(state.noise[:, :n])
        if state.lost is not None:
            speaks = came = (weights > 0) & ~state.lost
            if memory is not None:
                gaps = gaps.map(lambda new, old: jnp.where(came, new, old), Vectors.of(memory.gaps))
                speaks = came | memory.known
                memory = LinkMemory(speaks, gaps.array)
            weights = jnp.where(speaks, weights, 0.0)
        return Heard(weights, gaps, (gaps * weights).map(self.by_agent), memory)

    def received(self, state: State) -> Inbox:
        """The links' pictures once this step's messages have come."""
        before = state.knowledge.inbox
        came = (self.weights(state.drawn, state.time) > 0) & state.knowledge.sent[0, self.speakers]
        if state.lost is not None:
            came &= ~state.lost
        offered = _late_pictures(state)[self.speakers]
        if state.noise is not None:
            offered += state.noise
        # Until the first delay has passed, every picture is of the first instant.
        moving = state.time > self.scenario.delay_steps
        carried = jnp.where(moving, mix(self.carry, before.pictures), before.pictures)
        known = before.known | came
        pictures = jnp.where(came[:, None], offered, carried)
        if self.scenario.messages is not None:  # `Trigger` says why.
            pictures = moving_with(pictures, jnp.where(known[:, None], offered, 0.0))
        return Inbox(known, pictures)

    def _compare_pictures(self, weights: Array, state: State) -> Heard:
        """(m_i − h_i) − (m_ij − h_j) on each link that is up and has had a message."""
        n = self.scenario.plant.n
        inbox = self.received(state)
        offsets = np.pad(self.scenario.formation, [(0, 1), (0, 0)])
        own = _late_pictures(state)[self.hearers, :n] - offsets[self.hearers]
        gaps = Vectors.of(own - (inbox.pictures[:, :n] - offsets[self.speakers]))
        weights = jnp.where(inbox.known, weights, 0.0)
        return Heard(weights, gaps, (gaps * weights).map(self.by_agent))

    def mean_pushes(self, state: State) -> Array:
        """Σ_j ā_ij a_j / Σ_j ā_ij, (N, p), where ā_ij is the most that the link ever weighs."""
        weights = self.weights(state.drawn, 0) if self.random else self._weights.max(axis=0)
        pushes = self.received(state).pictures[:, self.scenario.plant.n :]
        totals = self.by_agent(jnp.asarray(weights))
        return (self.by_agent(pushes.T * weights) / jnp.where(totals > 0, totals, 1.0)).T

    def sound(self, weights: Array, x: Array) -> Heard:
        """What links without faults give at these states."""
        gaps = self._gaps(x)
        if self.random or len(self._weights) > 1 or self.scenario.agents > FEW:
            return Heard(weights, gaps, (gaps * weights).map(self.by_agent))
        # One product in place of two.
        H = np.eye(self.scenario.agents)[self.hearers].T * self._weights[0] @ self._incidence()
        return Heard(weights, gaps, self._placed(x).map(partial(mix, H)))

    def first_inbox(self) -> Inbox:
        """The links' pictures before any message."""
        count = len(self.hearers)
        return Inbox(jnp.zeros(count, bool), jnp.zeros((count, len(self.carry))))

    def first_memory(self) -> LinkMemory | None:
        """The links' memory before any message; None if they need none."""
        links = self.scenario.links
        count = len(self.hearers)
        if not (links.keep and links.loss) or self.scenario.messages is not None:
            return None
        return LinkMemory(jnp.zeros(count, bool), jnp.zeros((count, self.scenario.plant.n)))

    def _gaps(self, own: Array, sent: Array | None = None) -> Vectors:
        """(x_i − h_i) − (x_j − h_j) on each link; with x_j as it was `sent`, if that is given."""
        y = self._placed(own)
        if sent is None and self.scenario.agents <= FEW:
            return y.map(partial(mix, self._incidence()))
        return y[self.hearers] - (y if sent is None else self._placed(sent))[self.speakers]

    def _placed(self, x: Array) -> Vectors:
        return less_offsets(self.scenario, Vectors.of(x))

    def _incidence(self) -> Any:
        nodes = np.eye(self.scenario.agents + bool(self.scenario.leader))
        return nodes[self.hearers] - nodes[self.speakers]

    def by_agent(self, values: Array) -> Array:
        """Each agent's sum of the values on its links, which lie along the last axis."""
        N = self.scenario.agents
        if N > FEW:
            return jax.ops.segment_sum(values.T, self.hearers, N, True).T
        return mix(np.eye(N)[self.hearers].T, values)

    def observe(self, spec: ObservationSpec, state: State) -> Array:
        """The fields of `spec`, (N, size)."""
        weights, gaps, s, _ = self.listen(state, self.scenario.links.stamped, kept_links(state))
        own = known_states(state)[: self.scenario.agents]
        fields = [s.array, Vectors.of(own).length()[:, None], self.by_agent(weights)[:, None]]
        if spec.kind == "full":
            fields.append(own)
        if spec.kind == "links":
            messages = jnp.column_stack([weights, (gaps * (weights > 0)).array])
            slots = jnp.zeros((len(own), spec.slots, 1 + spec.n), own.dtype)
            slots = slots.at[self.hearers, self._slots(state.drawn)].add(messages, mode="drop")
            fields.append(slots.reshape(len(own), -1))
        return _bounded(jnp.concatenate(fields, axis=1))

    def _slots(self, drawn: Drawn) -> Array:
        """Each link's place among those that its hearer has in this episode."""
        exists = self.weights(drawn, 0) > 0 if self.random else jnp.ones(len(self.hearers), int)
        before = jnp.cumsum(exists) - exists
        return before - before[np.searchsorted(self.hearers, self.hearers)]


def _late_pictures(state: State) -> Array:
    """Each node's own picture, as old as a message is when it arrives."""
    return state.earlier[0] if len(state.earlier) else state.knowledge.pictures


def _carry(scenario: Scenario, pushes: bool) -> Any:
    plant = scenario.plant
    predicts = scenario.messages is not None and scenario.messages.predict
    state = held_step(plant.A, plant.B, scenario.dt)[0] if predicts else np.eye(plant.n)
    return block_diag(state, np.eye(plant.p)) if pushes else state
