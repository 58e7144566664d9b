"""The cheapest held inputs of one linear episode: without a limit, and within one."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from consensus_gym.benchmark.sampled import Episode
from consensus_gym.errors import SimulationError
from consensus_gym.values import Array

# An input counts as within its limit up to this factor.
_SLACK = 1 + 1e-7
_MOST_ROUNDS = 500
_Indices = NDArray[np.intp]


class Regulator:
    """Finite-horizon LQR, by the Riccati recursion.

    Any inputs can be written u_k = K_k z_k + R_k w_k, with R_k scaled so that they cost
    `least` + Σ ‖w_k‖². The cheapest inputs within a limit are then those of the shortest w.

    Attributes:
        least: the least cost without a limit.
    """

    def __init__(self, episode: Episode) -> None:
        steps, m = episode.steps(), len(episode.start)
        to_go, gains, curvatures = np.zeros((m, m)), [], []
        for transition, cost in reversed(steps):
            H = cost + transition[:m].T @ to_go @ transition[:m]
            gains.append(-np.linalg.solve(H[m:, m:], H[m:, :m]))
            curvatures.append(H[m:, m:])
            to_go = H[:m, :m] + H[:m, m:] @ gains[-1]
            to_go = (to_go + to_go.T) / 2
        self.least, self._start = float(episode.start @ to_go @ episode.start), episode.start
        self._K = np.array(gains[::-1])
        self._R = np.linalg.inv(np.linalg.cholesky(curvatures[::-1])).swapaxes(1, 2)
        transitions = np.array([step.transition[:m] for step in steps])
        # z_{k+1} = closed_k z_k + push_k w_k
        self._closed = transitions[..., :m] + transitions[..., m:] @ self._K
        self._push = transitions[..., m:] @ self._R

    def inputs(self, w: Array | None = None) -> Array:
        """The inputs (steps, N p) of `w`; by default the cheapest without a limit."""
        w = np.zeros(self._R.shape[:2]) if w is None else w
        z = [self._start]
        for closed, push in zip(self._closed, _each(self._push, w), strict=True):
            z.append(closed @ z[-1] + push)
        return _each(self._K, np.array(z[:-1])) + _each(self._R, w)

    def within(self, limits: Array) -> tuple[float, Array]:
        """The least cost with every |u_k| ≤ `limits` (N p,), and its inputs.

        Few limits bind, so each round solves the dual problem for those that bound in the last
        and those that its inputs passed. The cost rises in each round, and never above the least.
        """
        free = inputs = self.inputs()
        # +1 or −1 for the side on which each input is held to its limit, and 0 if it is not.
        sides, w = np.zeros_like(free), np.zeros_like(free)
        for _ in range(_MOST_ROUNDS):
            passed = np.abs(inputs) > _SLACK * limits
            if not passed.any():
                return self.least + float(np.sum(w**2)), np.clip(inputs, -limits, limits)
            sides[passed] = np.sign(inputs[passed])
            when, which = np.nonzero(sides)
            G = sides[when, which, None] * self._slopes(when, which)
            excess = (sides * free - limits)[when, which]
            # The shortest w with G w ≤ −excess is −Gᵀλ, where λ ≥ 0 minimises ‖Gᵀλ‖² − 2 excessᵀλ.
            L = np.linalg.cholesky(G @ G.T)
            multipliers, _ = nnls(L.T, solve_triangular(L, excess, lower=True), maxiter=50 * len(L))
            w = np.zeros_like(free)
            w.flat[: G.shape[1]] = -multipliers @ G
            sides[when, which] *= multipliers > 0
            inputs = self.inputs(w)
        raise SimulationError("The quadratic program of the limited inputs did not converge.")

    def _slopes(self, when: _Indices, which: _Indices) -> Array:
        """The gradient in w of input `which` at step `when`, up to the last of these steps."""
        slopes = np.zeros((len(when), when[-1] + 1, self._R.shape[1]))
        adjoint = np.zeros((len(when), len(self._start)))
        for k in range(when[-1], -1, -1):
            slopes[:, k], adjoint = adjoint @ self._push[k], adjoint @ self._closed[k]
            now = when == k
            slopes[now, k], adjoint[now] = self._R[k, which[now]], self._K[k, which[now]]
        return slopes.reshape(len(when), -1)


def _each(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kij,kj->ki", matrices, vectors)
