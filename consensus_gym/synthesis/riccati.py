"""Designs from the Riccati equation: the default, and the starting points of the LMI searches.

X = P⁻¹ solves XA + AᵀX − 2XBBᵀX + σX + Q = 0, which gives a > σ for any Q ≻ 0.
"""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import matrix_balance, solve_continuous_are

from consensus_gym.synthesis.levels import Forcing
from consensus_gym.synthesis.modes import no_gain_error
from consensus_gym.synthesis.recheck import Design, bound, gain, inverse_root, recheck
from consensus_gym.values import Array

METHOD = "Riccati equation (SciPy)"
MODERATE = 2.0  # the default's ‖K‖, at most, as a multiple of the plain design's
SANE = 10.0  # the same, where it buys the a > 1 of Theorems 5 and 6


def default_design(A: Array, B: Array, load: Forcing, decay: float) -> Design:
    """The design with the least bound, among a small family with a moderate gain."""
    plain = plain_design(A, B, decay)
    rates = [decay + share * pace(A, B, plain) for share in (0.0, 0.25, 0.5, 1.0, 2.0)]
    designs = [plain, *family(A, B, rates, (0.1, 1.0, 3.0))]
    designs = [design for design in designs if gain(design) <= MODERATE * gain(plain)]
    if load.disturbance > 0 and not decay:
        faster = [design for design in designs if design.a > 1]
        if not faster:
            faster = list(family(A, B, (1.1, 1.5, 2.0), (0.01, 0.1, 1.0, 10.0)))
            faster = [design for design in faster if gain(design) <= SANE * max(gain(plain), 1.0)]
        designs = faster or designs
    return min(designs, key=lambda design: bound(design, load))


def plain_design(A: Array, B: Array, decay: float) -> Design:
    """The design for Q = I and σ = `decay`, or failing that any with a ≥ `decay`.

    This is the test of stabilisability. A verified P proves it however the plant is scaled,
    so a rank test, with its tolerance, is needed only to name the mode at fault.
    """
    for design in family(A, B, [decay], [1.0]):
        return design
    # In awkward units Q = I leaves a margin that round-off swallows. A positive σ gives one
    # that does not depend on units, and Q is taken in balanced states.
    speeds = abs(np.linalg.eigvals(A))
    fastest = speeds.max() or 1.0
    rates = [decay + share * fastest for share in (1e-2, 1e-4, 1e-6, 1e-9, 0.0)]
    for units in (np.ones(len(A)), _natural_units(A, B, fastest)):
        for design in family(A, B, rates, (1.0, 1e-4, 1e4, 1e-8, 1e8), units):
            return design
    raise no_gain_error(A, B, decay)


def pace(A: Array, B: Array, design: Design) -> float:
    """The rate that the slowest closed-loop mode would allow: a scale for σ."""
    return max(-2 * float(np.linalg.eigvals(A + B @ design.K).real.max()), design.a)


def family(
    A: Array,
    B: Array,
    rates: Iterable[float],
    weights: Iterable[float],
    units: Array | None = None,
) -> Iterator[Design]:
    """The verified designs for each σ in `rates` and each Q = weight·I, in states x / units."""
    n, p = B.shape
    units = np.ones(n) if units is None else units
    scaled_A, scaled_B = A * units / units[:, None], B / units[:, None]
    for rate in rates:
        for weight in weights:
            try:
                with warnings.catch_warnings(action="ignore"):
                    shifted = scaled_A + rate / 2 * np.eye(n)
                    X = solve_continuous_are(shifted, scaled_B, weight * np.eye(n), np.eye(p) / 2)
                root = inverse_root(X) * units
            except (np.linalg.LinAlgError, ValueError):
                continue
            design = recheck(A, B, root.T @ root, METHOD)
            if design is not None and design.a >= rate:
                yield design


def _natural_units(A: Array, B: Array, speed: float) -> Array:
    """How far a unit input moves each state, judged by the strongest chain of couplings."""
    units = abs(B).max(axis=1) / speed
    for _ in range(len(A)):
        units = np.where(units > 0, units, (abs(A) * units).max(axis=1) / speed)
    balanced = matrix_balance(A, permute=False, separate=True)[1][0]
    return np.where(units > 0, units, balanced)
