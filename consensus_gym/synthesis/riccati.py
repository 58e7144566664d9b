"""Designs from matrix equations, which need no LMI solver; and why a plant may have none.

X = P⁻¹ solves the Riccati equation XA + AᵀX − 2XBBᵀX + σX + Q = 0, which gives a > σ for any
Q ≻ 0. That is the default, and the start of the LMI searches. Failing it, a stable A has a P with
AP + PAᵀ ≺ 0, which meets the LMI whatever B is. A verified P proves that (A, B) is stabilisable, so
only after both have failed does a rank test, freed of the plant's units, name the mode at fault.
"""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import matrix_balance, schur, solve_continuous_are, solve_continuous_lyapunov

from consensus_gym.synthesis.progress import report
from consensus_gym.synthesis.verification import (
    Design,
    Forcing,
    UnverifiedError,
    bound,
    gain,
    inverse_root,
    verified_design,
)
from consensus_gym.values import Array

METHOD = "Riccati equation (SciPy)"
MODERATE = 2.0  # the default's ‖K‖, at most, as a multiple of the plain design's
SANE = 10.0  # the same, where it buys the a > 1 of Theorems 5 and 6
LARGE = 100  # states; beyond this, dozens of solutions by SciPy's method take minutes
STABLE_METHOD = "Lyapunov equation (SciPy)"
LOOSE = (
    "P comes from a Lyapunov equation of the stable A, which takes no credit for the input. Its "
    "bound holds but is loose, and so is the default target: state a `target` of your own."
)
# P's condition number grows like the inverse square of a mode's reach, so a mode that is
# reached more weakly than this is out of reach in double precision.
WEAKEST_REACH = 1e-7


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
    """The plain design's K, for a plant whose P is too ill-conditioned to pass verification."""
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
            design = verified_design(A, B, root.T @ root, METHOD)
            if design is not None and design.a >= rate:
                yield design


def _solve(A: Array, B: Array, weight: float) -> Array:
    """The stabilising X of XA + AᵀX − 2XBBᵀX + weight·I = 0."""
    n, p = B.shape
    with warnings.catch_warnings(action="ignore"):
        if n <= LARGE:
            return solve_continuous_are(A, B, weight * np.eye(n), np.eye(p) / 2)
        # The stable subspace of the Hamiltonian matrix: less robust than SciPy's pencil, but
        # many times quicker, and `verified_design` decides.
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


def stable_design(A: Array, B: Array, decay: float) -> Design | None:
    """A verified design with a ≥ `decay` from A alone, if A is that stable."""
    modes = np.linalg.eigvals(A)
    spare = -2 * float(modes.real.max()) - decay
    if not spare > 0:
        return None
    for P in _solutions(A, decay, spare):
        design = verified_design(A, B, P, STABLE_METHOD)
        if design is None or design.a < decay:
            continue
        # Any multiple of P serves, so keep the feedback no faster than the plant itself.
        excess = np.linalg.norm(design.K @ B, 2) / max(abs(modes).max(), 1.0)
        calmer = verified_design(A, B, excess * P, STABLE_METHOD) if excess > 1 else None
        return replace(calmer if calmer and calmer.a >= decay else design, note=LOOSE)
    return None


def _solutions(A: Array, decay: float, spare: float) -> Iterator[Array]:
    """P for AP + PAᵀ + σP = −I, in the plant's own states and in balanced ones."""
    identity = np.eye(len(A))
    balanced = matrix_balance(A, permute=False, separate=True)[1][0]
    # Round-off can swallow the margin I. σP is a margin of P's own size.
    for rate in (decay + spare / 2, decay):
        for units in (np.ones(len(A)), balanced):
            report("a Lyapunov equation of the stable A")
            try:
                with warnings.catch_warnings(action="ignore"):
                    shifted = A * units / units[:, None] + rate / 2 * identity
                    P = solve_continuous_lyapunov(shifted, -identity)
            except (np.linalg.LinAlgError, ValueError):
                continue
            yield P * np.outer(units, units)


def no_gain_error(A: Array, B: Array, decay: float) -> UnverifiedError:
    """The error for a plant on which no P with a ≥ `decay` passed verification."""
    mode = slowest_unreachable_mode(A, B, decay)
    if mode is not None:
        blur = WEAKEST_REACH * abs(mode)
        name = f"{mode.real:.4g}" + (f" ± {abs(mode.imag):.4g}j" if abs(mode.imag) > blur else "")
        if mode.real >= -blur:
            return UnverifiedError(
                f"(A, B) is not stabilisable: the input cannot reach the mode at {name}, which "
                "does not decay by itself.",
                remedy="Add an input that acts on it, or correct A and B.",
            )
        if -2 * mode.real <= decay * (1 + 1e-3):
            return UnverifiedError(
                f"No gain reaches decay = {decay:g}: the input cannot reach the mode at {name}, "
                f"which caps the rate at {-2 * mode.real:.4g}.",
                remedy="Set decay below that, or add an input that acts on the mode.",
            )
    wanted, remedy = (
        (f" with decay = {decay:g}", "Lower decay, rescale") if decay else ("", "Rescale")
    )
    return UnverifiedError(
        f"No P{wanted} could be verified in double precision: the input barely reaches some mode "
        "of A.",
        remedy=f"{remedy} the states to similar sizes, or add an input.",
    )


def slowest_unreachable_mode(A: Array, B: Array, decay: float) -> complex | None:
    """The rightmost eigenvalue s of A at which [A − sI, B] loses rank, if any can cap `decay`."""
    modes = np.linalg.eigvals(A).astype(complex)
    size = abs(np.linalg.eigvals(abs(A))).max()  # a norm of A that ignores the states' units
    # Round-off scatters a repeated eigenvalue, but leaves the mean of the cluster accurate.
    near = abs(modes[:, None] - modes) <= 1e-3 * size
    lost = []
    pairs = np.column_stack([near @ modes / near.sum(axis=1), modes])
    pairs = pairs[-2 * pairs.real.max(axis=1) <= decay * (1 + 1e-3) + 1e-6 * size]
    for k, candidates in enumerate(pairs):
        report(f"testing whether the input reaches mode {k + 1} of {len(pairs)}")
        candidates.real[abs(candidates.real) <= 1e-13 * size] = 0.0
        lost += [complex(s) for s in candidates if _reach(A, B, s) < WEAKEST_REACH][:1]
    return max(lost, key=lambda s: s.real, default=None)


def _reach(A: Array, B: Array, mode: complex) -> float:
    """σ_min of [A − sI, B], its rows and columns scaled to one size, which keeps its rank."""
    identity = np.eye(len(A))
    pencil = np.hstack([A - mode * identity, B])
    # Sizes before the subtraction, so that a cancelled entry is not scaled back up.
    size = np.hstack([abs(A) + abs(mode) * identity, abs(B)])
    for axis in (0, 1) * 30:
        total = size.sum(axis=axis, keepdims=True)
        total[total == 0] = 1.0
        pencil, size = pencil / total, size / total
    return float(np.linalg.svd(pencil, compute_uv=False)[-1])
