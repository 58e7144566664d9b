"""What the sampled loop feeds itself, through drawn input gains and lost messages.

A drawn gain adds (g_i − its middle)·b_i to the force, and a lossy link (θ − its mean)·news. Both
b_i and the news are rows of the loop, so sizes S of the rows so far imply sizes for the next step:

    T(S)² = (sure + Σ ‖M‖·spread·S + √(variance · Σ (M·S)² + noise))² + this step's own faults

`sure` is what the other sources add, and M are the responses. If T(S) ≤ S, no row ever passes S,
by induction over the steps. A size is a largest value or, under loss and noise, a largest root
mean square.
"""

import math
from typing import NamedTuple

import numpy as np

from consensus_gym.synthesis.sampled.linear import LinearLoop
from consensus_gym.synthesis.sampled.response import Response, Source, farthest
from consensus_gym.values import Array


class Noise(NamedTuple):
    """The variance that noise adds: its past to each row and to err, and its present to b_i."""

    rows: Array | float
    err: Array | float
    heard: Array | float


SILENT = Noise(0.0, 0.0, 0.0)


class Scatter(NamedTuple):
    """The variance that lost messages add to some rows, for a unit of each news' mean square."""

    recent: Array  # (period, rows, news), within the lags that are summed one by one
    old: Array  # (period, rows), after those, of all news together

    def variance(self, news: Array) -> Array:
        """Given the news' sizes."""
        return np.asarray(self.recent @ news**2 + self.old * news.max(initial=0.0) ** 2)


class Echo:
    """The loop in units that shrink by `fade` in each step, with the sources that it feeds itself.

    Attributes:
        lags: these are summed one by one, and older ones in blocks.
        drawn: what the drawn gains add, for a unit of each b_i.

    Raises:
        OverflowError: The loop may feed itself more than it loses.
    """

    def __init__(self, loop: LinearLoop, radius: float, spread: Array, fade: float = 1.0) -> None:
        self.loop = loop
        self.fade = fade
        self.response = Response(loop.A / fade)
        self.inputs = len(loop.felt)
        self.variance = loop.data.loss * (1 - loop.data.loss)
        self.links = loop.links / fade

        period, count, m = loop.rows.shape
        settling = 4 / -math.log(max(radius / fade, 0.5))
        affordable = 3e9 / (period * m * m * (m + count))
        doublings = max(math.ceil(math.log2(min(settling, affordable))), 3)
        self.lags: int = min(2**doublings, self.response.end)

        G = loop.data.step[1]
        columns = loop.entering(G).reshape(m, -1, 1) / fade
        self.drawn = Source(columns, np.repeat(spread, len(loop.gain)))
        self._by_gain = np.zeros((period, count, self.inputs))
        self._by_old_gain = np.zeros((period, count))
        if spread.any():
            widths = self.response.widths(loop.rows, self.drawn, self.lags)
            self._by_gain = sum(part.sum(axis=2) for part in widths) * self.drawn.sizes
            self._by_old_gain = self.response.older(loop.rows, self.drawn, self.lags)
        self._by_loss = self.scatter(loop.rows, self.lags)
        self._at_once = self.variance * self._link_squares(loop.heard)
        self._safe_sizes, self._margin = self._sizes_with_margin()

    def _link_squares(self, M: Array) -> Array:
        """W such that E(M·news)² ≤ W·S² on each link, where its news have the sizes S.

        That is Cauchy–Schwarz: (Σ |M_k| S_k)² ≤ (Σ |M_k|) · Σ |M_k| S_k².
        """
        each = np.abs(M).reshape(*M.shape[:-1], -1, self.loop.width)
        return np.asarray(each * each.sum(axis=-1, keepdims=True)).reshape(M.shape)

    def scatter(self, rows: Array, lags: int) -> Scatter:
        """The losses of different links and steps are uncorrelated, so their variances add."""
        shape = (len(self.links), rows.shape[-2])
        if not self.variance:
            return Scatter(np.zeros((*shape, 0)), np.zeros(shape))
        parts = self.response.impulses(rows, self.links, lags)
        recent = sum(self._link_squares(part).sum(axis=2) for part in parts)
        old = self.loop.width * self.response.energy(rows, self.links, lags)
        return Scatter(self.variance * np.asarray(recent), self.variance * old)

    def added(self, sources: list[Source]) -> Array:
        """What the sources can add to each row."""
        rows = np.zeros(self.loop.rows.shape[:2])
        for source in sources:
            if source.sizes.any():
                rows += self.response.total(self.loop.rows, source, self.lags)
        return rows

    def shapes(self, sources: list[Source]) -> list[Array]:
        """Ellipsoids whose sum holds the error that the sources cause."""
        joined = [source.joined() for source in sources if source.sizes.any()]
        err = self.loop.err
        return [length * Q for B in joined for length, Q in self.response.blocks(err, B)]

    def with_faults(self, sure: Array | float, sizes: Array, noise: Noise) -> Array:
        """The rows' sizes, if all but loss and noise adds `sure`, and they had `sizes` so far."""
        news = sizes[self.inputs :]
        squares = (sure + np.sqrt(self._by_loss.variance(news) + noise.rows)) ** 2
        # This step's faults are independent of all that came before, so squares add.
        squares[:, : self.inputs] += noise.heard
        if self.variance:
            squares[:, : self.inputs] += self._at_once @ news**2
        return np.asarray(np.sqrt(squares.max(axis=0)))

    def _fed(self, sizes: Array, sure: Array | float = 0.0, noise: Noise = SILENT) -> Array:
        """T(sizes)."""
        b = sizes[: self.inputs]
        gained = self._by_gain @ b + self._by_old_gain * b.max()
        return self.with_faults(sure + gained, sizes, noise)

    def _sizes_with_margin(self) -> tuple[Array, Array]:
        """Sizes that feed less than themselves, and by how much."""
        sizes = np.ones(self.loop.rows.shape[1])
        for _ in range(1000):
            fed = self._fed(sizes)
            if (sizes - fed).min() > 0.5:
                return sizes, sizes - fed
            if not fed.max() < 1e5:
                break
            sizes = fed + 1
        raise OverflowError

    def closed(self, sure: Array | float, noise: Noise = SILENT) -> Array:
        """Sizes S with T(S) ≤ S, given the most that other sources add to each row."""
        fed = np.zeros_like(self._safe_sizes)
        for _ in range(1000):
            sizes = fed
            fed = self._fed(sizes, sure, noise)
            if (fed <= 1.00001 * sizes).all():
                break
        # T is subadditive, so a share of the safe sizes takes up what is still in excess.
        share = np.maximum((fed - sizes) / self._margin, 0).max()
        return np.asarray(sizes + share * self._safe_sizes)

    def error(self, shapes: list[Array], sizes: Array, noise: Array | float = 0.0) -> Array:
        """‖err‖ at each step of the period, with what the loop feeds itself at these sizes."""
        shapes = [*shapes, *self.shapes([self.drawn.scaled(sizes[: self.inputs])])]
        sure = farthest(shapes) if shapes else np.zeros(len(self.links))
        if self.variance:
            # E[vvᵀ] ⪯ (ΣS)·diag(S), if the entries of a link's news v have the sizes S.
            news = sizes[self.inputs :].reshape(-1, self.loop.width)
            variances = self.variance * news * news.sum(axis=1, keepdims=True)
            B = self.links * np.sqrt(variances).ravel()
            noise = noise + self.response.energy(self.loop.err, B).sum(axis=1)
        return np.asarray(sure + np.sqrt(noise))

    def impulse(self, columns: Array, signals: int = 1) -> tuple[float, float]:
        """The largest ‖err‖ after ξ gains `columns`·z with ‖z‖ ≤ 1; and what the loop then adds.

        With several `signals`, each has a z of its own, which it may spread over the steps.
        """

        def peak(by_block: list[Array]) -> Array:
            at_once = signals**2 * np.max(by_block, axis=0)
            spread_out = signals * np.sum(by_block, axis=0)
            return np.asarray(np.sqrt(np.minimum(at_once, spread_out)))

        B = columns[None]
        of_rows = [square for _, square in self.response.squares(self.loop.rows, B)]
        sizes = self.closed(peak(of_rows))
        shapes = self.response.blocks(self.loop.err, B)
        of_error = [np.abs(np.linalg.eigvalsh(Q)[:, -1]) for _, Q in shapes]
        return float(peak(of_error).max()), float(self.error([], sizes).max())

    def lasting(self, source: Source) -> float:
        """The largest ‖err‖ under a source that keeps its size in these shrinking units."""
        sizes = self.closed(self.added([source]))
        return float(self.error(self.shapes([source]), sizes).max())
