"""What agent i observes: the fields of `observation.ObservationSpec`."""

import math
from typing import Any

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, unsigned, vectorised
from consensus_gym.simulation.compiler.lanes import write
from consensus_gym.simulation.kernel.algebra import clear, clip, disagreement
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.random import (
    LAW_NOISE_STREAM,
    LOSS_STREAM,
    NOISE_STREAM,
    derive,
    normal,
    uniform,
)
from consensus_gym.simulation.kernel.sampled import feel
from consensus_gym.simulation.observation import OBSERVATION_LIMIT


@vectorised
def observe(sim: Block) -> None:
    """Fill every lane's observations. Those of a lane that has not moved stay as they were."""
    n, y, signals = sim.n, sim.y, sim.signals
    for c in range(n * sim.columns):
        sim.shifted.flat[unsigned(c)] = y.flat[unsigned(c)] - sim.offsets.flat[unsigned(c)]
    if sim.memory:
        clear(signals, sim.features)
        clear(sim.same_age, n)
        for lane in range(sim.lanes):
            _hear_messages(sim, lane)
    elif sim.lanes > 1 and sim.graphs > 1:
        for lane in range(sim.lanes):
            _listen(sim, lane, 0.0)
    else:
        _listen(sim, 0, lane_zero(sim))
    norms = signals[unsigned(sim.norm_at)]
    for k in range(n):
        for c in range(sim.columns):
            norms[c] = y[k, c] * y[k, c] + (norms[c] if k else 0.0)
    for c in range(sim.columns):
        norms[c] = math.sqrt(norms[c])
    for k in range(sim.observed_states):
        state = signals[sim.state_at[k]]
        for c in range(sim.columns):
            state[c] = y[k, c]
    for c in range(signals.size):
        sim.rounded.flat[c] = clip(signals.flat[c], OBSERVATION_LIMIT)
    _hand_out(sim)
    if sim.sampled:
        feel(sim)


@inlined
def _listen(sim: Block, lane: int, zero: Any) -> None:
    """s_i and H_ii over sound links, with x − h in sim.shifted."""
    graph = sim.episodes[lane].graph
    for i in range(sim.agents):
        c = i * sim.lanes + lane
        write(sim.signals, sim.degree_at * sim.columns + c, zero + sim.degrees[unsigned(graph), i])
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
    """Send this step's messages. Then add those that arrive to s_i, H_ii and the slots."""
    n, episode, signals, graph = sim.n, sim.episodes[lane], sim.signals, sim.episodes[lane].graph
    now = sim.history[episode.step % sim.memory]
    for c in range(lane, sim.columns, sim.lanes):
        for k in range(n):
            now[k, c] = sim.shifted[k, c]
        for k in range(sim.z_size):
            now[n + k, c] = sim.y[n + sim.law_rows + k, c]
    for i in range(sim.agents):
        own = i * sim.lanes + lane
        for arc in range(sim.starts[graph, i], sim.starts[graph, i + 1]):
            if not receive(sim, lane, i, arc):
                continue
            weight = sim.weights[graph, arc]
            signals[unsigned(sim.degree_at), own] += weight
            for k in range(n):
                signals[k, own] += weight * sim.difference[k]
            for k in range(n if sim.same_age_at else 0):
                sim.same_age[k, own] += weight * sim.difference[unsigned(sim.same_age_at + k)]
            if sim.heard_slots:
                slot = sim.link_slots[graph, arc]
                signals[sim.weight_at[slot], own] = weight
                for k in range(n):
                    signals[sim.difference_at[slot, k], own] = sim.difference[k]


@compiled
def forget_links(sim: Block, lane: int) -> None:
    for link in range(sim.kept_links):
        sim.heard[lane, link] = False
        for k in range(sim.difference_size):
            sim.last_differences[lane, link, k] = 0.0


@compiled
def receive(sim: Block, lane: int, i: int, arc: int) -> bool:
    """Whether this arc gives a difference in this step, which is then in sim.difference.

    The neighbour's part is late and noisy. The agent's own is exact, and current unless the
    links are stamped. A second call in the same step gives the same.
    """
    episode, n = sim.episodes[lane], sim.n
    j = int(sim.speakers[episode.graph, arc])
    link, own = i * sim.nodes + j, i * sim.lanes + lane
    if sim.loss and uniform(_stream(episode, LOSS_STREAM), link) < sim.loss:
        return sim.kept_links > 0 and _recall(sim, lane, sim.link_ids[episode.graph, arc])
    # Until the first delay has passed, agents hear the initial states.
    sent = sim.history[max(episode.step - (sim.memory - 1), 0) % sim.memory]
    mine = sent if sim.stamped else sim.history[episode.step % sim.memory]
    for k in range(sim.sent_size):
        message = sent[k, j * sim.lanes + lane]
        if sim.noise and k < n:
            message += sim.noise * normal(_stream(episode, NOISE_STREAM), link * n + k)
        elif sim.noise:
            index = link * sim.z_size + k - n
            message += sim.noise * normal(_stream(episode, LAW_NOISE_STREAM), index)
        sim.difference[k] = mine[k, own] - message
        if sim.same_age_at and k < n:
            sim.difference[sim.same_age_at + k] = sent[k, own] - message
    if sim.kept_links:
        _keep(sim, lane, sim.link_ids[episode.graph, arc])
    return True


@inlined
def _keep(sim: Block, lane: int, link: int) -> None:
    sim.heard[lane, link] = True
    for k in range(sim.difference_size):
        sim.last_differences[lane, link, k] = sim.difference[k]


@inlined
def _recall(sim: Block, lane: int, link: int) -> bool:
    for k in range(sim.difference_size):
        sim.difference[k] = sim.last_differences[lane, link, k]
    return bool(sim.heard[lane, link])


@compiled
def _stream(episode: Any, name: Any) -> Any:
    return derive(derive(episode.key, name), episode.step)
