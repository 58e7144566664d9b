"""Explain why no gain exists: the Popov–Belevitch–Hautus test, freed of the plant's units."""

import numpy as np

from consensus_gym.synthesis.progress import report
from consensus_gym.synthesis.verification import UnverifiedError
from consensus_gym.values import Array

# P's condition number grows like the inverse square of a mode's reach, so a mode that is
# reached more weakly than this is out of reach in double precision.
WEAKEST_REACH = 1e-7


def no_gain_error(A: Array, B: Array, decay: float) -> UnverifiedError:
    """The error for a plant on which no P with a ≥ `decay` passed the recheck."""
    mode = slowest_unreachable_mode(A, B, decay)
    if mode is not None:
        blur = WEAKEST_REACH * abs(mode)
        name = f"{mode.real:.4g}" + (f" ± {abs(mode.imag):.4g}j" if abs(mode.imag) > blur else "")
        if mode.real >= -blur:
            return UnverifiedError(
                f"(A, B) is not stabilisable: the input cannot reach the mode at {name}, which "
                "does not decay by itself. Add an input that acts on it, or correct A and B."
            )
        if -2 * mode.real <= decay * (1 + 1e-3):
            return UnverifiedError(
                f"No gain reaches decay = {decay:g}: the input cannot reach the mode at {name}, "
                f"which caps the rate at {-2 * mode.real:.4g}. Set decay below that, or add an "
                "input that acts on the mode."
            )
    wanted, remedy = (
        (f" with decay = {decay:g}", "Lower decay, rescale") if decay else ("", "Rescale")
    )
    return UnverifiedError(
        f"No P{wanted} could be verified in double precision: the input barely reaches some "
        f"mode of A. {remedy} the states to similar sizes, or add an input."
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
