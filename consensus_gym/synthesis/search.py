"""Search for the P with the least bound, for a given K or under a limit on ‖K‖.

Neither problem is convex. Each step solves a convex model around the present design, and is
kept only if the verified design is better, so the search can stop anywhere with a valid answer.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from consensus_gym.errors import DesignError
from consensus_gym.synthesis import lmi, riccati
from consensus_gym.synthesis.progress import report
from consensus_gym.synthesis.riccati import stable_design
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

MOST_STATES = 60  # beyond this a program's coefficients, n⁴/2 in a block, take gigabytes
K_TOLERANCE = 1e-8  # on ‖BᵀP⁻¹ + K‖ / ‖K‖: the round-off of an ill-conditioned P
K_REMEDY = "Give gain_limit = {:.4g} instead of K to design a gain of the same size, or give P."

# Turns a proposed P into a design that meets the request, or into None.
Admit = Callable[[Array], Design | None]


def design_for_gain(A: Array, B: Array, K: Array, load: Forcing, decay: float) -> Design:
    """The best P with −BᵀP⁻¹ = K, and with a ≥ `decay` if any such P has it."""
    admit = _with_gain(A, B, K)
    if not B.any() and not K.any():
        return riccati.plain_design(A, B, 0.0)
    if len(A) > MOST_STATES:
        raise UnverifiedError(
            f"A P can be fitted to K for up to {MOST_STATES} states, not {len(A)}.",
            remedy=K_REMEDY.format(np.linalg.norm(K, 2)),
        )
    for rate in (decay, 0.0) if decay else (0.0,):
        start = _first_fit(A, B, K, rate, admit)
        if start is not None:
            return replace(_descend(A, B, start, load, rate, None, admit), K=K, Gamma=K.T @ K)
    riccati.plain_design(A, B, 0.0)
    raise UnverifiedError(
        f"K fits no P: {_misfit(A, B, K)}.", remedy=K_REMEDY.format(np.linalg.norm(K, 2) or 1.0)
    )


def _with_gain(A: Array, B: Array, K: Array) -> Admit:
    def admit(P: Array) -> Design | None:
        design = verified_design(A, B, P, f"LMI for the given K ({lmi.solver_name(len(A))})")
        if design is None or np.linalg.norm(design.K - K) > K_TOLERANCE * np.linalg.norm(K):
            return None
        return design

    return admit


def fits(A: Array, B: Array, K: Array) -> bool:
    """Whether a P with −BᵀP⁻¹ = K is found."""
    return _first_fit(A, B, K, 0.0, _with_gain(A, B, K)) is not None


def may_fit(A: Array, B: Array, K: Array) -> bool:
    """Whether a search for a multiple of K that fits is worth making."""
    return len(A) <= MOST_STATES and not _wrong_product(K @ B)


def design_under_limit(A: Array, B: Array, limit: float, load: Forcing, decay: float) -> Design:
    """The best P found with ‖K‖ ≤ `limit` and a ≥ `decay`."""
    plain = riccati.plain_design(A, B, decay)
    if not B.any():
        return plain
    method = f"LMI under the gain limit ({lmi.solver_name(len(A))})"
    if len(A) > MOST_STATES:
        method = f"{plain.method}, scaled to the gain limit"

    def admit(P: Array) -> Design | None:
        # Shrinking P raises K and never worsens the bound, so the best design is on the limit.
        root = inverse_root(P)
        P = P * float(np.linalg.norm((root @ B).T @ root, 2) / limit)
        for spare in (1e-12, 1e-9, 1e-6):
            design = verified_design(A, B, P * (1 + spare), method)
            if design is None or gain(design) <= limit:
                return design
        return None

    def starts(designs: list[Design]) -> list[Design]:
        return [d for d in (admit(each.P) for each in designs) if d and d.a >= decay]

    if plain.note and len(A) > MOST_STATES and (found := starts([plain])):
        return replace(found[0], note=plain.note)
    seeds = [plain, *_seeds(A, B, plain, decay)]
    found = starts(seeds)
    if not found and (stable := stable_design(A, B, decay)):
        found = starts([stable])  # A stable A needs no gain at all, so it meets every limit.
    if not found:
        gentlest = _least_gain(A, B, min(seeds, key=gain), limit, decay)
        found = starts([gentlest])
        if not found:
            raise _limit_error(A, B, limit, decay, gain(gentlest))
    start = min(found, key=lambda design: bound(design, load))
    return _descend(A, B, start, load, decay, limit, admit)


def _descend(
    A: Array, B: Array, best: Design, load: Forcing, decay: float, limit: float | None, admit: Admit
) -> Design:
    """Lower the bound from `best` until it stops falling."""
    steps, tolerance = _stopping_rule(len(A))
    stride, last_change, stalls = 1.0, 0.0, 0
    for step in range(steps):
        report(f"lowering the bound, step {step + 1} of at most {steps}")
        frame = lmi.Frame.around(A, B, best.K, best.P)
        Y, before = lmi.lower_bound(frame, best, load, decay, limit, stride), best
        found = [design for design in _along(frame, Y, admit) if design.a >= decay]
        best = min([best, *found], key=lambda design: bound(design, load))
        change = best.a - before.a
        stalls = stalls + 1 if bound(best, load) > bound(before, load) * (1 - tolerance) else 0
        if stalls == 3:
            break
        # The model is linear in a. Trust it less once it overshoots or promises in vain.
        stride = stride / 4 if stalls or change * last_change < 0 else min(1.5 * stride, 3.0)
        last_change = change
    return best


def _stopping_rule(n: int) -> tuple[int, float]:
    """The most steps, and the relative gain that counts as progress. A step costs O(n⁶)."""
    if n > MOST_STATES:
        return 0, 0.0
    return (60, 1e-6) if n <= 12 else (16, 1e-2)


def _along(frame: lmi.Frame, Y: Array | None, admit: Admit) -> Iterator[Design]:
    """Designs on the line from the present one (Y = I) through the proposal."""
    if Y is None:
        return
    identity = np.eye(len(Y))
    for length in (8, 4, 2, 1.4, 1, 0.999, 0.9, 0.7, 0.5, 0.25, 0.1, 0.02):
        try:
            design = admit(frame.P(identity + length * (Y - identity)))
        except np.linalg.LinAlgError:
            continue
        if design is not None:
            yield design


def _seeds(A: Array, B: Array, plain: Design, decay: float) -> Iterator[Design]:
    """Riccati designs over a wide range of gains."""
    pace = riccati.pace(A, B, plain)
    rates = [decay + share * pace for share in (1e-3, 0.1, 0.5, 1, 2, 4, 16)]
    return riccati.family(A, B, rates, (1e-8, 1e-6, 1e-4, 1e-2, 1.0, 1e2, 1e4))


def _least_gain(A: Array, B: Array, best: Design, limit: float, decay: float) -> Design:
    """Lower ‖K‖ with a ≥ `decay`, until it is within `limit` or stops falling."""
    for _ in range(_stopping_rule(len(A))[0]):
        report(f"lowering ‖K‖ from {gain(best):.4g} towards {limit:g}")
        frame = lmi.Frame.around(A, B, best.K, best.P)
        Y, before = lmi.lower_gain(frame, best, decay), gain(best)
        found = _along(frame, Y, lambda P: verified_design(A, B, P, "LMI"))
        best = min([best, *(d for d in found if d.a >= decay)], key=gain)
        if gain(best) < limit or gain(best) > before * (1 - 1e-4):
            break
    return best


def _limit_error(A: Array, B: Array, limit: float, decay: float, needed: float) -> DesignError:
    goal = f"reach decay = {decay:g}" if decay else "stabilise the plant"
    remedy = f"Raise gain_limit to {needed * 1.001:.4g} or more"
    low, high = 0.0, decay
    for _ in range(12 if decay else 0):
        middle = (low + high) / 2
        designs = riccati.family(A, B, [middle], (1e-8, 1e-4, 1e-2, 1.0))
        low, high = (middle, high) if any(gain(d) <= limit for d in designs) else (low, middle)
    if low:
        remedy += f", or lower decay to {low * 0.99:.3g}"
    return DesignError(
        f"gain_limit = {limit:g} is too low to {goal}: the smallest ‖K‖ found that does is "
        f"{needed:.4g}.",
        remedy=f"{remedy}.",
    )


def _first_fit(A: Array, B: Array, K: Array, decay: float, admit: Admit) -> Design | None:
    """Any admitted design with a ≥ `decay`."""
    n = len(A)
    closed = A + B @ K + decay / 2 * np.eye(n)
    slowest = -np.linalg.eigvals(closed).real.max()
    if slowest <= 0 or not (K @ B).any():
        return None
    # A Lyapunov matrix of the closed loop has about the shape of X, and BᵀXB = −KB sets its size.
    shifted = closed + slowest / 2 * np.eye(n)
    for weight in (1.0, 1e-3, 1e-6):
        report(f"looking for a P that fits a K of norm {np.linalg.norm(K, 2):.4g}")
        Q = K.T @ K + weight * np.linalg.norm(K, 2) ** 2 * np.eye(n)
        try:
            with warnings.catch_warnings(action="ignore"):
                X = solve_continuous_lyapunov(shifted.T, -Q)
            root = inverse_root(X * np.linalg.norm(K @ B) / np.linalg.norm(B.T @ X @ B))
            frame = lmi.Frame.around(A, B, K, root.T @ root)
            Y = lmi.fit_gain(frame, decay)
            design = None if Y is None else admit(frame.P(Y))
        except np.linalg.LinAlgError:
            continue
        if design is not None and design.a >= decay:
            return design
    return None


def _misfit(A: Array, B: Array, K: Array) -> str:
    """The first of the conditions on K = −BᵀP⁻¹ that it breaks."""
    KB = K @ B
    values = np.linalg.eigvalsh(KB + KB.T)
    if values[-1] > 0 and values[0] >= -K_TOLERANCE * values[-1]:
        return "its sign looks flipped. Here K = −BᵀP⁻¹ and the closed loop is A + BK, so try −K"
    growth = np.linalg.eigvals(A + B @ K).real.max()
    if growth >= 0:
        return f"A + BK is not stable (an eigenvalue has real part {growth:.4g})"
    return _wrong_product(KB) or (
        "A + BK is stable, but no P with −BᵀP⁻¹ = K was found that meets AP + PAᵀ − 2BBᵀ ≺ 0"
    )


def _wrong_product(KB: Array) -> str:
    """Why KB is not −BᵀP⁻¹B for any P, or ""."""
    values = np.linalg.eigvalsh(KB + KB.T)
    if np.linalg.norm(KB - KB.T) > K_TOLERANCE * np.linalg.norm(KB):
        share = np.linalg.norm(KB - KB.T) / np.linalg.norm(KB)
        return (
            f"KB = −BᵀP⁻¹B must be symmetric, and is off by {share:.2g} of its size "
            "(with several inputs, rounding K is enough to cause this)"
        )
    if values[-1] > K_TOLERANCE * -values[0] or not KB.any():
        return "KB = −BᵀP⁻¹B must be negative definite, and is not"
    return ""
