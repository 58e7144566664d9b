"""One step of the sampled plant, ξ⁺ = Φξ + Gm: its matrix inequality, and the bound that follows.

    ½ (ξ⁺ᵀXξ⁺ − q ξᵀXξ) ≤ dt (α‖Kξ‖² − (Kξ)ᵀm + η‖m‖²)        q = 1 − a·dt

Everything is in coordinates in which the design's P is the identity, and is written in the mean
rate (ξ⁺ − ξ)/dt. So neither the states' units nor a tiny dt cost any digits.

A solution of it gives

    √V⁺ ≤ √(qV + dt·C) + D + θ√V

D is what f does beside its mean, and ω, within a step. θ is the share of that which grows with
the input. Both also hold what it costs that the law sees s_i in single precision.
"""

import math
from dataclasses import dataclass

import numpy as np

from consensus_gym.certificates.held.agents import HALF_UNIT, Agents
from consensus_gym.values import Array

# The share by which a checked quantity is moved to the safe side.
MARGIN = 1e-7


class HeldStep:
    """The plant under the gain K, with its input held for dt. Y is X in these coordinates."""

    def __init__(self, A: Array, B: Array, K: Array, P: Array, dt: float) -> None:
        from scipy.linalg import expm

        self.dt = dt
        self.n, self.p = B.shape
        self.root = np.linalg.cholesky(P)
        self.inverse_root = np.linalg.inv(self.root)
        self.A = self.inverse_root @ A @ self.root
        self.B = self.inverse_root @ B
        self.K = K
        n = self.n

        # [Φ − I, G]/dt is the step's mean of e^(Aτ), times [A, B].
        augmented = np.block([[self.A * dt, np.eye(n)], [np.zeros((n, 2 * n))]])
        mean_flow = expm(augmented)[:n, n:]
        self.mean_rate = mean_flow @ np.hstack([self.A, self.B])

        # What a varying f and an ω, acting τ before the step's end, add to the state; and the
        # second derivatives of those by τ.
        cells = 64 + int(min(16 * dt * np.linalg.norm(self.A, 2), 1000))
        flows = np.asarray(expm(self.A * np.linspace(0, dt, cells + 1)[:, None, None]))
        of_force = flows @ self.B - self.mean_rate[:, n:]
        of_disturbance = flows @ self.inverse_root
        self.responses = of_force, of_disturbance
        self._bends = [self.A @ self.A @ flows @ entry for entry in (self.B, self.inverse_root)]

    def X(self, Y: Array) -> Array:
        """Y in the plant's own coordinates."""
        X = self.inverse_root.T @ Y @ self.inverse_root
        return np.asarray((X + X.T) / 2)

    def least_eigenvalue(self, Y: Array) -> float:
        """λ_min(X), rounded down. The largest eigenvalue of its inverse keeps all its digits."""
        return float((1 - MARGIN) / np.linalg.eigvalsh(self._inverse(Y))[-1])

    def _inverse(self, Y: Array) -> Array:
        return np.asarray(self.root @ np.linalg.solve(Y, self.root.T))

    def growth(self, Y: Array, a: float) -> Array:
        """The left side over dt, as a matrix on (ξ, m). Y may be a stack."""
        state = np.eye(self.n, self.n + self.p)
        rate = self.mean_rate
        cross = state.T @ Y @ rate
        squares = self.dt * rate.T @ Y @ rate + a * state.T @ Y @ state
        return np.asarray(cross + cross.swapaxes(-1, -2) + squares) / 2

    def supplies(self) -> Array:
        """‖Kξ‖², −(Kξ)ᵀm and ‖m‖², as a stack of matrices on (ξ, m)."""
        w = np.hstack([self.K @ self.root, np.zeros((self.p, self.p))])
        m = np.eye(self.p, self.n + self.p, self.n)
        return np.array([w.T @ w, -(w.T @ m + m.T @ w) / 2, m.T @ m])

    def decay(self, Y: Array, alpha: float, eta: float) -> float:
        """The largest a that eigenvalues confirm for these values, rounded down; or 0."""
        from scipy.linalg import eigh

        n = self.n
        supply = np.tensordot([alpha, 1.0, eta], self.supplies(), 1)
        slack = supply - self.growth(Y, 0.0)
        if min(alpha, np.linalg.eigvalsh(Y)[0], np.linalg.eigvalsh(slack[n:, n:])[0]) <= 0:
            return 0.0
        # The worst m leaves the Schur complement, which must be at least ½ aY.
        rest = slack[:n, :n] - slack[:n, n:] @ np.linalg.solve(slack[n:, n:], slack[n:, :n])
        largest = 2 * float(eigh(rest, Y, eigvals_only=True)[0])
        a = min(largest * (1 - 1e-4), 0.99 / self.dt)
        # Scaled by the terms that make it up, the least eigenvalue must stand clear of round-off.
        growth = self.growth(Y, a)
        terms = np.abs(np.diag(supply)) + np.abs(np.diag(growth))
        size = np.sqrt(terms + np.pad(abs(a) * np.diag(Y), (0, self.p)))
        least = np.linalg.eigvalsh((supply - growth) / np.outer(size, size))[0]
        return a if a > 0 and least > 1e-13 * len(size) else 0.0

    def displacements(self, Y: Array) -> tuple[float, float]:
        """Upper bounds on ∫‖e^(Aτ)B − G/dt‖_X dτ and on ∫‖e^(Aτ)‖_X dτ over the step.

        A norm is convex, so the trapezoid rule bounds that of the chords. A curve leaves its
        chord by at most Δ³/12 times its second derivative, integrated over a cell of length Δ.
        """
        lift = np.linalg.cholesky(Y).T
        A = lift @ self.A @ np.linalg.inv(lift)
        width = self.dt / (len(self.responses[0]) - 1)
        # The most that the second derivative grows within a cell.
        swell = np.exp(max(np.linalg.eigvalsh(A + A.T)[-1] / 2, 0.0) * width)
        bounds = []
        for response, bend in zip(self.responses, self._bends, strict=True):
            sizes = np.linalg.norm(lift @ response, 2, axis=(1, 2))
            bends = np.linalg.norm(lift @ bend, 2, axis=(1, 2))
            chords = width * (sizes.sum() - (sizes[0] + sizes[-1]) / 2)
            beside_chords = width**3 / 12 * swell * bends[:-1].sum()
            bounds.append(float(chords + beside_chords) * (1 + MARGIN))
        return bounds[0], bounds[1]

    def sensitivity(self, Y: Array) -> float:
        """A bound on ‖Kz‖ for every z that is, entry by entry, no larger than an s of ‖s‖_X = 1."""
        return float(np.linalg.norm(self.K, axis=0) @ np.sqrt(np.diag(self._inverse(Y))))


@dataclass(frozen=True)
class Solution:
    """X, a, α and η for which the step's inequality was checked. Y is X in the step's terms."""

    Y: Array
    a: float
    alpha: float
    eta: float


@dataclass(frozen=True)
class Recursion:
    """The numbers of the inequality above, with q = 1 − a·dt."""

    dt: float
    a: float
    C: float
    D: float
    theta: float

    def settled(self) -> tuple[float, float]:
        """V's fixed point, and the rate of the tangent there, which bounds the concave map."""
        # θ√V ≤ θ√(V + dt·C/q), so θ acts as a larger q and C.
        root_q = math.sqrt(1 - self.a * self.dt)
        fall = self.a * self.dt - self.theta * (2 * root_q + self.theta)
        if not fall > 0:
            return math.inf, 0.0
        q = 1 - fall
        push = self.dt * self.C * (1 + self.theta / root_q) ** 2
        # The r = √V that solves r = √(q r² + push) + D.
        root = (self.D + math.sqrt(q * self.D * self.D + fall * push)) / fall
        if not math.isfinite(root * root):
            return math.inf, 0.0
        slowing = math.log1p(-self.D / root) if self.D else 0.0
        return root * root, (slowing - math.log1p(-fall)) / self.dt


def recursion(
    step: HeldStep, agents: Agents, lam_max: float, found: Solution, C: float
) -> Recursion:
    """The recursion that `found` proves, where `C` bounds Σ C_i."""
    per_force, per_disturbance = step.displacements(found.Y)
    D = displacement(agents, lam_max, per_force, per_disturbance)

    # Over all agents ‖w‖ ≤ size·√V. The force that grows with the input displaces in proportion.
    size = step.sensitivity(found.Y) * math.sqrt(2 * lam_max) * (1 + 4 * HALF_UNIT)
    moved_per_w = per_force * float(np.max(agents.largest_gain * agents.F_per_u))
    theta_per_size = math.sqrt(lam_max / 2) * moved_per_w

    # C_i holds at the rounded w, which is off by at most HALF_UNIT·size·√V. The true w adds at
    # most that times ‖m‖ + 3α‖w‖/λ ≤ m_at_zero + m_per_w·‖w‖.
    excess = (1 + agents.F_per_u) * agents.g_high / agents.g_low
    m_per_w = float(np.max(excess * agents.c + 3 * found.alpha * agents.y_weight))
    m_at_zero = math.sqrt(agents.count @ (excess * agents.R_high + agents.F_high) ** 2)
    rounding = step.dt * HALF_UNIT * size / (2 * math.sqrt(1 - found.a * step.dt))
    D += rounding * m_at_zero
    theta_per_size += rounding * m_per_w
    return Recursion(step.dt, found.a, C, D, theta_per_size * size)


def displacement(agents: Agents, lam_max: float, per_force: float, per_disturbance: float) -> float:
    """D, from how far a unit of f and a unit of ω can move an agent within a step."""
    moves = per_force * agents.F_high + per_disturbance * agents.upsilon
    return math.sqrt(lam_max / 2 * float(agents.count @ moves**2))
