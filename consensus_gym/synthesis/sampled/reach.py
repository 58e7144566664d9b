"""The most that one number cξ of the sampled loop can be: in the long run, or at any step.

With M_l as the row's response at the lag l, the sources are independent, and so at step k

    |cξ(k)| ≤ |M_k ξ(0)| + Σ_sources Σ_(l<k) size · ‖M_l‖ + what the reserve adds.

Signals that each push along M_l attain that. The first steps are followed one by one. All later
ones get one bound, in which each sum runs for ever and each fading term has its largest value.
"""

import hashlib
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.sampled.bound import ROUND_OFF, LoopBound, Settled
from consensus_gym.synthesis.sampled.design import SampledDesign
from consensus_gym.synthesis.sampled.linear import LinearLoop
from consensus_gym.synthesis.sampled.response import Source
from consensus_gym.values import Array

MOST_WORK = 2e9  # multiplications for the steps of one source that are followed one by one
MOST_STEPS = 2**14  # of those, times the period
FEW_STEPS = 64  # so many cost next to nothing, even where little is left by then
MOST_KEPT = 8  # sets of rows


class Setting(NamedTuple):
    """What acts on the loop beside `LoopBound.sources`."""

    middle: Array  # (m,): ξ(0) in the middle of its box
    box: Source  # and how far it can be from there
    drift: Array  # (m,): what holding the formation adds to ξ in each step
    band: float
    reserve: float  # E_i(0)
    fade: float  # the reserve's


def setting_of(
    scenario: Scenario, design: SampledDesign, loop: LinearLoop, band: float, reserve: float
) -> Setting:
    N = scenario.agents
    n = scenario.plant.n
    low, high = scenario.initial_range
    leader_low, leader_high = scenario.leader_range
    errors = scenario.consensus_error((low + high) / 2, (leader_low + leader_high)[0] / 2)

    # The box has an edge for each entry of each x_i(0), of x_0(0), and of the first readings.
    by_error = loop.first_errors()
    by_state = by_error
    edges = [(-by_error.reshape(-1, N, n).sum(axis=1), (leader_high - leader_low)[0] / 2)]
    if (estimator := loop.data.estimator) is not None:
        by_miss = loop.first_misses()
        by_state = by_error + by_miss @ np.kron(np.eye(N), estimator.unread)
        by_reading = by_miss @ np.kron(np.eye(N), estimator.inverse)
        edges.append((by_reading, np.tile(estimator.error + estimator.noise, N)))
    edges.append((by_state, (high - low).ravel() / 2))
    columns = np.hstack([columns for columns, _ in edges])
    sizes = np.concatenate([sizes for _, sizes in edges])
    if sizes.any():
        columns = columns[:, sizes > 0]
        sizes = sizes[sizes > 0]

    # x_i − h_i steps as x_i does, plus (Φ − I)h_i.
    drift = design.offsets @ (design.Phi - np.eye(n)).T
    return Setting(
        middle=by_error @ errors.ravel(),
        box=Source(columns[..., None], sizes),
        drift=np.tensordot(loop.drifting(np.eye(n)), drift, 2),
        band=band,
        reserve=reserve,
        fade=design.fade,
    )


class Reach:
    """Bounds on rows of one loop.

    A *course* is (rows, steps + period): a bound at each of the first `steps`, and then one for
    all later steps at each step of the period.
    """

    def __init__(self, bound: LoopBound, settled: Settled, setting: Setting) -> None:
        self.bound = bound
        self.setting = setting
        self.response = bound.echo.response
        self._settled_sizes = settled.sizes
        self.period = bound.data.period
        affordable = min(MOST_WORK / bound.loop.size**3, MOST_STEPS) / self.period
        end = self.response.end
        useful = max(end // 4, min(end, FEW_STEPS))
        steps = min(2 ** math.floor(math.log2(max(affordable, 1))), useful)
        self.steps: int = max(steps, bound.echo.lags)
        # The settled bounds and the peaks ask for the same rows in turn.
        self._lasting_totals: dict[bytes, Array] = {}
        self._gramians: dict[bytes, tuple[Array, Array]] = {}

    def settled(self, rows: Array) -> Array:
        """The most of each of the rows, (count, m), in the long run."""
        course = self._lasting_total(rows) + self._fed_back(rows, self._settled_sizes)
        return np.asarray(ROUND_OFF * course[:, self.steps :].max(axis=1))

    def peak(self, rows: Array) -> Array:
        """The most of each of the rows at any step, from any start."""
        course = self._start(rows) + self._reserve(rows) + self._fading_threshold(rows)
        course += self._lasting_total(rows) + self._fed_back(rows, self._peaks[0])
        return np.asarray(ROUND_OFF * course.max(axis=1))

    def first_input(self) -> Array:
        """The most of each input at the first step, (p,), which takes no search."""
        b = self.bound.loop.rows[0, : self.bound.echo.inputs]
        box = self.setting.box
        most = np.abs(b @ self.setting.middle) + np.abs(b @ box.columns[..., 0]) @ box.sizes
        return np.asarray(most.reshape(self.bound.data.agents, -1).max(axis=0))

    def peak_input_parts(self) -> dict[str, Array]:
        """What adds up to the peak of each input, (p,), for the agent and step at which it is."""
        sizes, courses = self._peaks
        N = self.bound.data.agents
        p = len(self.bound.loop.gain)
        agents = sizes[: N * p].reshape(N, p).argmax(axis=0)
        rows = agents * p + np.arange(p)
        steps = np.sum(list(courses.values()), axis=0)[rows].argmax(axis=1)
        parts = {name: course[rows, steps] for name, course in courses.items()}
        if self.bound.data.random:
            parts["loss and noise"] = np.maximum(sizes[rows] - sum(parts.values()), 0.0)
        always = ("start", "reserve", "force")
        return {k: ROUND_OFF * part for k, part in parts.items() if k in always or part.any()}

    @cached_property
    def _peaks(self) -> tuple[Array, dict[str, Array]]:
        """The peaks of the loop's own rows, which it feeds back; and their courses by cause."""
        echo = self.bound.echo
        rows = self.bound.loop.rows
        courses = self._from_outside(rows)
        sizes = echo.closed(self._largest(courses), self.bound.noise)
        if echo.drawn.sizes.any():
            # `closed` lets a drawn gain act for ever before the peak. Sizes that are never passed
            # give a course that is never passed, which is lower where the peak comes early.
            for _ in range(3):
                courses["input gain"] = self._sum(rows, echo.drawn.scaled(sizes[: echo.inputs]))
                sizes = echo.with_faults(self._largest(courses), sizes, self.bound.noise)
        return sizes, courses

    def _largest(self, courses: dict[str, Array]) -> Array:
        return np.asarray(np.sum(list(courses.values()), axis=0).max(axis=1))

    def _lasting(self, rows: Array) -> dict[str, Array]:
        """The courses of the sources that never fade."""
        data = self.bound.data
        sources = self.bound.sources(data.force, data.upsilon)
        courses = {name: self._sum(rows, source) for name, source in sources.items()}
        within, drawn = self.bound.policy(self.setting.band)
        courses["band"] = self._sum(rows, within) + self._sum(rows, drawn)
        courses["formation"] = self._drift(rows)
        return courses

    def _lasting_total(self, rows: Array) -> Array:
        key = _digest(rows)
        if key not in self._lasting_totals:
            if len(self._lasting_totals) >= MOST_KEPT:
                self._lasting_totals.clear()
            self._lasting_totals[key] = np.sum(list(self._lasting(rows).values()), axis=0)
        return self._lasting_totals[key]

    def _from_outside(self, rows: Array) -> dict[str, Array]:
        """The courses of all that the loop does not feed itself."""
        courses = {"start": self._start(rows), "reserve": self._reserve(rows)}
        courses |= self._lasting(rows)
        if self.bound.data.fading:
            courses["messages"] = courses.get("messages", 0.0) + self._fading_threshold(rows)
        return courses

    def _fed_back(self, rows: Array, sizes: Array) -> Array:
        """The course of drawn gains, loss and noise, if the loop's own rows have these sizes."""
        echo = self.bound.echo
        drawn = self._sum(rows, echo.drawn.scaled(sizes[: echo.inputs]))
        variance = echo.scatter(rows, self.steps).variance(sizes[echo.inputs :])
        if self.bound.noise_columns is not None:
            variance = variance + self.response.energy(rows, self.bound.noise_columns)
        scatter = np.sqrt(variance)
        at_each_step = np.broadcast_to(scatter[..., None], (*scatter.shape, self.steps))
        return np.asarray(drawn + self._course(at_each_step, scatter))

    def _course(self, early: Array, late: Array) -> Array:
        """From (period, rows, steps), of which step k reads its own place in the period."""
        k = np.arange(self.steps)
        return np.concatenate([early[k % self.period, :, k], late]).T

    def _nothing(self, rows: Array) -> Array:
        return np.zeros((rows.shape[-2], self.steps + self.period))

    def _widths(self, rows: Array, source: Source) -> Array:
        """Σ size·‖M_l‖ over the source's signals, (period, rows, steps)."""
        parts = self.response.widths(rows, source, self.steps)
        return np.concatenate([part @ source.sizes for part in parts], axis=2)

    def _signed(self, rows: Array, column: Array) -> Array:
        """M_l of one column, (period, rows, steps)."""
        if not column.any():
            return np.zeros((self.period, rows.shape[-2], self.steps))
        parts = self.response.impulses(rows, column[:, None], self.steps)
        return np.concatenate(list(parts), axis=2)[..., 0]

    def _sum(self, rows: Array, source: Source) -> Array:
        """Σ_(l<k) size·‖M_l‖."""
        if not source.sizes.any():
            return self._nothing(rows)
        widths = self._widths(rows, source)
        sums = widths.cumsum(axis=2)
        older = self.response.older(rows, source, self.steps)
        return self._course(sums - widths, sums[..., -1] + older)

    def _drift(self, rows: Array) -> Array:
        """|Σ_(l<k) M_l|, since the drift is a known constant."""
        drift = self.setting.drift
        if not drift.any():
            return self._nothing(rows)
        responses = self._signed(rows, drift)
        sums = responses.cumsum(axis=2)
        older = self.response.older(rows, _one_signal(drift), self.steps)
        return self._course(np.abs(sums - responses), np.abs(sums[..., -1]) + older)

    def _start(self, rows: Array) -> Array:
        """|M_k·middle| + Σ size·|M_k| over the box's edges."""
        middle = self.setting.middle
        box = self.setting.box
        early = np.abs(self._signed(rows, middle)) + self._widths(rows, box)
        late = self._largest_later(rows, _one_signal(middle)) + self._largest_later(rows, box)
        return self._course(early, late)

    def _reserve(self, rows: Array) -> Array:
        """Σ_i (E/dt) · max_(l<k) fade^(k−1−l)·‖M_l‖: each agent spends all at the best moment."""
        data = self.bound.data
        whole = self.setting.reserve / data.dt
        course = self._nothing(rows)
        if not whole:
            return course
        spent = [Source(self.bound.loop.inputs, np.full(data.agents, whole))]
        if self.bound.echo.drawn.sizes.any():
            spent.append(Source(self.bound.loop.entering(data.step[1]), whole * data.spread))
        for source in spent:
            best = np.zeros((self.period, rows.shape[-2], data.agents))
            early = []
            for part in self.response.widths(rows, source, self.steps):
                for widths in np.moveaxis(part, 2, 0):
                    early.append(best @ source.sizes)
                    best = np.maximum(self.setting.fade * best, widths)
            late = best @ source.sizes + self._largest_later(rows, source)
            course += self._course(np.stack(early, axis=2), late)
        return course

    def _fading_threshold(self, rows: Array) -> Array:
        """Σ_(l<k) fading·faded^(k−l)·‖M_l‖."""
        data = self.bound.data
        if not data.fading:
            return self._nothing(rows)
        source = self.bound.stale_messages(data.fading)
        widths = self._widths(rows, source)
        sums = np.zeros((*widths.shape[:2], self.steps + 1))
        for k in range(self.steps):
            sums[..., k + 1] = data.faded * (sums[..., k] + widths[..., k])
        return self._course(sums, sums[..., -1] + self.response.older(rows, source, self.steps))

    def _largest_later(self, rows: Array, source: Source) -> Array:
        """Σ size·max_l ‖M_l‖ over the source's signals, for the lags from `steps` on.

        M fades to 0, so ‖M_l‖² is the sum of its own falls from l on. By Cauchy–Schwarz that is at
        most 2·√(Σ ‖M‖² · Σ ‖ΔM‖²), where ΔM is the response to (𝒜 − I)B.
        """
        if not (source.columns.any() and source.sizes.any()):
            return np.zeros((self.period, rows.shape[-2]))
        B = source.joined()
        key = _digest(B)
        if key not in self._gramians:
            change = self.bound.loop.A @ B - B
            self._gramians[key] = self.response.gramian(B), self.response.gramian(change)
        energy, of_change = (
            self.response.energy_of(rows, Y, self.steps) for Y in self._gramians[key]
        )
        return np.asarray(np.sqrt(np.minimum(energy, 2 * np.sqrt(energy * of_change))))


def _digest(array: Array) -> bytes:
    return hashlib.sha256(array.tobytes()).digest()


def _one_signal(column: Array) -> Source:
    return Source(column[:, None, None], np.ones(1))
