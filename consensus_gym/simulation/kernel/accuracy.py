"""Judging an estimated error against the tolerance."""

import math

from consensus_gym.simulation.kernel.algebra import larger
from consensus_gym.simulation.kernel.block import LANES, Block
from consensus_gym.simulation.kernel.jit import compiled, inlined, unsigned, vectorised


@compiled
def measure_error(sim: Block) -> None:
    """Set each clock's `error`: sim.gap over what is allowed at sim.trial.

    Each row is judged by its largest entry, since states differ in units, and by the worst node,
    since a mean would hide one agent among thousands.
    """
    if sim.lanes > 1:
        _measure_lanes(sim)
        return
    clock, error = sim.clocks[0], 0.0
    for r in range(sim.dynamic):
        gap = size = 0.0
        for c in range(sim.columns):
            gap, size = larger(_magnitude(sim.gap[r, c]), gap), larger(abs(sim.trial[r, c]), size)
        sim.sizes[r, 0] = size
        error = larger(_ratio(sim, r, gap, size, sim.peaks[r, 0], clock.spread), error)
    clock.error = error


@vectorised
def _measure_lanes(sim: Block) -> None:
    gaps, errors = sim.totals, sim.errors
    for r in range(sim.dynamic):
        sizes = sim.sizes[r]
        for i in range(sim.nodes):
            for lane in range(LANES):
                c = unsigned(i * LANES + lane)
                gaps[lane] = larger(_magnitude(sim.gap[r, c]), gaps[lane] if i else 0.0)
                sizes[lane] = larger(abs(sim.trial[r, c]), sizes[lane] if i else 0.0)
        for lane in range(LANES):
            error = _ratio(sim, r, gaps[lane], sizes[lane], sim.peaks[r, lane], math.inf)
            errors[lane] = larger(error, errors[lane] if r else 0.0)
    for lane in range(LANES):
        sim.clocks[lane].error = errors[lane]


@inlined
def _magnitude(gap: float) -> float:
    """The size of an error, where NaN is as bad as can be."""
    return abs(gap) if abs(gap) < math.inf else math.inf


@inlined
def _ratio(sim: Block, row: int, gap: float, size: float, peak: float, spread: float) -> float:
    scale = larger(size, 0.1 * peak)
    if row >= sim.n:
        return _magnitude(gap / (sim.tolerance * (scale + 1e-2)))
    # Far from the origin it is the agents' differences that must be right.
    ceiling = larger(spread, 1e-3 * scale)
    return _magnitude(gap / (sim.tolerance * ((scale if scale < ceiling else ceiling) + 1e-12)))


@inlined
def note_sizes(sim: Block, lane: int) -> float:
    """After an accepted step, remember its sizes. Returns the largest state."""
    largest = 0.0
    for r in range(sim.dynamic):
        sim.peaks[r, lane] = larger(sim.sizes[r, lane], sim.peaks[r, lane])
        largest = larger(sim.sizes[r, lane], largest) if r < sim.n else largest
    return largest
