"""Advancing a block by dt: the choice of method and step size, under a budget of work."""

import math
from typing import Any

from consensus_gym.simulation.kernel.algebra import copy, norm
from consensus_gym.simulation.kernel.block import (
    HELD,
    OVER_BUDGET,
    OVERFLOWED,
    RUNNING,
    STALLED,
    Block,
)
from consensus_gym.simulation.kernel.dynamics import integrands, rates, set_time
from consensus_gym.simulation.kernel.jit import compiled, inlined, unsigned
from consensus_gym.simulation.kernel.law import stiffness
from consensus_gym.simulation.kernel.steppers import (
    MOST_STAGES,
    PAIR_REACH,
    chebyshev_gap,
    chebyshev_step,
    evaluate_trial,
    merson_step,
    stages_for,
    trapezoid_integrals,
)
from consensus_gym.simulation.kernel.terms import next_edge, watch_bounds

# The second-order method takes more steps, whose errors add up, so each is held tighter.
_STIFF_SHARE = 0.1
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.85, 5.0, 0.1


@compiled
def integrate(sim: Block) -> None:
    """Advance the running lanes to the end of their step, or to where they fail."""
    for lane in range(sim.lanes):
        clock, step = sim.clocks[lane], sim.episodes[lane].step
        clock.busy, clock.work, clock.h = sim.outcomes[lane].status == RUNNING, 0, 0.0
        clock.t = clock.edge = step * sim.dt
        clock.stop = (step + 1) * sim.dt
    while True:
        busy, at_edge = _find_edges(sim)
        if not busy:
            return
        set_time(sim, 0.0)
        if sim.watched[0] or sim.watched[1] or sim.watched[2]:
            watch_bounds(sim)
        if at_edge or sim.mode == HELD:
            rates(sim, sim.y, sim.k[0])
            integrands(sim, sim.y, sim.k[0])
        if sim.mode == HELD:
            _attempt_held(sim)
        else:
            _attempt_closed(sim)


@compiled
def _find_edges(sim: Block) -> tuple[bool, bool]:
    """Whether any lane has time left, and whether one begins a new smooth stretch."""
    busy = at_edge = False
    for lane in range(sim.lanes):
        clock = sim.clocks[lane]
        if clock.busy and clock.t >= clock.edge:
            clock.edge = next_edge(sim, lane, clock.t, clock.stop) if sim.timed else clock.stop
            at_edge = True
        busy |= clock.busy != 0
    return busy, at_edge


@inlined
def _even_step(sim: Block, clock: Any, wanted: float) -> float:
    """A step near `wanted` that divides the time to the next edge."""
    left, wanted = clock.edge - clock.t, min(wanted, sim.max_step)
    return left if left <= 1.01 * wanted else left / -(-left // (1.01 * wanted))


@inlined
def _propose(old: float, h: float, error: float, order: int) -> float:
    """The next step size, after one of h made `error` times the error allowed."""
    if error < (_SAFETY / _MOST_GROWTH) ** order:
        # A step that an edge cut short says nothing against a longer one.
        return max(old, _MOST_GROWTH * h)
    root = math.sqrt(math.sqrt(error)) if order == 4 else error ** (1 / 3)
    return h * (_SAFETY / root if root < _SAFETY / _MOST_SHRINKAGE else _MOST_SHRINKAGE)


@compiled
def _attempt_held(sim: Block) -> None:
    """One attempt with the pair, each lane at its own step size."""
    for clock in sim.clocks:
        clock.h = _even_step(sim, clock, clock.h_pair) if clock.busy else 0.0
    merson_step(sim)
    _measure_error(sim)
    everywhere = True
    for clock in sim.clocks:
        everywhere &= clock.busy != 0 and clock.error <= 1.0
    if everywhere:
        copy(sim.y, sim.trial)
    for lane in range(sim.lanes):
        clock = sim.clocks[lane]
        if not clock.busy:
            continue
        clock.h_pair = _propose(clock.h_pair, clock.h, clock.error, 4)
        if clock.error <= 1.0 and not everywhere:
            for r in range(len(sim.y)):
                for c in range(lane, sim.columns, sim.lanes):
                    sim.y[r, c] = sim.trial[r, c]
        _conclude(sim, lane, clock.error <= 1.0, 5)


@compiled
def _attempt_closed(sim: Block) -> None:
    """One attempt on a closed loop: the pair where it is stable, else the Chebyshev method."""
    clock, end = sim.clocks[0], sim.k[4]
    rate = 1.1 * stiffness(sim)
    longest = 0.64 * MOST_STAGES**2 / rate
    clock.h = _even_step(sim, clock, min(sim.fixed_step or clock.h_stiff, longest))
    if not sim.dt < longest * sim.budget / MOST_STAGES:
        _stop(sim, 0, OVER_BUDGET if rate == rate else STALLED)
        return
    stiff = sim.fixed_step > 0.0 or clock.h * rate > PAIR_REACH
    if stiff:
        work = stages_for(clock.h * rate)
        chebyshev_step(sim, work)
    else:
        work, clock.h = 5, _even_step(sim, clock, min(clock.h_pair, PAIR_REACH / rate))
        merson_step(sim)
        _measure_error(sim)
        clock.h_pair = _propose(clock.h_pair, clock.h, clock.error, 4)
    accepted = clock.error <= 1.0

    # These rates start the next step, and tell how the Chebyshev method fares or would fare.
    evaluate_trial(sim, 1.0, 4, True)
    chebyshev_gap(sim, end)
    _measure_error(sim)
    error = clock.error / _STIFF_SHARE
    clock.h_stiff = _propose(clock.h_stiff, clock.h, error, 3)
    if stiff:
        trapezoid_integrals(sim, end)
        accepted = error < math.inf if sim.fixed_step else error <= 1.0
    if accepted:
        copy(sim.y, sim.trial)
        copy(sim.k[0], end)
        _tidy_closed(sim)
    elif sim.fixed_step:
        _stop(sim, 0, STALLED)
        return
    _conclude(sim, 0, accepted, work)


@compiled
def _tidy_closed(sim: Block) -> None:
    for r in range(sim.n, sim.dynamic):
        for i in range(sim.agents):
            sim.y[r, i] = max(sim.y[r, i], 0.0)
    if sim.scoring:
        score = sim.scores[0]
        for i in range(sim.agents):
            score.peak_input = max(score.peak_input, norm(sim.u, sim.p, i))


@compiled
def _measure_error(sim: Block) -> None:
    """Set each clock's `error`, sim.gap over what is allowed, and the `size` of its states.

    Each row is judged by its largest entry, since states differ in units, and by the worst node,
    since a mean would hide one agent among thousands.
    """
    lanes, gaps, sizes = sim.lanes, sim.by_lane[0], sim.by_lane[1]
    for clock in sim.clocks:
        clock.error = clock.size = 0.0
    for r in range(sim.dynamic):
        for lane in range(lanes):
            gaps[lane] = sizes[lane] = 0.0
        for i in range(sim.nodes):
            for lane in range(lanes):
                c = unsigned(i * lanes + lane)
                gap, size = abs(sim.gap[r, c]), abs(sim.trial[r, c])
                gaps[lane] = gap if (gap > gaps[lane]) | (gap != gap) else gaps[lane]
                sizes[lane] = size if size > sizes[lane] else sizes[lane]
        for lane in range(lanes):
            clock, size = sim.clocks[lane], sizes[lane]
            floor = 1e-12 if r < sim.n else 1e-2
            error = gaps[lane] / (sim.tolerance * (max(size, 0.1 * sim.peaks[r, lane]) + floor))
            if error <= 1.0 and clock.busy:
                sim.peaks[r, lane] = max(sim.peaks[r, lane], size)
            clock.error = max(clock.error, error if error == error else math.inf)
            clock.size = max(clock.size, size if r < sim.n else 0.0)


@compiled
def _conclude(sim: Block, lane: int, accepted: bool, work: int) -> None:
    """Move the lane's clock on, and stop it if it is done or cannot go on."""
    clock = sim.clocks[lane]
    clock.work += work
    if accepted:
        clock.t = clock.edge if clock.h >= clock.edge - clock.t else clock.t + clock.h
    if accepted and clock.size > sim.state_limit:
        _stop(sim, lane, OVERFLOWED)
    elif clock.t >= clock.stop:
        clock.busy = False
    elif clock.work > sim.budget:
        _stop(sim, lane, OVER_BUDGET)
    elif not accepted and clock.h < 1e-15 * clock.stop:
        _stop(sim, lane, STALLED)


@compiled
def _stop(sim: Block, lane: int, status: int) -> None:
    sim.clocks[lane].busy = False
    sim.outcomes[lane].status = status
