"""The paper's law for an input that is held for dt, from each agent's observation alone."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.simulation.kernel.block import Matrix
from consensus_gym.simulation.kernel.jit import compiled, entry_point
from consensus_gym.simulation.kernel.law import gain_drives, law_gain

_SETTINGS = "c c2 gamma kappa d e tau epsilon phi psi dt loop_norm action_limit"
SETTINGS = np.dtype([(name, "f8") for name in _SETTINGS.split()])


@compiled
def _leak(gain: float, drive: float, speed: float, leak: float, dt: float) -> float:
    """The exact solution of gain' = speed (drive − leak·gain) over dt, with the drive held."""
    return gain - math.expm1(-speed * leak * dt) * (drive / leak - gain)


@entry_point
def held_law(
    seen: Matrix, K: Matrix, settings: NDArray[Any], layer: int, gains: Matrix, actions: Matrix
) -> None:
    """Fill `actions` (rows, p) from `seen` (rows, features), and advance `gains` (rows, 0 to 2).

    Row r uses settings[r % len(settings)].
    """
    p, n = K.shape
    for row in range(len(seen)):
        own, w = settings[row % len(settings)], actions[row]
        square = 0.0
        for r in range(p):
            w[r] = 0.0
            for j in range(n):
                w[r] += K[r, j] * seen[row, j]
            square += w[r] * w[r]
        w_norm, state_norm, degree = math.sqrt(square), seen[row, n], seen[row, n + 1]
        if gains.shape[1]:
            d_drive, e_drive = gain_drives(w_norm, state_norm)
            gains[row, 0] = _leak(gains[row, 0], d_drive, own.tau, own.phi, own.dt)
            c = R = switch = gains[row, 0]
            if gains.shape[1] == 2:
                gains[row, 1] = _leak(gains[row, 1], e_drive, own.epsilon, own.psi, own.dt)
                R += gains[row, 1] * state_norm
        else:
            rho = own.d + own.e * state_norm
            c, R, switch = own.c, rho + own.c2, rho + own.gamma
        k = law_gain(c, R, switch, w_norm, own.kappa, layer)
        # Sampled as it stands, the stiff loop overshoots. This keeps it stable, and tends to k.
        k /= 1.0 + own.dt * own.loop_norm * degree * k
        for r in range(p):
            w[r] = min(max(k * w[r] / own.action_limit, -1.0), 1.0)
