"""f_i, ω_i and u_0: the formula of each kind of term, and the watch on their stated bounds."""

import math

from consensus_gym.simulation.compiler.frame import call_address
from consensus_gym.simulation.compiler.jit import compiled, inlined, unsigned, vectorised
from consensus_gym.simulation.compiler.lanes import larger, smaller
from consensus_gym.simulation.kernel.algebra import clear, clip, copy, norm
from consensus_gym.simulation.kernel.block import (
    ADVERSE,
    CONSTANT,
    DEADZONE,
    DISTURBANCE,
    INPUT,
    LEADER_INPUT,
    LINEAR,
    PULSE,
    SATURATION,
    SINE,
    UNCERTAINTY,
    Block,
    Matrix,
)
from consensus_gym.simulation.status import RUNNING

_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2


@inlined
def add_terms(sim: Block, first: int, last: int, total: Matrix) -> None:
    """Add these entries of sim.terms, at sim.trial and sim.time, to `total`."""
    for index in range(first, last):
        term = sim.terms[unsigned(index)]
        if term.kind == ADVERSE:
            _add_adverse(sim, index, total)
        elif term.kind >= SINE:
            _add_other(sim, index, total)
        elif sim.columns < 16:
            _add_few(sim, index, total)
        else:
            _add_many(sim, index, total)


@inlined
def _add_static(sim: Block, index: int, total: Matrix) -> None:
    term = sim.terms[unsigned(index)]
    out, size = total[unsigned(term.row)], sim.values[unsigned(term.slot)]
    x = sim.trial[unsigned(term.source)]
    columns = range(unsigned(term.first * sim.lanes), unsigned(term.last * sim.lanes))
    if term.kind == LINEAR:
        for c in columns:
            out[c] += size[c] * x[c]
    elif term.kind == SATURATION:
        for c in columns:
            out[c] += size[c] * clip(x[c], 1.0)
    elif term.kind == DEADZONE:
        for c in columns:
            out[c] += size[c] * (x[c] - clip(x[c], 1.0))
    elif term.kind == CONSTANT:
        for c in columns:
            out[c] += size[c]


@compiled
def _add_few(sim: Block, index: int, total: Matrix) -> None:
    _add_static(sim, index, total)


@vectorised
def _add_many(sim: Block, index: int, total: Matrix) -> None:
    _add_static(sim, index, total)


@compiled
def _add_other(sim: Block, index: int, total: Matrix) -> None:
    term, values = sim.terms[unsigned(index)], sim.values
    row, slot, timing = unsigned(term.row), unsigned(term.slot), term.timing
    for c in range(unsigned(term.first * sim.lanes), unsigned(term.last * sim.lanes)):
        if term.kind == SINE:
            frequency, phase = values[timing, c], values[timing + 1, c]
            total[row, c] += values[slot, c] * math.sin(frequency * sim.time[c] + phase)
        elif term.kind == PULSE:
            period, width = values[timing, c], values[timing + 1, c]
            since = sim.mid_stretch[c] - values[timing + 2, c]
            if since >= 0.0 and since % period < width:
                total[row, c] += values[slot, c]
        elif term.kind == INPUT:
            total[row, c] += values[slot, c] * sim.drive[term.source, c]
        else:
            call_function(sim, term.address, int(c))
            for r in range(sim.n if term.channel == DISTURBANCE else sim.p):
                total[r, c] += sim.result[r]


@compiled
def _add_adverse(sim: Block, index: int, total: Matrix) -> None:
    """min(d + e‖x‖, F) times the adversary's move. The slots hold d, e and F."""
    term, values = sim.terms[unsigned(index)], sim.values
    for c in range(term.first * sim.lanes, term.last * sim.lanes):
        if term.address:
            call_function(sim, term.address, c)
            bound = sim.result[0]
        else:
            bound = values[term.slot, c] + values[term.slot + 1, c] * norm(sim.trial, sim.n, c)
        bound = smaller(values[term.slot + 2, c], bound)
        for r in range(sim.n if term.channel == DISTURBANCE else sim.p):
            total[r, c] += bound * sim.adverse[term.source + r, c]


@compiled
def load_moves(sim: Block) -> None:
    """Take in the adversary's α_i or μ, and σ_i, each shortened to its unit ball."""
    for lane in range(sim.lanes):
        for i in range(sim.nodes):
            for first, last in ((0, sim.p), (sim.p, sim.move_size)):
                length = 0.0
                for r in range(first, last):
                    length += clip(sim.moves[lane, i, r], 1e100) ** 2
                for r in range(first, last):
                    move = clip(sim.moves[lane, i, r], 1e100)
                    sim.adverse[r, i * sim.lanes + lane] = move / larger(math.sqrt(length), 1.0)


@compiled
def call_function(sim: Block, address: int, i: int) -> None:
    """Put a user's function of node i in sim.result. Blocks with functions have one lane."""
    for k in range(sim.n):
        sim.argument[k] = sim.trial[k, i]
    call_address(address, sim.time[i], sim.argument, i if i < sim.agents else 0, sim.result)


@inlined
def uncertainty_bound(sim: Block, i: int, state_norm: float) -> float:
    """ρ_i(x_i, t)."""
    if sim.rho:
        call_function(sim, sim.rho, i)
        return sim.result[0]
    return sim.d[unsigned(i)] + sim.e[unsigned(i)] * state_norm


@compiled
def next_edge(sim: Block, lane: int, t: float, stop: float) -> float:
    """The first time after t at which a pulse begins or ends, or `stop` if that is sooner."""
    after = t * (1.0 + 1e-15)
    # Stages at simple fractions of dt could meet a user's wave at one phase only, and miss it.
    cut = stop - _GOLDEN_SHARE * sim.dt
    if sim.cut_steps and after < cut:
        stop = cut
    for term in sim.terms:
        if term.kind != PULSE:
            continue
        for i in range(term.first, term.last):
            c = i * sim.lanes + lane
            period, width = sim.values[term.timing, c], sim.values[term.timing + 1, c]
            start = sim.values[term.timing + 2, c]
            cycle = max((t - start) // period, 0.0)
            # Round-off may put t in the cycle before, so look at the next one too.
            for begin in (start + cycle * period, start + (cycle + 1.0) * period):
                for edge in (begin, begin + min(width, period)):
                    if after < edge < stop:
                        stop = edge
    return stop


@compiled
def watch_bounds(sim: Block) -> None:
    """Note the first time that the terms, at sim.y and sim.time, exceed a stated bound."""
    copy(sim.trial, sim.y)
    clear(sim.drive, sim.p)
    clear(sim.disturbance, sim.n)
    add_terms(sim, 0, sim.matched_terms, sim.drive)
    add_terms(sim, sim.matched_terms, sim.term_count, sim.disturbance)
    for lane in range(sim.lanes):
        if sim.outcomes[lane].status != RUNNING:
            continue
        for i in range(sim.nodes):
            c = i * sim.lanes + lane
            size = norm(sim.drive, sim.p, c)
            if i == sim.agents:
                _compare(sim, lane, i, LEADER_INPUT, size, sim.gamma)
                continue
            rho = uncertainty_bound(sim, i, norm(sim.y, sim.n, c))
            _compare(sim, lane, i, UNCERTAINTY, size, rho)
            _compare(sim, lane, i, DISTURBANCE, norm(sim.disturbance, sim.n, c), sim.upsilon[i])


@compiled
def _compare(sim: Block, lane: int, node: int, channel: int, size: float, bound: float) -> None:
    breach = sim.breaches[lane]
    if sim.watched[channel] and breach.node < 0 and not size <= bound * (1.0 + 1e-9):
        breach.t, breach.size, breach.bound = sim.clocks[lane].t, size, bound
        breach.node, breach.channel = node, channel
