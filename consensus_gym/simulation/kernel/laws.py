"""The built-in laws in continuous time: from the states to w_i, and by `protocols` to u_i."""

from consensus_gym.protocols import adaptive, budget, layer, shield, static
from consensus_gym.protocols.layer import Layer
from consensus_gym.simulation.compiler.jit import compiled, inlined, needs, unsigned, vectorised
from consensus_gym.simulation.compiler.lanes import larger
from consensus_gym.simulation.kernel.algebra import disagreement, norm, product, saturate
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.loop_block import ADAPTIVE, BUDGET, STATIC
from consensus_gym.simulation.kernel.terms import uncertainty_bound

for formula in (
    *(layer.law_gain, layer.held_gain, static.gain),
    *(adaptive.push, adaptive.gain, adaptive.drives, adaptive.rate, adaptive.after_hold),
    *(shield.demand, shield.worst_gain, shield.gain),
    *(budget.demand, budget.rate, budget.first_budget),
):
    inlined(formula)


@needs("closed")
@vectorised
def apply_law(sim: Block, stage: int) -> None:
    """At sim.trial, put u_i = v_i + k_i w_i in sim.u, and the gains' rates in sim.k[stage]."""
    # Where the compiler knows the sizes it unrolls the sums, so tell it the commonest.
    if sim.n == 2 and sim.p == 1:  # noqa: SIM114
        _apply_law(sim, stage)
    elif sim.n == 3 and sim.p == 1:
        _apply_law(sim, stage)
    else:
        _apply_law(sim, stage)


@inlined
def _apply_law(sim: Block, stage: int) -> None:
    _measure(sim)
    # Likewise the usual static law, whose loop then has no call in it.
    if sim.law == ADAPTIVE:
        for i in range(sim.agents):
            _set_input(sim, i, _adaptive(sim, stage, i))
    elif sim.law == STATIC and sim.rho == 0 and sim.layer == Layer.CONTINUOUS:  # noqa: SIM114
        for i in range(sim.agents):
            _set_input(sim, i, _static(sim, i))
    elif sim.law == STATIC:
        for i in range(sim.agents):
            _set_input(sim, i, _static(sim, i))
    elif sim.shields:
        for i in range(sim.agents):
            _set_input(sim, i, _shield(sim, i))
    for row in range(sim.law_rows if sim.nodes > sim.agents else 0):
        sim.k[unsigned(stage), sim.n + row, sim.agents] = 0.0
    if sim.limited:
        saturate(sim)


@inlined
def _set_input(sim: Block, i: int, k: float) -> None:
    sim.feedback[i].k = k
    for r in range(sim.p):
        sim.u[r, i] = sim.v[r, i] + k * sim.w[r, i]


@inlined
def _measure(sim: Block) -> None:
    """w_i = K s_i."""
    for r in range(sim.p):
        for i in range(sim.nodes):
            sim.Kz[r, i] = product(sim.K, r, sim.trial, i) - sim.K_offsets[r, i]
        for i in range(sim.agents):
            sim.w[r, i] = disagreement(sim, sim.episodes[0].graph, sim.Kz, r * sim.nodes, i, 0.0)


@inlined
def _static(sim: Block, i: int) -> float:
    w_norm, state_norm = norm(sim.w, sim.p, i), norm(sim.trial, sim.n, i)
    rho = uncertainty_bound(sim, i, state_norm) + sim.drift[i]
    rho += sim.g_high[i] * norm(sim.v, sim.p, i)
    sim.feedback[i].c, sim.feedback[i].R = sim.static_c, rho + sim.static_c2
    return static.gain(
        w_norm,
        rho,
        sim.static_c,
        sim.static_c2,
        sim.static_gamma,
        sim.kappa,
        sim.layer,
        sim.g_low[i],
    )


@inlined
def _adaptive(sim: Block, stage: int, i: int) -> float:
    w_norm, state_norm = norm(sim.w, sim.p, i), norm(sim.trial, sim.n, i)
    y, out, d, e = sim.trial, sim.k[unsigned(stage)], unsigned(sim.n), unsigned(sim.n + 1)
    d_drive, e_drive = adaptive.drives(w_norm, state_norm)
    d_bar, e_bar = larger(y[d, i], 0.0), 0.0
    out[d, i] = adaptive.rate(y[d, i], d_drive, sim.adaptive_tau[i], sim.adaptive_phi[i])
    if sim.law_rows == 2:
        e_bar = larger(y[e, i], 0.0)
        out[e, i] = adaptive.rate(y[e, i], e_drive, sim.adaptive_epsilon[i], sim.adaptive_psi[i])
    feedback = sim.feedback[i]
    feedback.c, feedback.R = d_bar, adaptive.push(d_bar, e_bar, state_norm)
    feedback.state_norm = state_norm
    return adaptive.gain(w_norm, d_bar, feedback.R, sim.kappa, sim.layer)


@inlined
def _shield(sim: Block, i: int) -> float:
    w_norm, state_norm = norm(sim.w, sim.p, i), norm(sim.trial, sim.n, i)
    R = uncertainty_bound(sim, i, state_norm) + sim.drift[i] + sim.static_gamma
    if sim.law == BUDGET:
        R += sim.budget_matched_upsilon[i]
        left = larger(sim.trial[unsigned(sim.n), i], 0.0)
        b = budget.demand(w_norm, R, sim.static_c, sim.kappa, left, sim.budget_beta)
    else:
        b = shield.demand(w_norm, R, sim.static_c, sim.kappa)
    feedback, offered = sim.feedback[i], 0.0
    feedback.c, feedback.R = sim.static_c, R
    feedback.g = shield.worst_gain(b, sim.g_low[i], sim.g_high[i])
    for r in range(sim.p):
        offered += sim.w[r, i] * sim.v[r, i]
    return shield.gain(w_norm, b / feedback.g, offered)


@inlined
def bound_states(sim: Block) -> None:
    """After a step of the solver, bring the law's states in sim.y back within their bounds."""
    for r in range(sim.law_rows):
        states = sim.y[unsigned(sim.n + r)]
        for i in range(sim.agents):
            states[i] = larger(states[i], sim.lowest_states[r])


@needs("closed")
@compiled
def budget_rates(sim: Block, stage: int) -> None:
    """Once sim.k[stage] holds x', add E_i', from what the agent's motion says acted on it."""
    out, row = sim.k[unsigned(stage)], unsigned(sim.n)
    for i in range(sim.agents):
        work = 0.0
        for r in range(sim.p):
            m = product(sim.budget_B_plus, r, out, i) - product(
                sim.budget_B_plus_A, r, sim.trial, i
            )
            work += sim.w[r, i] * (m + sim.budget_matched_drift[i, r])
        sim.feedback[i].work, w_norm = work, norm(sim.w, sim.p, i)
        out[row, i] = budget.rate(
            sim.trial[row, i],
            work,
            w_norm,
            sim.static_c,
            sim.static_gamma,
            sim.kappa,
            sim.budget_decay,
        )


@needs("closed")
@compiled
def open_budgets(sim: Block) -> None:
    """Give each agent its credit, once `observe` has put s_i and H_ii in sim.signals."""
    for i in range(sim.agents):
        s_X_s = 0.0
        for k in range(sim.n):
            s_X_s += sim.signals[k, i] * product(sim.budget_X, k, sim.signals, i)
        sim.y[sim.n, i] = budget.first_budget(
            s_X_s, sim.signals[sim.degree_at, i], sim.budget_credit
        )
