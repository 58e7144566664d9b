"""Who hears whom, and what an agent observes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from consensus_gym.errors import ScenarioError
from consensus_gym.jax.motion import Drawn, less_offsets
from consensus_gym.jax.state import LinkMemory, State
from consensus_gym.jax.vectors import FEW, Vectors, mix
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.graph_kinds import link_chance
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation.observation import OBSERVATION_LIMIT, ObservationSpec, links_of

MOST_RANDOM_AGENTS = 1000  # since any pair of them may be linked


@jax.custom_jvp
def _bounded(seen: Array) -> Array:
    return jnp.clip(seen, -OBSERVATION_LIMIT, OBSERVATION_LIMIT)


# Only a diverged episode comes near the limit, and the clip's own gradient is slow.
_bounded.defjvps(lambda change, *_: change)


class Messages(NamedTuple):
    """One step's messages: each link's weight, zero if it is silent, and its difference."""

    weights: Array
    gaps: Vectors
    s: Vectors  # their weighted sum, for each agent
    memory: LinkMemory | None = None  # for the next step


class LinkTable:
    """Every link that can be up: agent `hearers[k]` hears node `speakers[k]`, the leader as N."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, N = scenario, scenario.agents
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
        links, shape = self.scenario.links, (len(self.hearers), self.scenario.plant.n)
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

    def listen(self, state: State, stamped: bool, memory: LinkMemory | None) -> Messages:
        """This step's messages. With `stamped`, an agent compares states of the same age."""
        weights = self.weights(state.drawn, state.time)
        if not self.scenario.links.faults:
            return self.sound(weights, state.x)
        sent = state.earlier[0] if len(state.earlier) else None
        gaps = self._gaps(sent) if stamped and sent is not None else self._gaps(state.x, sent)
        if state.noise is not None:
            gaps -= Vectors.of(state.noise)
        if state.lost is not None:
            speaks = came = (weights > 0) & ~state.lost
            if memory is not None:
                gaps = gaps.map(lambda new, old: jnp.where(came, new, old), Vectors.of(memory.gaps))
                speaks = came | memory.known
                memory = LinkMemory(speaks, gaps.array)
            weights = jnp.where(speaks, weights, 0.0)
        return Messages(weights, gaps, (gaps * weights).map(self.by_agent), memory)

    def sound(self, weights: Array, x: Array) -> Messages:
        """What links without faults give at these states."""
        gaps = self._gaps(x)
        if self.random or len(self._weights) > 1 or self.scenario.agents > FEW:
            return Messages(weights, gaps, (gaps * weights).map(self.by_agent))
        # One product in place of two.
        H = np.eye(self.scenario.agents)[self.hearers].T * self._weights[0] @ self._incidence()
        return Messages(weights, gaps, self._placed(x).map(partial(mix, H)))

    def first_memory(self) -> LinkMemory | None:
        """The links' memory before any message; None if they need none."""
        links, count = self.scenario.links, len(self.hearers)
        if not (links.keep and links.loss):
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
        weights, gaps, s, _ = self.listen(state, self.scenario.links.stamped, state.memory)
        own = state.x[: self.scenario.agents]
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
