"""An episode's start, and its step: action in; reward, end and observation out."""

from consensus_gym.simulation.kernel.algebra import clip, consensus_error, copy, square
from consensus_gym.simulation.kernel.block import (
    CORRECTION,
    DIVERGED,
    EFFORT,
    ERROR,
    HELD,
    OVER_BUDGET,
    OVERFLOWED,
    PENDING,
    RUNNING,
    SHIELD,
    TIMED_OUT,
    Block,
)
from consensus_gym.simulation.kernel.integrate import integrate, open_step
from consensus_gym.simulation.kernel.jit import compiled, inlined, unsigned
from consensus_gym.simulation.kernel.lanes import larger, read, write
from consensus_gym.simulation.kernel.random import derive, uniform
from consensus_gym.simulation.kernel.scoring import (
    begin_score,
    record,
    score_input,
    score_step,
)
from consensus_gym.simulation.kernel.sensing import observe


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
        clock.t = clock.spread = 0.0
        clock.hemmed = 0
        sim.breaches[lane].node = -1
        begin_score(sim, lane)
    observe(sim)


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
            sim.values[slot, i * sim.lanes + lane] = low + (high - low) * share
    for r in range(sim.dynamic):
        sim.peaks[r, lane] = 0.0
    largest = 0.0
    for i in range(sim.nodes):
        c, agent = i * sim.lanes + lane, i < sim.agents
        for k in range(sim.n):
            if not (episode.keep_agents if agent else episode.keep_leader):
                sim.y[k, c] = sim.values[k, c]
            largest = max(largest, abs(sim.y[k, c]))
        for g in range(sim.gains):
            sim.y[sim.n + g, c] = sim.initial_gains[g, i] if agent else 0.0
        for r in range(sim.p):
            sim.u[r, c] = sim.v[r, c] = 0.0
    # A state that starts at zero needs some scale for its error.
    for k in range(sim.n):
        sim.peaks[k, lane] = 1e-3 * largest
    growth = larger(largest / sim.scale, 1.0)
    sim.clocks[lane].error_limit = sim.error_limit * growth * growth
    episode.keep_agents = episode.keep_leader = False


@compiled
def step(sim: Block) -> None:
    """Advance the running lanes by dt under sim.actions."""
    _load_actions(sim)
    open_step(sim)
    if sim.scoring:
        score_input(sim)
        if sim.outcomes[0].status == RUNNING:
            record(sim)
    integrate(sim)
    consensus_error(sim, sim.y, sim.squares)
    for lane in range(sim.lanes):
        # Only a lane that ran has done work.
        if sim.clocks[lane].work and sim.outcomes[lane].status < OVER_BUDGET:
            _finish(sim, lane)
    observe(sim)


@compiled
def _load_actions(sim: Block) -> None:
    each, limit = sim.agents * sim.p, sim.action_limit
    for r in range(sim.p):
        for i in range(sim.agents):
            source, target = i * sim.p + r, r * sim.columns + i * sim.lanes
            for lane in range(sim.lanes):
                action = read(sim.actions, source + lane * each, 0.0)
                write(sim.v, target + lane, limit * clip(action, 1.0))
    if sim.mode == HELD:
        copy(sim.u, sim.v)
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
        if sim.mode == HELD:
            own_effort = square(sim.u, sim.p, c) * elapsed
        else:
            own_effort = y[unsigned(sim.dynamic + EFFORT), c]
        if sim.mode == SHIELD:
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
    effort = sim.p * sim.action_limit * sim.action_limit
    penalty = left * (sim.clocks[lane].error_limit + sim.effort_weight * effort)
    for i in range(sim.agents):
        sim.rewards[lane, i] -= penalty / sim.agents
    return penalty
