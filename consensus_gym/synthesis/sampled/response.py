"""What bounded signals can do to a stable periodic system ξ⁺ = 𝒜_k ξ + B_k z.

The response of a row c at step k to a signal l + 1 steps before is M_l = c 𝒜_(k−1) … 𝒜_(k−l) B.
Every array has a first axis for the step of the period at which the row is read. The past is
cut into blocks of lags that grow with their age, and all is found by doubling the lag. No
eigenvector is needed: a delay or a directed chain leaves too few.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from consensus_gym.values import Array

FADED = 1e-9  # the size of a transition beyond which one crude bound covers all older lags
SWOLLEN = 1e8  # a transition this large leaves too few digits for those that follow
AT_ONCE = 2e4  # numbers in a part of the responses, from which it takes no more lags


class Source(NamedTuple):
    """Signals that each enter through their own columns, and are at most their `sizes` long."""

    columns: Array  # (m, count, width)
    sizes: Array  # (count,)

    def joined(self) -> Array:
        """B, (1, m, count·width), such that in one step they all add Bz with ‖z‖ ≤ 1."""
        scaled = self.columns * np.sqrt(self.sizes * self.sizes.sum())[:, None]
        return scaled.reshape(1, len(scaled), -1)

    def scaled(self, factor: Array | float) -> "Source":
        return Source(self.columns, self.sizes * factor)


def earlier(stack: Array, steps: int) -> Array:
    """Entry k is the stack's entry k − steps."""
    cut = -steps % len(stack)
    return np.concatenate([stack[cut:], stack[:cut]]) if cut else stack


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def _flushed(matrix: Array) -> Array:
    """Subnormal numbers slow a product a hundredfold."""
    return np.where(np.abs(matrix) < 1e-150, 0.0, matrix)


def spectral_radius(A: Array) -> float:
    """The growth in one step, lim ‖𝒜ᵏ‖^(1/k), which repeated eigenvalues do not upset."""
    from scipy.sparse.csgraph import connected_components

    # One-way couplings move no eigenvalue, and along a chain they would dwarf those that do.
    part = connected_components(A.any(axis=0), connection="strong")[1]
    steps = A * (part[:, None] == part)
    # The transition over a period, which is then squared 30 times. Its size is kept apart.
    power = steps[0]
    log_growth = 0.0
    periods = 1
    for k in range(1, len(steps) + 31):
        size = float(np.abs(power).max())
        if not 0 < size < math.inf:
            return math.inf if size else 0.0
        log_growth += math.log(size) / periods
        power = _flushed(power / size)
        if k < len(steps):
            power = steps[k] @ power
        else:
            power = power @ power
            periods *= 2
    return math.exp(log_growth / len(steps))


class Response:
    """The responses of one system.

    Attributes:
        powers: entry j is the transition over the last 2ʲ steps.
        rest: the norm of the last of them, which is below FADED.
        peak: about the largest norm of any transition.

    Raises:
        OverflowError: The system is unstable, or as good as that.
    """

    def __init__(self, A: Array) -> None:
        self.powers = [earlier(A, 1)]
        self.rest = math.inf
        self.peak = 1.0
        while self.rest > FADED or len(self.powers) < 4:
            last = self.powers[-1]
            self.powers.append(_flushed(last @ earlier(last, self.end)))
            self.rest = float(np.linalg.norm(self.powers[-1], axis=(1, 2)).max())
            self.peak = max(self.peak, self.rest)
            if not self.rest < SWOLLEN or len(self.powers) > 32:
                raise OverflowError

    @property
    def end(self) -> int:
        """The steps that the last of `powers` spans."""
        return int(2 ** (len(self.powers) - 1))

    def _each_step(self, matrix: Array) -> Array:
        return np.broadcast_to(matrix, (len(self.powers[0]), *matrix.shape[-2:]))

    def _factors(self, rows: Array, B: Array, first: int) -> Iterator[tuple[int, Array, Array]]:
        """For each block of lags: its length, and X and Z with Σ M Mᵀ = X Zᵀ over the block.

        With Y = Σ (𝒜…𝒜B)(𝒜…𝒜B)ᵀ over the first 2ʲ lags, a block of 2ʲ lags has Z Y Zᵀ, where Z
        is the rows times the transition over the lags before it.
        """
        rows = self._each_step(rows)
        Y = earlier(B @ transposed(B), 1)
        Z = self._after(rows, first)
        lag = first
        for j, power in enumerate(self.powers[:-1]):
            while lag < min(8 * 2**j, self.end):
                yield 2**j, Z @ earlier(Y, lag), Z
                Z = Z @ earlier(power, lag)
                lag += 2**j
            Y = Y + power @ earlier(Y, 2**j) @ transposed(power)
        yield self.end, self._beyond_end(Y) * rows, rows

    def _beyond_end(self, Y: Array) -> float:
        """Each further `end` steps shrink whatever the first `end` can cause, Y, by `rest`."""
        return float(np.trace(Y, axis1=1, axis2=2).max() * (self.rest / (1 - self.rest)) ** 2)

    def _after(self, rows: Array, lags: int) -> Array:
        """The rows times the transition over `lags` steps, which are 0 or a power of two."""
        return rows @ self.powers[lags.bit_length() - 1] if lags else rows

    def blocks(self, rows: Array, B: Array, first: int = 0) -> Iterator[tuple[int, Array]]:
        """For each block of lags from `first` on: its length, and Σ M Mᵀ over its responses M.

        `first` is 0 or a power of two. The last block stands for all lags from `end` on.
        """
        for length, X, Z in self._factors(rows, B, first):
            yield length, X @ transposed(Z)

    def squares(self, rows: Array, B: Array, first: int = 0) -> Iterator[tuple[int, Array]]:
        """The diagonals of `blocks`: Σ ‖M‖² of each row, (period, rows)."""
        for length, X, Z in self._factors(rows, B, first):
            yield length, np.abs(np.einsum("...m,...m->...", X, Z))

    def energy(self, rows: Array, B: Array, first: int = 0) -> Array:
        """Σ ‖M‖² of each row over all lags from `first` on."""
        return self.energy_of(rows, self.gramian(B), first)

    def gramian(self, B: Array) -> Array:
        """Y over the first `end` lags."""
        Y = earlier(self._each_step(B @ transposed(B)), 1)
        for j, power in enumerate(self.powers[:-1]):
            Y = Y + power @ earlier(Y, 2**j) @ transposed(power)
        return Y

    def energy_of(self, rows: Array, Y: Array, first: int = 0) -> Array:
        """`energy`, given the `gramian`."""
        rows = self._each_step(rows)
        Z = self._after(rows, first)
        recent = np.abs(np.einsum("...m,...m->...", Z @ earlier(Y, first), Z))
        return np.asarray(recent + self._beyond_end(Y) * (rows**2).sum(axis=-1))

    def impulses(self, rows: Array, B: Array, lags: int) -> Iterator[Array]:
        """The responses at the first 2ʲ = `lags` lags, in parts of (period, rows, lags, inputs)."""
        period = len(self.powers[0])
        X = earlier(self._each_step(B), 1)
        j = 0
        while 2**j < lags and X.size < AT_ONCE:
            X = np.concatenate([X, self.powers[j] @ earlier(X, 2**j)], axis=2)
            j += 1
        for part in range(lags // 2**j):
            if part:
                X = self.powers[j] @ earlier(X, 2**j)
            yield (rows @ X).reshape(period, -1, 2**j, B.shape[-1])

    def widths(self, rows: Array, source: Source, lags: int) -> Iterator[Array]:
        """‖M‖ of each signal, which is the most that a unit of it adds to a row.

        They come in parts of (period, rows, lags, signals).
        """
        m, count, width = source.columns.shape
        for part in self.impulses(rows, source.columns.reshape(1, m, -1), lags):
            each = part.reshape(*part.shape[:3], count, width)
            yield np.sqrt(np.einsum("...c,...c->...", each, each))

    def older(self, rows: Array, source: Source, first: int) -> Array:
        """The most that a source adds to each row at all lags from `first` on.

        By Cauchy–Schwarz, Σ ‖M‖ over a block is at most √(length · Σ ‖M‖²).
        """
        squares = self.squares(rows, source.joined(), first)
        return np.asarray(sum(np.sqrt(length * square) for length, square in squares))

    def total(self, rows: Array, source: Source, lags: int) -> Array:
        """The most that a source adds to each row. The first `lags` are summed one by one."""
        recent = sum(part.sum(axis=2) for part in self.widths(rows, source, lags))
        return np.asarray(recent @ source.sizes + self.older(rows, source, lags))


def farthest(shapes: list[Array]) -> Array:
    """Bound ‖Σ Q^½ z‖ over unit vectors z, one for each shape Q; for each step of the period.

    By Cauchy–Schwarz its square is at most λ_max(S), with S = (Σ w)·Σ Q/w, whatever the weights
    w > 0. They are best as the shapes' widths in the worst directions, towards which Z is turned.
    """
    period, d, _ = shapes[0].shape
    flat = np.stack(shapes, axis=1).reshape(period, len(shapes), -1)
    Z = np.broadcast_to(np.eye(d) / d, (period, d, d))
    best = np.full(period, np.inf)
    for turn in range(16):
        directions = (Z + 0.01 * np.eye(d) / d).reshape(period, -1, 1)
        w = np.sqrt(np.abs(flat @ directions)) + 1e-100
        factors = w.sum(axis=1, keepdims=True) / w
        S = (transposed(factors) @ flat).reshape(period, d, d)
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
    if not sources:
        return 0.0
    period, m, _ = A.shape
    # Take a whole period as one step, with the transition `turn` and the signals of all its steps.
    turn = np.eye(m)
    lifted = []
    for lag in range(period):
        lifted.append([np.tensordot(turn, source, 1) for source in sources])
        turn = turn @ A[(phase - 1 - lag) % period]
    pushes = [np.concatenate(parts, axis=1) for parts in zip(*lifted, strict=True)]
    powers = [turn]
    while period * 2 ** len(powers) < lags:
        powers.append(_flushed(powers[-1] @ powers[-1]))

    starts = 8 if m < 100 else 2
    errors = np.random.default_rng(0).normal(size=(starts, len(C)))
    best = 0.0
    for _ in range(3 * starts + 2):
        directions = errors / (np.linalg.norm(errors, axis=1, keepdims=True) + 1e-300)
        errors = _pushed_along(directions @ C, pushes, powers) @ C.T
        best = max(best, float((errors**2).sum(axis=1).max()))
    return best


def _pushed_along(last: Array, pushes: list[Array], powers: list[Array]) -> Array:
    """For each row c of `last`, the ξ with the largest cξ that these signals can cause."""
    count, m = last.shape
    rows = np.empty((count * 2 ** len(powers), m))  # as they see each lag
    rows[:count] = last
    for power in powers:
        np.matmul(rows[:count], power, out=rows[count : 2 * count])
        count *= 2
    signals = []
    for push in pushes:
        pulls = np.tensordot(rows, push, 1)
        pulls /= np.sqrt(np.einsum("ljc,ljc->lj", pulls, pulls))[..., None] + 1e-150
        signals.append(pulls.reshape(count, -1))
    columns = np.hstack([push.reshape(m, -1) for push in pushes])
    added = np.matmul(np.hstack(signals), columns.T, out=rows)
    for power in reversed(powers):  # carry what the older half added to the newer half
        count //= 2
        added[:count] += added[count : 2 * count] @ power.T
    return added[:count]
