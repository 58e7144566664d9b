"""A bound on the force f_i that an episode met at any time, and not only at its samples.

Within a step, entry by entry,

    |x(τ)| ≤ sup|e^(Aτ)| |x(0)| + ∫|e^(As)| ds (|B| (g|u| + |f|) + |ω|)

and the terms bound |f| and |ω| by |x|. The state cannot leave a box that this maps into itself.
Where no box does that for a whole step, one is found for each piece of the step in turn.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.kernel import block
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array

_UNKNOWN = 1e100  # Unlike infinity, it gives zero when a gain of zero multiplies it.
_MOST_ROUNDS, _WIDENING, _PIECES = 30, 1.001, 16
# The most that a term of size 1 gives, from a bound on the magnitude of the state that it reads.
_SHAPES: dict[int, Callable[[Array], Any]] = {
    block.LINEAR: lambda x: x,
    block.SATURATION: lambda x: np.minimum(x, 1.0),
    block.DEADZONE: lambda x: np.maximum(x - 1.0, 0.0),
    **dict.fromkeys((block.CONSTANT, block.SINE, block.PULSE), lambda x: 1.0),
}


def largest_forces(
    scenario: Scenario, terms: NDArray[Any], values: Array, extremes: Array
) -> Array:
    """A bound on every ‖f_i‖ in each episode, (episodes,); infinite where none is known.

    Args:
        values: what each agent drew, (episodes, N, slots).
        extremes: the largest of each |x_i| and |u_i| at the samples, (episodes, N, n + p).
    """
    from scipy.linalg import expm

    A, terms = scenario.plant.A, terms[terms["first"] < scenario.agents]
    if not (terms["channel"] == block.UNCERTAINTY).any():
        return np.zeros(len(values))
    fastest = np.abs(np.linalg.eigvals(np.abs(A))).max()
    points = min(math.ceil(16 * (1 + fastest * scenario.dt)), 1024)
    h, flow, largest, total = scenario.dt / points, np.eye(len(A)), 0 * A, 0 * A
    step = expm(A * h)
    for _ in range(points):
        largest, total, flow = np.maximum(largest, np.abs(flow)), total + np.abs(flow), flow @ step
    x, u = np.split(extremes, [len(A)], axis=-1)
    u = u * scenario.input_gain_range.high[:, None]
    forces = partial(_forces, scenario, terms, np.abs(values), u)
    with np.errstate(all="ignore"):
        # This covers the times between two points. A state's own decay cannot enlarge it.
        between = expm((np.abs(A) + np.diag(np.minimum(A.diagonal(), 0.0))) * h)
        free = _times(largest @ between, x)
        size = _in_pieces(forces, free, h * total @ between, 1)
        if np.isinf(size).any():  # The force grows too fast with the state for one box.
            gain = scenario.dt / _PIECES * largest @ between
            size = np.where(np.isinf(size), _in_pieces(forces, free, gain, _PIECES), size)
        anywhere, _ = forces(np.full_like(x, _UNKNOWN))  # A bounded force needs no box.
    size = np.fmin(size, anywhere).max(axis=1)
    return np.where(size < math.sqrt(_UNKNOWN), size, math.inf)


def _in_pieces(
    forces: Callable[[Array], tuple[Array, Array]], free: Array, gain: Array, pieces: int
) -> Array:
    """The bound on each ‖f_i‖. `gain` takes what drives the state in one piece to its effect."""
    box, reached, known = free, free, np.full(free.shape[:-1], True)
    for _ in range(pieces):
        before = reached
        for _ in range(_MOST_ROUNDS):
            size, drive = forces(box)
            reached = before + _times(gain, drive)
            inside = np.asarray((reached <= box).all(axis=-1))
            if inside.all():
                break
            box = np.where(inside[..., None], box, _WIDENING * reached)
        known &= inside
    return np.where(known, size, math.inf)


def _times(M: Array, x: Array) -> Array:
    """Without BLAS, whose round-off would depend on the batch."""
    return np.asarray(np.einsum("rk,eik->eir", M, x))


def _forces(
    scenario: Scenario, terms: NDArray[Any], sizes: Array, u: Array, box: Array
) -> tuple[Array, Array]:
    """Bounds on ‖f_i‖ and on |B(g u_i + f_i) + ω_i|, while |x_i| is within `box`."""
    bounds, norm = constants_of(scenario).bounds, np.linalg.norm(box, axis=-1)
    stated = _UNKNOWN if "f" in bounds.faults else bounds.own_d + bounds.e * norm
    f, omega, adverse = np.zeros_like(u), np.zeros_like(box), np.zeros_like(norm)
    for term in terms:  # Those of f_i come first.
        kind, size, source = term["kind"], sizes[..., term["slot"]], term["source"]
        total = omega if term["channel"] == block.DISTURBANCE else f
        if kind == block.ADVERSE:  # Its slots hold d, e and the cap.
            rho = _UNKNOWN if term["address"] else size + sizes[..., term["slot"] + 1] * norm
            size = np.minimum(rho, sizes[..., term["slot"] + 2])
            if total is f:  # It may lie above d + e‖x‖, where it keeps to a user's ρ.
                adverse, stated = size, _UNKNOWN
            else:
                omega += size[..., None]
        elif kind == block.FUNCTION:
            known = total is omega and "upsilon" not in bounds.faults
            total += bounds.own_upsilon[:, None] if known else _UNKNOWN
        elif kind == block.INPUT:
            total[..., term["row"]] += size * ((u + f)[..., source] + adverse)
        else:
            total[..., term["row"]] += size * _SHAPES[kind](box[..., source])
    size = np.minimum(np.linalg.norm(f, axis=-1) + adverse, stated)
    f = np.minimum(f + adverse[..., None], size[..., None])
    return size, _times(np.abs(scenario.plant.B), u + f) + omega
