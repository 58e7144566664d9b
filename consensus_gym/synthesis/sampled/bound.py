"""The bound on the sampled loop's error and input. docs/theory/sampled.md has the proofs."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from consensus_gym.synthesis.sampled.echo import SILENT, Echo, Noise
from consensus_gym.synthesis.sampled.linear import LinearLoop
from consensus_gym.synthesis.sampled.loop import LoopData
from consensus_gym.synthesis.sampled.response import Source, attained
from consensus_gym.synthesis.step import held_step
from consensus_gym.values import Array

ROUND_OFF = 1 + 1e-8
STABLE_BELOW = 1 - 1e-7  # a growth nearer to 1 cannot be told from it


class UnprovedError(Exception):
    """A gain has no bound. `growth` is its loop's in a step, as far as that is known."""

    def __init__(self, growth: float) -> None:
        super().__init__(growth)
        self.growth = growth


class Settled(NamedTuple):
    error: float  # ‖err‖
    input: Array  # (p,), of any b_i
    phase: int  # the step of the period at which the error's bound is largest
    sizes: Array  # of each of the loop's rows


class LoopBound:
    """What is proved of one gain and `cancel`. `centre` is `LinearLoop`'s.

    Attributes:
        radius: the mean loop's spectral radius, for one step.
        by_limit: whether the drawn gains' range is too wide to close the loop on it. Their force
            is then bounded by the limit of the input.

    Raises:
        UnprovedError: The loop is unstable, or is not proved stable in mean square.
    """

    def __init__(
        self, data: LoopData, gain: Array, cancel: float, centre: Array | None = None
    ) -> None:
        self.data = data
        self.loop = LinearLoop(data, gain, cancel, centre)
        self.radius = _stable_radius(self.loop)
        echo = self._echo(data.spread)
        self.by_limit = echo is None and bool(data.spread.any())
        if self.by_limit:
            for g in (data.g - data.spread, data.g + data.spread):
                _stable_radius(LinearLoop(replace(data, g=g), gain, cancel, centre))
            echo = self._echo(np.zeros(data.agents))
        if echo is None:
            raise UnprovedError(1.0)
        self.echo = echo

    def _echo(self, spread: Array, fade: float = 1.0) -> Echo | None:
        try:
            return Echo(self.loop, self.radius, spread, fade)
        except OverflowError:
            return None

    def sources(self, force: Array, upsilon: Array) -> dict[str, Source]:
        """The bounded signals that act for ever whatever the policy, by name, but for the drift."""
        data = self.data
        loop = self.loop
        pushed, shaken = data.reach
        sources = {
            "force": Source(loop.entering(pushed), force),
            "disturbance": Source(loop.entering(shaken), upsilon),
            "leader": Source(loop.leading(pushed), np.array([data.gamma])),
        }
        if self.by_limit:
            unknown = np.outer(data.spread, data.limit).ravel()
            sources["input gain"] = Source(self.echo.drawn.columns, unknown)
        if data.estimator is not None:
            sources["sensors"] = Source(loop.reading(), np.tile(data.estimator.error, data.agents))
        if data.threshold:
            sources["messages"] = self.stale_messages(data.threshold)
        return sources

    def stale_messages(self, threshold: float) -> Source:
        """A node that has not sent is within the threshold of its last message."""
        columns = self.loop.misinforming()
        return Source(columns, np.full(columns.shape[1], threshold))

    def policy(self, band: float) -> list[Source]:
        """What a policy adds to b_i within the band, and what a drawn gain makes of that."""
        within = Source(self.loop.inputs, np.full(self.data.agents, band))
        return [within, self.echo.drawn.scaled(band)]

    def _with_drift(self, force: Array) -> list[Source]:
        """`sources`, and the formation's drift as one more unknown force and disturbance."""
        data = self.data
        if data.estimator is None:
            sources = self.sources(force + data.drift, data.upsilon + data.drift_upsilon)
            return list(sources.values())
        pushed, shaken = data.reach
        return [
            *self.sources(force, data.upsilon).values(),
            Source(self.loop.drifting(pushed), data.drift),
            Source(self.loop.drifting(shaken), data.drift_upsilon),
        ]

    def settled(self, bands: list[float], force: Array | None = None) -> list[Settled]:
        """The long run with each of these bands. `force`, (N,), takes the place of the data's."""
        echo = self.echo
        sources = self._with_drift(self.data.force if force is None else force)
        shapes = echo.shapes(sources)
        found = []
        for band, sizes in zip(bands, self._sizes(sources, bands), strict=True):
            all_shapes = shapes + echo.shapes(self.policy(band))
            errors = ROUND_OFF * echo.error(all_shapes, sizes, self.noise.err)
            phase = int(errors.argmax())
            found.append(Settled(float(errors[phase]), self._asked(sizes), phase, sizes))
        return found

    def inputs(self, bands: list[float]) -> Array:
        """Only the settled input with each of these bands, (bands, p)."""
        sources = self._with_drift(self.data.force)
        return np.array([self._asked(sizes) for sizes in self._sizes(sources, bands)])

    def largest_gap(self) -> float:
        """About the most by which a link's difference in a `spaced` state settles; or 0.

        It leaves out what the loop feeds itself, so it serves a design and proves nothing.
        """
        data = self.data
        if not data.spaced:
            return 0.0
        err = self.loop.err.reshape(data.agents, -1, self.loop.size)[:, list(data.spaced)]
        nodes = np.concatenate([err, np.zeros_like(err[:1])])
        hearer, speaker = np.nonzero(data.weights.any(axis=0))
        rows = (nodes[hearer] - nodes[speaker]).reshape(-1, self.loop.size)
        sources = [source for source in self._with_drift(data.force) if source.sizes.any()]
        totals = (self.echo.response.total(rows, source, self.echo.lags) for source in sources)
        return float(np.max(sum(totals)))

    def _sizes(self, sources: list[Source], bands: list[float]) -> list[Array]:
        """Of the loop's rows, with each band."""
        echo = self.echo
        added = echo.added(sources)
        return [echo.closed(added + echo.added(self.policy(band)), self.noise) for band in bands]

    def _asked(self, sizes: Array) -> Array:
        by_agent = sizes[: self.echo.inputs].reshape(self.data.agents, -1)
        return np.asarray(ROUND_OFF * by_agent.max(axis=0))

    @cached_property
    def noise(self) -> Noise:
        if self.noise_columns is None:
            return SILENT
        response = self.echo.response
        return Noise(
            rows=response.energy(self.loop.rows, self.noise_columns),
            err=response.energy(self.loop.err, self.noise_columns).sum(axis=1),
            heard=(self._of_link_noise(self.loop.heard) ** 2).sum(axis=2),
        )

    @cached_property
    def noise_columns(self) -> Array | None:
        """(period, m, columns): where white noise of variance 1 enters, of links and sensors."""
        data = self.data
        columns = []
        if data.noise:
            columns.append(self._of_link_noise(self.loop.links))
        if data.estimator is not None and data.estimator.noise.any():
            read = self.loop.reading()[..., 0] * np.tile(data.estimator.noise, data.agents)
            columns.append(np.broadcast_to(read, (data.period, *read.shape)))
        return np.concatenate(columns, axis=2) if columns else None

    def _of_link_noise(self, M: Array) -> Array:
        """The response to the noise on each number of a message, from that to the links' rows."""
        from scipy.linalg import block_diag

        data = self.data
        gain = self.loop.gain
        to_rows = block_diag(gain, np.eye(len(gain))) if data.follow else gain
        # Noise acts only on a message that arrives.
        size = data.noise * math.sqrt(1 - data.loss)
        by_link = M.reshape(*M.shape[:2], -1, self.loop.width)
        return np.asarray(by_link @ (size * to_rows)).reshape(*M.shape[:2], -1)

    def fading(self, slowest: float) -> Echo:
        """The loop in the fastest shrinking units, down to `slowest`, in which it is bounded."""
        spread = np.zeros(self.data.agents) if self.by_limit else self.data.spread
        # Far from the edge, so that a faster rate is not paid for with a far higher start.
        most_peak = 100 * self.echo.response.peak
        most_fed = 3 * self.echo.closed(1.0).max()
        fade = max(self.radius**0.9, slowest, 0.5)
        for _ in range(20):
            echo = self._echo(spread, fade)
            if echo and echo.response.peak <= most_peak and echo.closed(1.0).max() <= most_fed:
                return echo
            fade = fade**0.7
        return self.echo

    def attained(self, band: float, phase: int) -> float:
        """An ‖err‖² that held signals cause in the mean loop, with the gains at their middle.

        It leaves out the errors of messages, which no signal can choose freely.
        """
        data = self.data
        loop = self.loop
        G = data.step[1]
        shaken = held_step(data.A, np.eye(len(data.A)), data.dt)[1]
        sources = [
            loop.entering(G) * data.force[:, None],
            loop.entering(shaken) * data.upsilon[:, None],
            loop.leading(G) * data.gamma,
            loop.inputs * band,
        ]
        if data.estimator is not None:
            sources.append(loop.reading() * np.tile(data.estimator.error, data.agents)[:, None])
        acting = [source for source in sources if source.any()]
        lags = min(self.echo.response.end / 2, 4e8 / loop.size**2, 3e4)
        return attained(loop.A, loop.err, acting, max(int(lags), 64), phase)


def _stable_radius(loop: LinearLoop) -> float:
    radius = loop.growth()
    if radius > STABLE_BELOW:
        raise UnprovedError(radius)
    return radius
