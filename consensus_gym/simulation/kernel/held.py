"""A built-in protocol for an input that is held for dt, from each agent's observation alone."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.protocols import adaptive, static
from consensus_gym.protocols.layer import held_gain
from consensus_gym.simulation.compiler.jit import entry_point
from consensus_gym.simulation.kernel import laws  # noqa: F401  # It compiles the formulas.
from consensus_gym.simulation.kernel.block import Matrix

_SETTINGS = "c c2 gamma kappa d e tau epsilon phi psi dt loop_norm g_low g_high"
SETTINGS = np.dtype([(name, "f8") for name in _SETTINGS.split()])


@entry_point
def held_law(
    seen: Matrix, K: Matrix, settings: NDArray[Any], layer: int, gains: Matrix, inputs: Matrix
) -> None:
    """Fill `inputs` (rows, p) from `seen` (rows, features), and advance `gains` (rows, 0 to 2).

    Row r uses settings[r % len(settings)].
    """
    p, n = K.shape
    for row in range(len(seen)):
        own, w = settings[row % len(settings)], inputs[row]
        square = 0.0
        for r in range(p):
            w[r] = 0.0
            for j in range(n):
                w[r] += K[r, j] * seen[row, j]
            square += w[r] * w[r]
        w_norm, state_norm, degree = math.sqrt(square), seen[row, n], seen[row, n + 1]
        if gains.shape[1]:
            d_drive, e_drive = adaptive.drives(w_norm, state_norm)
            d_bar, e_bar = (
                adaptive.after_hold(gains[row, 0], d_drive, own.tau, own.phi, own.dt),
                0.0,
            )
            gains[row, 0] = d_bar
            if gains.shape[1] == 2:
                e_bar = adaptive.after_hold(gains[row, 1], e_drive, own.epsilon, own.psi, own.dt)
                gains[row, 1] = e_bar
            R = adaptive.push(d_bar, e_bar, state_norm)
            k = adaptive.gain(w_norm, d_bar, R, own.kappa, layer)
        else:
            rho = own.d + own.e * state_norm
            k = static.gain(w_norm, rho, own.c, own.c2, own.gamma, own.kappa, layer, own.g_low)
        k = held_gain(k, own.dt * own.loop_norm * degree * own.g_high)
        for r in range(p):
            w[r] *= k
