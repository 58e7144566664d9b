"""What agent i observes: [s_i, ‖x_i‖, H_ii], and x_i if there is room for it."""

import math
from typing import Any

from consensus_gym.simulation.kernel.algebra import clip, disagreement
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.jit import compiled, unsigned, vectorised
from consensus_gym.simulation.kernel.lanes import all_lanes, write
from consensus_gym.simulation.kernel.random import (
    LOSS_STREAM,
    NOISE_STREAM,
    derive,
    normal,
    uniform,
)

OBSERVATION_LIMIT = 1e30


@vectorised
def observe(sim: Block) -> None:
    """Fill every lane's observations. Those of a lane that has not moved stay as they were."""
    n, y, signals, z = sim.n, sim.y, sim.signals, sim.gap
    norms = signals[unsigned(n)]
    for k in range(n):
        for c in range(sim.columns):
            z[k, c] = y[k, c] - sim.offsets[k, c]
            norms[c] = y[k, c] * y[k, c] + (norms[c] if k else 0.0)
    for c in range(sim.columns):
        norms[c] = math.sqrt(norms[c])
    if sim.lanes == 1 or sim.graphs > 1:
        for lane in range(sim.lanes):
            _listen(sim, lane, 0.0)
    else:
        _listen(sim, 0, all_lanes(0.0))
    for c in range((sim.features - n - 2) * sim.columns):
        signals.flat[unsigned((n + 2) * sim.columns + c)] = y.flat[c]
    for lane in range(sim.lanes if sim.memory else 0):
        _hear_messages(sim, lane)
    for c in range(signals.size):
        sim.rounded.flat[c] = clip(signals.flat[c], OBSERVATION_LIMIT)
    _hand_out(sim)


@compiled
def _listen(sim: Block, lane: int, zero: Any) -> None:
    """s_i and H_ii over sound links, with x − h in sim.gap."""
    graph = sim.episodes[lane].graph
    for i in range(sim.agents):
        c = i * sim.lanes + lane
        write(sim.signals, (sim.n + 1) * sim.columns + c, zero + sim.degrees[unsigned(graph), i])
        for k in range(sim.n):
            s = disagreement(sim, graph, sim.gap, k * sim.columns + lane, i, zero)
            write(sim.signals, k * sim.columns + c, s)


@compiled
def _hand_out(sim: Block) -> None:
    seen, each = sim.observations.flat, sim.agents * sim.features
    for i in range(sim.agents):
        for k in range(sim.features):
            source, target = k * sim.columns + i * sim.lanes, i * sim.features + k
            for lane in range(sim.lanes):
                seen[unsigned(target + lane * each)] = sim.rounded.flat[unsigned(source + lane)]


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
