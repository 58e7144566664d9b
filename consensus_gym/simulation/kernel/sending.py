"""The radio's first half: what each node sends, when, and how late it comes. All lanes at once.

A node's packet has the rows [x̂, a law's z, its push, whether it was sent now], as far as the
loop has them. Under [messages] it is also the node's own picture of what its hearers know.
"""

import math
from typing import Any

from consensus_gym.protocols.messages import allowed_drift, threshold_scale
from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, needs
from consensus_gym.simulation.compiler.lanes import if_above, read, root, write
from consensus_gym.simulation.kernel.algebra import clip, row_times, write_if
from consensus_gym.simulation.kernel.block import Block, Matrix

inlined(allowed_drift)
inlined(threshold_scale)


@compiled
def send(sim: Block, starting: bool) -> None:
    """Bring sim.packets up to date, and sim.late_packets to those of `delay` steps ago."""
    if sim.triggered:
        _send_when_needed(sim, starting)
    else:
        moved = read(sim.moved, 0, lane_zero(sim))
        for j in range(sim.nodes):
            _fill_packet(sim, j, moved)
    if sim.delay:
        _delay(sim, starting)


@inlined
def _news(sim: Block, row: int, c: int) -> Any:
    """What the node in column c would now put in this row of its packet."""
    zero = lane_zero(sim)
    if row < sim.n:
        x = sim.estimates if sim.sensed else sim.y
        return read(x, row * sim.columns + c, zero)
    if row < sim.push_at:
        return read(sim.y, (sim.law_rows + row) * sim.columns + c, zero)
    return read(sim.pushes, (row - sim.push_at) * sim.columns + c, zero)


@inlined
def _fill_packet(sim: Block, j: int, sends: Any) -> None:
    c = j * sim.lanes
    for row in range(sim.flag_at):
        write_if(sends, sim.packets, row * sim.columns + c, _news(sim, row, c))


@needs("held")
@compiled
def _delay(sim: Block, starting: bool) -> None:
    """The ring turns for the whole block. A lane that starts fills it with its first packets."""
    zero, size = lane_zero(sim), sim.packet_size * sim.columns
    moved, oldest = read(sim.moved, 0, zero), sim.oldest_slot[0]
    for entry in range(sim.packet_size * sim.nodes):
        at = entry * sim.lanes
        now = read(sim.packets, at, zero)
        if starting:
            write_if(moved, sim.late_packets, at, now)
            for slot in range(sim.delay):
                write_if(moved, sim.history, slot * size + at, now)
        else:
            write_if(moved, sim.late_packets, at, read(sim.history, oldest * size + at, zero))
            write(sim.history, oldest * size + at, now)
    if not starting:
        sim.oldest_slot[0] = (oldest + 1) % sim.delay


@needs("sensing")
@compiled
def _send_when_needed(sim: Block, starting: bool) -> None:
    """By the rule of `protocols.messages`."""
    _count_messages(sim, starting)
    if not starting:
        _find_allowances(sim)
    zero = lane_zero(sim)
    moved = read(sim.moved, 0, zero)
    for j in range(sim.nodes):
        c, sends = j * sim.lanes, moved
        if not starting:
            if sim.predicts:
                carry_forward(sim, sim.packets, c, moved)
            sends = if_above(_drift(sim, c), read(sim.allowances, c, zero), moved, 0.0)
        _fill_packet(sim, j, sends)
        write_if(moved, sim.packets, sim.flag_at * sim.columns + c, sends)


@compiled
def carry_forward(sim: Block, pictures: Matrix, column: int, where: Any) -> None:
    """m ← Φ m, on the first n rows of one column."""
    for k in range(sim.n):
        write(sim.predicted, k * sim.lanes, row_times(sim.Phi, k, pictures, column, lane_zero(sim)))
    for k in range(sim.n):
        carried = read(sim.predicted, k * sim.lanes, where)
        write_if(where, pictures, k * pictures.shape[1] + column, carried)


@inlined
def _drift(sim: Block, c: int) -> Any:
    """How far the node's state and push are from its packet. A law's z does not count."""
    total = zero = lane_zero(sim)
    for row in range(sim.flag_at):
        if not sim.n <= row < sim.push_at:
            apart = _news(sim, row, c) - read(sim.packets, row * sim.columns + c, zero)
            total = total + apart * apart
    return root(total)


@inlined
def _find_allowances(sim: Block) -> None:
    """The drift that each node is allowed; or −1, where a new link makes it send."""
    zero = lane_zero(sim)
    for lane in range(sim.lanes):
        t = sim.episodes[lane].step * sim.dt
        sim.faded[lane] = math.exp(-sim.fading_rate * t) if sim.fading else 0.0
    faded = read(sim.faded, 0, zero)
    for j in range(sim.nodes):
        c, scale = j * sim.lanes, zero + 1.0
        if sim.chooses and j < sim.agents:
            for lane in range(sim.lanes):
                sim.allowances[c + lane] = sim.actions[lane, j, sim.p]
            scale = threshold_scale(clip(read(sim.allowances, c, zero), 1.0))
        s_norm = read(sim.disagreements, c, zero)
        allowed = allowed_drift(scale, sim.threshold, sim.fading, faded, sim.relative, s_norm)
        write(sim.allowances, c, allowed)
    for lane in range(sim.lanes if sim.cycle > 1 else 0):
        arrival = sim.episodes[lane].step + sim.delay
        for j in range(0 if arrival % sim.dwell else sim.nodes):
            if sim.newly_heard[arrival // sim.dwell % sim.cycle, j]:
                sim.allowances[j * sim.lanes + lane] = -1.0


@inlined
def _count_messages(sim: Block, starting: bool) -> None:
    """Before the packets change: the step that has ended began with these messages."""
    count = zero = lane_zero(sim)
    moved = read(sim.moved, 0, zero)
    for j in range(sim.nodes):
        c = j * sim.lanes
        sent = zero if starting else read(sim.packets, sim.flag_at * sim.columns + c, zero)
        write_if(moved, sim.senders, c, sent)
        count = count + sent
    write(sim.sums, 0, count)
    for lane in range(sim.lanes):
        if sim.moved[lane]:
            score, steps = sim.scores[lane], sim.episodes[lane].step
            sim.sent_share[lane] = sim.sums[0, lane] / sim.nodes
            score.message_count += sim.sums[0, lane]
            score.messages = score.message_count / (max(steps, 1) * sim.nodes)
    if sim.samples and sim.moved[0] and not starting:
        for j in range(sim.nodes):
            sim.trace_sent[sim.episodes[0].step - 1, j] = sim.senders[j * sim.lanes] > 0.0


@needs("sensing")
@compiled
def note_disagreements(sim: Block) -> None:
    """Keep each ‖s_i‖ for the next step's rule."""
    zero = lane_zero(sim)
    for i in range(sim.agents):
        c, total = i * sim.lanes, zero
        for k in range(sim.n):
            s = read(sim.signals, k * sim.columns + c, zero)
            total = total + s * s
        write(sim.disagreements, c, root(total))
