"""The paper's law, in continuous time and held for a step, and the shield built on its proof."""

import math

from consensus_gym.simulation.kernel.algebra import add_product, disagreement, norm
from consensus_gym.simulation.kernel.block import (
    CONTINUOUS,
    NO_LAYER,
    PRINTED,
    SHIELD,
    Block,
    Matrix,
)
from consensus_gym.simulation.kernel.jit import compiled, inlined
from consensus_gym.simulation.kernel.terms import uncertainty_bound


@inlined
def law_gain(c: float, R: float, switch: float, w_norm: float, kappa: float, layer: int) -> float:
    """The k for which u_i = k w_i.

    The printed layer switches on `switch`·‖w‖, where `switch` is R with γ in place of c_2.
    """
    if layer == CONTINUOUS:
        return c + R * R / max(R * w_norm, kappa)
    if layer == PRINTED:
        return c + R / (w_norm if switch * w_norm > kappa else kappa)
    if layer == NO_LAYER and w_norm > 0.0:
        return c + R / w_norm
    return c


@inlined
def gain_drives(w_norm: float, state_norm: float) -> tuple[float, float]:
    """What feeds d̄_i and ē_i against their leaks."""
    return w_norm * w_norm + w_norm, w_norm * state_norm


@inlined
def _coefficients(sim: Block, y: Matrix, i: int, state_norm: float) -> tuple[float, float]:
    """c_i and R_i."""
    if sim.gains:
        d_bar = max(y[sim.n, i], 0.0)
        e_bar = max(y[sim.n + 1, i], 0.0) if sim.gains == 2 else 0.0
        return d_bar, d_bar + e_bar * state_norm
    rho = uncertainty_bound(sim, y, i, state_norm) + sim.drift[i]
    if sim.mode == SHIELD:
        return sim.c, rho + sim.gamma
    # A policy's residual is one more matched term.
    return sim.c, rho + sim.c2 + norm(sim.v, sim.p, i)


@inlined
def _shield_gain(sim: Block, i: int, R: float, w_norm: float) -> float:
    """The least k ≥ 0 for which u = v + k w has wᵀu ≥ c‖w‖² + R‖w‖ − κ/4."""
    shortfall = sim.c * w_norm**2 + R * w_norm - sim.kappa / 4
    for r in range(sim.p):
        shortfall -= sim.w[r] * sim.v[r, i]
    return 0.0 if shortfall <= 0.0 else shortfall / w_norm**2


@compiled
def apply_law(sim: Block, y: Matrix, out: Matrix) -> None:
    """Put u_i = v_i + k_i w_i in sim.u, and the rates of the adaptive gains in `out`."""
    n, p, Kz, w, graph = sim.n, sim.p, sim.Kz, sim.w, sim.episodes[0].graph
    for r in range(p):
        for i in range(sim.nodes):
            Kz[r, i] = -sim.K_offsets[r, i]
    add_product(Kz, sim.K, y)
    switch_shift = 0.0 if sim.gains else sim.gamma - sim.c2
    for i in range(sim.agents):
        square = 0.0
        for r in range(p):
            w[r] = disagreement(sim, graph, Kz, r, i, 0)
            square += w[r] ** 2
        w_norm = abs(w[0]) if p == 1 else math.sqrt(square)
        state_norm = norm(y, n, i)
        c, R = _coefficients(sim, y, i, state_norm)
        if sim.mode == SHIELD:
            k = _shield_gain(sim, i, R, w_norm)
        else:
            k = law_gain(c, R, R + switch_shift, w_norm, sim.kappa, sim.layer)
        for r in range(p):
            sim.u[r, i] = sim.v[r, i] + k * w[r]
        if sim.gains:
            d_drive, e_drive = gain_drives(w_norm, state_norm)
            out[n, i] = sim.tau[i] * (d_drive - sim.phi[i] * y[n, i])
            if sim.gains == 2:
                out[n + 1, i] = sim.epsilon[i] * (e_drive - sim.psi[i] * y[n + 1, i])


@compiled
def stiffness(sim: Block) -> float:
    """Gershgorin's bound on the fastest closed-loop mode at sim.y, in 1/s."""
    graph, largest = sim.episodes[0].graph, 0.0
    for i in range(sim.agents):
        c, R = _coefficients(sim, sim.y, i, norm(sim.y, sim.n, i))
        if sim.mode == SHIELD:
            slope = c + (4 if sim.p == 1 else 8) * (R + norm(sim.v, sim.p, i)) ** 2 / sim.kappa
        else:
            slope = law_gain(c, R, R, 0.0, sim.kappa, sim.layer)
        largest = max(largest, 2 * sim.degrees[graph, i] * slope)
    return sim.loop_norm * largest + sim.base_rate
