"""Which motions of a linear system never show in its sampled outputs."""

import numpy as np

from consensus_gym.values import Array

_ROUND_OFF = 1e-9


def hidden_states(A: Array, C: Array, dt: float) -> list[int]:
    """The states that take part in a motion of x' = Ax which Cx, read every dt, never shows.

    A motion that dies away by itself is left out, since an estimator can simply wait for it.
    """
    from scipy.linalg import expm, matrix_balance, schur

    # In balanced units, one tolerance suits every state.
    balanced, (units, _) = matrix_balance(A, permute=False, separate=True)
    with np.errstate(all="ignore"):
        step = expm(balanced * dt)
    if not np.isfinite(step).all():
        return []  # The simulator reports a plant that overflows in one step.
    unseen = _unseen(step - np.eye(len(A)), C * units)
    if not unseen.size:
        return []
    _, basis, lasting = schur(
        unseen.T @ step @ unseen, output="complex", sort=lambda value: abs(value) > 1 - _ROUND_OFF
    )
    shares = np.linalg.norm(unseen @ basis[:, :lasting], axis=1)
    return np.flatnonzero(shares > 1e-6).tolist()


def _unseen(change: Array, C: Array) -> Array:
    """An orthonormal basis of the largest subspace that `change` keeps and C does not see."""
    lengths = np.linalg.norm(C, axis=1, keepdims=True)
    basis = _kernel(C / np.where(lengths > 0, lengths, 1.0), _ROUND_OFF)
    tolerance = _ROUND_OFF * float(np.linalg.norm(change, 2)) + 1e-13
    while basis.size:
        moved = change @ basis
        leaving = moved - basis @ (basis.T @ moved)
        staying = _kernel(leaving, tolerance)
        if staying.shape[1] == basis.shape[1]:
            break
        basis = basis @ staying
    return basis


def _kernel(matrix: Array, tolerance: float) -> Array:
    _, values, directions = np.linalg.svd(matrix)
    rank = int(np.sum(values > tolerance))
    return np.asarray(directions[rank:].T)
