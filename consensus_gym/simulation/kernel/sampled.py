"""The sampled protocol and its shield, as `SampledDesign` states them, on all lanes at once."""

from typing import Any

from consensus_gym.protocols import sampled
from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, needs, vectorised
from consensus_gym.simulation.compiler.lanes import larger, read, root, smaller, write
from consensus_gym.simulation.kernel.algebra import clip, row_times
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.status import RUNNING

inlined(sampled.wanted)


@needs("held")
@compiled
def begin_sampled(sim: Block, lane: int) -> None:
    """No force has been felt yet, and the reserve is whole."""
    for i in range(sim.agents):
        c = i * sim.lanes + lane
        for r in range(sim.p):
            sim.unforced[r, c] = row_times(sim.sampled_L, r, sim.y, c, 0.0)
        sim.discrete[sim.p, c] = sim.sampled_reserve
        for r in range(sim.extreme_rows):
            sim.extremes[r, c] = 0.0


@needs("held")
@inlined
def find_forces(sim: Block) -> None:
    """f̂_i: the estimator's, or else the force that explains the last step."""
    zero = lane_zero(sim)
    for r in range(sim.p):
        for i in range(sim.agents):
            c, at = i * sim.lanes, r * sim.columns + i * sim.lanes
            if sim.sensed:
                felt = read(sim.estimates, sim.n * sim.columns + at, zero)
            else:
                felt = row_times(sim.sampled_L, r, sim.y, c, zero) - read(sim.unforced, at, zero)
            write(sim.discrete, at, felt)


@needs("sensing")
@compiled
def find_pushes(sim: Block, starting: bool) -> None:
    """a_i = u_i + f̂_i, and the leader's L (x_0(k) − Φ x_0(k−1)). At the start all are 0."""
    zero, leader = lane_zero(sim), sim.agents * sim.lanes
    for r in range(sim.p):
        for i in range(sim.agents):
            at = r * sim.columns + i * sim.lanes
            write(sim.pushes, at, read(sim.u, at, zero) + read(sim.discrete, at, zero))
        if sim.nodes > sim.agents:
            at = r * sim.columns + leader
            push = row_times(sim.sampled_L, r, sim.y, leader, zero) - read(sim.unforced, at, zero)
            write(sim.pushes, at, zero if starting else push)
            write(sim.unforced, at, row_times(sim.sampled_L_Phi, r, sim.y, leader, zero))


@needs("held")
@vectorised
def find_wanted(sim: Block) -> None:
    """b_i, once the agents have listened."""
    zero, s = lane_zero(sim), sim.same_age if sim.same_age_at else sim.signals
    for r in range(sim.p):
        for i in range(sim.agents):
            at = r * sim.columns + i * sim.lanes
            feedback = row_times(sim.sampled_gain, r, s, i * sim.lanes, zero)
            felt = read(sim.discrete, at, zero)
            followed = read(sim.followed, at, zero) if sim.follows else zero
            b = sampled.wanted(feedback, felt, followed, sim.sampled_cancel, sim.sampled_follow)
            write(sim.wanted, at, b)
    if sim.samples:
        _record(sim)


@needs("held")
@vectorised
def shield_actions(sim: Block) -> None:
    """Put in sim.u the point nearest to sim.v that the band and the reserve allow."""
    for lane in range(sim.lanes):
        sim.running[lane] = sim.outcomes[lane].status == RUNNING
    zero = lane_zero(sim)
    running, clipped, corrected, change = read(sim.running, 0, zero), zero, zero, zero
    for i in range(sim.agents):
        c, apart, beyond = i * sim.lanes, zero, zero
        for r in range(sim.p):
            at, limit = r * sim.columns + c, sim.sampled_limit[r]
            wanted = read(sim.wanted, at, zero)
            b = clip(wanted, limit)
            # In this order a NaN stays, for the solver to see.
            v = b if sim.proposes else smaller(limit, larger(-limit, read(sim.v, at, zero)))
            write(sim.v, at, v)
            write(sim.u, at, b)
            apart, beyond = apart + (v - b) * (v - b), beyond + _size(wanted - b)
        apart, at = root(apart), sim.p * sim.columns + c
        reserve = read(sim.discrete, at, zero)
        allowed = smaller(apart, sim.sampled_band + reserve * (1.0 / sim.dt))
        left = sim.sampled_fade * larger(
            reserve - sim.dt * larger(allowed - sim.sampled_band, 0.0), 0.0
        )
        write(sim.discrete, at, _blend(running, left, reserve))
        share = smaller(allowed / apart, 1.0)
        for r in range(sim.p):
            at = r * sim.columns + c
            write(sim.u, at, _blend(share, read(sim.v, at, zero), read(sim.u, at, zero)))
        _remember(sim, i, running)
        clipped, corrected = clipped + _sign(beyond), corrected + _sign(apart - allowed)
        change = change + (apart - allowed)
    write(sim.sums, 0, clipped)
    write(sim.sums, sim.lanes, corrected)
    write(sim.sums, 2 * sim.lanes, change)
    _score(sim)


@inlined
def _remember(sim: Block, i: int, running: Any) -> None:
    """Where this input alone would take the agent, and how large its state and input are."""
    c, zero = i * sim.lanes, lane_zero(sim)
    for r in range(sim.p):
        at = r * sim.columns + c
        moved = row_times(sim.sampled_L_Phi, r, sim.y, c, zero) + row_times(
            sim.sampled_L_G, r, sim.u, c, zero
        )
        before = read(sim.unforced, at, zero)
        write(sim.unforced, at, _blend(running, moved + sim.sampled_L_offsets[r, i], before))
    for r in range(sim.extreme_rows):
        at = r * sim.columns + c
        value = read(sim.y, at, zero) if r < sim.n else read(sim.u, at - sim.n * sim.columns, zero)
        write(sim.extremes, at, larger(running * _size(value), read(sim.extremes, at, zero)))


@inlined
def _score(sim: Block) -> None:
    """Only a clip of b_i voids the proof, so a policy may use its whole action."""
    share = 1.0 / sim.agents
    for lane in range(sim.lanes):
        if sim.running[lane]:
            score = sim.scores[lane]
            if sim.sums[0, lane]:
                score.limited += sim.sums[0, lane] * share * sim.dt
                score.last_limited = (sim.episodes[lane].step + 1) * sim.dt
            score.corrected += sim.sums[1, lane] * share * sim.dt
            sim.outcomes[lane].intervention = sim.sums[2, lane] * share


@compiled
def _record(sim: Block) -> None:
    step = sim.episodes[0].step
    for i in range(sim.agents):
        for r in range(sim.discrete_rows):
            sim.trace_discrete[step, i, r] = sim.discrete[r, i * sim.lanes]


@inlined
def _blend(share: Any, a: Any, b: Any) -> Any:
    """Exactly a where `share` is 1, and b where it is 0."""
    return share * a + (1.0 - share) * b


@inlined
def _size(value: Any) -> Any:
    return larger(value, 0.0 - value)


@inlined
def _sign(value: Any) -> Any:
    """1 for a positive number, and 0 for zero."""
    return smaller(1e300 * value, 1.0)
