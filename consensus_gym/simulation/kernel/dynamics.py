"""The right-hand side: x_i' = A x_i + B (u_i + f_i) + ω_i, the gains, and the cost."""

from consensus_gym.simulation.kernel.algebra import add_product, clear, consensus_error, copy
from consensus_gym.simulation.kernel.block import (
    CORRECTION,
    EFFORT,
    ERROR,
    HELD,
    SHIELD,
    Block,
    Matrix,
)
from consensus_gym.simulation.kernel.jit import compiled
from consensus_gym.simulation.kernel.law import apply_law
from consensus_gym.simulation.kernel.terms import add_terms


@compiled
def set_time(sim: Block, fraction: float) -> None:
    """Set sim.time to `fraction` of the way through each lane's solver step."""
    if not sim.timed:
        return
    for lane in range(sim.lanes):
        clock = sim.clocks[lane]
        for c in range(lane, sim.columns, sim.lanes):
            sim.time[c] = clock.t + fraction * clock.h
            sim.calm_time[c] = (clock.t + clock.edge) / 2


@compiled
def rates(sim: Block, y: Matrix, out: Matrix) -> None:
    """Put the rates of the dynamic rows of y in `out`. The leader has u = 0 and f = u_0."""
    clear(out, sim.dynamic)
    if sim.mode != HELD:
        apply_law(sim, y, out)
    copy(sim.drive, sim.u)
    add_terms(sim, y, out)
    add_product(out, sim.A, y)
    add_product(out, sim.B, sim.drive)


@compiled
def integrands(sim: Block, y: Matrix, out: Matrix) -> None:
    """After `rates` at the same y: ‖err_i‖², ‖u_i‖² and ‖u_i − v_i‖, as far as y has rows."""
    consensus_error(sim, y, out, sim.dynamic + ERROR)
    if sim.mode == HELD:
        return
    for i in range(sim.nodes):
        effort = correction = 0.0
        for r in range(sim.p):
            effort += sim.u[r, i] ** 2
            correction += (sim.u[r, i] - sim.v[r, i]) ** 2
        out[sim.dynamic + EFFORT, i] = effort
        if sim.mode == SHIELD:
            out[sim.dynamic + CORRECTION, i] = correction**0.5
