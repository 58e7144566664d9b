"""Advancing a block by dt: the choice of method and step size, under a budget of work."""

import math
from typing import Any

import numpy as np

from consensus_gym.simulation.compiler.jit import compiled, inlined, needs, unsigned
from consensus_gym.simulation.compiler.lanes import larger
from consensus_gym.simulation.kernel.accuracy import (
    find_round_off,
    measure_error,
    measure_integrals,
    note_error,
    note_sizes,
)
from consensus_gym.simulation.kernel.algebra import copy, norm
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.dynamics import integrands, rates, set_time
from consensus_gym.simulation.kernel.exponential import exponential_step
from consensus_gym.simulation.kernel.implicit import implicit_step
from consensus_gym.simulation.kernel.laws import bound_states
from consensus_gym.simulation.kernel.loop_block import ERROR, HELD, USER
from consensus_gym.simulation.kernel.scoring import score_limits
from consensus_gym.simulation.kernel.slopes import stiffness
from consensus_gym.simulation.kernel.steppers import (
    END,
    MOST_STAGES,
    PAIR_REACH,
    chebyshev_estimate,
    chebyshev_step,
    complete_integrals,
    merson_step,
    stages_for,
)
from consensus_gym.simulation.kernel.terms import next_edge, watch_bounds
from consensus_gym.simulation.kernel.user_newton import estimate_stiffness
from consensus_gym.simulation.status import OVER_BUDGET, OVERFLOWED, RUNNING, STALLED

# In units of h times the bound on the fastest mode: the step at which the implicit method pays,
# and the longest to try with the pair short of that, as the bound is seldom tight.
_IMPLICIT_REACH, _MOST_PAIR_REACH = 16.0, 5.0
_MOST_SHORT_STEPS = 12
# The pair's estimate for an integral is far above its error, and Chebyshev's order is low anyway.
_PAIR_SLACK, _TRAPEZOID_SLACK = 5.0, 10.0
_STEPS_PER_ESTIMATE = 16
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.85, 5.0, 0.1


@compiled
def open_step(sim: Block) -> None:
    """Set the running lanes' clocks for a step of dt, and find the rates and input at its start."""
    for lane in range(sim.lanes):
        clock, step = sim.clocks[lane], sim.episodes[lane].step
        clock.busy, clock.work, clock.h = sim.outcomes[lane].status == RUNNING, 0, 0.0
        clock.t = clock.edge = step * sim.dt
        clock.stop = (step + 1) * sim.dt
        note_error(sim, lane, sim.outcomes[lane].squared_error)
    if sim.law != HELD:
        find_round_off(sim)
    _find_edges(sim)
    _rates_at_start(sim)


@compiled
def integrate(sim: Block) -> None:
    """After `open_step`, advance the lanes to the end of their step, or to where they fail."""
    busy = not (sim.groups and _finishes_exactly(sim))
    while busy:
        if sim.watched[0] | sim.watched[1] | sim.watched[2]:
            set_time(sim, 0.0)
            watch_bounds(sim)
        rates_known = _attempt_held(sim) if sim.law == HELD else _attempt_closed(sim)
        busy, at_edge = _find_edges(sim)
        if busy and (at_edge or not rates_known):
            _rates_at_start(sim)


@needs("stiff")
@compiled
def _finishes_exactly(sim: Block) -> bool:
    """Go from edge to edge by the exponential. Returns whether nothing is left for the solver."""
    clock = sim.clocks[0]
    while clock.busy and exponential_step(sim):
        clock.h = clock.edge - clock.t
        _conclude(sim, 0, True, 1)
        _find_edges(sim)
    if clock.busy:
        clock.h = 0.0
        _rates_at_start(sim)
    return not clock.busy


@compiled
def _rates_at_start(sim: Block) -> None:
    copy(sim.trial, sim.y)
    rates(sim, 0.0, 0)
    integrands(sim, 0)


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
    left, wanted = clock.edge - clock.t, 1.001 * min(wanted, sim.max_step)
    return left if left <= wanted else left / np.ceil(left / wanted)


@inlined
def _propose(old: float, h: float, root: float) -> float:
    """The next step size, after one of h that was `root` times as long as the tolerance allows."""
    if root < _SAFETY / _MOST_GROWTH:
        # A step that an edge cut short says nothing against a longer one.
        return larger(old, _MOST_GROWTH * h)
    return h * larger(_SAFETY / root, _MOST_SHRINKAGE)


@inlined
def _judge_fourth_order(clock: Any) -> bool:
    root = math.sqrt(math.sqrt(clock.error)) if clock.error > 1e-4 else 0.0
    clock.h_next = _propose(clock.h_next, clock.h, root)
    return clock.error <= 1.0


@needs("held")
@compiled
def _attempt_held(sim: Block) -> bool:
    """One attempt with the pair, each lane at its own step size. Its end's rates stay unknown."""
    for clock in sim.clocks:
        clock.h = _even_step(sim, clock, clock.h_next) if clock.busy else 0.0
    merson_step(sim)
    measure_error(sim, sim.estimate)
    measure_integrals(sim, 3, _PAIR_SLACK)
    for lane in range(sim.lanes):
        clock = sim.clocks[unsigned(lane)]
        accepted = clock.busy != 0 and _judge_fourth_order(clock)
        for i in range(0 if accepted else sim.rows * sim.nodes):
            c = unsigned(i * sim.lanes + lane)
            sim.trial.flat[c] = sim.y.flat[c]
        if clock.busy:
            _conclude(sim, lane, accepted, 5)
    copy(sim.y, sim.trial)
    return False


@needs("closed")
@compiled
def _attempt_closed(sim: Block) -> bool:
    """One attempt on a closed loop: with the pair, unless a stiff method is cheaper.

    Returns whether it was accepted, and so left the next step's rates in sim.k[0].
    """
    clock = sim.clocks[0]
    clock.rate = rate = _user_stiffness(sim) if sim.law == USER else stiffness(sim)
    longest = 0.6 * MOST_STAGES * MOST_STAGES / rate
    if clock.short_steps >= _MOST_SHORT_STEPS:
        # At the edge of stability the pair's estimate never asks for a step that long.
        clock.h_next, clock.short_steps = larger(2 * _IMPLICIT_REACH / rate, clock.h_next), 0
    if sim.unknowns:
        clock.h = _even_step(sim, clock, clock.h_next)
    elif sim.dt < longest * sim.most_work / MOST_STAGES:
        clock.h = _even_step(sim, clock, min(sim.fixed_step or clock.h_chebyshev, longest))
    else:
        _stop(sim, 0, OVER_BUDGET)
        return False
    if sim.unknowns and clock.h * rate > _IMPLICIT_REACH:
        work, clock.short_steps = implicit_step(sim), 0
        # Newton's iteration fails at the layer's edge, which a much shorter step would only defer.
        clock.error = min(clock.error, 200.0)
        accepted = _judge_fourth_order(clock)
    elif not sim.unknowns and (sim.fixed_step > 0.0 or clock.h * rate > PAIR_REACH):
        work = stages_for(1.1 * clock.h * rate)
        error = _end_explicit(sim, chebyshev_step(sim, work))
        accepted = error < math.inf if sim.fixed_step else error <= 1.0
    else:
        reach = _MOST_PAIR_REACH if sim.unknowns else PAIR_REACH
        work, clock.h = 5, _even_step(sim, clock, min(clock.h_next, reach / rate))
        clock.short_steps = clock.short_steps + 1 if sim.unknowns and clock.h * rate > 2.0 else 0
        merson_step(sim)
        measure_error(sim, sim.estimate)
        measure_integrals(sim, 3, _PAIR_SLACK)
        accepted = _judge_fourth_order(clock)
        if accepted and not _ends_unseen(sim):
            _end_explicit(sim, 0.0)
    if accepted:
        _accept_closed(sim)
    else:
        clock.rate_age += _STEPS_PER_ESTIMATE
    _conclude(sim, 0, accepted, work)
    if sim.fixed_step and not accepted:
        _stop(sim, 0, STALLED)
    return accepted


@needs("user")
@compiled
def _user_stiffness(sim: Block) -> float:
    """The fastest mode of a user's law, estimated anew now and then, and after a failed step."""
    clock = sim.clocks[0]
    if 0 <= clock.rate_age < _STEPS_PER_ESTIMATE:
        clock.rate_age += 1
        return clock.rate
    iterations = 8 if clock.rate_age < 0 else 2
    clock.rate_age, clock.work = 0, clock.work + iterations
    return estimate_stiffness(sim, iterations)


@inlined
def _ends_unseen(sim: Block) -> bool:
    """Whether this step ends a dt, and nothing reads the rates there before the next one does."""
    clock, more = sim.clocks[0], sim.episodes[0].step + 1 < sim.steps
    return sim.unknowns > 0 and sim.scoring != 0 and more and clock.h >= clock.stop - clock.t


@compiled
def _end_explicit(sim: Block, middle: float) -> float:
    """Find the rates at the step's end. Returns the error that Chebyshev's made, or would make.

    `middle` is what `chebyshev_step` returned, or 0 after the pair.
    """
    rates(sim, 1.0, END)
    integrands(sim, END)
    if sim.unknowns:
        return 0.0
    clock = sim.clocks[0]
    chebyshev_estimate(sim)
    measure_error(sim, sim.estimate)
    if middle:
        complete_integrals(sim, middle)
        measure_integrals(sim, END, _TRAPEZOID_SLACK)
    clock.h_chebyshev = _propose(clock.h_chebyshev, clock.h, clock.error ** (1 / 3))
    return clock.error


@compiled
def _accept_closed(sim: Block) -> None:
    copy(sim.y, sim.trial)
    copy(sim.k[0], sim.k[END])
    bound_states(sim)
    score = sim.scores[0]
    for i in range(sim.agents * sim.scoring):
        score.peak_input = larger(norm(sim.u, sim.p, i), score.peak_input)
    if sim.limited or (sim.scoring and sim.shields):
        score_limits(sim, 0, sim.clocks[0].h)


@inlined
def _conclude(sim: Block, lane: int, accepted: bool, work: int) -> None:
    """Move the lane's clock on, and stop it if it is done or cannot go on."""
    clock = sim.clocks[lane]
    clock.work += work
    if accepted:
        clock.t = clock.edge if clock.h >= clock.edge - clock.t else clock.t + clock.h
    if accepted and clock.t < clock.stop:
        squared_error = 0.0
        for i in range(sim.agents):
            squared_error += sim.k[0, unsigned(sim.state_rows + ERROR), i * sim.lanes + lane]
        note_error(sim, lane, squared_error)
    largest = note_sizes(sim, lane) if accepted else 0.0
    if largest > sim.state_limit and largest * largest > 1e6 * clock.error_limit:
        _stop(sim, lane, OVERFLOWED)
    elif clock.t >= clock.stop:
        clock.busy = False
    elif clock.work > sim.most_work:
        _stop(sim, lane, OVER_BUDGET)
    elif not accepted and clock.h < 1e-15 * clock.stop:
        _stop(sim, lane, STALLED)


@compiled
def _stop(sim: Block, lane: int, status: int) -> None:
    sim.clocks[lane].busy = False
    sim.outcomes[lane].status = status
