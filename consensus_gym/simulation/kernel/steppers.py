"""Two explicit methods. Each starts from sim.y and its rates sim.k[0], and fills sim.trial."""

import math
from typing import Any

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import inlined, unsigned, vectorised
from consensus_gym.simulation.compiler.lanes import read, write
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.dynamics import integrands, rates

# Merson's method is stable to h·λ = −3.5, but damps well only up to here.
PAIR_REACH = 3.0
MOST_STAGES = 1000
_DAMPING = 2 / 13
# Where the rates at the end of a step go, and the integrands within a Chebyshev step.
END = 5
MIDDLE = 4


@inlined
def _advance(sim: Block, h: Any, rows: int, a: float, b: float, i: int, c: float, j: int) -> None:
    """trial = y + h (a·k_0 + b·k_i + c·k_j) on the leading rows. Zero weights cost nothing."""
    size = sim.y.size
    for node in range(rows * sim.nodes):
        at = node * sim.lanes
        slope = a * read(sim.k, at, h)
        if b:
            slope = slope + b * read(sim.k, i * size + at, h)
        if c:
            slope = slope + c * read(sim.k, j * size + at, h)
        write(sim.trial, at, read(sim.y, at, h) + h * slope)


@vectorised
def merson_step(sim: Block) -> None:
    """Merson's pair of order 4(3), with the estimate of its error in sim.estimate.

    Unlike the classical method's, this estimate also sees terms that depend only on time.
    """
    for lane in range(sim.lanes):
        sim.h[lane] = sim.clocks[lane].h
    h = read(sim.h, 0, lane_zero(sim))
    rows, size, k = sim.state_rows, sim.y.size, sim.k
    _advance(sim, h, rows, 1 / 3, 0.0, 0, 0.0, 0)
    rates(sim, 1 / 3, 1)
    _advance(sim, h, rows, 1 / 6, 1 / 6, 1, 0.0, 0)
    rates(sim, 1 / 3, 1)
    integrands(sim, 1)
    _advance(sim, h, rows, 1 / 8, 3 / 8, 1, 0.0, 0)
    rates(sim, 1 / 2, 2)
    integrands(sim, 2)
    _advance(sim, h, rows, 1 / 2, -3 / 2, 1, 2.0, 2)
    rates(sim, 1.0, 3)
    integrands(sim, 3)
    _advance(sim, h, sim.rows, 1 / 6, 2 / 3, 2, 1 / 6, 3)
    for node in range(sim.rows * sim.nodes):
        at = node * sim.lanes
        early = 2.0 * read(k, at, h) - 9.0 * read(k, size + at, h)
        late = 8.0 * read(k, 2 * size + at, h) - read(k, 3 * size + at, h)
        write(sim.estimate, at, h * (early + late) * (1 / 30))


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


@vectorised
def chebyshev_step(sim: Block, stages: int) -> float:
    """The Runge–Kutta–Chebyshev method of order 2 (Sommeijer, Shampine and Verwer), on one lane.

    It needs no Jacobian, and s stages reach s² far along the negative real axis, where the stiff
    modes lie. The recurrence runs on increments from y, which keeps its round-off small.
    Returns the fraction of the step at which it took the integrands.
    """
    h, w0 = sim.clocks[0].h, 1.0 + _DAMPING / (stages * stages)
    before, last = (1.0, 0.0, 0.0), (w0, 1.0, 0.0)
    for _ in range(stages - 1):
        before, last = last, _next_chebyshev(w0, last, before)
    w1 = last[1] / last[2]

    y, trial, start, slope = sim.y.flat, sim.trial.flat, sim.k[0].flat, sim.k[1].flat
    step, older, size = sim.k[2].flat, sim.k[3].flat, sim.state_rows * sim.columns
    before, last = (1.0, 0.0, 0.0), (w0, 1.0, 0.0)
    b_before = b_last = 0.25 / (w0 * w0)
    fraction = w1 * b_last
    for c in range(size):
        older[c], step[c] = 0.0, fraction * h * start[c]
        trial[c] = y[c] + step[c]
    middle = 0.0
    for stage in range(stages - 1):
        rates(sim, fraction, 1)
        if middle == 0.0 and (fraction >= 0.4 or stage == stages - 2):
            integrands(sim, MIDDLE)
            middle = fraction
        T = _next_chebyshev(w0, last, before)
        b = T[2] / (T[1] * T[1])
        mu, nu = 2 * w0 * b / b_last, -b / b_before
        weight, a = h * mu * w1 / w0, 1.0 - b_last * last[0]
        for c in range(size):
            newer = mu * step[c] + nu * older[c] + weight * (slope[c] - a * start[c])
            older[c], step[c], trial[c] = step[c], newer, y[c] + newer
        before, last, b_before, b_last, fraction = last, T, b_last, b, w1 * b * T[1]
    return middle


@vectorised
def complete_integrals(sim: Block, middle: float) -> None:
    """The integrals of a Chebyshev step by the trapezoidal rule, and in sim.estimate its error.

    That error is what a parabola through the integrands at the fraction `middle` would add.
    """
    h = sim.clocks[0].h
    weight = h / (6 * middle * (1.0 - middle))
    for r in range(unsigned(sim.state_rows), unsigned(sim.rows)):
        for c in range(sim.columns):
            first, last = sim.k[0, r, c], sim.k[END, r, c]
            bulge = sim.k[MIDDLE, r, c] - first - middle * (last - first)
            sim.trial[r, c] = sim.y[r, c] + h / 2 * (first + last)
            sim.estimate[r, c] = weight * bulge


@vectorised
def chebyshev_estimate(sim: Block) -> None:
    """Put in sim.estimate the error that a Chebyshev step to `trial` makes, or would make."""
    h = sim.clocks[0].h
    for r in range(sim.state_rows):
        for c in range(sim.columns):
            change = sim.trial[r, c] - sim.y[r, c]
            sim.estimate[r, c] = 0.4 * h * (sim.k[0, r, c] + sim.k[END, r, c]) - 0.8 * change
