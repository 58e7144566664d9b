"""Newton's method for a user's law, of which nothing is known but its values.

Each agent and link is differentiated alone, by finite differences, and the chain rule joins them.
That takes a few calls of each function, however many agents there are.
"""

import math

from consensus_gym.simulation.compiler.jit import compiled, inlined, needs, unsigned, vectorised
from consensus_gym.simulation.compiler.lanes import larger
from consensus_gym.simulation.kernel.algebra import clear, input_gain
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.dynamics import rates
from consensus_gym.simulation.kernel.user_law import (
    call_agent,
    call_link,
    compare,
    evaluate_agent,
    q_entry,
)


@compiled
def estimate_stiffness(sim: Block, iterations: int) -> float:
    """The fastest mode at sim.y, by the power method on differences of the rates."""
    size, direction, rate = sim.state_rows * sim.columns, sim.direction.flat, 0.0
    nudge = 1e-8 * sim.largest_errors[0]
    for r in range(sim.n):
        nudge = larger(100 * sim.round_off[r], nudge)
    for _ in range(iterations):
        length = 0.0
        for c in range(size):
            # A little of every mode, since the fastest one changes along the way.
            direction[c] += 1e-2 * (((c * c * 40503) % 1009) / 504.5 - 1.0)
            length += direction[c] * direction[c]
        for c in range(size):
            sim.trial.flat[c] = sim.y.flat[c] + nudge * direction[c] / math.sqrt(length)
        rates(sim, 0.0, 1)
        length = 1e-300
        for c in range(size):
            direction[c] = (sim.k[1].flat[c] - sim.k[0].flat[c]) / nudge
            length += direction[c] * direction[c]
        rate = math.sqrt(length) if length < math.inf else 0.0
        for c in range(size):
            direction[c] = direction[c] / rate if rate else 0.0
    return 1.3 * rate + sim.base_rate


@inlined
def _increment(value: float) -> float:
    return 1.5e-8 * larger(abs(value), 1e-2)


@inlined
def _entry(sim: Block, k: int, node: int) -> int:
    """Where in the flat rows entry k of a node's [x, z] lies."""
    return (k if k < sim.n else k + sim.law_rows) * sim.columns + node


@compiled
def differentiate(sim: Block, t: float) -> None:
    """At sim.trial, fill sim.input_jacobian with ∂u/∂y and sim.jacobian with ∂y'/∂y, but for f."""
    J, y = sim.jacobian, sim.trial
    clear(J, len(J))
    clear(sim.input_jacobian, len(sim.input_jacobian))
    for i in range(sim.agents):
        evaluate_agent(sim, y, i, t, sim.probed_rates)
        _differentiate_agent(sim, i, t)
        graph = sim.episodes[0].graph
        for arc in range(sim.starts[graph, i], sim.starts[graph, i + 1]):
            _differentiate_link(sim, i, arc, t)
        for k in range(sim.n):
            for r in range(sim.p):
                weight = sim.B[k, r] * input_gain(sim, i)
                for c in range(len(J) if weight else 0):
                    J[k * sim.columns + i, c] += weight * sim.input_jacobian[r * sim.agents + i, c]
    for i in range(sim.nodes):
        for k in range(sim.n):
            for j in range(sim.n):
                J[k * sim.columns + i, j * sim.columns + i] += sim.A[k, j]


@compiled
def _differentiate_agent(sim: Block, i: int, t: float) -> None:
    """Fill sim.agent_slopes with ∂[u, z']/∂[m, x, z], and enter the parts for x and z."""
    outputs, base = len(sim.agent_out), sim.unmoved
    for r in range(outputs):
        base[r] = sim.agent_out[r]
    for k in range(len(sim.agent_in)):
        by = _increment(sim.agent_in[k])
        call_agent(sim, sim.trial, i, t, k, by)
        for r in range(outputs):
            flat = r < sim.p and abs(base[r]) >= sim.input_limit[r]
            sim.agent_slopes[r, k] = 0.0 if flat else (sim.agent_out[r] - base[r]) / by
            if k >= sim.message_size:
                _enter(sim, i, r, _entry(sim, k - sim.message_size, i), sim.agent_slopes[r, k])


@compiled
def _differentiate_link(sim: Block, i: int, arc: int, t: float) -> None:
    graph, heard, size = sim.episodes[0].graph, sim.n + sim.z_size, sim.message_size
    j, base = int(sim.speakers[graph, arc]), sim.unmoved
    link = int(sim.link_ids[graph, arc]) if sim.q_size else 0
    compare(sim, sim.trial, i, arc)
    call_link(sim, sim.trial, arc, t, 0, 0.0)
    for r in range(len(sim.link_out)):
        base[r] = sim.link_out[r]
    for k in range(heard + sim.q_size if sim.link_function else sim.n):
        by = _increment(sim.link_in[k])
        call_link(sim, sim.trial, arc, t, k, by)
        own = _entry(sim, k, i) if k < heard else q_entry(sim, link, k - heard)
        for r in range(len(sim.agent_out)):
            slope = 0.0
            for m in range(size):
                slope += sim.agent_slopes[r, m] * (sim.link_out[m] - base[m])
            _enter(sim, i, r, own, slope / by)
            if k < heard:
                _enter(sim, i, r, _entry(sim, k, j), -slope / by)
        for r in range(sim.q_size):
            slope = (sim.link_out[size + r] - base[size + r]) / by
            sim.jacobian[q_entry(sim, link, r), own] += slope
            if k < heard:
                sim.jacobian[q_entry(sim, link, r), _entry(sim, k, j)] -= slope


@compiled
def _enter(sim: Block, i: int, r: int, column: int, slope: float) -> None:
    """Add to the derivative of entry r of agent i's [u, z']."""
    if r < sim.p:
        sim.input_jacobian[r * sim.agents + i, column] += slope
    else:
        sim.jacobian[_entry(sim, sim.n + r - sim.p, i), column] += slope


@vectorised
def factorise(sim: Block, step: float) -> None:
    """LU factors of (I − step·J)ᵀ, with row exchanges. So `solve` runs along whole rows."""
    M, size = sim.newton, len(sim.newton)
    for row in range(size):
        for column in range(size):
            M[row, column] = -step * sim.jacobian[column, row]
        M[row, row] += 1.0
    for pivot in range(size):
        best, later = pivot, range(unsigned(pivot + 1), unsigned(size))
        for row in range(pivot + 1, size):
            best = row if abs(M[row, pivot]) > abs(M[best, pivot]) else best
        sim.pivots[pivot] = best
        for column in range(size if best != pivot else 0):
            M[pivot, column], M[best, column] = M[best, column], M[pivot, column]
        M[pivot, pivot] = inverse = 1.0 / M[pivot, pivot]
        for below in later:
            if M[below, pivot] != 0.0:
                M[below, pivot] = factor = M[below, pivot] * inverse
                for right in later:
                    M[below, right] -= factor * M[pivot, right]


@needs("user")
@vectorised
def solve(sim: Block) -> None:
    """Replace sim.residual by Newton's step."""
    M, residual, size = sim.newton, sim.residual.flat, len(sim.newton)
    for row in range(size):
        residual[row] = known = residual[row] * M[row, row]
        for column in range(unsigned(row + 1), unsigned(size)):
            residual[column] -= M[row, column] * known
    for back in range(size):
        last = unsigned(size - 1 - back)
        known = residual[last]
        for earlier in range(last):
            residual[earlier] -= M[last, earlier] * known
    for back in range(size):
        last = unsigned(size - 1 - back)
        other = unsigned(sim.pivots[last])
        residual[last], residual[other] = residual[other], residual[last]


@needs("user")
@compiled
def input_change(sim: Block) -> None:
    """Put in sim.du what Newton's step in sim.residual does to u."""
    for row in range(sim.du.size):
        sim.du.flat[row] = 0.0
    for column in range(len(sim.newton)):
        for row in range(sim.du.size):
            sim.du.flat[row] += sim.input_jacobian[row, column] * sim.residual.flat[column]
