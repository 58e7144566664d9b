"""Newton's method for a built-in law, on the stiff part of the Jacobian alone.

That part is (I ⊗ B) G (H ⊗ K) with G_i = g_i du_i/dw_i. It has rank N·p, so the system to solve
is (I − hγ (H ⊗ KB) G) δw = (H ⊗ K) r. A law's own states answer w too, and far from the origin as
stiffly; they are local, so they are eliminated into G and r. Here `step` is hγ.
"""

from consensus_gym.simulation.compiler.jit import compiled, inlined, unsigned
from consensus_gym.simulation.kernel.algebra import clear, disagreement, input_gain, norm, product
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.slopes import linearise, linearise_states


@compiled
def newton_step(sim: Block, step: float, renew: bool) -> bool:
    """Replace sim.residual by Newton's step, and put what it does to u in sim.du.

    Returns whether the step is small beside w and the layer.
    """
    # Where the compiler knows the size it drops the loops over inputs, so tell it the commonest.
    if sim.p == 1:
        return _newton_step(sim, step, renew)
    return _newton_step(sim, step, renew)


@inlined
def _newton_step(sim: Block, step: float, renew: bool) -> bool:
    _eliminate_states(sim, step)
    if renew:
        for i in range(sim.agents):
            linearise(sim, i, step, False)
        _factorise(sim, step)
    _newton_direction(sim)
    if _avoid_overshoot(sim, step):
        _solve_again(sim, step)
    return _move(sim, step)


@compiled
def _solve_again(sim: Block, step: float) -> None:
    _factorise(sim, step)
    _newton_direction(sim)


@compiled
def damp_error(sim: Block, step: float) -> None:
    """Pass sim.residual through the last Newton matrix."""
    _eliminate_states(sim, step)
    _newton_direction(sim)
    _move(sim, step)


@inlined
def _factorise(sim: Block, step: float) -> None:
    """LU factors of I − hγ (H ⊗ KB) G. It is close to an M-matrix, and needs no pivoting."""
    M, p, graph = sim.newton, sim.p, unsigned(sim.episodes[0].graph)
    size, gains = len(sim.newton), sim.agent_gains
    for c in range(size * size):
        M.flat[unsigned(c)] = 0.0
    for r in range(p):
        for j in range(p):
            for i in range(sim.agents):
                gains[i] = step * input_gain(sim, i) * product(sim.KB, r, sim.slopes[i], j)
            for i in range(sim.agents):
                row = unsigned(i * p + r)
                M[row, unsigned(i * p + j)] = (r == j) - sim.degrees[graph, i] * gains[i]
                for arc in range(sim.starts[graph, i], sim.starts[graph, unsigned(i + 1)]):
                    other = sim.speakers[graph, arc]
                    if other < sim.agents:
                        M[row, unsigned(other * p + j)] = sim.weights[graph, arc] * gains[other]
    for pivot in range(size):
        M[pivot, pivot] = inverse = 1.0 / M[pivot, pivot]
        later = range(unsigned(pivot + 1), unsigned(size))
        for row in later:
            if M[row, pivot] != 0.0:
                M[row, pivot] = factor = M[row, pivot] * inverse
                for column in later:
                    M[row, column] -= factor * M[pivot, column]


@inlined
def _eliminate_states(sim: Block, step: float) -> None:
    """Start sim.du with what the law's rows of sim.residual do to u, and pass it to x's rows."""
    d_row, e_row = unsigned(sim.n), unsigned(sim.n + sim.law_rows - 1)
    clear(sim.du, sim.p)
    for i in range(sim.agents if sim.law_rows else 0):
        linearise_states(sim, i)
        feedback = sim.feedback[i]
        change = feedback.k_d * sim.residual[d_row, i] + feedback.k_e * sim.residual[e_row, i]
        for r in range(sim.p):
            if not sim.limited or abs(sim.u[r, i]) < sim.input_limit[r]:
                _push(sim, i, r, step, change * sim.w[r, i])


@inlined
def _push(sim: Block, i: int, r: int, step: float, du: float) -> None:
    sim.du[r, i] += du
    for k in range(sim.n):
        sim.residual[k, i] += step * input_gain(sim, i) * sim.B[k, r] * du


@inlined
def _newton_direction(sim: Block) -> None:
    """Put in sim.dw the change of w that goes with sim.residual."""
    M, dw, size = sim.newton, sim.dw.flat, len(sim.newton)
    for r in range(sim.p):
        for i in range(sim.nodes):
            sim.Kz[r, i] = product(sim.K, r, sim.residual, i)
        for i in range(sim.agents):
            sim.dw[i, r] = disagreement(sim, sim.episodes[0].graph, sim.Kz, r * sim.nodes, i, 0.0)
    for row in range(size):
        total = dw[row]
        for column in range(row):
            total -= M[row, column] * dw[column]
        dw[row] = total
    for back in range(size):
        row = unsigned(size - 1 - back)
        total = dw[row]
        for column in range(unsigned(size - back), unsigned(size)):
            total -= M[row, column] * dw[column]
        dw[row] = total * M[row, row]


@inlined
def _avoid_overshoot(sim: Block, step: float) -> bool:
    """Outside the layer u is flat, so Newton can leap across it. Take the secant there."""
    found = False
    for i in range(sim.agents):
        ahead = 0.0
        for r in range(sim.p):
            ahead += sim.w[r, i] * (sim.w[r, i] + sim.dw[i, r])
        if ahead < 0.0 and sim.feedback[i].saturated:
            linearise(sim, i, step, True)
            found = True
    return found


@inlined
def _move(sim: Block, step: float) -> bool:
    """Add to sim.residual what δw does. Returns whether δw is small beside w and the layer."""
    settled = True
    for i in range(sim.agents):
        feedback, moved, outward = sim.feedback[i], 0.0, 0.0
        for r in range(sim.p):
            du = 0.0
            for j in range(sim.p):
                du += sim.slopes[i, r, j] * sim.dw[i, j]
            moved += abs(sim.dw[i, r])
            outward += sim.w[r, i] * sim.dw[i, r]
            _push(sim, i, r, step, du)
        for g in range(sim.law_rows):
            sim.residual[unsigned(sim.n + g), i] += (
                step * outward * (feedback.e_w if g else feedback.d_w)
            )
        settled &= moved * feedback.R <= 0.01 * (sim.kappa + feedback.R * norm(sim.w, sim.p, i))
    return settled
