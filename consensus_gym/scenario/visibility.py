"""Which motions of a linear system never show in its sampled outputs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.values import Array

_ROUND_OFF = 1e-9
# Orthonormal columns, which may be complex.
Basis = NDArray[Any]


def hidden_states(A: Array, C: Array, dt: float) -> list[int]:
    """The states that take part in a motion of x' = Ax which Cx, read every dt, never shows.

    A motion that dies away by itself is left out, since an estimator can simply wait for it.
    """
    from scipy.linalg import expm, matrix_balance

    # In balanced units, one tolerance suits every state.
    balanced, (units, _) = matrix_balance(A, permute=False, separate=True)
    with np.errstate(all="ignore"):
        step = expm(balanced * dt)
    if not np.isfinite(step).all():
        return []  # The simulator reports a plant that overflows in one step.
    outputs = C * units
    lengths = np.linalg.norm(outputs, axis=1, keepdims=True)
    outputs = outputs / np.where(lengths > 0, lengths, 1.0)

    # A motion that fades within a step barely shows, and would magnify the round-off of the rest.
    # The cut is far from 1, because round-off scatters a repeated eigenvalue to both sides of it.
    slow = _lasting(step, np.eye(len(A)), 0.5)
    unseen = _unseen(step, slow, outputs)
    hidden = _lasting(step, unseen, 1 - _ROUND_OFF)
    shares = np.linalg.norm(hidden, axis=1)
    return np.flatnonzero(shares > 1e-6).tolist()


def _lasting(step: Array, basis: Basis, least: float) -> Basis:
    """Of the motions in `basis`, those of which a step leaves more than the share `least`."""
    from scipy.linalg import schur

    if not basis.size:
        return basis
    within = basis.conj().T @ step @ basis
    _, directions, count = schur(within, output="complex", sort=lambda value: abs(value) > least)
    return np.asarray(basis @ directions[:, :count])


def _unseen(step: Array, basis: Basis, C: Array) -> Basis:
    """Of the motions in `basis`, those that C sees neither now nor after any number of steps."""
    if not basis.size:
        return basis
    change = step - np.eye(len(step))
    tolerance = _ROUND_OFF * float(np.linalg.norm(change, 2)) + 1e-13
    basis = basis @ _kernel(C @ basis, _ROUND_OFF)
    while basis.size:
        moved = change @ basis
        leaving = moved - basis @ (basis.conj().T @ moved)
        staying = _kernel(leaving, tolerance)
        if staying.shape[1] == basis.shape[1]:
            break
        basis = basis @ staying
    return basis


def _kernel(matrix: Basis, tolerance: float) -> Basis:
    _, values, directions = np.linalg.svd(matrix)
    rank = int(np.sum(values > tolerance))
    return np.asarray(directions[rank:].conj().T)
