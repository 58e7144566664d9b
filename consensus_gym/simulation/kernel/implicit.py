"""An implicit method for stiff loops in small networks, whose cost does not grow with the gain.

It is Kennedy and Carpenter's L-stable ESDIRK pair of order 4(3). Newton's steps come from
`low_rank` for a built-in law, and from `user_newton` for a user's.
"""

import math

import numpy as np

from consensus_gym.simulation.compiler.jit import compiled, needs, unsigned, vectorised
from consensus_gym.simulation.kernel.accuracy import measure_error, measure_integrals
from consensus_gym.simulation.kernel.algebra import (
    copy,
    saturate,
)
from consensus_gym.simulation.kernel.block import Block, Matrix
from consensus_gym.simulation.kernel.dynamics import integrands, rates
from consensus_gym.simulation.kernel.low_rank import damp_error, newton_step
from consensus_gym.simulation.kernel.user_newton import (
    differentiate,
    factorise,
    input_change,
    solve,
)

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
_BASE, _MOST_ITERATIONS, _OLDEST_JACOBIAN = 6, 7, 20


@compiled
def implicit_step(sim: Block) -> int:
    """Step from sim.y and its rates sim.k[0] to sim.trial, with its rates in sim.k[5].

    Sets the clock's `error`, which is infinite if Newton's iteration fails. Returns the work.
    """
    clock, work, states = sim.clocks[0], 0, sim.state_rows * sim.columns
    for stage in range(1, 6):
        _combine(sim, sim.k[_BASE], 1.0, TABLEAU[stage], stage, 0, states)
        _combine(sim, sim.trial, 1.0, _PREDICTORS[stage], stage, 0, states)
        work += _solve_stage(sim, stage)
        if clock.error == math.inf:
            return work
        integrands(sim, stage)
    _combine(sim, sim.trial, 1.0, TABLEAU[5], 6, states, sim.y.size)
    _combine(sim, sim.estimate, 0.0, _ERROR_WEIGHTS, 6, states, sim.y.size)
    _combine(sim, sim.residual, 0.0, _ERROR_WEIGHTS, 6, 0, states)
    # The stiff modes forget their errors at once, so the estimate should too.
    if sim.user_unknowns:
        solve(sim)
    else:
        damp_error(sim, GAMMA * clock.h)
    measure_error(sim, sim.residual)
    # That overlooks a brief leap of u, which the integrals do not.
    measure_integrals(sim, 5, 1.0)
    clock.error *= _CAUTION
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
    clock, size = sim.clocks[0], unsigned(sim.state_rows * sim.columns)
    step, previous, contraction = GAMMA * clock.h, math.inf, 0.0
    base, k = sim.k[_BASE].flat, sim.k[stage].flat
    trial, residual = sim.trial.flat, sim.residual.flat
    for iteration in range(_MOST_ITERATIONS):
        # The first stage starts from y itself, where the rates are known.
        free = stage == 1 and iteration == 0
        if free:
            copy(sim.k[1], sim.k[0])
        else:
            rates(sim, NODES[stage], stage)
        renew = contraction > 0.1
        if sim.user_unknowns:
            _prepare_user_newton(sim, stage, renew, free)
        for c in range(size):
            residual[c] = base[c] + step * k[c] - trial[c]
        if sim.user_unknowns:
            solve(sim)
            settled = iteration > 0
        else:
            settled = newton_step(sim, step, renew or iteration == 0)
        for c in range(size):
            trial[c] += residual[c]
        measure_error(sim, sim.residual)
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
            if sim.user_unknowns:
                input_change(sim)
            for r in range(sim.p):
                for i in range(sim.agents):
                    sim.u[r, i] += sim.du[r, i]
            if sim.limited:
                saturate(sim)
            return iteration + 1
        if not clock.error < math.inf:
            break
    clock.error, clock.jacobian_age = math.inf, -1
    return _MOST_ITERATIONS


@needs("user")
@compiled
def _prepare_user_newton(sim: Block, stage: int, renew: bool, new_step: bool) -> None:
    """Keep a user's Jacobian for as long as Newton's iteration is quick with it."""
    clock = sim.clocks[0]
    if renew or not 0 <= clock.jacobian_age < _OLDEST_JACOBIAN:
        differentiate(sim, clock.t + (0.0 if new_step else NODES[stage] * clock.h))
        clock.jacobian_age, renew = 0, True
    if renew or new_step:
        factorise(sim, GAMMA * clock.h)
    clock.jacobian_age += new_step
