"""What the agents know: one stage at each sample, whose result every held law and policy reads.

    sensors → estimates → radio (send, channel, hold or predict) → observations, and b_i

The parts that remember something change it only in the lanes that `sim.moved` marks. The rest is
worked out for all lanes, and comes out as before in one that has not moved.
"""

import math
from typing import Any

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, needs, unsigned, vectorised
from consensus_gym.simulation.compiler.lanes import any_positive, if_above, read, write
from consensus_gym.simulation.kernel.algebra import clear, clip, disagreement
from consensus_gym.simulation.kernel.block import Block, Matrix
from consensus_gym.simulation.kernel.channel import open_streams
from consensus_gym.simulation.kernel.receiving import follow_pushes, predict_links, receive
from consensus_gym.simulation.kernel.sampled import find_forces, find_pushes, find_wanted
from consensus_gym.simulation.kernel.sending import note_disagreements, send
from consensus_gym.simulation.kernel.sensors import update_estimates
from consensus_gym.simulation.observation import OBSERVATION_LIMIT


@vectorised
def observe(sim: Block, starting: bool) -> None:
    """Take the sample. The lanes that moved are `starting` an episode, or have made a step."""
    if sim.stream_count:
        open_streams(sim)
    if sim.sensed:
        update_estimates(sim, starting)
    if sim.sampled:
        find_forces(sim)
    if sim.follows:
        find_pushes(sim, starting)
    if sim.packet_size:
        send(sim, starting)
    if sim.pictured and sim.predicts:
        predict_links(sim)
    _listen(sim)
    if sim.triggered and sim.relative:
        note_disagreements(sim)
    _observe_own_states(sim)
    _hand_out(sim)
    if sim.sampled:
        find_wanted(sim)


@inlined
def _listen(sim: Block) -> None:
    """Put in sim.signals what comes from the neighbours: s_i, H_ii and the links' slots."""
    if sim.by_link:
        clear(sim.signals, sim.features)
        clear(sim.same_age, sim.n)
    else:
        x = sim.estimates if sim.sensed else sim.y
        if sim.packet_size:
            x = sim.late_packets if sim.delay else sim.packets
        for c in range(sim.n * sim.columns):
            sim.shifted.flat[unsigned(c)] = x.flat[unsigned(c)] - sim.offsets.flat[unsigned(c)]
    apart = sim.lanes > 1 and _graphs_differ(sim)
    if sim.by_link and apart:
        _add_messages_lane_by_lane(sim)
    elif sim.by_link:
        _add_messages(sim, 0, lane_zero(sim))
    elif apart:
        for lane in range(sim.lanes):
            _compare_states(sim, lane, 0.0)
    else:
        _compare_states(sim, 0, lane_zero(sim))


@inlined
def _graphs_differ(sim: Block) -> bool:
    differ = False
    for lane in range(sim.lanes if sim.graphs > 1 else 0):
        differ |= sim.episodes[lane].graph != sim.episodes[0].graph
    return differ


@inlined
def _compare_states(sim: Block, lane: int, zero: Any) -> None:
    """Where all hearers of a node know the same, s_i follows from the x − h in sim.shifted."""
    graph = sim.episodes[lane].graph
    for i in range(sim.agents):
        c = i * sim.lanes + lane
        write(sim.signals, sim.degree_at * sim.columns + c, zero + sim.degrees[unsigned(graph), i])
        for k in range(sim.n):
            s = disagreement(sim, graph, sim.shifted, k * sim.columns + lane, i, zero)
            write(sim.signals, k * sim.columns + c, s)


@needs("sensing")
@compiled
def _add_messages_lane_by_lane(sim: Block) -> None:
    for lane in range(sim.lanes):
        _add_messages(sim, lane, 0.0)


@compiled
def _add_messages(sim: Block, lane: int, zero: Any) -> None:
    """For this lane alone, or for all if `zero` is of all lanes."""
    graph, signals = unsigned(sim.episodes[lane].graph), sim.signals
    for i in range(sim.agents):
        c, degree = i * sim.lanes + lane, zero
        for arc in range(sim.starts[graph, i], sim.starts[graph, i + 1]):
            gives = receive(sim, lane, i, arc, zero)
            if not any_positive(gives):
                continue
            weight = gives * sim.weights[graph, arc]
            degree = degree + weight
            _add_difference(sim, signals, c, 0, lane, weight)
            if sim.same_age_at:
                _add_difference(sim, sim.same_age, c, sim.same_age_at, lane, weight)
            if sim.heard_slots:
                slot = sim.link_slots[graph, arc]
                write(signals, sim.weight_at[slot] * sim.columns + c, weight)
                _add_difference(
                    sim, signals, sim.difference_at[slot] * sim.columns + c, 0, lane, gives
                )
        write(signals, sim.degree_at * sim.columns + c, degree)
    if sim.follows:
        follow_pushes(sim, lane, zero)


@inlined
def _add_difference(sim: Block, out: Matrix, start: int, row: int, lane: int, weight: Any) -> None:
    """Add n rows of sim.difference, from `row` on, to the column of `out` at `start`."""
    for k in range(sim.n):
        at = start + k * sim.columns
        part = weight * read(sim.difference, (row + k) * sim.lanes + lane, weight)
        write(out, at, read(out, at, weight) + if_above(weight, 0.0, part, 0.0))


@inlined
def _observe_own_states(sim: Block) -> None:
    x = sim.estimates if sim.sensed else sim.y
    norms = sim.signals[unsigned(sim.norm_at)]
    for k in range(sim.n):
        for c in range(sim.columns):
            norms[c] = x[k, c] * x[k, c] + (norms[c] if k else 0.0)
    for c in range(sim.columns):
        norms[c] = math.sqrt(norms[c])
    for k in range(sim.observed_states):
        state = sim.signals[sim.state_at[k]]
        for c in range(sim.columns):
            state[c] = x[k, c]


@inlined
def _hand_out(sim: Block) -> None:
    signals, rounded = sim.signals, sim.rounded
    for c in range(signals.size):
        rounded.flat[c] = clip(signals.flat[c], OBSERVATION_LIMIT)
    seen, each = sim.observations.flat, sim.agents * sim.features
    for i in range(sim.agents):
        for k in range(sim.features):
            source, target = k * sim.columns + i * sim.lanes, i * sim.features + k
            for lane in range(sim.lanes):
                seen[unsigned(target + lane * each)] = rounded.flat[unsigned(source + lane)]
