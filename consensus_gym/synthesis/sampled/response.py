"""What bounded signals can do to a stable periodic system ξ⁺ = 𝒜_k ξ + B_k z.

Every array has a first axis for the step of the period at which an output is read. The past is
cut into blocks of lags that grow with their age, and all is found by doubling the lag. No
eigenvector is needed: a delay or a directed chain leaves too few.
"""

import math
from collections.abc import Iterator

import numpy as np

from consensus_gym.values import Array

FADED = 1e-9  # the size of a transition beyond which one crude bound covers all older lags
SWOLLEN = 1e8  # a transition this large leaves too few digits for those that follow


def earlier(stack: Array, steps: int) -> Array:
    """Entry k is the stack's entry k − steps."""
    cut = -steps % len(stack)
    return np.concatenate([stack[cut:], stack[:cut]]) if cut else stack


def _flushed(matrix: Array) -> Array:
    """Subnormal numbers slow a product a hundredfold."""
    return np.where(np.abs(matrix) < 1e-150, 0.0, matrix)


def spectral_radius(A: Array) -> float:
    """The growth in one step, by Gelfand's formula, which repeated eigenvalues do not upset."""
    from scipy.sparse.csgraph import connected_components

    # One-way couplings move no eigenvalue, and along a chain they would dwarf those that do.
    part = connected_components(A.any(axis=0), connection="strong")[1]
    power, log = A * (part[:, None] == part), 0.0
    for j in range(31):
        size = float(np.abs(power).max())
        if not 0 < size < math.inf:
            return math.inf if size else 0.0
        power, log = _flushed(power / size), log + math.log(size) / 2**j
        power = power @ earlier(power, 2**j)
    return math.exp(log)


class Response:
    """`powers[j]` is the transition over the last 2ʲ steps. The last of them is below FADED.

    Raises:
        OverflowError: The system is unstable, or as good as that.
    """

    def __init__(self, A: Array) -> None:
        self.powers, self.rest = [earlier(A, 1)], math.inf
        self.peak = 1.0  # about the largest transition
        while self.rest > FADED or len(self.powers) < 4:
            last = self.powers[-1]
            self.powers.append(_flushed(last @ earlier(last, self.end)))
            self.rest = float(np.linalg.norm(self.powers[-1], axis=(1, 2)).max())
            self.peak = max(self.peak, self.rest)
            if not self.rest < SWOLLEN or len(self.powers) > 32:
                raise OverflowError

    @property
    def end(self) -> int:
        return int(2 ** (len(self.powers) - 1))

    def blocks(self, rows: Array, B: Array, first: int = 0) -> Iterator[tuple[int, Array]]:
        """For each block of lags from `first` on: its length, and Σ M Mᵀ over its responses M.

        `first` is 0 or a power of two. The last block stands for all lags from `end` on.
        """
        rows = self._each_step(rows)
        Y, seen, lag = earlier(B @ B.swapaxes(-1, -2), 1), rows, 0
        for j, power in enumerate(self.powers[:-1]):
            while lag < min(8 * 2**j, self.end):
                if lag >= first:
                    yield 2**j, seen @ earlier(Y, lag) @ seen.swapaxes(-1, -2)
                seen, lag = seen @ earlier(power, lag), lag + 2**j
            Y = Y + power @ earlier(Y, 2**j) @ power.swapaxes(-1, -2)
        # Each further `end` steps shrink whatever the first `end` can cause by `rest`.
        older = np.trace(Y, axis1=1, axis2=2).max() * (self.rest / (1 - self.rest)) ** 2
        yield self.end, older * rows @ rows.swapaxes(-1, -2)

    def _each_step(self, matrix: Array) -> Array:
        return np.broadcast_to(matrix, (len(self.powers[0]), *matrix.shape[-2:]))

    def gramian(self, rows: Array, B: Array, first: int = 0) -> Array:
        """Σ M Mᵀ over all lags from `first` on."""
        return np.asarray(sum(block for _, block in self.blocks(rows, B, first)))

    def impulses(self, rows: Array, B: Array, lags: int) -> Iterator[Array]:
        """The responses at the first 2ʲ = `lags` lags, in parts of (period, rows, lags, inputs)."""
        period, columns = len(self.powers[0]), B.shape[-1]
        X, j = earlier(self._each_step(B), 1), 0
        while 2**j < lags and X.size < 1e6:
            X, j = np.concatenate([X, self.powers[j] @ earlier(X, 2**j)], axis=2), j + 1
        for part in range(lags // 2**j):
            X = self.powers[j] @ earlier(X, 2**j) if part else X
            yield (rows @ X).reshape(period, -1, 2**j, columns)


def diagonal(stack: Array) -> Array:
    return np.abs(np.diagonal(stack, axis1=-2, axis2=-1))


def farthest(shapes: list[Array]) -> Array:
    """Bound ‖Σ Q^½ z‖ over unit vectors z, one for each shape Q; for each step of the period.

    By Cauchy–Schwarz its square is at most (Σ w)·λ_max(Σ Q/w), whatever the weights w > 0. They
    are best as the shapes' widths in the worst directions, towards which Z is turned.
    """
    period, d, _ = shapes[0].shape
    flat = np.stack(shapes, axis=1).reshape(period, len(shapes), -1)
    Z, best = np.broadcast_to(np.eye(d) / d, (period, d, d)), np.full(period, np.inf)
    for turn in range(16):
        widths = flat @ (Z + 0.01 * np.eye(d) / d).reshape(period, -1, 1)
        w = np.sqrt(np.abs(widths)) + 1e-100
        S = ((w.sum(axis=1, keepdims=True) / w).swapaxes(1, 2) @ flat).reshape(period, d, d)
        if turn % 3 == 0:
            best = np.minimum(best, np.linalg.eigvalsh(S)[:, -1])
        S = S / (np.abs(S).max(axis=(1, 2), keepdims=True) + 1e-300)
        Z = S @ Z @ S
        Z = Z / (np.trace(Z, axis1=1, axis2=2)[:, None, None] + 1e-300)
    return np.asarray(np.sqrt(np.abs(best)))


def attained(A: Array, C: Array, sources: list[Array], lags: int, phase: int) -> float:
    """A ‖Cξ‖² that signals really cause at this step of the period, in at most about `lags` steps.

    Each source is (m, count, columns), with a signal of length at most 1 for each of `count`.
    It alternates between the direction of the error and the signals that push furthest along it.
    """
    period, m, _ = A.shape
    turn, lifted = np.eye(m), []
    for lag in range(period):
        lifted.append([np.tensordot(turn, source, 1) for source in sources])
        turn = turn @ A[(phase - 1 - lag) % period]
    pushes = [np.concatenate(parts, axis=1) for parts in zip(*lifted, strict=True)]
    powers = [turn]
    while period * 2 ** len(powers) < lags:
        powers.append(_flushed(powers[-1] @ powers[-1]))
    starts = 8 if m < 100 else 2
    y, best = np.random.default_rng(0).normal(size=(starts, len(C))), 0.0
    for _ in range(3 * starts + 2):
        seen = y / (np.linalg.norm(y, axis=1, keepdims=True) + 1e-300) @ C
        for power in powers:
            seen = np.vstack([seen, seen @ power])
        x = np.zeros_like(seen)
        for push in pushes:
            z = np.tensordot(seen, push, 1)
            z /= np.sqrt(np.einsum("ljc,ljc->lj", z, z))[..., None] + 1e-150
            x += z.reshape(len(z), -1) @ push.reshape(m, -1).T
        for power in reversed(powers):
            x = x[: len(x) // 2] + x[len(x) // 2 :] @ power.T
        y = x @ C.T
        best = max(best, float((y**2).sum(axis=1).max()))
    return best
