"""The paper's law in continuous time, and the shield built on its proof."""

from consensus_gym.simulation.kernel.algebra import disagreement, norm, product
from consensus_gym.simulation.kernel.block import CONTINUOUS, NO_LAYER, PRINTED, SHIELD, Block
from consensus_gym.simulation.kernel.jit import compiled, inlined, unsigned, vectorised
from consensus_gym.simulation.kernel.lanes import larger
from consensus_gym.simulation.kernel.terms import uncertainty_bound


@inlined
def law_gain(c: float, R: float, switch: float, w_norm: float, kappa: float, layer: int) -> float:
    """The k for which u_i = k w_i.

    The printed layer switches on `switch`·‖w‖, where `switch` is R with γ in place of c_2.
    """
    if layer == CONTINUOUS:
        return c + R * R / larger(R * w_norm, kappa)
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
def _coefficients(sim: Block, i: int, state_norm: float) -> tuple[float, float]:
    """c_i and R_i."""
    if sim.gains:
        d_bar = larger(sim.trial[unsigned(sim.n), i], 0.0)
        e_bar = larger(sim.trial[unsigned(sim.n + 1), i], 0.0) if sim.gains == 2 else 0.0
        return d_bar, d_bar + e_bar * state_norm
    rho = uncertainty_bound(sim, i, state_norm) + sim.drift[i]
    if sim.mode == SHIELD:
        return sim.c, rho + sim.gamma
    # A policy's residual is one more matched term.
    return sim.c, rho + sim.c2 + norm(sim.v, sim.p, i)


@inlined
def _shield_gain(sim: Block, i: int, R: float, w_norm: float) -> float:
    """The least k ≥ 0 for which u = v + k w has wᵀu ≥ c‖w‖² + R‖w‖ − κ/4."""
    shortfall = (sim.c * w_norm + R) * w_norm - sim.kappa / 4
    for r in range(sim.p):
        shortfall -= sim.w[r, i] * sim.v[r, i]
    return 0.0 if shortfall <= 0.0 else shortfall / (w_norm * w_norm)


@vectorised
def apply_law(sim: Block, stage: int) -> None:
    """At sim.trial, put u_i = v_i + k_i w_i in sim.u, and the gains' rates in sim.k[stage]."""
    # Where the compiler knows the sizes it unrolls the sums, so tell it the commonest.
    if sim.n == 2 and sim.p == 1 and sim.lanes == 1:  # noqa: SIM114
        _apply_law(sim, stage)
    elif sim.n == 3 and sim.p == 1 and sim.lanes == 1:
        _apply_law(sim, stage)
    else:
        _apply_law(sim, stage)


@inlined
def _apply_law(sim: Block, stage: int) -> None:
    y, out, graph = sim.trial, sim.k[unsigned(stage)], sim.episodes[0].graph
    d_row, e_row = unsigned(sim.n), unsigned(sim.n + 1)
    for r in range(sim.p):
        for i in range(sim.nodes):
            sim.Kz[r, i] = product(sim.K, r, y, i) - sim.K_offsets[r, i]
        for i in range(sim.agents):
            sim.w[r, i] = disagreement(sim, graph, sim.Kz, r * sim.nodes, i, 0.0)
    switch_shift = 0.0 if sim.gains else sim.gamma - sim.c2
    for i in range(sim.agents):
        w_norm, state_norm = norm(sim.w, sim.p, i), norm(y, sim.n, i)
        c, R = _coefficients(sim, i, state_norm)
        if sim.mode == SHIELD:
            k = _shield_gain(sim, i, R, w_norm)
        else:
            k = law_gain(c, R, R + switch_shift, w_norm, sim.kappa, sim.layer)
        feedback = sim.feedback[i]
        feedback.c, feedback.R, feedback.k, feedback.state_norm = c, R, k, state_norm
        for r in range(sim.p):
            sim.u[r, i] = sim.v[r, i] + k * sim.w[r, i]
        d_drive, e_drive = gain_drives(w_norm, state_norm)
        if sim.gains:
            out[d_row, i] = sim.tau[i] * (d_drive - sim.phi[i] * y[d_row, i])
        if sim.gains == 2:
            out[e_row, i] = sim.epsilon[i] * (e_drive - sim.psi[i] * y[e_row, i])
    for g in range(sim.gains if sim.nodes > sim.agents else 0):
        out[sim.n + g, sim.agents] = 0.0


@compiled
def stiffness(sim: Block) -> float:
    """After `apply_law`: Gershgorin's bound on the fastest closed-loop mode, in 1/s."""
    graph, largest = unsigned(sim.episodes[0].graph), 0.0
    for i in range(sim.agents):
        c, R = sim.feedback[i].c, sim.feedback[i].R
        if sim.mode == SHIELD:
            reach = R + norm(sim.v, sim.p, i)
            slope = c + (4 if sim.p == 1 else 8) * reach * reach / sim.kappa
        else:
            slope = law_gain(c, R, R, 0.0, sim.kappa, sim.layer)
        largest = larger(2 * sim.degrees[graph, i] * slope, largest)
    return sim.loop_norm * largest + sim.base_rate


@compiled
def linearise_gains(sim: Block, i: int) -> None:
    """After `apply_law`: how k_i depends on the adaptive gains, and their rates on w_i."""
    feedback, w_norm = sim.feedback[i], larger(norm(sim.w, sim.p, i), 1e-100)
    inside = feedback.R * w_norm <= sim.kappa
    by_R = 2 * feedback.R / sim.kappa if inside else 1.0 / w_norm
    state_norm = feedback.state_norm if sim.gains == 2 else 0.0
    feedback.k_d, feedback.k_e = 1.0 + by_R, by_R * state_norm
    feedback.d_w = sim.tau[i] * (2.0 + 1.0 / w_norm)
    feedback.e_w = sim.epsilon[i] * state_norm / w_norm


@compiled
def linearise(sim: Block, i: int, step: float, secant: bool) -> None:
    """Put du_i/dw_i = k I + w ∇kᵀ in sim.slopes[i], with what the gains add within `step`.

    The `secant` leaves out that k falls outside the layer.
    """
    feedback, w_norm = sim.feedback[i], norm(sim.w, sim.p, i)
    c, R, k = feedback.c, feedback.R, feedback.k
    along_w = along_v = 0.0
    if sim.mode == SHIELD and k > 0.0 and not secant:
        along_v = -1.0 / (w_norm * w_norm)
        along_w = (2 * (k - c) - R / w_norm) * along_v
    elif sim.mode != SHIELD and R * w_norm > sim.kappa and not secant:
        along_w = (c - k) / (w_norm * w_norm)
    feedback.saturated = along_w < 0.0
    if sim.gains:
        along_w += step * (feedback.k_d * feedback.d_w + feedback.k_e * feedback.e_w)
    for r in range(sim.p):
        for j in range(sim.p):
            gradient = along_w * sim.w[j, i] + along_v * sim.v[j, i]
            sim.slopes[i, r, j] = sim.w[r, i] * gradient + (k if r == j else 0.0)
