"""A protocol of the paper's form for an input that is held for dt, from observations alone."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from numpy.typing import NDArray

from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.layer import held_gain
from consensus_gym.simulation.compiler.jit import entry_point, inlined
from consensus_gym.simulation.kernel import laws  # noqa: F401  # It compiles the formulas.
from consensus_gym.values import Array


@cache
def held_form(kind: type[BuiltInLaw]) -> Callable[..., None]:
    """Compile the function that fills `inputs` (rows, p) by `kind.held`."""
    held = inlined(kind.held)

    def held_law(
        norm_at: int,
        degree_at: int,
        layer: int,
        lowest: Array,
        seen: Array,
        K: Array,
        settings: NDArray[Any],
        states: Array,
        inputs: Array,
    ) -> None:
        p, n = K.shape
        for row in range(len(seen)):
            own, w, square = settings[row % len(settings)], inputs[row], 0.0
            for r in range(p):
                w[r] = 0.0
                for j in range(n):
                    w[r] += K[r, j] * seen[row, j]
                square += w[r] * w[r]
            k = held(own, math.sqrt(square), seen[row, norm_at], layer, states[row])
            k = held_gain(k, own.dt * own.loop_norm * seen[row, degree_at] * own.g_high)
            for r in range(p):
                w[r] *= k
            for j in range(len(lowest)):
                states[row, j] = max(states[row, j], lowest[j])

    held_law.__qualname__ = f"held_{kind.kind}"  # Each law has its own file in the cache.
    return entry_point(held_law)
