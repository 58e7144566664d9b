"""The design that every stable A has: AP + PAᵀ ≺ 0 meets the LMI whatever B is."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import matrix_balance, solve_continuous_lyapunov

from consensus_gym.synthesis.progress import report
from consensus_gym.synthesis.verification import Design, recheck
from consensus_gym.values import Array

METHOD = "Lyapunov equation (SciPy)"
LOOSE = (
    "P comes from a Lyapunov equation of the stable A, which takes no credit for the input. Its "
    "bound holds but is loose, and so is the default target: state a `target` of your own."
)


def stable_design(A: Array, B: Array, decay: float) -> Design | None:
    """A verified design with a ≥ `decay` from A alone, if A is that stable."""
    modes = np.linalg.eigvals(A)
    spare = -2 * float(modes.real.max()) - decay
    if not spare > 0:
        return None
    for P in _solutions(A, decay, spare):
        design = recheck(A, B, P, METHOD)
        if design is None or design.a < decay:
            continue
        # Any multiple of P serves, so keep the feedback no faster than the plant itself.
        excess = np.linalg.norm(design.K @ B, 2) / max(abs(modes).max(), 1.0)
        calmer = recheck(A, B, excess * P, METHOD) if excess > 1 else None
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
