"""The radio's first half: what each node sends, when, and how late it comes. All lanes at once.

A node's packet has the rows [x̂, a law's z, its push, whether it was sent now], as far as the
loop has them. Under [messages] it is also the node's own picture of what its hearers know.
"""

import math

from consensus_gym.protocols.messages import allowed_drift, threshold_scale
from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, needs, vectorised
from consensus_gym.simulation.compiler.lanes import if_above, read, root, write
from consensus_gym.simulation.kernel.algebra import add_product, clear, clip, copy_moved, write_if
from consensus_gym.simulation.kernel.block import Block

inlined(allowed_drift)
inlined(threshold_scale)


@compiled
def send(sim: Block, starting: bool) -> None:
    """Bring sim.packets up to date, and sim.late_packets to those of `delay` steps ago."""
    _gather_news(sim)
    if sim.triggered:
        _send_when_needed(sim, starting)
    else:
        copy_moved(sim, sim.packets, sim.news, sim.flag_at)
    if sim.delay:
        _delay(sim, starting)


@vectorised
def _gather_news(sim: Block) -> None:
    """What each node would send now."""
    x = sim.estimates if sim.sensed else sim.y
    for c in range(sim.n * sim.columns):
        write(sim.news, c, read(x, c, 0.0))
    for c in range(sim.n * sim.columns, sim.push_at * sim.columns):
        write(sim.news, c, read(sim.y, sim.law_rows * sim.columns + c, 0.0))
    for c in range(sim.pushes.size if sim.follows else 0):
        write(sim.news, sim.push_at * sim.columns + c, read(sim.pushes, c, 0.0))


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
@vectorised
def _send_when_needed(sim: Block, starting: bool) -> None:
    """By the rule of `protocols.messages`."""
    _count_messages(sim, starting)
    if sim.predicts and not starting:
        clear(sim.predicted, sim.n)
        add_product(sim.predicted, sim.Phi, sim.packets)
        copy_moved(sim, sim.packets, sim.predicted, sim.n)
    _find_drifts(sim)
    _find_allowances(sim)

    zero = lane_zero(sim)
    moved = read(sim.moved, 0, zero)
    for j in range(sim.nodes):
        c = j * sim.lanes
        drift = root(read(sim.squared_drifts, c, zero))
        sends = moved if starting else if_above(drift, read(sim.allowances, c, zero), moved, 0.0)
        write(sim.sends, c, sends)
        write_if(moved, sim.packets, sim.flag_at * sim.columns + c, sends)
    for row in range(sim.flag_at):
        for j in range(sim.nodes):
            c, at = j * sim.lanes, row * sim.columns + j * sim.lanes
            write_if(read(sim.sends, c, zero), sim.packets, at, read(sim.news, at, zero))


@inlined
def _find_drifts(sim: Block) -> None:
    """How far each node's state and push are from its packet. A law's z does not count."""
    for c in range(sim.columns):
        sim.squared_drifts[c] = 0.0
    for row in range(sim.flag_at):
        if sim.n <= row < sim.push_at:
            continue
        for c in range(sim.columns):
            apart = sim.news[row, c] - sim.packets[row, c]
            sim.squared_drifts[c] += apart * apart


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
