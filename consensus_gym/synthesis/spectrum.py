"""The extreme eigenvalues of a graph's matrix H, rounded to the safe side."""

import numpy as np
from scipy.sparse import csr_array

from consensus_gym.errors import DesignError
from consensus_gym.values import EPS

LARGEST_DENSE = 400


def extreme_eigenvalues(H: csr_array, *, grounded: bool) -> tuple[float, float]:
    """(λ, λ_max) of H, the first rounded down and the second up.

    Args:
        H: (N, N). The symmetric Laplacian of a connected graph, where λ is λ_2.
        grounded: H is instead a Laplacian plus a non-negative diagonal, positive definite,
            and λ is its least eigenvalue.
    """
    N = H.shape[0]
    if N < 2 and not grounded:
        raise DesignError("A graph without a leader needs at least two agents.", remedy="Add one.")
    if N <= LARGEST_DENSE:
        values = np.linalg.eigvalsh(H.toarray())
        error = 2 * (N + 4) * EPS * float(values[-1])
        low, high = float(values[0 if grounded else 1]) - error, float(values[-1]) + error
    else:
        from consensus_gym.synthesis.lanczos import sparse_extremes

        low, high = sparse_extremes(csr_array(H, dtype=np.float64), grounded)
    if not low > 0:
        raise DesignError(
            "The graph is so weakly connected that λ cannot be told from zero beside λ_max = "
            f"{high:.4g}.",
            remedy="Add edges, or raise the smallest weights.",
        )
    return low, high
