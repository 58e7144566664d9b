"""An implicit method for stiff loops in small networks, whose cost does not grow with the gain.

It is Kennedy and Carpenter's L-stable ESDIRK pair of order 4(3). Newton's iteration uses only
the stiff part of the Jacobian, (I ⊗ B) G (H ⊗ K) with G_i = du_i/dw_i. That has rank N·p, so
the system to solve is (I − hγ (H ⊗ KB) G) δw = (H ⊗ K) r. The adaptive gains answer w too, and
far from the origin as stiffly; they are local, so they are eliminated into G and r.
"""

import math

import numpy as np

from consensus_gym.simulation.kernel.accuracy import measure_error
from consensus_gym.simulation.kernel.algebra import clear, copy, disagreement, norm, product
from consensus_gym.simulation.kernel.block import EFFORT, Block, Matrix
from consensus_gym.simulation.kernel.dynamics import integrands, rates
from consensus_gym.simulation.kernel.jit import compiled, inlined, unsigned, vectorised
from consensus_gym.simulation.kernel.lanes import larger
from consensus_gym.simulation.kernel.law import linearise, linearise_gains

GAMMA = 1 / 4
TABLEAU = np.zeros((6, 6))
TABLEAU[1, :2] = 1 / 4, GAMMA
TABLEAU[2, :3] = 8611 / 62500, -1743 / 31250, GAMMA
TABLEAU[3, :4] = 5012029 / 34652500, -654441 / 2922500, 174375 / 388108, GAMMA
TABLEAU[4, :3] = 15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768
TABLEAU[4, 3:5] = 2285395 / 8070912, GAMMA
TABLEAU[5] = 82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, GAMMA
EMBEDDED = np.zeros(6)
EMBEDDED[:3] = 4586570599 / 29645900160, 0, 178811875 / 945068544
EMBEDDED[3:] = 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920
NODES = TABLEAU.sum(axis=1)


def _predictors() -> Matrix:
    """Weights that guess a stage from the curve through y, the first stage and the latest."""
    weights = np.zeros((6, 6))
    for stage in range(2, 6):
        known = sorted({1, stage - 1})
        powers = NODES[:, None] ** np.arange(1, len(known) + 1)
        weights[stage] = np.linalg.solve(powers[known].T, powers[stage]) @ TABLEAU[known]
    return weights


_PREDICTORS, _ERROR_WEIGHTS = _predictors(), TABLEAU[5] - EMBEDDED
# The embedded estimate is much less cautious than Merson's; this evens out their true errors.
_CAUTION = 6.0
_BASE, _MOST_ITERATIONS = 6, 7


@compiled
def implicit_step(sim: Block) -> int:
    """Step from sim.y and its rates sim.k[0] to sim.trial, with its rates in sim.k[5].

    Sets the clock's `error`, which is infinite if Newton's iteration fails. Returns the work.
    """
    clock, work, dynamic = sim.clocks[0], 0, sim.dynamic * sim.columns
    for stage in range(1, 6):
        _combine(sim, sim.k[_BASE], 1.0, TABLEAU[stage], stage, 0, dynamic)
        _combine(sim, sim.trial, 1.0, _PREDICTORS[stage], stage, 0, dynamic)
        work += _solve_stage(sim, stage)
        if clock.error == math.inf:
            return work
        integrands(sim, stage)
    _combine(sim, sim.trial, 1.0, TABLEAU[5], 6, dynamic, sim.y.size)
    _combine(sim, sim.gap, 0.0, _ERROR_WEIGHTS, 6, 0, sim.y.size)
    # The stiff modes forget their errors at once, so the estimate should too.
    _eliminate_gains(sim)
    _newton_direction(sim)
    _move(sim)
    measure_error(sim)
    clock.error = _CAUTION * larger(_effort_error(sim), clock.error)
    return work


@vectorised
def _combine(
    sim: Block, out: Matrix, keep: float, weights: Matrix, stages: int, first: int, last: int
) -> None:
    """out = keep·y + h Σ_j weights_j k_j, on the entries first to last."""
    entries = range(unsigned(first), unsigned(last))
    for c in entries:
        out.flat[c] = keep * sim.y.flat[c]
    for j in range(stages):
        weight, k = sim.clocks[0].h * weights[j], sim.k[j].flat
        for c in entries:
            out.flat[c] += weight * k[c]


@compiled
def _solve_stage(sim: Block, stage: int) -> int:
    """Solve trial = base + hγ·rates(trial), and put those rates in sim.k[stage]."""
    clock, size = sim.clocks[0], unsigned(sim.dynamic * sim.columns)
    step, previous, contraction = GAMMA * clock.h, math.inf, 0.0
    base, k, trial, gap = sim.k[_BASE].flat, sim.k[stage].flat, sim.trial.flat, sim.gap.flat
    for iteration in range(_MOST_ITERATIONS):
        # The first stage starts from y itself, where the rates are known.
        free = stage == 1 and iteration == 0
        if free:
            copy(sim.k[1], sim.k[0])
        else:
            rates(sim, NODES[stage], stage)
        for c in range(size):
            gap[c] = base[c] + step * k[c] - trial[c]
        _eliminate_gains(sim)
        if iteration == 0 or contraction > 0.1:
            for i in range(sim.agents):
                linearise(sim, i, step, False)
            _factorise(sim)
        _newton_direction(sim)
        if _avoid_overshoot(sim):
            _factorise(sim)
            _newton_direction(sim)
        settled = _move(sim)
        for c in range(size):
            trial[c] += gap[c]
        measure_error(sim)
        contraction, previous = clock.error / previous, clock.error
        remaining = clock.error * (contraction if iteration > (stage == 1) else 0.3)
        if (
            settled
            and not free
            and (clock.error < 0.05 or (remaining < 0.05 and contraction < 0.5))
        ):
            # Rates evaluated afresh would carry the remaining error times the loop's gain.
            for c in range(size):
                k[c] = (trial[c] - base[c]) * (1.0 / step)
            for r in range(sim.p):
                for i in range(sim.agents):
                    sim.u[r, i] += sim.du[r, i]
            return iteration + 1
        if not clock.error < math.inf:
            break
    clock.error = math.inf
    return _MOST_ITERATIONS


@compiled
def _factorise(sim: Block) -> None:
    """LU factors of I − hγ (H ⊗ KB) G. It is close to an M-matrix, and needs no pivoting."""
    M, p, graph = sim.newton, sim.p, unsigned(sim.episodes[0].graph)
    step, size = GAMMA * sim.clocks[0].h, len(sim.newton)
    for c in range(size * size):
        M.flat[unsigned(c)] = 0.0
    for r in range(p):
        for j in range(p):
            for i in range(sim.agents):
                sim.Kz[0, i] = step * product(sim.KB, r, sim.slopes[i], j)
            for i in range(sim.agents):
                row = unsigned(i * p + r)
                M[row, unsigned(i * p + j)] = (r == j) - sim.degrees[graph, i] * sim.Kz[0, i]
                for arc in range(sim.starts[graph, i], sim.starts[graph, unsigned(i + 1)]):
                    other = sim.speakers[graph, arc]
                    if other < sim.agents:
                        M[row, unsigned(other * p + j)] = sim.weights[graph, arc] * sim.Kz[0, other]
    for pivot in range(size):
        M[pivot, pivot] = inverse = 1.0 / M[pivot, pivot]
        later = range(unsigned(pivot + 1), unsigned(size))
        for row in later:
            if M[row, pivot] != 0.0:
                M[row, pivot] = factor = M[row, pivot] * inverse
                for column in later:
                    M[row, column] -= factor * M[pivot, column]


@compiled
def _eliminate_gains(sim: Block) -> None:
    """Start sim.du with what the gains' rows of sim.gap do to u, and pass that on to x's rows."""
    step, d_row = GAMMA * sim.clocks[0].h, unsigned(sim.n)
    clear(sim.du, sim.p)
    for i in range(sim.agents if sim.gains else 0):
        linearise_gains(sim, i)
        e_row, feedback = unsigned(sim.dynamic - 1), sim.feedback[i]
        change = feedback.k_d * sim.gap[d_row, i] + feedback.k_e * sim.gap[e_row, i]
        for r in range(sim.p):
            _push(sim, i, r, step, change * sim.w[r, i])


@inlined
def _push(sim: Block, i: int, r: int, step: float, du: float) -> None:
    sim.du[r, i] += du
    for k in range(sim.n):
        sim.gap[k, i] += step * sim.B[k, r] * du


@compiled
def _newton_direction(sim: Block) -> None:
    """Put in sim.dw the change of w that goes with the residual in sim.gap."""
    M, dw, size = sim.newton, sim.dw.flat, len(sim.newton)
    for r in range(sim.p):
        for i in range(sim.nodes):
            sim.Kz[r, i] = product(sim.K, r, sim.gap, i)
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


@compiled
def _avoid_overshoot(sim: Block) -> bool:
    """Outside the layer u is flat, so Newton can leap across it. Take the secant there."""
    found = False
    for i in range(sim.agents):
        ahead = 0.0
        for r in range(sim.p):
            ahead += sim.w[r, i] * (sim.w[r, i] + sim.dw[i, r])
        if ahead < 0.0 and sim.feedback[i].saturated:
            linearise(sim, i, GAMMA * sim.clocks[0].h, True)
            found = True
    return found


@compiled
def _move(sim: Block) -> bool:
    """Add to sim.gap what δw does. Returns whether δw is small beside w and the layer."""
    step, settled = GAMMA * sim.clocks[0].h, True
    for i in range(sim.agents):
        feedback, moved, outward = sim.feedback[i], 0.0, 0.0
        for r in range(sim.p):
            du = 0.0
            for j in range(sim.p):
                du += sim.slopes[i, r, j] * sim.dw[i, j]
            moved += abs(sim.dw[i, r])
            outward += sim.w[r, i] * sim.dw[i, r]
            _push(sim, i, r, step, du)
        for g in range(sim.gains):
            sim.gap[unsigned(sim.n + g), i] += (
                step * outward * (feedback.e_w if g else feedback.d_w)
            )
        settled &= moved * feedback.R <= 0.01 * (sim.kappa + feedback.R * norm(sim.w, sim.p, i))
    return settled


@compiled
def _effort_error(sim: Block) -> float:
    """The filtered estimate overlooks a brief leap of u, which ∫u² does not."""
    row, gap, size = unsigned(sim.dynamic + EFFORT), 0.0, 0.0
    for i in range(sim.agents):
        gap = larger(abs(sim.gap[row, i]), gap)
        size = larger(larger(sim.k[0, row, i], sim.k[5, row, i]), size)
    floor = 1e-3 * sim.action_limit
    return gap / (10 * sim.tolerance * sim.dt * (size + floor * floor))
