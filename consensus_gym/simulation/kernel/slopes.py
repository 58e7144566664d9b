"""The derivatives of the built-in laws, after `apply_law`. Only the solvers read them."""

from consensus_gym.protocols.layer import law_gain
from consensus_gym.simulation.compiler.jit import compiled, inlined, unsigned
from consensus_gym.simulation.compiler.lanes import larger
from consensus_gym.simulation.kernel.algebra import input_gain, norm
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.loop_block import ADAPTIVE, BUDGET, SHIELD, STATIC


@compiled
def stiffness(sim: Block) -> float:
    """Gershgorin's bound on the fastest closed-loop mode, in 1/s."""
    graph, largest = unsigned(sim.episodes[0].graph), 0.0
    for i in range(sim.agents):
        c, R = sim.feedback[i].c, sim.feedback[i].R
        if sim.law == BUDGET and sim.feedback[i].k == 0.0:
            continue  # It is idle most of the time. Should it wake within a step, that step fails.
        if sim.law == SHIELD or sim.law == BUDGET:
            reach, width = R + sim.g_high[i] * norm(sim.v, sim.p, i), sim.kappa
            if sim.law == BUDGET:
                width += 4 * sim.budget_beta * sim.y[sim.n, i]
            slope = c + (4 if sim.p == 1 else 8) * reach * reach / width
        else:
            slope = law_gain(c, R, R, 0.0, sim.kappa, sim.layer)
        if sim.gain_slot:
            slope *= input_gain(sim, i) / (1.0 if sim.law == ADAPTIVE else sim.g_low[i])
        largest = larger(2 * sim.degrees[graph, i] * slope, largest)
    return sim.loop_norm * largest + sim.base_rate


@inlined
def linearise_states(sim: Block, i: int) -> None:
    """How k_i depends on the law's own states, and their rates on w_i along w_i.

    For any other law these stay zero. Newton's iteration then takes longer, to the same result.
    """
    feedback, w_norm = sim.feedback[i], larger(norm(sim.w, sim.p, i), 1e-100)
    if sim.law == BUDGET:
        correcting = feedback.k > 0.0
        feedback.k_d = -sim.budget_beta / (feedback.g * w_norm * w_norm) if correcting else 0.0
        # While it corrects, wᵀu is b, whose slope along w is not u's.
        pushed = 0.0
        for r in range(sim.p if correcting else 0):
            pushed += input_gain(sim, i) * sim.w[r, i] * sim.u[r, i]
        slope = (feedback.work - pushed) / w_norm - 2 * sim.static_c * w_norm - sim.static_gamma
        if correcting:
            slope += input_gain(sim, i) / feedback.g * (2 * sim.static_c * w_norm + feedback.R)
        feedback.d_w, feedback.k_e, feedback.e_w = slope / w_norm, 0.0, 0.0
    elif sim.law == ADAPTIVE:
        inside = feedback.R * w_norm <= sim.kappa
        by_R = 2 * feedback.R / sim.kappa if inside else 1.0 / w_norm
        feedback.k_d, feedback.d_w = 1.0 + by_R, sim.adaptive_tau[i] * (2.0 + 1.0 / w_norm)
        if sim.law_rows == 2:
            feedback.k_e = by_R * feedback.state_norm
            feedback.e_w = sim.adaptive_epsilon[i] * feedback.state_norm / w_norm


@inlined
def linearise(sim: Block, i: int, step: float, secant: bool) -> None:
    """Put du_i/dw_i = k I + w ∇kᵀ in sim.slopes[i], with what the law's states add within `step`.

    The `secant` leaves out that k falls outside the layer, and that an input has a limit.
    """
    feedback, w_norm = sim.feedback[i], norm(sim.w, sim.p, i)
    c, R, k = feedback.c, feedback.R, feedback.k
    along_w = along_v = 0.0
    shields = sim.law == SHIELD or sim.law == BUDGET
    if shields and k > 0.0 and not secant:
        along_v = -1.0 / (w_norm * w_norm)
        along_w = (2 * k - (2 * c + R / w_norm) / feedback.g) * along_v
    elif not shields and R * w_norm > sim.kappa and not secant:
        along_w = ((c / sim.g_low[i] if sim.law == STATIC else c) - k) / (w_norm * w_norm)
    feedback.saturated = along_w < 0.0
    if sim.law_rows:
        along_w += step * (feedback.k_d * feedback.d_w + feedback.k_e * feedback.e_w)
    for r in range(sim.p):
        flat = sim.limited != 0 and not secant and abs(sim.u[r, i]) >= sim.input_limit[r]
        feedback.saturated |= flat
        for j in range(sim.p):
            gradient = along_w * sim.w[j, i] + along_v * sim.v[j, i]
            sim.slopes[i, r, j] = 0.0 if flat else sim.w[r, i] * gradient + (k if r == j else 0.0)
