"""An episode's start, and its step: action in; reward, end and observation out."""

import math

from consensus_gym.simulation.compiler.jit import compiled, inlined, unsigned
from consensus_gym.simulation.compiler.lanes import larger, read, write
from consensus_gym.simulation.kernel.accuracy import ROUND_OFF
from consensus_gym.simulation.kernel.algebra import clip, consensus_error, copy, saturate, square
from consensus_gym.simulation.kernel.block import (
    BUDGET,
    CORRECTION,
    EFFORT,
    ERROR,
    HELD,
    SHIELD,
    Block,
)
from consensus_gym.simulation.kernel.integrate import integrate, open_step
from consensus_gym.simulation.kernel.laws import open_budgets
from consensus_gym.simulation.kernel.random import derive, uniform
from consensus_gym.simulation.kernel.scoring import (
    begin_score,
    record,
    score_input,
    score_limits,
    score_step,
)
from consensus_gym.simulation.kernel.sensing import observe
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
        if sim.outcomes[lane].status == PENDING:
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
    observe(sim)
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
    for r in range(sim.dynamic):
        sim.peaks[r, lane] = 1e-3 * min(largest, apart) if r < sim.n else 0.0
    growth = larger(largest / sim.scale, 1.0)
    envelope = sim.envelope_limit + sim.envelope_growth * squared_error
    sim.clocks[lane].error_limit = larger(envelope, sim.error_limit * growth * growth)


@compiled
def step(sim: Block) -> None:
    """Advance the running lanes by dt under sim.actions."""
    _load_actions(sim)
    open_step(sim)
    if sim.scoring:
        score_input(sim)
        if sim.outcomes[0].status == RUNNING:
            record(sim)
    if sim.sampled_law:
        advance_user_states(sim)
    for lane in range(sim.lanes if sim.scoring or sim.limited else 0):
        if sim.outcomes[lane].status == RUNNING:
            score_limits(sim, lane, sim.dt if sim.law == HELD else 0.0)
    integrate(sim)
    consensus_error(sim, sim.y, sim.squares)
    for lane in range(sim.lanes):
        # Only a lane that ran has done work.
        if sim.clocks[lane].work and sim.outcomes[lane].status < OVER_BUDGET:
            _finish(sim, lane)
    observe(sim)


@compiled
def _load_actions(sim: Block) -> None:
    each = sim.agents * sim.p
    for r in range(sim.p):
        limit = sim.action_limit[r]
        for i in range(sim.agents):
            source, target = i * sim.p + r, r * sim.columns + i * sim.lanes
            for lane in range(sim.lanes):
                action = read(sim.actions, source + lane * each, 0.0)
                write(sim.v, target + lane, limit * clip(action, 1.0))
    if sim.sampled_law and sim.outcomes[0].status == RUNNING:
        sample_user_law(sim)
    if sim.move_size:
        load_moves(sim)
    if sim.law == HELD:
        copy(sim.u, sim.v)
        if sim.limited:
            saturate(sim)
    for c in range(sim.dynamic * sim.columns, sim.y.size):
        write(sim.y, c, 0.0)


@inlined
def _finish(sim: Block, lane: int) -> None:
    """Share out the step's cost as rewards, and see whether the episode has ended."""
    episode, outcome, y = sim.episodes[lane], sim.outcomes[lane], sim.y
    elapsed, share = sim.clocks[lane].t - episode.step * sim.dt, 1.0 / sim.agents
    episode.step += 1
    if sim.cycle > 1:
        episode.graph = episode.step // sim.dwell % sim.cycle
    cost = effort = correction = squared_error = worst = 0.0
    for i in range(sim.agents):
        c = unsigned(i * sim.lanes + lane)
        if sim.law == HELD:
            own_effort = square(sim.u, sim.p, c) * elapsed
        else:
            own_effort = y[unsigned(sim.dynamic + EFFORT), c]
        if sim.law == SHIELD or sim.law == BUDGET:
            correction += y[sim.dynamic + CORRECTION, c]
        own_cost = (y[unsigned(sim.dynamic + ERROR), c] + sim.effort_weight * own_effort) * share
        sim.rewards[unsigned(lane), i] = -own_cost
        cost, effort = cost + own_cost, effort + own_effort
        squared_error += sim.squares[c]
        worst = larger(sim.squares[c], worst)
    if worst > sim.clocks[lane].error_limit:
        outcome.status = DIVERGED
    if outcome.status == DIVERGED or outcome.status == OVERFLOWED:
        cost += _penalise(sim, lane)
    elif episode.step >= sim.steps:
        outcome.status = TIMED_OUT
    outcome.reward, outcome.squared_error = -cost, squared_error
    outcome.intervention = correction * share / sim.dt
    if sim.scoring:
        score_step(sim, lane, effort * share)
        if lane == 0:
            record(sim)


@compiled
def _penalise(sim: Block, lane: int) -> float:
    """Charge each agent the error at the limit and the largest action, from this step on."""
    left = (sim.steps - sim.episodes[lane].step + 1) * sim.dt
    effort = 0.0
    for limit in sim.action_limit:
        effort += limit * limit
    penalty = left * (sim.clocks[lane].error_limit + sim.effort_weight * effort)
    for i in range(sim.agents):
        sim.rewards[lane, i] -= penalty / sim.agents
    return penalty
