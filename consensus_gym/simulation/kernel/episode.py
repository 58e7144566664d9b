"""An episode's start, and its step: action in; reward, end and observation out."""

import math

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, vectorised
from consensus_gym.simulation.compiler.lanes import larger, read, write
from consensus_gym.simulation.kernel.accuracy import ROUND_OFF
from consensus_gym.simulation.kernel.algebra import clip, consensus_error, copy, saturate
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.exact import exact_step, find_flows
from consensus_gym.simulation.kernel.integrate import integrate, open_step
from consensus_gym.simulation.kernel.laws import open_budgets
from consensus_gym.simulation.kernel.loop_block import (
    BUDGET,
    CORRECTION,
    EFFORT,
    ERROR,
    HELD,
)
from consensus_gym.simulation.kernel.observing import observe
from consensus_gym.simulation.kernel.random import derive, uniform
from consensus_gym.simulation.kernel.receiving import forget_links
from consensus_gym.simulation.kernel.sampled import begin_sampled, shield_actions
from consensus_gym.simulation.kernel.scoring import (
    begin_score,
    record,
    score_input,
    score_limits,
    score_step,
)
from consensus_gym.simulation.kernel.terms import load_moves
from consensus_gym.simulation.kernel.user_law import advance_user_states, sample_user_law
from consensus_gym.simulation.status import (
    DIVERGED,
    OVER_BUDGET,
    OVERFLOWED,
    PENDING,
    RUNNING,
    TIMED_OUT,
)


@compiled
def restart(sim: Block) -> None:
    """Begin an episode in each pending lane."""
    pending = False
    for lane in range(sim.lanes):
        sim.moved[lane] = sim.outcomes[lane].status == PENDING
        if sim.moved[lane]:
            _draw(sim, lane)
            pending = True
    if not pending:
        return
    consensus_error(sim, sim.y, sim.squares)
    for lane in range(sim.lanes):
        outcome, clock = sim.outcomes[lane], sim.clocks[lane]
        if outcome.status != PENDING:
            continue
        outcome.status = RUNNING
        outcome.reward = outcome.intervention = outcome.squared_error = 0.0
        for i in range(sim.agents):
            outcome.squared_error += sim.squares[i * sim.lanes + lane]
            sim.rewards[lane, i] = 0.0
        clock.h_next = clock.h_chebyshev = sim.dt
        clock.t, clock.short_steps = 0.0, 0
        _set_scales(sim, lane)
        sim.breaches[lane].node = -1
        begin_score(sim, lane)
        forget_links(sim, lane)
        if sim.sampled:
            begin_sampled(sim, lane)
    if sim.flow_width:
        find_flows(sim)
    observe(sim, True)
    if sim.law == BUDGET:
        open_budgets(sim)


@compiled
def _draw(sim: Block, lane: int) -> None:
    episode = sim.episodes[lane]
    episode.key = derive(derive(episode.seed, 0), episode.number)
    episode.step = 0
    if sim.cycle > 1:
        episode.graph = 0
    for slot in range(len(sim.streams)):
        stream = derive(episode.key, sim.streams[slot])
        for i in range(sim.nodes):
            low, high = sim.low[slot, i], sim.high[slot, i]
            # The leader draws first, so that its values do not depend on the number of agents.
            share = uniform(stream, i + 1 if i < sim.agents else 0) if high > low else 0.0
            c = i * sim.lanes + lane
            if not episode.given or math.isnan(sim.values[slot, c]):
                sim.values[slot, c] = low + (high - low) * share if high > low else low
    episode.given = False
    for i in range(sim.nodes):
        c = i * sim.lanes + lane
        for k in range(sim.n):
            sim.y[k, c] = sim.values[k, c]
        for k in range(sim.own_rows):
            sim.y[sim.n + k, c] = sim.first_states[k, i]
        for r in range(sim.p):
            sim.u[r, c] = sim.v[r, c] = 0.0
    for c in range(sim.direction.size):
        sim.direction.flat[c] = 0.0
    sim.clocks[lane].rate_age = sim.clocks[lane].jacobian_age = -1


@compiled
def _set_scales(sim: Block, lane: int) -> None:
    """The sizes against which the solver's errors, and divergence, are judged."""
    largest, squared_error = 0.0, sim.outcomes[lane].squared_error
    for i in range(sim.nodes):
        for k in range(sim.n):
            largest = max(largest, abs(sim.y[k, i * sim.lanes + lane]))
    # A state that starts at zero needs some scale for its error, and so do agents that agree.
    apart = math.sqrt(squared_error)
    if apart <= ROUND_OFF * largest:
        apart = 1e-5 * min(largest or 1.0, 1.0)
    sim.largest_errors[lane] = apart
    for r in range(sim.state_rows):
        sim.peaks[r, lane] = 1e-3 * min(largest, apart) if r < sim.n else 0.0
    growth = larger(largest / sim.scale, 1.0)
    envelope = sim.envelope_limit + sim.envelope_growth * squared_error
    sim.clocks[lane].error_limit = larger(envelope, sim.error_limit * growth * growth)


@vectorised
def step(sim: Block) -> None:
    """Advance the running lanes by dt under sim.actions."""
    _load_actions(sim)
    if not sim.flow_width:
        open_step(sim)
    if sim.scoring:
        score_input(sim)
        if sim.outcomes[0].status == RUNNING:
            record(sim)
    if sim.held_law:
        advance_user_states(sim)
    counted = sim.limited or (sim.scoring and sim.law == HELD)
    for lane in range(sim.lanes if counted and not sim.sampled else 0):
        if sim.outcomes[lane].status == RUNNING:
            score_limits(sim, lane, sim.dt if sim.law == HELD else 0.0)
    if sim.flow_width:
        exact_step(sim)
    else:
        integrate(sim)
        consensus_error(sim, sim.y, sim.squares)
    _share_cost(sim)
    for lane in range(sim.lanes):
        # Only a lane that ran has done work.
        moved = sim.clocks[lane].work > 0 and sim.outcomes[lane].status < OVER_BUDGET
        sim.moved[lane] = moved
        if moved:
            _finish(sim, lane)
    observe(sim, False)


@vectorised
def _load_actions(sim: Block) -> None:
    each = sim.agents * sim.action_size
    for r in range(sim.p):
        limit = sim.action_limit[r]
        for i in range(sim.agents):
            source, target = i * sim.action_size + r, r * sim.columns + i * sim.lanes
            for lane in range(sim.lanes):
                action = read(sim.actions, source + lane * each, 0.0)
                write(sim.v, target + lane, limit * clip(action, 1.0))
    if sim.held_law and sim.outcomes[0].status == RUNNING:
        sample_user_law(sim)
    if sim.move_size:
        load_moves(sim)
    if sim.law == HELD:
        if sim.sampled:
            shield_actions(sim)
        else:
            copy(sim.u, sim.v)
        if sim.limited:
            saturate(sim)
    for c in range(sim.state_rows * sim.columns, sim.y.size):
        write(sim.y, c, 0.0)


@vectorised
def _share_cost(sim: Block) -> None:
    """Give each agent its part of the step's cost as its reward, and sum up each lane."""
    for lane in range(sim.lanes):
        sim.elapsed[lane] = sim.clocks[lane].t - sim.episodes[lane].step * sim.dt
    zero, integrals = lane_zero(sim), sim.state_rows * sim.columns
    elapsed, share = read(sim.elapsed, 0, zero), 1.0 / sim.agents
    cost = effort = squared_error = worst = zero
    for i in range(sim.agents):
        c, own_effort = i * sim.lanes, zero
        if sim.law == HELD:
            for r in range(sim.p):
                u = read(sim.u, r * sim.columns + c, zero)
                own_effort = own_effort + u * u * elapsed
        else:
            own_effort = read(sim.y, integrals + EFFORT * sim.columns + c, zero)
        own_error = read(sim.y, integrals + ERROR * sim.columns + c, zero)
        own_cost = (own_error + sim.effort_weight * own_effort) * share
        if sim.triggered:
            sent = read(sim.packets, sim.flag_at * sim.columns + c, zero)
            own_cost = own_cost + sim.price * share * sent
        write(sim.costs, c, own_cost)
        cost, effort = cost + own_cost, effort + own_effort
        squared_error = squared_error + read(sim.squares, c, zero)
        worst = larger(read(sim.squares, c, zero), worst)
    write(sim.sums, 0, cost)
    write(sim.sums, sim.lanes, effort * share)
    write(sim.sums, 2 * sim.lanes, squared_error)
    write(sim.sums, 3 * sim.lanes, worst)


@inlined
def _finish(sim: Block, lane: int) -> None:
    """Hand out the lane's rewards, and see whether its episode has ended."""
    episode, outcome = sim.episodes[lane], sim.outcomes[lane]
    cost, effort = read(sim.sums, lane, 0.0), read(sim.sums, sim.lanes + lane, 0.0)
    worst = read(sim.sums, 3 * sim.lanes + lane, 0.0)
    episode.step += 1
    if sim.cycle > 1:
        episode.graph = episode.step // sim.dwell % sim.cycle
    for i in range(sim.agents):
        write(sim.rewards, lane * sim.agents + i, 0.0 - read(sim.costs, i * sim.lanes + lane, 0.0))
    if sim.law != HELD and sim.shields:
        correction = 0.0
        for i in range(sim.agents):
            correction += sim.y[sim.state_rows + CORRECTION, i]
        outcome.intervention = correction / (sim.agents * sim.dt)
    if worst > sim.clocks[lane].error_limit:
        outcome.status = DIVERGED
    if outcome.status == DIVERGED or outcome.status == OVERFLOWED:
        cost += _penalise(sim, lane)
    elif episode.step >= sim.steps:
        outcome.status = TIMED_OUT
    outcome.reward, outcome.squared_error = -cost, read(sim.sums, 2 * sim.lanes + lane, 0.0)
    if sim.scoring:
        score_step(sim, lane, effort)
        if lane == 0:
            record(sim)


@compiled
def _penalise(sim: Block, lane: int) -> float:
    """Charge each agent the error at the limit and the largest action, from this step on.

    It also pays for a message in each step that it skips, so that to quit is never cheaper.
    """
    skipped = sim.steps - sim.episodes[lane].step
    left = (skipped + 1) * sim.dt
    effort = 0.0
    for limit in sim.action_limit:
        effort += limit * limit
    penalty = left * (sim.clocks[lane].error_limit + sim.effort_weight * effort)
    penalty += skipped * sim.price
    for i in range(sim.agents):
        sim.rewards[lane, i] -= penalty / sim.agents
    return penalty
