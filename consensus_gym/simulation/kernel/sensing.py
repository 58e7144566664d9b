"""What agent i observes: the fields of `observation.ObservationSpec`."""

import math
from typing import Any

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, unsigned, vectorised
from consensus_gym.simulation.compiler.lanes import write
from consensus_gym.simulation.kernel.algebra import clip, disagreement
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.random import (
    LAW_NOISE_STREAM,
    LOSS_STREAM,
    NOISE_STREAM,
    derive,
    normal,
    uniform,
)
from consensus_gym.simulation.observation import OBSERVATION_LIMIT


@vectorised
def observe(sim: Block) -> None:
    """Fill every lane's observations. Those of a lane that has not moved stay as they were."""
    n, y, signals, z = sim.n, sim.y, sim.signals, sim.shifted
    norms = signals[unsigned(n)]
    for k in range(n):
        for c in range(sim.columns):
            z[k, c] = y[k, c] - sim.offsets[k, c]
            norms[c] = y[k, c] * y[k, c] + (norms[c] if k else 0.0)
    for c in range(sim.columns):
        norms[c] = math.sqrt(norms[c])
    if sim.lanes > 1 and sim.graphs > 1:
        for lane in range(sim.lanes):
            _listen(sim, lane, 0.0)
    else:
        _listen(sim, 0, lane_zero(sim))
    for c in range(sim.full * n * sim.columns):
        signals.flat[unsigned((n + 2) * sim.columns + c)] = y.flat[c]
    for lane in range(sim.lanes if sim.memory else 0):
        _hear_messages(sim, lane)
    for c in range(signals.size):
        sim.rounded.flat[c] = clip(signals.flat[c], OBSERVATION_LIMIT)
    _hand_out(sim)


@inlined
def _listen(sim: Block, lane: int, zero: Any) -> None:
    """s_i and H_ii over sound links, with x − h in sim.shifted."""
    graph = sim.episodes[lane].graph
    for i in range(sim.agents):
        c = i * sim.lanes + lane
        write(sim.signals, (sim.n + 1) * sim.columns + c, zero + sim.degrees[unsigned(graph), i])
        for k in range(sim.n):
            s = disagreement(sim, graph, sim.shifted, k * sim.columns + lane, i, zero)
            write(sim.signals, k * sim.columns + c, s)


@inlined
def _hand_out(sim: Block) -> None:
    seen, each = sim.observations.flat, sim.agents * sim.features
    for i in range(sim.agents):
        for k in range(sim.features):
            source, target = k * sim.columns + i * sim.lanes, i * sim.features + k
            for lane in range(sim.lanes):
                seen[unsigned(target + lane * each)] = sim.rounded.flat[unsigned(source + lane)]


@compiled
def _hear_messages(sim: Block, lane: int) -> None:
    """Send this step's messages. Then s_i, H_ii and the slots, from those that arrive."""
    n, episode, signals, graph = sim.n, sim.episodes[lane], sim.signals, sim.episodes[lane].graph
    now = sim.history[episode.step % sim.memory]
    for c in range(lane, sim.columns, sim.lanes):
        for k in range(n):
            now[k, c] = sim.y[k, c] - sim.offsets[k, c]
        for k in range(sim.z_size):
            now[n + k, c] = sim.y[n + sim.law_rows + k, c]
    for i in range(sim.agents):
        own = i * sim.lanes + lane
        for k in range(n + 1, n + 2 + sim.heard_slots * (n + 1)):
            signals[k, own] = 0.0
        for k in range(n):
            signals[k, own] = 0.0
        for arc in range(sim.starts[graph, i], sim.starts[graph, i + 1]):
            if not receive(sim, lane, i, arc):
                continue
            weight = sim.weights[graph, arc]
            signals[n + 1, own] += weight
            for k in range(n):
                signals[k, own] += weight * sim.link_in[k]
            if sim.heard_slots:
                slot = n + 2 + int(sim.link_slots[graph, arc]) * (n + 1)
                signals[slot, own] = weight
                for k in range(n):
                    signals[slot + 1 + k, own] = sim.link_in[k]


@compiled
def receive(sim: Block, lane: int, i: int, arc: int) -> bool:
    """Whether this arc's message arrives. If so, sim.link_in starts with [x_i − x_j, z_i − z_j].

    The agent's own part is current and exact; the neighbour's is late and noisy.
    """
    episode, n = sim.episodes[lane], sim.n
    j = int(sim.speakers[episode.graph, arc])
    link = i * sim.nodes + j
    if sim.loss and uniform(_stream(episode, LOSS_STREAM), link) < sim.loss:
        return False
    now = sim.history[episode.step % sim.memory]
    # Until the first delay has passed, agents hear the initial states.
    sent = sim.history[max(episode.step - (sim.memory - 1), 0) % sim.memory]
    for k in range(sim.sent_size):
        message = sent[k, j * sim.lanes + lane]
        if sim.noise and k < n:
            message += sim.noise * normal(_stream(episode, NOISE_STREAM), link * n + k)
        elif sim.noise:
            index = link * sim.z_size + k - n
            message += sim.noise * normal(_stream(episode, LAW_NOISE_STREAM), index)
        sim.link_in[k] = now[k, i * sim.lanes + lane] - message
    return True


@compiled
def _stream(episode: Any, name: Any) -> Any:
    return derive(derive(episode.key, name), episode.step)
