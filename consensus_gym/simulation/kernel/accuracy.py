"""Judging an estimated error against the tolerance."""

import math
from typing import Any

from consensus_gym.simulation.kernel.block import HELD, Block
from consensus_gym.simulation.kernel.jit import compiled, inlined
from consensus_gym.simulation.kernel.lanes import all_lanes, larger, read, smaller, write


@compiled
def measure_error(sim: Block) -> None:
    """Set each clock's `error`: sim.gap over what is allowed at sim.trial.

    Each row is judged by its largest entry, since states differ in units, and by the worst node,
    since a mean would hide one agent among thousands.
    """
    if sim.lanes == 1:
        _measure(sim, 0.0)
    else:
        _measure(sim, all_lanes(0.0))
    for lane in range(sim.lanes):
        sim.clocks[lane].error = sim.errors[lane]


@inlined
def _measure(sim: Block, zero: Any) -> None:
    error = zero
    for r in range(sim.dynamic):
        gap = size = zero
        for i in range(sim.nodes):
            at = r * sim.columns + i * sim.lanes
            own_gap, own = read(sim.gap, at, zero), read(sim.trial, at, zero)
            # NaN counts as infinity.
            gap = larger(smaller(larger(own_gap, zero - own_gap), math.inf), gap)
            size = larger(larger(own, zero - own), size)
        write(sim.sizes, r * sim.lanes, size)
        scale = larger(size, 0.1 * read(sim.peaks, r * sim.lanes, zero))
        if r >= sim.n:
            scale = scale + 1e-2
        elif sim.mode == HELD:
            scale = scale + 1e-12
        else:
            # Far from the origin it is the agents' differences that must be right.
            scale = smaller(scale, larger(sim.clocks[0].spread, 1e-3 * scale)) + 1e-12
        error = larger(smaller(gap / (sim.tolerance * scale), math.inf), error)
    write(sim.errors, 0, error)


@inlined
def note_sizes(sim: Block, lane: int) -> float:
    """After an accepted step, remember its sizes. Returns the largest state."""
    largest = 0.0
    for r in range(sim.dynamic):
        at = r * sim.lanes + lane
        size = read(sim.sizes, at, 0.0)
        write(sim.peaks, at, larger(size, read(sim.peaks, at, 0.0)))
        largest = larger(size, largest) if r < sim.n else largest
    return largest
