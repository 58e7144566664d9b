"""Designs from the Riccati equation: the default, and the starting points of the LMI searches.

X = P⁻¹ solves XA + AᵀX − 2XBBᵀX + σX + Q = 0, which gives a > σ for any Q ≻ 0.
"""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import matrix_balance, schur, solve_continuous_are

from consensus_gym.synthesis.levels import Forcing
from consensus_gym.synthesis.lyapunov import stable_design
from consensus_gym.synthesis.modes import no_gain_error
from consensus_gym.synthesis.progress import report
from consensus_gym.synthesis.verification import Design, bound, gain, inverse_root, recheck
from consensus_gym.values import Array

METHOD = "Riccati equation (SciPy)"
MODERATE = 2.0  # the default's ‖K‖, at most, as a multiple of the plain design's
SANE = 10.0  # the same, where it buys the a > 1 of Theorems 5 and 6
LARGE = 100  # states; beyond this, dozens of solutions by SciPy's method take minutes


def default_design(A: Array, B: Array, load: Forcing, decay: float) -> Design:
    """The design with the least bound, among a small family with a moderate gain."""
    plain = plain_design(A, B, decay)
    if plain.note and len(A) > LARGE:
        return plain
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
    if len(A) > LARGE and (stable := stable_design(A, B, decay)):
        return stable
    # In awkward units Q = I leaves a margin that round-off swallows. A positive σ gives one
    # that does not depend on units, and Q is taken in balanced states.
    speeds = abs(np.linalg.eigvals(A))
    fastest = speeds.max() or 1.0
    rates = [decay + share * fastest for share in (1e-2, 1e-4, 1e-6, 1e-9, 0.0)]
    for units in (np.ones(len(A)), _natural_units(A, B, fastest)):
        for design in family(A, B, rates, (1.0, 1e-4, 1e4, 1e-8, 1e8), units):
            return design
    if len(A) <= LARGE and (stable := stable_design(A, B, decay)):
        return stable
    raise no_gain_error(A, B, decay)


def unverified_gain(A: Array, B: Array) -> Array | None:
    """The plain design's K, for a plant whose P is too ill-conditioned to pass the recheck."""
    try:
        return -B.T @ _solve(A, B, 1.0)
    except (np.linalg.LinAlgError, ValueError):
        return None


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
    n = len(A)
    units = np.ones(n) if units is None else units
    scaled_A, scaled_B = A * units / units[:, None], B / units[:, None]
    for rate in rates:
        for weight in weights:
            report(f"a Riccati equation in {n} states, with σ = {rate:.3g} and q = {weight:g}")
            try:
                X = _solve(scaled_A + rate / 2 * np.eye(n), scaled_B, weight)
                root = inverse_root(X) * units
            except (np.linalg.LinAlgError, ValueError):
                continue
            design = recheck(A, B, root.T @ root, METHOD)
            if design is not None and design.a >= rate:
                yield design


def _solve(A: Array, B: Array, weight: float) -> Array:
    """The stabilising X of XA + AᵀX − 2XBBᵀX + weight·I = 0."""
    n, p = B.shape
    with warnings.catch_warnings(action="ignore"):
        if n <= LARGE:
            return solve_continuous_are(A, B, weight * np.eye(n), np.eye(p) / 2)
        # The stable subspace of the Hamiltonian matrix: less robust than SciPy's pencil, but
        # many times quicker, and the recheck decides.
        hamiltonian = np.block([[A, -2 * B @ B.T], [-weight * np.eye(n), -A.T]])
        balanced, (units, _) = matrix_balance(hamiltonian, permute=False, separate=True)
        basis = schur(balanced, sort="lhp")[1][:, :n] * units[:, None]
        X = np.linalg.solve(basis[:n].T, basis[n:].T)
    return (X + X.T) / 2


def _natural_units(A: Array, B: Array, speed: float) -> Array:
    """How far a unit input moves each state, judged by the strongest chain of couplings."""
    units = abs(B).max(axis=1) / speed
    for _ in range(len(A)):
        units = np.where(units > 0, units, (abs(A) * units).max(axis=1) / speed)
    balanced = matrix_balance(A, permute=False, separate=True)[1][0]
    return np.where(units > 0, units, balanced)
