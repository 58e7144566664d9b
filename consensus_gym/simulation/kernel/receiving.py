"""The radio's second half: what a link gives its hearer, from what arrives and what it has kept.

A function that takes `lane` and `zero` serves that lane alone, or all if `zero` is of all lanes.
"""

from typing import Any

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, needs, unsigned
from consensus_gym.simulation.compiler.lanes import any_positive, if_above, larger, read, write
from consensus_gym.simulation.kernel.algebra import row_times, write_if
from consensus_gym.simulation.kernel.block import Block, Matrix
from consensus_gym.simulation.kernel.channel import link_noise, lost


@needs("held")
@compiled
def forget_links(sim: Block, lane: int) -> None:
    for entry in range(sim.link_memory_rows * sim.link_room):
        write(sim.link_memory, entry * sim.lanes + lane, 0.0)


@compiled
def receive(sim: Block, lane: int, i: int, arc: int, zero: Any) -> Any:
    """1 where this arc gives a difference in this step, which is then in sim.difference. Else 0.

    A second call in the same step gives the same.
    """
    graph = unsigned(sim.episodes[lane].graph)
    j = int(sim.speakers[graph, arc])
    late = sim.late_packets if sim.delay else sim.packets
    pair, speaker = i * sim.nodes + j, j * sim.lanes + lane

    # Without loss or noise a link's picture is the sender's own, as if it were sent in every step.
    arrives = zero + 1.0
    if sim.pictured:
        arrives = read(late, sim.flag_at * sim.columns + speaker, zero)
    if sim.loss:
        arrives = arrives * (1.0 - lost(sim, pair, lane, zero))
    noisy = sim.noise > 0.0 and any_positive(arrives)
    for row in range(sim.flag_at):
        value = read(late, row * sim.columns + speaker, zero)
        if noisy:
            value = value + link_noise(sim, pair, row, lane, zero)
        write(sim.message, row * sim.lanes + lane, value)

    link = sim.link_ids[graph, arc] * sim.lanes + lane if sim.link_memory_rows else 0
    if sim.follows:
        _hold(sim, sim.message, sim.push_at, sim.p, sim.kept_size, link, lane, arrives)
    if sim.pictured:
        _hold(sim, sim.message, 0, sim.kept_size, 0, link, lane, arrives)
    _compare(sim, i, j, lane, zero)
    if sim.keeps:
        _hold(sim, sim.difference, 0, sim.kept_size, 0, link, lane, arrives)
    if not sim.kept_size:
        return arrives
    at = (sim.link_memory_rows - 1) * sim.link_columns + link
    ever_arrived = larger(read(sim.link_memory, at, zero), arrives)
    write(sim.link_memory, at, ever_arrived)
    return ever_arrived


@needs("held")
@inlined
def _hold(
    sim: Block, news: Matrix, first: int, rows: int, place: int, link: int, lane: int, arrives: Any
) -> None:
    """Keep these rows of `news` where they arrive, and elsewhere put back those that were kept.

    Their `place` is a row of sim.link_memory, and `link` its column.
    """
    for k in range(rows):
        new_at, kept_at = (first + k) * sim.lanes + lane, (place + k) * sim.link_columns + link
        kept = read(sim.link_memory, kept_at, arrives)
        value = if_above(arrives, 0.0, read(news, new_at, arrives), kept)
        write(sim.link_memory, kept_at, value)
        write(news, new_at, value)


@inlined
def _compare(sim: Block, i: int, j: int, lane: int, zero: Any) -> None:
    """The hearer's own packet less sim.message, each without its offsets."""
    late = sim.late_packets if sim.delay else sim.packets
    mine = late if sim.stamped else sim.packets
    for k in range(sim.push_at):
        own_offset = their_offset = 0.0
        if k < sim.n:
            own_offset = read(sim.offsets, k * sim.columns + i * sim.lanes, 0.0)
            their_offset = read(sim.offsets, k * sim.columns + j * sim.lanes, 0.0)
        own_at, at = k * sim.columns + i * sim.lanes + lane, k * sim.lanes + lane
        theirs = read(sim.message, at, zero) - their_offset
        write(sim.difference, at, (read(mine, own_at, zero) - own_offset) - theirs)
        if sim.same_age_at and k < sim.n:
            same_age = (read(late, own_at, zero) - own_offset) - theirs
            write(sim.difference, sim.same_age_at * sim.lanes + at, same_age)


@needs("sensing")
@compiled
def predict_links(sim: Block) -> None:
    """Carry each link's picture forward, up or down, once the first delay has passed."""
    for lane in range(sim.lanes):
        sim.ageing[lane] = sim.moved[lane] * (sim.episodes[lane].step > sim.delay)
    zero = lane_zero(sim)
    ageing = read(sim.ageing, 0, zero)
    for link in range(sim.link_room):
        c = link * sim.lanes
        for k in range(sim.n):
            write(sim.message, k * sim.lanes, row_times(sim.Phi, k, sim.link_memory, c, zero))
        for k in range(sim.n):
            carried = read(sim.message, k * sim.lanes, zero)
            write_if(ageing, sim.link_memory, k * sim.link_columns + c, carried)


@needs("sensing")
@compiled
def follow_pushes(sim: Block, lane: int, zero: Any) -> None:
    """Put in sim.followed the weighted mean of the last pushes on all links that i ever has."""
    # Where graphs take turns, their union comes after them.
    graph = unsigned(sim.cycle if sim.cycle > 1 else sim.episodes[lane].graph)
    for r in range(sim.p):
        first = (sim.kept_size + r) * sim.link_columns + lane
        for i in range(sim.agents):
            total, degree = zero, sim.degrees[graph, i]
            for arc in range(sim.starts[graph, i], sim.starts[graph, i + 1]):
                push = read(sim.link_memory, first + sim.link_ids[graph, arc] * sim.lanes, zero)
                total = total + sim.weights[graph, arc] * push
            mean = total / degree if degree else zero
            write(sim.followed, r * sim.columns + i * sim.lanes + lane, mean)
