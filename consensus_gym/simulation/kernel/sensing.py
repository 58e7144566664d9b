"""What agent i observes: [s_i, ‖x_i‖, H_ii], and x_i if there is room for it."""

import math

from consensus_gym.simulation.kernel.algebra import clip, disagreement
from consensus_gym.simulation.kernel.block import LANES, Block
from consensus_gym.simulation.kernel.jit import compiled, inlined, unsigned, vectorised
from consensus_gym.simulation.kernel.random import (
    LOSS_STREAM,
    NOISE_STREAM,
    derive,
    normal,
    uniform,
)

OBSERVATION_LIMIT = 1e30


@vectorised
def sense(sim: Block) -> None:
    """Put in sim.signals what the agents would observe over sound links, in every lane."""
    n, y, signals, z = sim.n, sim.y, sim.signals, sim.gap
    norms, degrees = signals[unsigned(n)], signals[unsigned(n + 1)]
    for k in range(n):
        for c in range(sim.columns):
            z[k, c] = y[k, c] - sim.offsets[k, c]
            norms[c] = y[k, c] * y[k, c] + (norms[c] if k else 0.0)
    for c in range(sim.columns):
        norms[c] = math.sqrt(norms[c])
    if sim.lanes == 1 or sim.graphs > 1:
        _listen_by_lane(sim)
    else:
        for i in range(sim.agents):
            for lane in range(LANES):
                degrees[unsigned(i * LANES + lane)] = sim.degrees[0, i]
            for k in range(n):
                _listen_across_lanes(sim, k, i)
    for c in range((sim.features - n - 2) * sim.columns):
        signals.flat[unsigned((n + 2) * sim.columns + c)] = y.flat[c]


@compiled
def _listen_by_lane(sim: Block) -> None:
    for lane in range(sim.lanes):
        graph = sim.episodes[lane].graph
        for i in range(sim.agents):
            c = unsigned(i * sim.lanes + lane)
            sim.signals[unsigned(sim.n + 1), c] = sim.degrees[unsigned(graph), i]
            for k in range(sim.n):
                sim.signals[k, c] = disagreement(sim, graph, sim.gap, k, i, lane)


@inlined
def _listen_across_lanes(sim: Block, k: int, i: int) -> None:
    """`disagreement` for all lanes at once, where they share one graph."""
    s, z, own = sim.signals[k], sim.gap[k], i * LANES
    for lane in range(LANES):
        s[unsigned(own + lane)] = 0.0
    for arc in range(sim.starts[0, i], sim.starts[0, unsigned(i + 1)]):
        weight, other = sim.weights[0, arc], sim.speakers[0, arc] * LANES
        for lane in range(LANES):
            c = unsigned(own + lane)
            s[c] += weight * (z[c] - z[unsigned(other + lane)])


@compiled
def observe(sim: Block, lane: int) -> None:
    """After `sense`, fill one lane's observations."""
    if sim.memory:
        _hear_messages(sim, lane)
    for k in range(sim.features):
        for i in range(sim.agents):
            signal = sim.signals[k, unsigned(i * sim.lanes + lane)]
            sim.observations[unsigned(lane), i, k] = clip(signal, OBSERVATION_LIMIT)


@compiled
def _hear_messages(sim: Block, lane: int) -> None:
    """s_i and H_ii from the messages that arrive, late and noisy, and the agent's own state."""
    n, episode, history = sim.n, sim.episodes[lane], sim.history
    signals, graph = sim.signals, episode.graph
    now = history[episode.step % len(history)]
    for k in range(n):
        for c in range(lane, sim.columns, sim.lanes):
            now[k, c] = sim.y[k, c] - sim.offsets[k, c]
    # Until the first delay has passed, agents hear the initial states.
    sent = history[max(episode.step - (len(history) - 1), 0) % len(history)]
    losses = derive(derive(episode.key, LOSS_STREAM), episode.step)
    noises = derive(derive(episode.key, NOISE_STREAM), episode.step)
    for i in range(sim.agents):
        own = i * sim.lanes + lane
        signals[n + 1, own] = 0.0
        for k in range(n):
            signals[k, own] = 0.0
        for arc in range(sim.starts[graph, i], sim.starts[graph, i + 1]):
            j, weight = int(sim.speakers[graph, arc]), sim.weights[graph, arc]
            link = i * sim.nodes + j
            if uniform(losses, link) < sim.loss:
                continue
            signals[n + 1, own] += weight
            for k in range(n):
                noise = sim.noise * normal(noises, link * n + k) if sim.noise else 0.0
                message = sent[k, j * sim.lanes + lane] + noise
                signals[k, own] += weight * (now[k, own] - message)
