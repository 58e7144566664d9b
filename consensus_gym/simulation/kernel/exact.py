"""The exact step of linear agents under a held input, for a short dt.

With only linear and constant terms, x_i(t + τ) − x_i(t) is a fixed matrix times [x_i, u_i, 1]. An
episode finds those matrices once, for the nodes τ of Lobatto's four-point rule, which integrates
the error. `exact_fields` chooses this step only where that rule is within the tolerance.
"""

import math

import numpy as np

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import inlined, needs, vectorised
from consensus_gym.simulation.compiler.lanes import larger, read, write
from consensus_gym.simulation.kernel.algebra import clear, consensus_error, input_gain
from consensus_gym.simulation.kernel.block import DISTURBANCE, LINEAR, Block
from consensus_gym.simulation.kernel.loop_block import ERROR
from consensus_gym.simulation.status import OVERFLOWED, RUNNING

_NODES = np.array([(1 - 1 / math.sqrt(5)) / 2, (1 + 1 / math.sqrt(5)) / 2, 1.0])
# With ‖A_i‖ dt ≤ 1/2, the exponential's series has reached round-off by this term.
_TERMS = 15


@needs("short")
@vectorised
def find_flows(sim: Block) -> None:
    """Fill sim.flows with the increments' matrices, from the values that the lanes drew."""
    n, width, rate = sim.n, sim.flow_width, sim.generator
    for r in range(n):
        for k in range(width):
            for c in range(sim.columns):
                entry = sim.A[r, k] if k < n else sim.B[r, k - n] if k < n + sim.p else 0.0
                rate[r, k, c] = entry if k < n else entry * input_gain(sim, c)
    for term in sim.terms:
        k = term.source if term.kind == LINEAR else width - 1
        for r in range(n):
            weight = 1.0 * (r == term.row) if term.channel == DISTURBANCE else sim.B[r, term.row]
            for c in range(term.first * sim.lanes, term.last * sim.lanes):
                rate[r, k, c] += weight * sim.values[term.slot, c]
    # Horner's rule: F ← τ/j (rate + A_i F), one column of F at a time.
    for node in range(3):
        for k in range(width):
            clear(sim.trial, n)
            for j in range(_TERMS, 0, -1):
                factor = _NODES[node] * sim.dt / j
                for r in range(n):
                    out = sim.flows[node, r, k]
                    for c in range(sim.columns):
                        out[c] = factor * rate[r, k, c]
                    for m in range(n):
                        for c in range(sim.columns):
                            out[c] += factor * rate[r, m, c] * sim.trial[m, c]
                for r in range(n):
                    for c in range(sim.columns):
                        sim.trial[r, c] = sim.flows[node, r, k, c]


@needs("short")
@vectorised
def exact_step(sim: Block) -> None:
    """Advance the running lanes by dt. sim.squares goes from ‖err_i‖² before it to after."""
    for lane in range(sim.lanes):
        sim.h[lane] = sim.outcomes[lane].status == RUNNING
    # Where the compiler knows the sizes it unrolls the sums, so tell it the commonest.
    if sim.n == 2 and sim.p == 1 and sim.flow_width == 3:
        _advance(sim)
    else:
        _advance(sim)
    for lane in range(sim.lanes):
        clock, largest = sim.clocks[lane], sim.errors[lane]
        clock.work = int(sim.h[lane])
        if clock.work:
            clock.t = (sim.episodes[lane].step + 1) * sim.dt
            if largest > sim.state_limit and largest * largest > 1e6 * clock.error_limit:
                sim.outcomes[lane].status = OVERFLOWED


@inlined
def _advance(sim: Block) -> None:
    zero, columns = lane_zero(sim), sim.columns
    running, largest, integral = read(sim.h, 0, zero), zero, (sim.state_rows + ERROR) * columns
    for i in range(sim.nodes):
        c = i * sim.lanes
        write(sim.y, integral + c, (sim.dt / 12) * read(sim.squares, c, zero))
    for node in range(3):
        for r in range(sim.n):
            first = (node * sim.n + r) * sim.flow_width * columns
            for i in range(sim.nodes):
                c, change = i * sim.lanes, zero
                for k in range(sim.n):
                    at = k * columns + c
                    change = change + read(sim.flows, first + at, zero) * read(sim.y, at, zero)
                for k in range(sim.p):
                    flow = read(sim.flows, first + (sim.n + k) * columns + c, zero)
                    change = change + flow * read(sim.u, k * columns + c, zero)
                for k in range(sim.n + sim.p, sim.flow_width):
                    change = change + read(sim.flows, first + k * columns + c, zero)
                write(
                    sim.trial,
                    r * columns + c,
                    read(sim.y, r * columns + c, zero) + running * change,
                )
        consensus_error(sim, sim.trial, sim.squares)
        weight = sim.dt * (5 / 12 if node < 2 else 1 / 12)
        for i in range(sim.nodes):
            c = i * sim.lanes
            write(
                sim.y,
                integral + c,
                read(sim.y, integral + c, zero) + weight * read(sim.squares, c, zero),
            )
    for i in range(sim.n * sim.nodes):
        x = read(sim.trial, i * sim.lanes, zero)
        write(sim.y, i * sim.lanes, x)
        largest = larger(larger(x, zero - x), largest)
    write(sim.errors, 0, largest)
