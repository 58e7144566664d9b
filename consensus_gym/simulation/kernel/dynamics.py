"""The right-hand side: x_i' = A x_i + B (g_i u_i + f_i) + ω_i, the laws' states, and the cost."""

import math
from typing import Any

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, unsigned, vectorised
from consensus_gym.simulation.compiler.lanes import read, write
from consensus_gym.simulation.kernel.algebra import (
    add_product,
    clear,
    consensus_error,
    product,
    square,
)
from consensus_gym.simulation.kernel.block import Block, Matrix
from consensus_gym.simulation.kernel.laws import apply_law, budget_rates
from consensus_gym.simulation.kernel.loop_block import (
    BUDGET,
    CORRECTION,
    EFFORT,
    ERROR,
    HELD,
    SHIELD,
    USER,
)
from consensus_gym.simulation.kernel.terms import add_terms
from consensus_gym.simulation.kernel.user_law import apply_user_law


@compiled
def set_time(sim: Block, fraction: float) -> None:
    """Set sim.time to `fraction` of the way through each lane's solver step."""
    for lane in range(sim.lanes):
        clock = sim.clocks[lane]
        for i in range(sim.nodes):
            c = unsigned(i * sim.lanes + lane)
            sim.time[c] = clock.t + fraction * clock.h
            sim.mid_stretch[c] = (clock.t + clock.edge) / 2


@vectorised
def rates(sim: Block, fraction: float, stage: int) -> None:
    """Put in sim.k[stage] the rates of the states at sim.trial, `fraction` into the step.

    The leader has u = 0 and f = u_0.
    """
    out = sim.k[unsigned(stage)]
    if sim.timed:
        set_time(sim, fraction)
    if sim.law == USER:
        apply_user_law(sim, stage)
    elif sim.law != HELD:
        apply_law(sim, stage)
    for c in range(sim.u.size):
        sim.drive.flat[c] = sim.u.flat[c]
    for r in range(sim.p if sim.gain_slot else 0):
        for c in range(sim.columns):
            sim.drive[r, c] *= sim.values[unsigned(sim.gain_slot), c]
    add_terms(sim, 0, sim.matched_terms, sim.drive)
    # Where the compiler knows the sizes it unrolls the sums, so tell it the commonest.
    if sim.lanes > 1:
        _linear_part_in_lanes(sim, out)
    elif sim.n == 2 and sim.p == 1:  # noqa: SIM114
        _linear_part(sim, stage)
    elif sim.n == 3 and sim.p == 1:
        _linear_part(sim, stage)
    else:
        clear(out, sim.n)
        add_product(out, sim.A, sim.trial)
        add_product(out, sim.B, sim.drive)
    if sim.matched_terms < sim.term_count:
        add_terms(sim, sim.matched_terms, sim.term_count, out)
    if sim.law == BUDGET:
        budget_rates(sim, stage)


@inlined
def _linear_part(sim: Block, stage: int) -> None:
    for r in range(sim.n):
        out = sim.k[unsigned(stage), r]
        for c in range(sim.columns):
            out[c] = product(sim.A, r, sim.trial, c) + sim.B[r, 0] * sim.drive[0, c]


@inlined
def _linear_part_in_lanes(sim: Block, out: Matrix) -> None:
    zero = lane_zero(sim)
    for r in range(sim.n):
        for i in range(sim.nodes):
            c = i * sim.lanes
            total = _add_row(zero, sim.A, r, sim.trial, c)
            write(out, r * sim.columns + c, _add_row(total, sim.B, r, sim.drive, c))


@inlined
def _add_row(total: Any, M: Matrix, row: int, x: Matrix, column: int) -> Any:
    for k in range(M.shape[1]):
        if M[row, k] != 0.0:
            total = total + M[row, k] * read(x, k * x.shape[1] + column, total)
    return total


@vectorised
def integrands(sim: Block, stage: int) -> None:
    """After `rates`: ‖err_i‖², ‖u_i‖² and ‖u_i − v_i‖, as far as y has rows for them."""
    out = sim.k[unsigned(stage)]
    consensus_error(sim, sim.trial, out[unsigned(sim.state_rows + ERROR)])
    if sim.law == HELD:
        return
    for i in range(sim.nodes):
        out[unsigned(sim.state_rows + EFFORT), i] = square(sim.u, sim.p, i)
    for i in range(sim.nodes if sim.law == SHIELD or sim.law == BUDGET else 0):
        total = 0.0
        for r in range(sim.p):
            correction = sim.u[r, i] - sim.v[r, i]
            total += correction * correction
        out[unsigned(sim.state_rows + CORRECTION), i] = math.sqrt(total)
