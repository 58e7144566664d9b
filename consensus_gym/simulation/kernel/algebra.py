"""Small linear algebra on arrays whose columns are nodes."""

import math

from consensus_gym.simulation.kernel.block import LANES, Block, Matrix
from consensus_gym.simulation.kernel.jit import inlined, unsigned, vectorised


@inlined
def larger(a: float, b: float) -> float:
    """The maximum, as one instruction. It is b if either is NaN."""
    return a if a > b else b


@inlined
def clip(value: float, limit: float) -> float:
    low = larger(value, -limit)
    return low if low < limit else limit


@inlined
def product(M: Matrix, row: int, x: Matrix, column: int) -> float:
    """One entry of M x."""
    total = M[row, 0] * x[0, column]
    for k in range(1, M.shape[1]):
        total += M[row, unsigned(k)] * x[unsigned(k), column]
    return total


@vectorised
def add_product(out: Matrix, M: Matrix, x: Matrix) -> None:
    """out += M x on the leading rows, skipping the zeros of M."""
    for r in range(M.shape[0]):
        for k in range(M.shape[1]):
            entry = M[r, k]
            if entry != 0.0:
                for c in range(out.shape[1]):
                    out[r, c] += entry * x[k, c]


@inlined
def clear(out: Matrix, rows: int) -> None:
    for c in range(rows * out.shape[1]):
        out.flat[unsigned(c)] = 0.0


@inlined
def copy(out: Matrix, source: Matrix) -> None:
    for c in range(source.size):
        out.flat[unsigned(c)] = source.flat[unsigned(c)]


@inlined
def square(x: Matrix, rows: int, column: int) -> float:
    """The squared length of the leading rows of one column."""
    total = 0.0
    for r in range(rows):
        entry = x[r, unsigned(column)]
        total += entry * entry
    return total


@inlined
def norm(x: Matrix, rows: int, column: int) -> float:
    return abs(x[0, unsigned(column)]) if rows == 1 else math.sqrt(square(x, rows, column))


@vectorised
def consensus_error(sim: Block, y: Matrix, squares: Matrix) -> None:
    """Put ‖err_i‖² in `squares`, where err_i is x_i − h_i less the mean or the leader."""
    lanes, offsets = sim.lanes, sim.offsets
    first, last = (0, sim.agents) if sim.nodes == sim.agents else (sim.agents, sim.nodes)
    share = 1.0 / (last - first)
    for k in range(sim.n):
        if lanes == 1:
            total = 0.0
            for c in range(unsigned(first), unsigned(last)):
                total += y[k, c] - offsets[k, c]
            for c in range(sim.columns):
                err = y[k, c] - offsets[k, c] - total * share
                squares[c] = err * err + (squares[c] if k else 0.0)
            continue
        totals = sim.totals
        for i in range(first, last):
            offset = offsets[k, unsigned(i * lanes)]
            for lane in range(LANES):
                own = y[k, unsigned(i * lanes + lane)] - offset
                totals[lane] = own + (totals[lane] if i > first else 0.0)
        for i in range(sim.nodes):
            offset = offsets[k, unsigned(i * lanes)]
            for lane in range(LANES):
                c = unsigned(i * lanes + lane)
                err = y[k, c] - offset - totals[lane] * share
                squares[c] = err * err + (squares[c] if k else 0.0)


@inlined
def disagreement(sim: Block, graph: int, z: Matrix, row: int, i: int, lane: int) -> float:
    """Σ_j a_ij (z_i − z_j) in one row of z."""
    g, r = unsigned(graph), unsigned(row)
    own, total = z[r, unsigned(i * sim.lanes + lane)], 0.0
    arc, end = sim.starts[g, unsigned(i)], sim.starts[g, unsigned(i + 1)]
    while arc < end:
        other = z[r, unsigned(sim.speakers[g, arc] * sim.lanes + lane)]
        total += sim.weights[g, arc] * (own - other)
        arc += unsigned(1)
    return total
