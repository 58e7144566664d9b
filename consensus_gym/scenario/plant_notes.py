"""Signs that a plant's matrices may not mean what they were read as."""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from consensus_gym.notes import Note
from consensus_gym.values import Array

OUTPUTS_DROPPED = "outputs-dropped"


def column_note(B: Array) -> Note:
    return Note(
        "The plant's B has as many columns as there are agents. It is read as one B with "
        f"{B.shape[1]} inputs. For one input each, give each agent its own B.",
        code="columns-as-inputs",
    )


def output_notes(C: Any, n: int) -> list[str]:
    """For the C that came with a model of n states: one matrix, a list or stack, or None."""
    first: Any = C[0] if isinstance(C, list) and C and isinstance(C[0], np.ndarray) else C
    if issparse(first) and max(first.shape) <= n:
        first = first.toarray()
    rows = np.atleast_2d(first if isinstance(first, np.ndarray | list) else [])
    if rows.ndim == 3:
        rows = rows[0] if rows.shape[2] == n else rows[..., 0]
    if rows.shape[1:] != (n,) or rows.dtype.kind not in "biuf" or not np.isfinite(rows).all():
        return []
    # A C of zeros only fills the place, and one of full rank hides nothing.
    if not rows.any() or np.linalg.matrix_rank(rows.astype(float)) == n:
        return []
    text = (
        "The model's C is not used: every agent knows its whole state. To let agents read only "
        "y = C x, give that C in [sensors]."
    )
    return [Note(text, code=OUTPUTS_DROPPED)]


def sampled_notes(A: Array, B: Array) -> list[str]:
    """Note a plant that looks like x(k + 1) = A x(k) + B u(k), whose A is near the identity."""
    diagonal = np.diagonal(A)
    if diagonal.min() <= 0 or diagonal.mean() > 1.2:
        return []
    # x' = x + u is a textbook's unstable plant. Sampled, it would have a small B.
    if np.count_nonzero(A) == len(A) and np.abs(B).max() > 0.25:
        return []
    poles = np.linalg.eigvals(A)
    if poles.real.min() <= 0 or np.abs(poles).max() > 1.2 or np.abs(poles - 1).min() > 0.25:
        return []
    text = (
        "The plant looks sampled, but is read as x' = A x + B u in continuous time, where every "
        "motion grows. If it is sampled with the step h, convert it: use d2c in MATLAB, or the "
        "top rows [A, B] of scipy.linalg.logm([[A, B], [0, I]]) / h."
    )
    return [Note(text, code="looks-sampled")]
