"""The functions that Python calls: one for each build of the kernel.

A build leaves out the parts that its loops never reach, so that it compiles sooner and runs faster.
"""

from consensus_gym.simulation.compiler.frame import later_frame, opener, take_ticket
from consensus_gym.simulation.compiler.jit import build, compiled, vectorised
from consensus_gym.simulation.compiler.lanes import LANES
from consensus_gym.simulation.kernel.block import LAYOUT, Block
from consensus_gym.simulation.kernel.episode import restart, step
from consensus_gym.simulation.kernel.loop_block import HELD
from consensus_gym.simulation.status import OVER_BUDGET, RUNNING

# What a call reports, the gravest first.
NAN_ACTION, SOME_FAILED, SOME_ENDED, ALL_RUNNING = 3, 2, 1, 0

# The part "sensing" is sensors, messages, `follow`, and the radio for lanes on different graphs.
_PLAIN = dict.fromkeys(("sensed", "triggered", "pictured", "follows"), 0)
_open_held = opener(LAYOUT, "held short", lanes=1, law=HELD, **_PLAIN)
_open_lanes = opener(LAYOUT, "held short", lanes=LANES, law=HELD, **_PLAIN)
_open_closed = opener(LAYOUT, "closed", lanes=1, sampled=0, user_unknowns=0, flow_width=0, **_PLAIN)
_open_stiff = opener(LAYOUT, "held stiff", lanes=1, law=HELD, flow_width=0, **_PLAIN)
_open_user = opener(LAYOUT, "held stiff closed user", lanes=1, flow_width=0, **_PLAIN)
_open_sensing = opener(LAYOUT, "held short stiff user sensing", lanes=1, law=HELD)
_open_sensing_lanes = opener(LAYOUT, "held short sensing", lanes=LANES, law=HELD)


@build("a held input")
def advance_held(table: int, blocks: int, steps: int, claims: int, start: int) -> int:
    return _advance(_open_held(table), blocks, steps, claims, start)


@build("batches of held inputs")
def advance_lanes(table: int, blocks: int, steps: int, claims: int, start: int) -> int:
    return _advance(_open_lanes(table), blocks, steps, claims, start)


@build("laws in continuous time")
def advance_closed(table: int, blocks: int, steps: int, claims: int, start: int) -> int:
    return _advance(_open_closed(table), blocks, steps, claims, start)


@build("stiff linear agents")
def advance_stiff(table: int, blocks: int, steps: int, claims: int, start: int) -> int:
    return _advance(_open_stiff(table), blocks, steps, claims, start)


@build("a Law of your own")
def advance_user(table: int, blocks: int, steps: int, claims: int, start: int) -> int:
    return _advance(_open_user(table), blocks, steps, claims, start)


@build("sensors, messages or follow")
def advance_sensing(table: int, blocks: int, steps: int, claims: int, start: int) -> int:
    return _advance(_open_sensing(table), blocks, steps, claims, start)


@build("batches with sensors, messages, follow or changing links")
def advance_sensing_lanes(table: int, blocks: int, steps: int, claims: int, start: int) -> int:
    return _advance(_open_sensing_lanes(table), blocks, steps, claims, start)


SLOWEST_FIRST = (
    *(advance_user, advance_sensing, advance_sensing_lanes, advance_closed),
    *(advance_stiff, advance_lanes, advance_held),
)


@compiled
def _advance(first: Block, blocks: int, steps: int, claims: int, start: int) -> int:
    """Take `steps` steps in each block. With no steps, begin the pending episodes.

    Threads each go round from their own `start`, and claim blocks in the int64 array at the
    address `claims`. So a block tends to stay in one core's cache, and no thread waits for a
    slower one. Without claims, a NaN among the actions is reported before anything changes.
    """
    for block in range(blocks if steps and not claims else 0):
        sim = later_frame(first, block)
        if _has_nan(sim) and _nan_in_running_lane(sim):
            return NAN_ACTION
    report = ALL_RUNNING
    for turn in range(blocks):
        block = (start + turn) % blocks
        if claims and take_ticket(claims + 8 * block):
            continue
        sim = later_frame(first, block)
        if not steps:
            restart(sim)
        for _ in range(steps):
            if _any_running(sim):
                step(sim)
        for outcome in sim.outcomes:
            if outcome.status > RUNNING:
                report = max(report, SOME_FAILED if outcome.status >= OVER_BUDGET else SOME_ENDED)
    return report


@vectorised
def _has_nan(sim: Block) -> bool:
    found = False
    for given in (sim.actions, sim.moves):
        for c in range(given.size):
            found |= given.flat[c] != given.flat[c]
    return found


@compiled
def _nan_in_running_lane(sim: Block) -> bool:
    """An episode that has ended ignores its action."""
    found = False
    for given in (sim.actions, sim.moves):
        for c in range(given.size):
            running = sim.outcomes[c * sim.lanes // given.size].status == RUNNING
            found |= running and given.flat[c] != given.flat[c]
    return found


@compiled
def _any_running(sim: Block) -> bool:
    found = False
    for outcome in sim.outcomes:
        found |= outcome.status == RUNNING
    return found
