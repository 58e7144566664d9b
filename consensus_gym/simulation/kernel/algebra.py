"""Small linear algebra on arrays whose columns are nodes."""

import math

from consensus_gym.simulation.kernel.block import Block, Matrix
from consensus_gym.simulation.kernel.jit import compiled, inlined, unsigned


@inlined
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
def norm(x: Matrix, rows: int, column: int) -> float:
    """The length of the leading rows of one column."""
    if rows == 1:
        return abs(x[0, unsigned(column)])
    total = 0.0
    for r in range(rows):
        total += x[r, unsigned(column)] ** 2
    return math.sqrt(total)


@compiled
def consensus_error(sim: Block, y: Matrix, squares: Matrix, row: int) -> None:
    """Put x_i − h_i less the mean or the leader in sim.err, and its square in squares[row]."""
    lanes, centre, err, offsets = sim.lanes, sim.by_lane, sim.err, sim.offsets
    first, last = (0, sim.agents) if sim.nodes == sim.agents else (sim.agents, sim.nodes)
    share = 1.0 / (last - first)
    for k in range(sim.n):
        if lanes == 1:
            mean = 0.0
            for i in range(first, last):
                mean += y[k, unsigned(i)] - offsets[k, unsigned(i)]
            for c in range(sim.columns):
                err[k, c] = y[k, c] - offsets[k, c] - mean * share
        else:
            clear(centre, 1)
            for i in range(first, last):
                for lane in range(lanes):
                    c = unsigned(i * lanes + lane)
                    centre[0, lane] += y[k, c] - offsets[k, c]
            for i in range(sim.nodes):
                for lane in range(lanes):
                    c = unsigned(i * lanes + lane)
                    err[k, c] = y[k, c] - offsets[k, c] - centre[0, lane] * share
        for c in range(sim.columns):
            squares[row, c] = err[k, c] ** 2 + (squares[row, c] if k else 0.0)


@inlined
def disagreement(sim: Block, graph: int, z: Matrix, row: int, i: int, lane: int) -> float:
    """Σ_j a_ij (z_i − z_j) in one row of z."""
    g, r = unsigned(graph), unsigned(row)
    own, total = z[r, unsigned(i * sim.lanes + lane)], 0.0
    for arc in range(sim.starts[g, unsigned(i)], sim.starts[g, unsigned(i + 1)]):
        other = z[r, unsigned(sim.speakers[g, arc] * sim.lanes + lane)]
        total += sim.weights[g, arc] * (own - other)
    return total
