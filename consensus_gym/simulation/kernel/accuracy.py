"""Judging an estimated error against the tolerance.

What is allowed never depends on where the origin is, except through round-off.
"""

import math

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, needs, unsigned
from consensus_gym.simulation.compiler.lanes import larger, read, root, smaller, write
from consensus_gym.simulation.kernel.block import Block, Matrix
from consensus_gym.simulation.kernel.loop_block import EFFORT, ERROR

# What a step's estimate cannot tell from round-off, relative to a state.
ROUND_OFF = 16 * 2.0**-53
# An integral's estimate is of a rule whose order is lower than that of the one used.
_INTEGRAL_SLACK = 10.0


@compiled
def measure_error(sim: Block, gaps: Matrix) -> None:
    """Set each clock's `error`: these gaps in the states over what is allowed at sim.trial.

    Each row is judged by its largest entry, since states differ in units, and by the worst node,
    since a mean would hide one agent among thousands.
    """
    zero = lane_zero(sim)
    error, apart = zero, 3.0 * read(sim.largest_errors, 0, zero)
    for r in range(sim.state_rows):
        gap = size = zero
        for i in range(sim.nodes):
            at = r * sim.columns + i * sim.lanes
            own_gap, own = read(gaps, at, zero), read(sim.trial, at, zero)
            # NaN counts as infinity.
            gap = larger(smaller(larger(own_gap, zero - own_gap), math.inf), gap)
            size = larger(larger(own, zero - own), size)
        write(sim.sizes, r * sim.lanes, size)
        scale = larger(size, 0.1 * read(sim.peaks, r * sim.lanes, zero))
        if r >= sim.n:
            allowed = sim.tolerance * (scale + (1e-2 if r < sim.n + sim.law_rows else 1e-5))
        else:
            # Far from the origin it is the agents' differences that must be right.
            allowed = sim.tolerance * (smaller(scale, apart) + 1e-12 * smaller(apart, 1.0))
            allowed = allowed + ROUND_OFF * size + sim.round_off[unsigned(r)]
        error = larger(smaller(gap / allowed, math.inf), error)
    write(sim.errors, 0, error)
    for lane in range(sim.lanes):
        sim.clocks[lane].error = sim.errors[lane]


@needs("closed")
@compiled
def find_round_off(sim: Block) -> None:
    """What round-off in all the states does to each one, by way of a closed loop's gain."""
    for k in range(sim.n):
        sim.magnitudes[k] = 0.0
        for i in range(sim.nodes):
            sim.magnitudes[k] = larger(abs(sim.y[k, i]), sim.magnitudes[k])
    for r in range(sim.n):
        sim.round_off[r] = 0.0
        for k in range(sim.n):
            sim.round_off[r] += ROUND_OFF * sim.coupling[r, k] * sim.magnitudes[k]


@compiled
def measure_integrals(sim: Block, end: int, slack: float) -> None:
    """After `measure_error`, raise each clock's `error` to that of the step's integrals.

    Their gaps are in sim.estimate, their rates at the step's two ends in sim.k[0] and sim.k[end].
    """
    for lane in range(sim.lanes):
        sim.h[lane] = sim.clocks[lane].h
    zero = lane_zero(sim)
    h, error, largest = read(sim.h, 0, zero), zero, zero
    # Errors add up over a stretch of this length, which must not grow with dt.
    span = smaller(larger(20.0 * h, sim.dt * sim.steps / 400), sim.dt)
    for r in range(sim.n):
        largest = larger(read(sim.sizes, r * sim.lanes, zero), largest)
    for r in range(sim.state_rows, sim.rows):
        gap = rate = zero
        for i in range(sim.agents):
            at = r * sim.columns + i * sim.lanes
            own = read(sim.estimate, at, zero)
            gap = larger(smaller(larger(own, zero - own), math.inf), gap)
            rate = larger(
                read(sim.k, at, zero), larger(read(sim.k, end * sim.y.size + at, zero), rate)
            )
        if r == sim.state_rows + ERROR:
            # What is small beside the error so far hardly adds to the cost.
            least = 0.1 * read(sim.largest_errors, 0, zero)
            noise = ROUND_OFF * largest
        else:
            least = zero + sim.least_input
            noise = ROUND_OFF * largest * (sim.clocks[0].rate / sim.B_norm)
        if r <= sim.state_rows + EFFORT:  # These are squares.
            least, noise = least * least, noise * (2.0 * root(rate) + noise)
        allowed = _INTEGRAL_SLACK * sim.tolerance * span * (rate + least) + h * noise
        error = larger(smaller(gap / (allowed + 1e-300), math.inf), error)
    write(sim.errors, 0, error)
    for lane in range(sim.lanes):
        sim.clocks[lane].error = larger(sim.errors[lane] / slack, sim.clocks[lane].error)


@inlined
def note_sizes(sim: Block, lane: int) -> float:
    """After an accepted step, remember its sizes. Returns the largest state."""
    largest = 0.0
    for r in range(sim.state_rows):
        at = r * sim.lanes + lane
        size = read(sim.sizes, at, 0.0)
        write(sim.peaks, at, larger(size, read(sim.peaks, at, 0.0)))
        largest = larger(size, largest) if r < sim.n else largest
    return largest


@inlined
def note_error(sim: Block, lane: int, squared_error: float) -> None:
    """Remember the size of the agents' differences, against which errors are judged."""
    sim.largest_errors[lane] = larger(math.sqrt(squared_error), sim.largest_errors[lane])
