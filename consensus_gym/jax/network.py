"""Who hears whom, and what an agent observes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from consensus_gym.errors import ScenarioError
from consensus_gym.jax.motion import Drawn, length
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.graph_kinds import link_chance
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation.observation import (
    OBSERVATION_LIMIT,
    ObservationSpec,
    links_of,
)

MOST_RANDOM_AGENTS = 1000  # since any pair of them may be linked


class Network:
    """Every link that can be up: agent `hearers[k]` hears node `speakers[k]`, the leader as N."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, N = scenario, scenario.agents
        self.random = isinstance(scenario.graph, RandomGraphs)
        if self.random and N > MOST_RANDOM_AGENTS:
            raise ScenarioError(
                f"In JAX a fresh random graph may have {MOST_RANDOM_AGENTS:,} agents, not {N:,}. "
                "Give one fixed graph, or use the Gymnasium environment."
            )
        everyone = Graph.generate("complete", N) if self.random else None
        self.hearers, self.speakers = links_of(scenario, everyone).T
        self._to_agent = self.hearers, np.minimum(self.speakers, N - 1)
        self._weights = np.array([graph.adjacency[self._to_agent] for graph in scenario.graphs])
        self._weights[:, self.speakers == N] = 1.0
        self._offsets = np.zeros((N + bool(scenario.leader), scenario.plant.n))
        self._offsets[:N] = scenario.formation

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
            return jnp.where(leader, 1.0, drawn["adjacency"][self._to_agent])
        if len(self._weights) == 1:
            return jnp.asarray(self._weights[0])
        return jnp.asarray(self._weights)[step // self.scenario.dwell_steps % len(self._weights)]

    def gaps(self, x: Array, sent: Array) -> Array:
        """(x_i − h_i) − (x_j − h_j) on each link, with x_j as it was `sent`."""
        return (x - self._offsets)[self.hearers] - (sent - self._offsets)[self.speakers]

    def by_agent(self, values: Array) -> Array:
        """Each agent's sum of the values on its links."""
        return jax.ops.segment_sum(values, self.hearers, self.scenario.agents, True)

    def observe(
        self, spec: ObservationSpec, drawn: Drawn, x: Array, weights: Array, gaps: Array
    ) -> Array:
        """The fields of `spec`, (N, size), from the weights and gaps of the messages that came."""
        own, weights = x[: self.scenario.agents], weights[:, None]
        fields = [self.by_agent(weights * gaps), length(own)[:, None], self.by_agent(weights)]
        if spec.kind == "full":
            fields.append(own)
        if spec.kind == "links":
            messages = jnp.concatenate([weights, (weights > 0) * gaps], axis=1)
            slots = jnp.zeros((len(own), spec.slots, 1 + spec.n), x.dtype)
            slots = slots.at[self.hearers, self._slots(drawn)].add(messages, mode="drop")
            fields.append(slots.reshape(len(own), -1))
        return jnp.clip(jnp.concatenate(fields, axis=1), -OBSERVATION_LIMIT, OBSERVATION_LIMIT)

    def _slots(self, drawn: Drawn) -> Array:
        """Each link's place among those that its hearer has in this episode."""
        exists = self.weights(drawn, 0) > 0 if self.random else jnp.ones(len(self.hearers), int)
        before = jnp.cumsum(exists) - exists
        return before - before[np.searchsorted(self.hearers, self.hearers)]
