"""Small linear algebra on arrays whose columns are nodes."""

import math
from typing import Any

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, unsigned, vectorised
from consensus_gym.simulation.compiler.lanes import if_above, larger, read, smaller, write
from consensus_gym.simulation.kernel.block import Block, Matrix


@inlined
def clip(value: float, limit: float) -> float:
    return smaller(larger(value, -limit), limit)


@inlined
def product(M: Matrix, row: int, x: Matrix, column: int) -> float:
    """One entry of M x."""
    total = M[row, 0] * x[0, column]
    for k in range(1, M.shape[1]):
        total += M[row, unsigned(k)] * x[unsigned(k), column]
    return total


@inlined
def row_times(M: Matrix, row: int, x: Matrix, column: int, zero: Any) -> Any:
    """One entry of M x, in the lanes of `zero`."""
    total = zero
    for k in range(M.shape[1]):
        total = total + read(M, row * M.shape[1] + k, 0.0) * read(x, k * x.shape[1] + column, zero)
    return total


@inlined
def write_if(where: Any, out: Matrix, at: int, value: Any) -> None:
    """Write in the lanes where `where` is 1, and not where it is 0."""
    write(out, at, if_above(where, 0.0, value, read(out, at, where)))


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


@vectorised
def copy(out: Matrix, source: Matrix) -> None:
    for c in range(source.size):
        out.flat[unsigned(c)] = source.flat[unsigned(c)]


@vectorised
def copy_moved(sim: Block, out: Matrix, source: Matrix, rows: int) -> None:
    """Copy the leading rows, in the lanes that `sim.moved` marks."""
    moved = read(sim.moved, 0, lane_zero(sim))
    for entry in range(rows * sim.nodes):
        at = entry * sim.lanes
        write_if(moved, out, at, read(source, at, moved))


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


@inlined
def input_gain(sim: Block, column: int) -> float:
    return sim.values[unsigned(sim.gain_slot), unsigned(column)] if sim.gain_slot else 1.0


@compiled
def saturate(sim: Block) -> None:
    """Bring sim.u within the actuator's limits. NaN stays, for the solver to see."""
    for r in range(sim.p):
        for c in range(sim.columns):
            sim.u[r, c] = smaller(sim.input_limit[r], larger(-sim.input_limit[r], sim.u[r, c]))


@compiled
def consensus_error(sim: Block, y: Matrix, squares: Matrix) -> None:
    """Put ‖err_i‖² in `squares`, for the err_i of `Scenario.consensus_error`."""
    zero = lane_zero(sim)
    first, last = (0, sim.agents) if sim.nodes == sim.agents else (sim.agents, sim.nodes)
    share = 1.0 / (last - first)
    for k in range(sim.n):
        row, total = k * sim.columns, zero
        for i in range(first, last):
            at = row + i * sim.lanes
            total = total + (read(y, at, zero) - read(sim.offsets, at, 0.0))
        centre = total * share
        for i in range(sim.nodes):
            c = i * sim.lanes
            err = read(y, row + c, zero) - read(sim.offsets, row + c, 0.0) - centre
            write(squares, c, err * err + read(squares, c, zero) if k else err * err)


@inlined
def disagreement(sim: Block, graph: int, z: Matrix, start: int, i: int, zero: Any) -> Any:
    """Σ_j a_ij (z_i − z_j), where node 0's value is at the flat index `start` of z."""
    g = unsigned(graph)
    own, total = read(z, start + i * sim.lanes, zero), zero
    for arc in range(sim.starts[g, unsigned(i)], sim.starts[g, unsigned(i + 1)]):
        other = read(z, start + sim.speakers[g, arc] * sim.lanes, zero)
        total = total + sim.weights[g, arc] * (own - other)
    return total
