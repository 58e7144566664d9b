"""One step of a linear plant whose input is held."""

import math

import numpy as np

from consensus_gym.values import Array


def held_step(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Φ and G of x⁺ = Φx + Gu."""
    from scipy.linalg import expm

    n, p = B.shape
    step = expm(np.block([[A, B], [np.zeros((p, n + p))]]) * dt)
    return step[:n, :n], step[:n, n:]


def left_inverse(G: Array) -> Array:
    """G⁺. Inputs that act almost alike count as one: telling them apart magnifies round-off."""
    from scipy.linalg import orth

    directions = orth(G / (np.linalg.norm(G, axis=0) + 1e-300), rcond=1e-4).T
    return np.asarray(np.linalg.pinv(directions @ G) @ directions)


def step_reach(A: Array, B: Array, dt: float) -> Array:
    """R such that ∫ e^(Aτ) B f(τ) dτ = Rz with ‖z‖ ≤ 1, for every f of length at most 1."""
    from scipy.linalg import expm

    # Van Loan's formula holds e^(−Aτ), which overflows for a stiff A unless τ is short.
    n, halvings = len(A), math.ceil(math.log2(max(np.linalg.norm(A, 1) * dt, 1.0)))
    both = expm(np.block([[-A, B @ B.T], [np.zeros((n, n)), A.T]]) * (dt / 2**halvings))
    Phi = both[n:, n:].T
    W = Phi @ both[:n, n:]
    for _ in range(halvings):
        W, Phi = W + Phi @ W @ Phi.T, Phi @ Phi
    values, vectors = np.linalg.eigh(dt * (W + W.T) / 2)
    return np.asarray(vectors * np.sqrt(np.abs(values)))
