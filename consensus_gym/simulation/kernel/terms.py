"""f_i, ω_i and u_0: the formula of each kind of term, and the watch on their stated bounds."""

import math

from consensus_gym.simulation.kernel.algebra import clear, norm
from consensus_gym.simulation.kernel.block import (
    CONSTANT,
    DEADZONE,
    DISTURBANCE,
    LEADER_INPUT,
    LINEAR,
    PULSE,
    RUNNING,
    SATURATION,
    SINE,
    UNCERTAINTY,
    Block,
    Matrix,
)
from consensus_gym.simulation.kernel.frame import call_address
from consensus_gym.simulation.kernel.jit import compiled, inlined, unsigned


@inlined
def _clip(x: float) -> float:
    low = x if x > -1.0 else -1.0
    return low if low < 1.0 else 1.0


@compiled
def add_terms(sim: Block, y: Matrix, out: Matrix) -> None:
    """Add f_i and u_0 to sim.drive, and ω_i to the leading rows of `out`."""
    values = sim.values
    for term in sim.terms:
        total = (out if term.channel == DISTURBANCE else sim.drive)[unsigned(term.row)]
        size, x = values[unsigned(term.slot)], y[unsigned(term.source)]
        columns = range(unsigned(term.first * sim.lanes), unsigned(term.last * sim.lanes))
        if term.kind == LINEAR:
            for c in columns:
                total[c] += size[c] * x[c]
        elif term.kind == SATURATION:
            for c in columns:
                total[c] += size[c] * _clip(x[c])
        elif term.kind == DEADZONE:
            for c in columns:
                total[c] += size[c] * (x[c] - _clip(x[c]))
        elif term.kind == CONSTANT:
            for c in columns:
                total[c] += size[c]
        elif term.kind == SINE:
            frequency, phase = values[term.timing], values[term.timing + 1]
            for c in columns:
                total[c] += size[c] * math.sin(frequency[c] * sim.time[c] + phase[c])
        elif term.kind == PULSE:
            period, width = values[term.timing], values[term.timing + 1]
            for c in columns:
                since = sim.calm_time[c] - values[term.timing + 2, c]
                if since >= 0.0 and since % period[c] < width[c]:
                    total[c] += size[c]
    if len(sim.functions):
        _add_functions(sim, y, out)


@compiled
def _add_functions(sim: Block, y: Matrix, out: Matrix) -> None:
    for function in sim.functions:
        disturbs = function.channel == DISTURBANCE
        total, rows = (out, sim.n) if disturbs else (sim.drive, sim.p)
        for i in range(function.first, function.last):
            call_function(sim, function.address, y, i)
            for r in range(rows):
                total[r, i] += sim.result[r]


@compiled
def call_function(sim: Block, address: int, y: Matrix, i: int) -> None:
    """Put a user's function of node i in sim.result. Blocks with functions have one lane."""
    for k in range(sim.n):
        sim.argument[k] = y[k, i]
    call_address(address, sim.time[i], sim.argument, i if i < sim.agents else 0, sim.result)


@inlined
def uncertainty_bound(sim: Block, y: Matrix, i: int, state_norm: float) -> float:
    """ρ_i(x_i, t)."""
    if sim.rho:
        call_function(sim, sim.rho, y, i)
        return sim.result[0]
    return sim.d[unsigned(i)] + sim.e[unsigned(i)] * state_norm


@compiled
def next_edge(sim: Block, lane: int, t: float, stop: float) -> float:
    """The first time after t at which a pulse begins or ends, or `stop` if that is sooner."""
    after = t * (1.0 + 1e-15)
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
    clear(sim.drive, sim.p)
    clear(sim.gap, sim.n)
    add_terms(sim, sim.y, sim.gap)
    for lane in range(sim.lanes):
        if sim.outcomes[lane].status != RUNNING:
            continue
        for i in range(sim.nodes):
            c = i * sim.lanes + lane
            size = norm(sim.drive, sim.p, c)
            if i == sim.agents:
                _compare(sim, lane, i, LEADER_INPUT, size, sim.gamma)
                continue
            rho = uncertainty_bound(sim, sim.y, i, norm(sim.y, sim.n, c))
            _compare(sim, lane, i, UNCERTAINTY, size, rho)
            _compare(sim, lane, i, DISTURBANCE, norm(sim.gap, sim.n, c), sim.upsilon[i])


@compiled
def _compare(sim: Block, lane: int, node: int, channel: int, size: float, bound: float) -> None:
    breach = sim.breaches[lane]
    if sim.watched[channel] and breach.node < 0 and not size <= bound * (1.0 + 1e-9):
        breach.t, breach.size, breach.bound = sim.clocks[lane].t, size, bound
        breach.node, breach.channel = node, channel
