"""The bound on the sampled loop's error and input. docs/theory/sampled.md has the proofs.

A size is a largest value or, under loss and noise, a largest root mean square.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from consensus_gym.synthesis.sampled.loop import LinearLoop, LoopData
from consensus_gym.synthesis.sampled.response import Response, attained, diagonal, farthest
from consensus_gym.synthesis.step import held_step
from consensus_gym.values import Array

ROUND_OFF = 1 + 1e-8


class UnprovedError(Exception):
    """Why a gain has no bound. `growth` is its loop's in a step, as far as that is known."""

    def __init__(self, reason: str, growth: float) -> None:
        super().__init__(reason)
        self.growth = growth


class Source(NamedTuple):
    """Signals that each enter through their own columns, and are at most their `sizes` long."""

    columns: Array  # (m, count, width)
    sizes: Array  # (count,)

    def joined(self) -> Array:
        """B, (1, m, count·width), such that in one step they all add Bz with ‖z‖ ≤ 1."""
        scaled = self.columns * np.sqrt(self.sizes * self.sizes.sum())[:, None]
        return scaled.reshape(1, len(scaled), -1)


class Noise(NamedTuple):
    """The variance that noise adds: its past to each row and to err, and its present to b_i."""

    rows: Array | float
    err: Array | float
    heard: Array | float


SILENT = Noise(0.0, 0.0, 0.0)


class Settled(NamedTuple):
    error: float  # ‖err‖
    input: Array  # (p,), of any b_i
    phase: int  # the step of the period at which the error's bound is largest


class Echo:
    """The loop in units that shrink by `fade` in each step, with the sources that it feeds itself.

    A drawn gain adds (g_i − its middle)·b_i, and a lossy link a random share of its row.

    Raises:
        OverflowError: The loop may feed itself more than it loses.
    """

    def __init__(self, loop: LinearLoop, radius: float, spread: Array, fade: float = 1.0) -> None:
        self.loop, self.fade, self.response = loop, fade, Response(loop.A / fade)
        (period, count, m), p = loop.rows.shape, len(loop.gain)
        self.inputs, self.variance = len(loop.felt), loop.data.loss * (1 - loop.data.loss)
        # These lags are summed one by one, and older ones in blocks.
        lags = min(4 / -math.log(max(radius / fade, 0.5)), 3e9 / (period * m * m * (m + count)))
        self.lags = min(2 ** max(math.ceil(math.log2(lags)), 3), self.response.end)
        columns = loop.entering(loop.data.step[1]).reshape(m, -1, 1) / fade
        self.drawn, self.links = Source(columns, np.repeat(spread, p)), loop.links / fade
        self.by_gain, self.by_old_gain = self._sums(self.drawn)
        self.by_loss = np.zeros((period, count, count - self.inputs))
        self.by_old_loss = np.zeros((period, count))
        self.at_once = self.variance * loop.heard**2
        if self.variance:
            for part in self.response.impulses(loop.rows, self.links, self.lags):
                each = np.abs(part).reshape(*part.shape[:3], -1, p)
                squares = each * each.sum(axis=4, keepdims=True) if p > 1 else each**2
                self.by_loss += squares.sum(axis=2).reshape(self.by_loss.shape)
            self.by_old_loss = p * diagonal(self.response.gramian(loop.rows, self.links, self.lags))
        self._roomy, self._room = self._roomy_sizes()

    def _sums(self, source: Source) -> tuple[Array, Array]:
        """What each signal adds to each row within `lags`, and what all add after that."""
        rows, (m, count, width) = self.loop.rows, source.columns.shape
        recent, old = np.zeros((*rows.shape[:2], count)), np.zeros(rows.shape[:2])
        if source.sizes.any():
            for part in self.response.impulses(rows, source.columns.reshape(1, m, -1), self.lags):
                each = part.reshape(*part.shape[:3], count, width)
                recent += np.sqrt(np.einsum("...c,...c->...", each, each)).sum(axis=2)
            for length, block in self.response.blocks(rows, source.joined(), self.lags):
                old += np.sqrt(length * diagonal(block))
        return recent * source.sizes, old

    def effect(self, sources: list[Source]) -> tuple[Array, list[Array]]:
        """What the sources can add to each row; and ellipsoids whose sum holds their error."""
        sums = [self._sums(source) for source in sources]
        rows = sum(recent.sum(axis=2) + old for recent, old in sums)
        return np.asarray(rows), self._shapes(sources)

    def _shapes(self, sources: list[Source]) -> list[Array]:
        joined = [source.joined() for source in sources if source.sizes.any()]
        err = self.loop.err
        return [length * Q for B in joined for length, Q in self.response.blocks(err, B)]

    def _fed(self, sizes: Array, sure: Array | float = 0.0, noise: Noise = SILENT) -> Array:
        """The rows' sizes, if they have had these so far and other sources add at most `sure`."""
        b, news = sizes[: self.inputs], sizes[self.inputs :] ** 2
        lost = self.by_loss @ news + self.by_old_loss * news.max(initial=0.0)
        gained = self.by_gain @ b + self.by_old_gain * b.max()
        squares = (sure + gained + np.sqrt(self.variance * lost + noise.rows)) ** 2
        # This step's faults are independent of all that came before, so squares add.
        squares[:, : self.inputs] += noise.heard + (self.at_once @ news if len(news) else 0.0)
        return np.asarray(np.sqrt(squares.max(axis=0)))

    def _roomy_sizes(self) -> tuple[Array, Array]:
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
        """The rows' sizes, given the most that other sources add to them.

        Sizes that feed no more than themselves are never passed, by induction over the steps.
        """
        fed = np.zeros_like(self._roomy)
        for _ in range(1000):
            sizes, fed = fed, self._fed(fed, sure, noise)
            if (fed <= 1.00001 * sizes).all():
                break
        # Feeding is subadditive, so a share of the roomy sizes takes up what is still in excess.
        return np.asarray(sizes + self._roomy * np.maximum((fed - sizes) / self._room, 0).max())

    def error(self, shapes: list[Array], sizes: Array, noise: Array | float = 0.0) -> Array:
        """‖err‖ at each step of the period, with what the loop feeds itself at these sizes."""
        drawn = self.drawn._replace(sizes=self.drawn.sizes * sizes[: self.inputs])
        shapes = [*shapes, *self._shapes([drawn])]
        sure = farthest(shapes) if shapes else np.zeros(len(self.links))
        if self.variance:
            # E[vvᵀ] ⪯ (ΣS)·diag(S), if the entries of a link's v have the sizes S.
            news = sizes[self.inputs :].reshape(-1, len(self.loop.gain))
            B = self.links * np.sqrt(self.variance * news * news.sum(axis=1)[:, None]).ravel()
            noise = noise + diagonal(self.response.gramian(self.loop.err, B)).sum(axis=1)
        return np.asarray(sure + np.sqrt(noise))

    def impulse(self, columns: Array, signals: int = 1) -> tuple[float, float]:
        """The largest ‖err‖ after ξ gains `columns`·z with ‖z‖ ≤ 1; and what the loop then adds.

        With several `signals`, each has a z of its own, which it may spread over the steps.
        """

        def peak(blocks: Array) -> Array:
            at_once = signals**2 * blocks.max(axis=0)
            return np.sqrt(np.minimum(at_once, signals * blocks.sum(axis=0)))

        rows, err = (
            self.response.blocks(C, columns[None]) for C in (self.loop.rows, self.loop.err)
        )
        sizes = self.closed(peak(np.array([diagonal(block) for _, block in rows])))
        largest = np.array([np.abs(np.linalg.eigvalsh(block)[:, -1]) for _, block in err])
        return float(peak(largest).max()), float(self.error([], sizes).max())


class LoopBound:
    """What is proved of one gain and `cancel`.

    Attributes:
        radius: the mean loop's spectral radius, for one step.
        by_limit: whether the drawn gains' range is too wide to close the loop on it. Their force
            is then bounded by the limit of the input.

    Raises:
        UnprovedError: The loop is unstable, or is not proved stable in mean square.
    """

    def __init__(self, data: LoopData, gain: Array, cancel: float) -> None:
        self.data, self.loop = data, LinearLoop(data, gain, cancel)
        self.radius = _stable_radius(self.loop, "")
        echo = self._echo(data.spread)
        self.by_limit = echo is None and bool(data.spread.any())
        if self.by_limit:
            for sign, end in ((-1, "lowest"), (1, "highest")):
                loop = LinearLoop(replace(data, g=data.g + sign * data.spread), gain, cancel)
                _stable_radius(loop, f" with every input gain at its {end}")
            echo = self._echo(0 * data.spread)
        if echo is None:
            mean = "mean loop's " * bool(data.loss)
            raise UnprovedError(
                f"The loop is too near to instability, or magnifies errors too much, for a bound. "
                f"Its {mean}spectral radius is {self.radius:.6g}.",
                1.0,
            )
        self.echo = echo

    def _echo(self, spread: Array, fade: float = 1.0) -> Echo | None:
        try:
            return Echo(self.loop, self.radius, spread, fade)
        except OverflowError:
            return None

    def settled(self, bands: list[float], force: Array | None = None) -> list[Settled]:
        """The limits with each of these bands. `force`, (N,), takes the place of the data's."""
        data, loop, echo, (pushed, shaken) = self.data, self.loop, self.echo, self.data.reach
        N, p, spread = len(data.g), len(loop.gain), echo.drawn.sizes
        unknown = np.outer(data.spread * self.by_limit, data.limit).ravel()
        rows, shapes = echo.effect(
            [
                Source(
                    loop.entering(pushed), data.drift + (data.force if force is None else force)
                ),
                Source(loop.entering(shaken), data.upsilon + data.drift_upsilon),
                Source(loop.leading(pushed), np.array([data.gamma])),
                echo.drawn._replace(sizes=unknown),
            ]
        )
        noise, found = self._noise(), []
        for band in bands:
            policy = [
                Source(loop.inputs, np.full(N, band)),
                echo.drawn._replace(sizes=spread * band),
            ]
            more_rows, more_shapes = echo.effect(policy)
            sizes = echo.closed(rows + more_rows, noise)
            errors = ROUND_OFF * echo.error(shapes + more_shapes, sizes, noise.err)
            asked = ROUND_OFF * sizes[: N * p].reshape(N, p).max(axis=0)
            found.append(Settled(float(errors.max()), asked, int(errors.argmax())))
        return found

    def _noise(self) -> Noise:
        data, loop, response = self.data, self.loop, self.echo.response
        if not data.noise:
            return SILENT
        each = data.noise * math.sqrt(1 - data.loss) * loop.gain
        B, heard = (
            (M.reshape(*M.shape[:2], -1, len(each)) @ each).reshape(*M.shape[:2], -1)
            for M in (loop.links, loop.heard)
        )
        rows, err = (diagonal(response.gramian(C, B)) for C in (loop.rows, loop.err))
        return Noise(rows, err.sum(axis=1), (heard**2).sum(axis=2))

    def fading(self, slowest: float) -> Echo:
        """The loop in the fastest shrinking units, down to `slowest`, in which it is bounded."""
        fade = max(self.radius**0.9, slowest, 0.5)
        peak, fed = 100 * self.echo.response.peak, 3 * self.echo.closed(1.0).max()
        for _ in range(20):
            echo = self._echo(self.data.spread * (not self.by_limit), fade)
            # Far from the edge, so that a faster rate is not paid for with a far higher start.
            if echo and echo.response.peak <= peak and echo.closed(1.0).max() <= fed:
                return echo
            fade = fade**0.7
        return self.echo

    def attained(self, band: float, phase: int) -> float:
        """An ‖err‖² that held signals cause in the mean loop, with the gains at their middle."""
        data, loop, G = self.data, self.loop, self.data.step[1]
        shaken = held_step(data.A, np.eye(len(data.A)), data.dt)[1]
        sources = [
            loop.entering(G) * data.force[:, None],
            loop.entering(shaken) * data.upsilon[:, None],
            loop.leading(G) * data.gamma,
            loop.inputs * band,
        ]
        lags = min(self.echo.response.end / 2, 4e8 / len(loop.inputs) ** 2, 3e4)
        return attained(
            loop.A, loop.err, [s for s in sources if s.any()], max(int(lags), 64), phase
        )


def _stable_radius(loop: LinearLoop, where: str) -> float:
    radius = loop.growth()
    if radius > 1 - 1e-7:
        raise UnprovedError(unstable(radius, loop.data.dt, where), radius)
    return radius


def unstable(growth: float, dt: float, where: str) -> str:
    if growth < 1 + 1e-7:
        return f"The loop is not stable{where}: its spectral radius is 1, so errors never fade."
    return (
        f"The loop is unstable{where}: errors grow by a factor of {growth:.{_digits(growth)}g} in "
        f"each step (the spectral radius), and so double every {dt / math.log2(growth):.3g} s."
    )


def _digits(growth: float) -> int:
    """Enough to tell it from 1."""
    return 4 + max(0, -math.floor(math.log10(min(growth - 1, 1.0))) - 2)
