"""The exact step and cost of held linear agents at any dt, by scaling and squaring.

Between two edges of pulses a node obeys z' = z G. The row z holds x − h, the drive g u + f, what
else is constant in the forced rows of x', and a sine and a cosine for each wave. Nodes with the
same G are a group.

The errors must not be small differences of large numbers. So a node carries y = [z − c, c], where
c begins at the centre of the errors and moves by the first group's G. With one group, y = z − c.
Over a span, y grows by y E, and ∫ (y_i's x)·(y_j's x) dt is y_i W y_jᵀ. `sim.matrices` holds each
group's E, and then the W of each group, or of each pair of groups if the centre is their mean.
"""

import math

import numpy as np

from consensus_gym.simulation.compiler.jit import compiled, inlined, vectorised
from consensus_gym.simulation.compiler.lanes import larger
from consensus_gym.simulation.kernel.algebra import add_product, clear, copy, input_gain
from consensus_gym.simulation.kernel.block import DISTURBANCE, INPUT, LINEAR, SINE, Block, Matrix
from consensus_gym.simulation.kernel.dynamics import set_time
from consensus_gym.simulation.kernel.loop_block import ERROR
from consensus_gym.simulation.kernel.terms import add_terms

# With ‖G‖h at most this, the series and Gauss's rule have both reached round-off.
SHORT_REACH, _TERMS, GAUSS_POINTS = 0.25, 13, 5
_NODES, _WEIGHTS = (part / 2 for part in np.polynomial.legendre.leggauss(GAUSS_POINTS))


@compiled
def exponential_step(sim: Block) -> bool:
    """Advance sim.y to the clock's edge. Returns False, with no change, if it cannot."""
    clock = sim.clocks[0]
    # Round-off in the clock must not cost new matrices.
    span = clock.edge - clock.t
    span = sim.dt if span >= sim.dt - 2e-15 * clock.stop else span
    if not _as_grouped(sim):
        return False
    matrices = sim.own_matrices if sim.drawn_matrices else sim.matrices
    known = sim.own_span if sim.drawn_matrices else sim.span
    if known[0] != span or (sim.drawn_matrices and clock.t == 0.0):
        _find_matrices(sim, matrices, span)
        known[0] = span
    _gather(sim)
    # The solver says when within the step a run overflowed, if it can afford that step.
    limit = larger(sim.state_limit, 1e3 * math.sqrt(clock.error_limit))
    limit *= 1.0 if math.ldexp(8.0, sim.halvings) < sim.most_work else 1e3
    if not (_move(sim, matrices, limit) and _add_costs(sim, matrices)):
        return False
    copy(sim.y, sim.trial)
    return True


@compiled
def _as_grouped(sim: Block) -> bool:
    """Whether the episode's values are within their ranges. A caller can replace any."""
    within = True
    for slot in range(sim.n, sim.slots):
        for i in range(sim.nodes):
            within &= sim.low[slot, i] <= sim.values[slot, i] <= sim.high[slot, i]
    return within


@compiled
def _gather(sim: Block) -> None:
    """Fill sim.z from the state and the terms, and sim.apart with each node's y."""
    z, n, p = sim.z, sim.n, sim.p
    set_time(sim, 0.0)
    # At x = h, the linear terms give what a formation adds.
    copy(sim.trial, sim.offsets)
    clear(sim.disturbance, n)
    if sim.forced:
        add_product(sim.disturbance, sim.A, sim.offsets)
    for i in range(sim.nodes):
        for r in range(p):
            sim.drive[r, i] = input_gain(sim, i) * sim.u[r, i]
    wave = n + p + sim.forced
    for index in range(sim.term_count):
        term = sim.terms[index]
        if term.kind == SINE:
            for i in range(sim.nodes):
                angle = (
                    sim.values[term.timing, i] * sim.clocks[0].t + sim.values[term.timing + 1, i]
                )
                z[i, wave] = sim.values[term.slot, i] * math.sin(angle)
                z[i, wave + 1] = sim.values[term.slot, i] * math.cos(angle)
            wave += 2
        elif term.kind != INPUT:
            total = sim.disturbance if term.channel == DISTURBANCE else sim.drive
            add_terms(sim, index, index + 1, total)
    for i in range(sim.nodes):
        for r in range(n):
            z[i, r] = sim.y[r, i] - sim.offsets[r, i]
        for r in range(p):
            z[i, n + r] = sim.drive[r, i]
        for r in range(sim.forced):
            z[i, n + p + r] = sim.disturbance[sim.forced_rows[r], i]
    for k in range(sim.z_width):
        centre = z[sim.nodes - 1, k]
        if sim.nodes == sim.agents:
            # A mean of differences, so that equal agents have no error at all.
            spread = 0.0
            for i in range(sim.agents):
                spread += z[i, k] - centre
            centre += spread / sim.agents
        for i in range(sim.nodes):
            sim.apart[i, k] = z[i, k] - centre
            if sim.groups > 1:
                sim.apart[i, sim.z_width + k] = centre


@compiled
def _move(sim: Block, matrices: Matrix, limit: float) -> bool:
    """Put the next state in sim.trial, with its sizes. Returns whether it is within `limit`."""
    within = True
    copy(sim.trial, sim.y)
    for i in range(sim.nodes):
        _times(sim.product, sim.z[i], matrices[sim.group_of[i]], 1.0, True)
        for r in range(sim.n):
            sim.trial[r, i] += sim.product[r]
            within &= abs(sim.trial[r, i]) < limit
    for r in range(sim.state_rows):
        sim.sizes[r, 0] = 0.0
        for i in range(sim.nodes):
            sim.sizes[r, 0] = larger(abs(sim.trial[r, i]), sim.sizes[r, 0])
    return within


@compiled
def _add_costs(sim: Block, matrices: Matrix) -> bool:
    """Add each ∫‖err_i‖² to sim.trial. Returns whether all are finite.

    With m the mean of the y_j, that is ∫ y_i·y_i − 2 y_i·m + m·m. Behind a leader, and in a single
    group, m is zero.
    """
    crossed, means, overlaps = sim.crossed, sim.group_means, sim.overlaps
    clear(means, crossed)
    for i in range(sim.agents if crossed else 0):
        for k in range(sim.y_width):
            means[sim.group_of[i], k] += sim.apart[i, k] / sim.agents
    shared, finite = 0.0, True
    for g in range(crossed):
        for other in range(crossed):
            _times(overlaps[g], means[other], matrices[_pair(sim, other, g)], 1.0, other == 0)
        shared += _dot(means[g], overlaps[g])
    for i in range(sim.agents):
        g, y = int(sim.group_of[i]), sim.apart[i]
        _times(sim.product, y, matrices[_pair(sim, g, g)], 1.0, True)
        cost = _dot(y, sim.product) + (shared - 2 * _dot(y, overlaps[g]) if crossed else 0.0)
        sim.trial[sim.state_rows + ERROR, i] += larger(cost, 0.0)
        finite &= abs(cost) < math.inf
    return finite


@compiled
def _find_matrices(sim: Block, matrices: Matrix, span: float) -> None:
    """Find E and W for a span so short that series serve, and then double it again and again."""
    groups, left, right = sim.groups, sim.factors[0], sim.factors[1]
    for g in range(groups):
        _expand(sim, g, math.ldexp(span, -sim.halvings), matrices[g])
    for level in range(sim.halvings + 1):
        for g in range(groups):
            for other in range(0 if sim.crossed else g, g + 1):
                W = matrices[_pair(sim, g, other)]
                if level == 0:
                    clear(W, sim.y_width)
                    _transpose(sim.other_samples, sim.gauss_samples[other])
                    add_product(W, sim.gauss_samples[g], sim.other_samples)
                    continue
                # The second half adds (I + E_g) W (I + E_other)ᵀ.
                _propagate(left, matrices[g], W)
                _transpose(right, left)
                _propagate(left, matrices[other], right)
                _transpose(right, left)
                for k in range(W.size):
                    W.flat[k] += right.flat[k]
        # E ← 2E + E². Squaring I + E would lose the slow modes to round-off.
        for g in range(groups if level else 0):
            _propagate(left, matrices[g], matrices[g])
            for k in range(left.size):
                matrices[g].flat[k] += left.flat[k]
    for g in range(sim.crossed):
        for other in range(g):
            _transpose(matrices[_pair(sim, other, g)], matrices[_pair(sim, g, other)])


@compiled
def _expand(sim: Block, group: int, h: float, E: Matrix) -> None:
    """Sum the series of E over h, and of x at Gauss's points, weighted for an integral."""
    G, term, last, samples = (
        sim.factors[0],
        sim.factors[1],
        sim.factors[2],
        sim.gauss_samples[group],
    )
    w, width, n = sim.z_width, sim.y_width, sim.n
    _generator(sim, sim.members[group], G)
    if sim.groups > 1:
        _generator(sim, sim.members[0], term)
        for j in range(w):
            for k in range(w):
                G[w + j, k], G[w + j, w + k] = G[j, k] - term[j, k], term[j, k]
    clear(E, width)
    clear(samples, width)
    clear(term, width)
    for k in range(width):
        term[k, k] = 1.0
    for power in range(_TERMS):
        for point in range(GAUSS_POINTS):
            weight = math.sqrt(h * _WEIGHTS[point]) * math.pow(0.5 + _NODES[point], float(power))
            for j in range(width):
                for k in range(n):
                    samples[j, point * n + k] += weight * term[j, k]
        copy(last, term)
        for j in range(width):
            _times(term[j], G[j], last, h / (power + 1), True)
        for k in range(E.size):
            E.flat[k] += term.flat[k]


@compiled
def _generator(sim: Block, i: int, G: Matrix) -> None:
    """Put node i's G in the corner of a cleared matrix. G[j, k] is what z_j adds to z_k'."""
    n, p = sim.n, sim.p
    clear(G, sim.y_width)
    for k in range(n):
        for j in range(n + p):
            G[j, k] = sim.A[k, j] if j < n else sim.B[k, j - n]
    for j in range(sim.forced):
        G[n + p + j, sim.forced_rows[j]] = 1.0
    for term in sim.terms:
        if term.kind == INPUT:
            G[n + term.source, term.row] += sim.values[term.slot, i]
    wave = n + p + sim.forced
    for term in sim.terms:
        source, size = term.source, sim.values[term.slot, i]
        if term.kind == SINE:
            frequency = sim.values[term.timing, i]
            G[wave + 1, wave], G[wave, wave + 1] = frequency, -frequency
            source, size, wave = wave, 1.0, wave + 2
        elif term.kind != LINEAR:
            continue
        if term.channel == DISTURBANCE:
            G[source, term.row] += size
        else:
            for k in range(n):
                G[source, k] += size * G[n + term.row, k]


@inlined
def _pair(sim: Block, g: int, other: int) -> int:
    return sim.groups + g * sim.crossed + other


@vectorised
def _times(out: Matrix, row: Matrix, M: Matrix, factor: float, anew: bool) -> None:
    """Add factor · row M to `out`, or to zero. The row may be shorter than M is high."""
    for k in range(len(out) if anew else 0):
        out[k] = 0.0
    for j in range(len(row)):
        entry = factor * row[j]
        for k in range(len(out) if entry else 0):
            out[k] += entry * M[j, k]


@compiled
def _propagate(out: Matrix, E: Matrix, M: Matrix) -> None:
    """out = (I + E) M."""
    copy(out, M)
    add_product(out, E, M)


@compiled
def _transpose(out: Matrix, M: Matrix) -> None:
    for j in range(M.shape[0]):
        for k in range(M.shape[1]):
            out[k, j] = M[j, k]


@compiled
def _dot(a: Matrix, b: Matrix) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total
