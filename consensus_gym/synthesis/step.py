"""One step of a linear plant whose input is held."""

import math

import numpy as np

from consensus_gym.errors import DesignError
from consensus_gym.values import Array


def held_step(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Φ and G of x⁺ = Φx + Gu."""
    from scipy.linalg import expm

    n, p = B.shape
    step = expm(np.block([[A, B], [np.zeros((p, n + p))]]) * dt)
    return step[:n, :n], step[:n, n:]


def finite_step(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """`held_step`, for a design.

    Raises:
        DesignError: The plant overflows in one step.
    """
    with np.errstate(all="ignore"):
        Phi, G = held_step(A, B, dt)
    if not (np.isfinite(Phi).all() and np.isfinite(G).all()):
        raise DesignError(
            f"The plant overflows in one step of dt = {dt:g} s.", remedy="Shorten dt."
        )
    return Phi, G


def left_inverse(G: Array) -> Array:
    """G⁺. Inputs that act almost alike count as one: telling them apart magnifies round-off."""
    from scipy.linalg import orth

    directions = orth(G / (np.linalg.norm(G, axis=0) + 1e-300), rcond=1e-4).T
    return np.asarray(np.linalg.pinv(directions @ G) @ directions)


def step_reach(A: Array, B: Array, dt: float) -> Array:
    """R such that ∫ e^(Aτ) B f(τ) dτ = Rz with ‖z‖ ≤ 1, for every f of length at most 1.

    By Cauchy–Schwarz, R Rᵀ = dt · W will do, where W = ∫ e^(Aτ) B Bᵀ e^(Aᵀτ) dτ over the step.
    """
    from scipy.linalg import expm

    # Van Loan's formula holds e^(−Aτ), which overflows for a stiff A unless τ is short.
    n = len(A)
    halvings = math.ceil(math.log2(max(np.linalg.norm(A, 1) * dt, 1.0)))
    both = expm(np.block([[-A, B @ B.T], [np.zeros((n, n)), A.T]]) * (dt / 2**halvings))
    Phi = both[n:, n:].T
    W = Phi @ both[:n, n:]
    for _ in range(halvings):
        W = W + Phi @ W @ Phi.T
        Phi = Phi @ Phi
    values, vectors = np.linalg.eigh(dt * (W + W.T) / 2)
    return np.asarray(vectors * np.sqrt(np.abs(values)))
