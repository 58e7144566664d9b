"""The functions that Python calls."""

from consensus_gym.simulation.compiler.frame import take_ticket
from consensus_gym.simulation.compiler.jit import compiled, entry_point
from consensus_gym.simulation.kernel.block import Block, open_block
from consensus_gym.simulation.kernel.episode import restart, step
from consensus_gym.simulation.status import OVER_BUDGET, RUNNING

# What a call reports, the gravest first.
NAN_ACTION, SOME_FAILED, SOME_ENDED, ALL_RUNNING = 3, 2, 1, 0


@compiled
def _has_nan(sim: Block) -> bool:
    found = False
    for c in range(sim.actions.size):
        found |= sim.actions.flat[c] != sim.actions.flat[c]
    for c in range(sim.moves.size):
        found |= sim.moves.flat[c] != sim.moves.flat[c]
    if not found:
        return False
    # An episode that has ended ignores its action.
    found = False
    for lane in range(sim.lanes):
        for given in (sim.actions[lane], sim.moves[lane]):
            for c in range(given.size):
                found |= sim.outcomes[lane].status == RUNNING and given.flat[c] != given.flat[c]
    return found


@compiled
def _any_running(sim: Block) -> bool:
    found = False
    for outcome in sim.outcomes:
        found |= outcome.status == RUNNING
    return found


@entry_point
def advance(table: int, blocks: int, steps: int, claims: int, start: int) -> int:
    """Take `steps` steps in each block. With no steps, begin the pending episodes.

    Threads each go round from their own `start`, and claim blocks in the int64 array at the
    address `claims`. So a block tends to stay in one core's cache, and no thread waits for a
    slower one. Without claims, a NaN among the actions is reported before anything changes.
    """
    for block in range(blocks if steps and not claims else 0):
        if _has_nan(open_block(table, block)):
            return NAN_ACTION
    report = ALL_RUNNING
    for turn in range(blocks):
        block = (start + turn) % blocks
        if claims and take_ticket(claims + 8 * block):
            continue
        sim = open_block(table, block)
        if not steps:
            restart(sim)
        for _ in range(steps):
            if _any_running(sim):
                step(sim)
        for outcome in sim.outcomes:
            if outcome.status > RUNNING:
                report = max(report, SOME_FAILED if outcome.status >= OVER_BUDGET else SOME_ENDED)
    return report
