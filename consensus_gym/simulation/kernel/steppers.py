"""Two explicit methods. Each starts from sim.y and its rates sim.k[0], and fills sim.trial."""

import math

from consensus_gym.simulation.kernel.block import Block, Matrix
from consensus_gym.simulation.kernel.dynamics import integrands, rates, set_time
from consensus_gym.simulation.kernel.jit import compiled, inlined, unsigned

# Merson's method is stable to h·λ = −3.5, but damps well only up to here.
PAIR_REACH = 2.5
MOST_STAGES = 1000
_DAMPING = 2 / 13


@compiled
def evaluate_trial(sim: Block, fraction: float, stage: int, with_integrands: bool) -> None:
    set_time(sim, fraction)
    rates(sim, sim.trial, sim.k[stage])
    if with_integrands:
        integrands(sim, sim.trial, sim.k[stage])


@compiled
def _advance(sim: Block, rows: int, a: float, i: int, b: float, j: int, first: float) -> None:
    """trial = y + h (first·k_0 + a·k_i + b·k_j) on the leading rows."""
    k0, ki, kj, h, y, trial = sim.k[0], sim.k[i], sim.k[j], sim.h, sim.y, sim.trial
    for r in range(rows):
        for c in range(sim.columns):
            trial[r, c] = y[r, c] + h[c] * (first * k0[r, c] + a * ki[r, c] + b * kj[r, c])


@compiled
def merson_step(sim: Block) -> None:
    """Merson's pair of order 4(3), with the estimate of its error in sim.gap.

    Unlike the classical method's, this estimate also sees terms that depend only on time.
    """
    rows, k = sim.dynamic, sim.k
    for i in range(sim.nodes):
        for lane in range(sim.lanes):
            sim.h[unsigned(i * sim.lanes + lane)] = sim.clocks[lane].h
    _advance(sim, rows, 0.0, 0, 0.0, 0, 1 / 3)
    evaluate_trial(sim, 1 / 3, 1, False)
    _advance(sim, rows, 1 / 6, 1, 0.0, 0, 1 / 6)
    evaluate_trial(sim, 1 / 3, 2, False)
    _advance(sim, rows, 3 / 8, 2, 0.0, 0, 1 / 8)
    evaluate_trial(sim, 1 / 2, 3, True)
    _advance(sim, rows, -3 / 2, 2, 2.0, 3, 1 / 2)
    evaluate_trial(sim, 1.0, 4, True)
    _advance(sim, len(sim.y), 2 / 3, 3, 1 / 6, 4, 1 / 6)
    for r in range(rows):
        for c in range(sim.columns):
            mix = 2 * k[0, r, c] - 9 * k[2, r, c] + 8 * k[3, r, c] - k[4, r, c]
            sim.gap[r, c] = sim.h[c] * mix * (1 / 30)


@inlined
def stages_for(reach: float) -> int:
    """The Chebyshev stages that are stable to h·λ = −reach; their interval is about 0.65 s²."""
    return 1 + int(math.sqrt(1.0 + 1.54 * reach))


@inlined
def _next_chebyshev(
    w0: float, last: tuple[float, float, float], before: tuple[float, float, float]
) -> tuple[float, float, float]:
    """(T_j, T_j', T_j'') at w0, from those of j − 1 and j − 2."""
    return (
        2 * w0 * last[0] - before[0],
        2 * w0 * last[1] - before[1] + 2 * last[0],
        2 * w0 * last[2] - before[2] + 4 * last[1],
    )


@compiled
def chebyshev_step(sim: Block, stages: int) -> None:
    """The Runge–Kutta–Chebyshev method of order 2 (Sommeijer, Shampine and Verwer), on one lane.

    It needs no Jacobian, and s stages reach s² far along the negative real axis, where the stiff
    modes lie. The recurrence runs on increments from y, which keeps its round-off small.
    """
    h, w0 = sim.clocks[0].h, 1.0 + _DAMPING / stages**2
    before, last = (1.0, 0.0, 0.0), (w0, 1.0, 0.0)
    for _ in range(stages - 1):
        before, last = last, _next_chebyshev(w0, last, before)
    w1 = last[1] / last[2]

    y, trial, start, slope = sim.y.flat, sim.trial.flat, sim.k[0].flat, sim.k[1].flat
    step, older, size = sim.k[2].flat, sim.k[3].flat, sim.dynamic * sim.columns
    before, last = (1.0, 0.0, 0.0), (w0, 1.0, 0.0)
    b_before = b_last = 1.0 / (2 * w0) ** 2
    fraction = w1 * b_last
    for c in range(size):
        older[c], step[c] = 0.0, fraction * h * start[c]
        trial[c] = y[c] + step[c]
    for _ in range(stages - 1):
        evaluate_trial(sim, fraction, 1, False)
        T = _next_chebyshev(w0, last, before)
        b = T[2] / T[1] ** 2
        mu, nu = 2 * w0 * b / b_last, -b / b_before
        weight, a = h * mu * w1 / w0, 1.0 - b_last * last[0]
        for c in range(size):
            newer = mu * step[c] + nu * older[c] + weight * (slope[c] - a * start[c])
            older[c], step[c], trial[c] = step[c], newer, y[c] + newer
        before, last, b_before, b_last, fraction = last, T, b_last, b, w1 * b * T[1]


@compiled
def trapezoid_integrals(sim: Block, end: Matrix) -> None:
    """Complete a Chebyshev step: the integrals, from their rates at its two ends."""
    h = sim.clocks[0].h
    for r in range(sim.dynamic, len(sim.y)):
        for c in range(sim.columns):
            sim.trial[r, c] = sim.y[r, c] + h / 2 * (sim.k[0, r, c] + end[r, c])


@compiled
def chebyshev_gap(sim: Block, end: Matrix) -> None:
    """Put in sim.gap the error that a Chebyshev step from y to `trial` makes, or would make."""
    h = sim.clocks[0].h
    for r in range(sim.dynamic):
        for c in range(sim.columns):
            change = sim.trial[r, c] - sim.y[r, c]
            sim.gap[r, c] = 0.4 * h * (sim.k[0, r, c] + end[r, c]) - 0.8 * change
