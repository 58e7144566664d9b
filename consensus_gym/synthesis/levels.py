"""The level at which the Lyapunov function settles, which every design makes small."""

from dataclasses import dataclass
from math import sqrt


@dataclass(frozen=True)
class Forcing:
    """What drives V' ≤ −aV + 2√(VW) + C, apart from the choice of P.

    `disturbance` is λ_max(H) Σ υ_i² / 2, so that W = disturbance / λ_min(P).
    """

    C: float
    disturbance: float


def steady_level(a: float, C: float, W: float) -> float:
    """V∞, the root of −aV + 2√(VW) + C = 0, for a > 0."""
    return ((sqrt(W) + sqrt(W + a * C)) / a) ** 2
