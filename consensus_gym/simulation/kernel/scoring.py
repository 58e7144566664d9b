"""An episode's scores, kept as it runs so that they need no trajectory; and the trajectory."""

import math

from consensus_gym.simulation.compiler.jit import compiled
from consensus_gym.simulation.kernel.algebra import norm
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.loop_block import HELD
from consensus_gym.simulation.status import DIVERGED, OVERFLOWED, RUNNING


@compiled
def begin_score(sim: Block, lane: int) -> None:
    score = sim.scores[lane]
    score.cost = score.effort = score.tail_error = score.intervention = 0.0
    score.peak_input = score.variation = 0.0
    score.limited = score.corrected = score.last_limited = score.largest_state = 0.0
    score.largest_error = score.largest_demand = 0.0
    score.messages = score.message_count = 0.0
    score.evaluations = 0
    if sim.scoring:
        _score_states(sim, lane)
    score.settling_time = sim.dt if sim.outcomes[lane].squared_error > score.target else 0.0


@compiled
def score_input(sim: Block) -> None:
    """Take in the input at the start of a step: its peak, and its change since the last."""
    for lane in range(sim.lanes):
        if sim.outcomes[lane].status != RUNNING:
            continue
        score = sim.scores[lane]
        for i in range(sim.agents):
            c, change = i * sim.lanes + lane, 0.0
            for r in range(sim.p):
                jump = sim.u[r, c] - sim.last_u[r, c]
                change += jump * jump
                sim.last_u[r, c] = sim.u[r, c]
            score.peak_input = max(score.peak_input, norm(sim.u, sim.p, c))
            if sim.episodes[lane].step:
                score.variation += math.sqrt(change) / sim.agents


@compiled
def _score_states(sim: Block, lane: int) -> None:
    score = sim.scores[lane]
    score.largest_error = max(score.largest_error, sim.outcomes[lane].squared_error)
    for i in range(sim.agents):
        score.largest_state = max(score.largest_state, norm(sim.y, sim.n, i * sim.lanes + lane))


@compiled
def score_limits(sim: Block, lane: int, seconds: float) -> None:
    """Count sim.u as the input for so many seconds: where it is at a limit, and corrected."""
    score = sim.scores[lane]
    for i in range(sim.agents):
        limited = False
        for r in range(sim.p):
            size = abs(sim.u[r, i * sim.lanes + lane])
            limited |= size >= sim.input_limit[r]
            limited |= sim.law == HELD and size >= sim.action_limit[r]
        if limited:
            score.limited += seconds / sim.agents
            score.last_limited = (sim.episodes[lane].step + 1) * sim.dt
        if sim.shields and sim.feedback[i].k > 0.0:
            score.corrected += seconds / sim.agents


@compiled
def score_step(sim: Block, lane: int, effort: float) -> None:
    score, outcome, step = sim.scores[lane], sim.outcomes[lane], sim.episodes[lane].step
    score.cost -= outcome.reward
    score.effort += effort
    _score_states(sim, lane)
    score.intervention += outcome.intervention * sim.dt
    score.evaluations += sim.clocks[lane].work
    if 4 * step >= 3 * sim.steps:
        score.tail_error = max(score.tail_error, outcome.squared_error)
    if outcome.squared_error > score.target:
        score.settling_time = min(step + 1, sim.steps) * sim.dt
    if outcome.status == DIVERGED or outcome.status == OVERFLOWED:
        score.tail_error = max(
            score.tail_error, outcome.squared_error, sim.clocks[lane].error_limit
        )
        score.settling_time = sim.steps * sim.dt


@compiled
def record(sim: Block) -> None:
    """Write lane 0 into the trace, if there is one."""
    step = sim.episodes[0].step
    if step >= len(sim.trace_error):
        return
    sim.trace_error[step] = sim.outcomes[0].squared_error
    for i in range(sim.nodes):
        for r in range(sim.state_rows):
            sim.trace_y[step, i, r] = sim.y[r, i * sim.lanes]
    for i in range(sim.agents):
        for r in range(sim.p):
            sim.trace_u[step, i, r] = sim.u[r, i * sim.lanes]
