"""The design of K_s and β: the gentlest that meet the target, or else those with the least bound.

The gains tried are multiples of a discrete LQR's, so that few numbers describe a sensible one.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import DesignError
from consensus_gym.synthesis.progress import report
from consensus_gym.synthesis.sampled.bound import LoopBound, UnprovedError
from consensus_gym.synthesis.sampled.loop import LoopData
from consensus_gym.synthesis.step import held_step
from consensus_gym.values import Array

# Without a leader, cancelling also fights the force that all agents share, which is harmless.
MOST_CANCEL_WITHOUT_LEADER = 0.8
AIM = 0.9  # of the target, which leaves room for what has not faded in an episode's tail
WORTH_MORE_INPUT = math.log(10)  # the fall in the bound for which a design may pass the limit
MOST_MOVED = 12  # states whose gains are moved one by one
ROUNDS = ((0.8, 5.0), (0.5, 15.0), (-0.3, 50.0), (0.1, 300.0))  # the first step, and the penalty
FIRST_WEIGHTS = (0.0, -2.0, -5.0, 2.0)  # the first trials: each of these with each of the next
FIRST_SHAPES = ((0.0, 1.2), (0.0, 0.3), (-1.5, 0.8), (1.0, 1.2))  # log c, and β's angle
MOST_SEARCHES = 4  # the calls of `least` in one design
OTHER_DRAWS = 1.02  # room for the draws of input gains that a design does not try
STAND_IN_FROM = 16  # agents
UNPROVED = 1e3  # a score that no proved gain reaches


class TriedGain(NamedTuple):
    """A gain. `ratios` has the logarithms of its bound over the aim, and of its settled input
    over the limit; in one row for the protocol and one for the shield."""

    point: Array
    gain: Array
    cancel: float
    ratios: Array | None
    growth: float = 0.0
    gap: float = 0.0  # with `follow` in a formation, `LoopBound.largest_gap`


Aim = Callable[[TriedGain], float]
Limits = Sequence[tuple[int, int]]  # places in a trial's ratios
ERROR = (0, 0)
INPUT = (0, 1)
PROTOCOL = (ERROR, INPUT)
SHIELD = ((1, 0), (1, 1))


class GainSearch:
    """Every gain that was tried on one loop. `offset` is added to all their ratios."""

    def __init__(self, data: LoopData, target: float, band: float, cancel: float | None) -> None:
        self.data = data
        self.target = target
        self.band = band
        self.cancel = cancel
        self.trials: dict[bytes, TriedGain] = {}
        self.offset = np.zeros((2, 2))
        self.led = data.led
        n = len(data.A)
        modes = np.sort(np.abs(np.linalg.eigvals(data.couplings.mean(axis=0))))
        self.modes = modes if self.led else modes[1:]
        # The entries of a point that each round moves.
        shared = np.arange(3)
        each = np.r_[1, 3 : 3 + n]
        if n <= 3:
            self.moves = [shared, each, each, each]
        else:
            self.moves = [shared, shared, each[: MOST_MOVED + 1], shared]
        work = data.period * data.count_states(links=0) ** 3
        if data.follow:  # A trial also bounds the loops at fixed gains.
            work *= 4
        self.effort = int(np.clip(3e7 / work, 10, 120))  # trials in a round

    @property
    def most_trials(self) -> int:
        return len(FIRST_WEIGHTS) * len(FIRST_SHAPES) + MOST_SEARCHES * len(ROUNDS) * self.effort

    def gain_at(self, point: Array) -> tuple[Array, float]:
        """A point has log c and an angle for β; then the logarithms of the LQR's weight on the
        error, and of a factor on its gain for each state."""
        from scipy.linalg import solve_discrete_are

        data = self.data
        Phi, G, _ = data.step
        scale = np.exp(np.clip(point, -25, 25))
        Q = np.eye(len(Phi)) * scale[2] ** 2 / self.target
        R = np.diag(data.limit**-2.0)
        X = solve_discrete_are(Phi, G, Q, R)
        gain = np.linalg.solve(R + G.T @ X @ G, G.T @ X @ Phi) * scale[3:]
        gain *= -scale[0] / math.sqrt(self.modes[0] * self.modes[-1]) / data.g.mean()
        most = 1.0 if self.led else MOST_CANCEL_WITHOUT_LEADER
        cancel = round(most * math.sin(point[1]) ** 2, 2) if self.cancel is None else self.cancel
        # Three digits, so that the gain that is printed is the gain that runs.
        rounded = np.array([float(f"{entry:.3g}") for entry in gain.flat]).reshape(gain.shape)
        return np.where(abs(gain) > 1e-9 * abs(gain).max(), rounded, 0.0), cancel

    def trial(self, point: Array) -> TriedGain:
        try:
            gain, cancel = self.gain_at(point)
        except (np.linalg.LinAlgError, ValueError):
            gain, cancel = 0 * self.data.B.T, 0.0
        key = np.append(gain, cancel).tobytes()
        if key not in self.trials:
            report(
                f"trial {len(self.trials) + 1} of at most {self.most_trials:,}. To run without "
                "this wait, state sampled.gain"
            )
            try:
                trial = self._measured(point.copy(), gain, cancel)
            except UnprovedError as error:
                trial = TriedGain(point.copy(), gain, cancel, None, error.growth)
            self.trials[key] = trial
        return self.trials[key]

    def _measured(self, point: Array, gain: Array, cancel: float) -> TriedGain:
        data = self.data
        bands = [0.0, self.band]
        limits = LoopBound(data, gain, cancel).settled(bands)
        inputs = np.array([each.input for each in limits])
        gap = 0.0
        if data.follow:
            fixed = _at_fixed_gains(data, gain, cancel)
            inputs = OTHER_DRAWS * np.max([loop.inputs(bands) for loop in fixed], axis=0)
            gap = max(loop.largest_gap() for loop in fixed)
        errors = np.array([each.error**2 for each in limits])
        ratios = np.column_stack([errors / (AIM * self.target), (inputs / data.limit).max(axis=1)])
        return TriedGain(point, gain, cancel, np.log(np.maximum(ratios, 1e-30)), gap=gap)

    def least(self, aim: Aim, limits: Limits = ()) -> TriedGain:
        """The trial with the least `aim`, among those whose ratios at `limits` are not above 1.

        It is the nearest to that if there is none. Nelder and Mead's search goes on from the best
        trial so far, behind a penalty that steepens from round to round.
        """
        from scipy.optimize import minimize

        def value(trial: TriedGain, steep: float) -> float:
            if trial.ratios is None:
                return UNPROVED + min(trial.growth, UNPROVED)
            excess = self.excess(trial, limits)
            return aim(trial) + float(np.logaddexp(0.0, 3 * steep * excess)) / 3

        def at(moved: Array, start: Array, free: NDArray[np.intp], steep: float) -> float:
            point = start.copy()
            point[free] += moved
            return value(self.trial(point), steep)

        for free, (reach, steep) in zip(self.moves, ROUNDS, strict=True):
            start = min(self.trials.values(), key=partial(value, steep=steep)).point
            simplex = reach * np.eye(len(free) + 1, len(free), -1)
            stop = {"maxfev": self.effort, "xatol": abs(reach) / 10, "fatol": 0.003}
            options = {"initial_simplex": simplex, **stop}
            minimize(at, simplex[0], (start, free, steep), "Nelder-Mead", options=options)
        return min(
            self.trials.values(), key=lambda t: (max(self.excess(t, limits), 0), value(t, 1e9))
        )

    def excess(self, trial: TriedGain, limits: Limits) -> float:
        if trial.ratios is None:
            return math.inf
        return float(max(((trial.ratios + self.offset)[at] for at in limits), default=-math.inf))

    def roughness(self, trial: TriedGain) -> float:
        size = np.linalg.norm(trial.gain / self.data.limit[:, None])
        return math.log(size + 1e-30) + 0.1 * trial.cancel

    def looseness(self, trial: TriedGain) -> float:
        """The logarithm of the protocol's bound. `follow` is there to keep a formation's gaps, so
        the largest squared gap error then counts as much."""
        return self.excess(trial, [ERROR]) + (2 * math.log(trial.gap) if trial.gap else 0.0)

    def shortfall(self, trial: TriedGain) -> float:
        """By how much the protocol passes its aim and its limit, in one logarithm."""
        return sum(max(self.excess(trial, [at]), 0.0) for at in PROTOCOL)

    def best(self) -> TriedGain:
        """The design. Its ratios are None if no gain was proved."""
        for weight in FIRST_WEIGHTS:
            for c, angle in FIRST_SHAPES:
                self.trial(np.array([c, angle, weight, *np.zeros(len(self.data.A))]))
        if any(self.excess(trial, SHIELD) <= 0 for trial in self.trials.values()):
            return self.least(self.roughness, SHIELD)
        within = self.least(self.looseness, [INPUT])
        if within.ratios is None:
            return within
        if self.excess(within, PROTOCOL) > 0:
            return self._short_of_target(within)
        return self._meeting_target()

    def _short_of_target(self, within: TriedGain) -> TriedGain:
        """The design, if `within`, the least bound within the limit, misses the target."""
        if self._merit(within)[1] > WORTH_MORE_INPUT:
            self.least(self.shortfall)
        best = min(self.trials.values(), key=self._merit)
        meets_only_limit = self.excess(best, [INPUT]) <= 0 < self.excess(best, [ERROR])
        if within.gap and meets_only_limit:
            allowed = (t for t in self.trials.values() if self.excess(t, [INPUT]) <= 0)
            return min(allowed, key=self.looseness)
        return best

    def _meeting_target(self) -> TriedGain:
        """The design, if the protocol can meet the target. Its shield may too."""
        for _ in range(2):
            nearest = self.least(lambda trial: max(self.excess(trial, SHIELD), -0.01))
            excess = self.excess(nearest, SHIELD)
            if not 0 < excess < 0.5:
                break
        if excess <= 0:
            return self.least(self.roughness, SHIELD)
        misses_only_aim = excess < -math.log(AIM)
        if misses_only_aim and self.excess(nearest, SHIELD[1:]) <= 0:
            return nearest
        return self.least(self.roughness, PROTOCOL)

    def through_stand_in(self) -> TriedGain | None:
        """The design for a large undirected graph, whose loop falls apart into its modes.

        Three lone followers stand in for those. Each round corrects their ratios by the real ones.
        """
        data = self.data
        H = data.couplings
        if data.agents < STAND_IN_FROM or len(H) > 1 or data.follow or (H[0] != H[0].T).any():
            return None
        weights = np.zeros((1, 3, 4))
        weights[..., -1] = np.geomspace(self.modes[0], self.modes[-1], 3)
        sizes = ("spread", "force", "drift", "upsilon", "drift_upsilon")
        few: dict[str, Any] = {key: np.full(3, getattr(data, key).max()) for key in sizes}
        few["g"] = np.quantile(data.g, [0, 0.5, 1])
        lone = replace(data, weights=weights, loss=0.0, keep=False, **few)
        small = GainSearch(lone, self.target, self.band, self.cancel)
        small.led = self.led
        small.effort = 20
        small.offset[:, 0] = math.log(data.agents / 3)
        for _ in range(3 if data.agents > 50 else 6):
            guess = small.best()
            real = self.trial(guess.point)
            if real.ratios is None or guess.ratios is None:
                return None
            # A little too high, so that the next guess falls on the right side of the aim.
            before = small.offset
            small.offset = real.ratios - guess.ratios + 0.04
            if abs(before - small.offset).max() < 0.03:
                break
        return min(self.trials.values(), key=self._merit)

    def _merit(self, trial: TriedGain) -> tuple[int, float]:
        """The order in which `best` prefers gains."""
        for rank, limits in enumerate((SHIELD, PROTOCOL)):
            if self.excess(trial, limits) <= 0:
                return rank, self.roughness(trial)
        penalty = WORTH_MORE_INPUT if self.excess(trial, [INPUT]) > 0 else 0.0
        return 2, self.shortfall(trial) + penalty


def _at_fixed_gains(data: LoopData, gain: Array, cancel: float) -> list[LoopBound]:
    """The loops without loss in which weak and strong agents alternate.

    The bound lets a gain and a loss change at every step against the loop. With `follow` each
    agent passes that on, and a design that kept that bound within the limit would barely act.
    """
    signs = (-1.0) ** np.arange(data.agents)
    draws = [data.g]
    if data.spread.any():
        draws = [data.g + signs * data.spread, data.g - signs * data.spread]
    sure = replace(data, spread=np.zeros(data.agents), loss=0.0, keep=False)
    return [LoopBound(replace(sure, g=g), gain, cancel) for g in draws]


def design_gain(
    data: LoopData, target: float, band: float, cancel: float | None
) -> tuple[Array, float]:
    """K_s and β. A `cancel` that is given stays.

    Raises:
        DesignError: No gain stabilises this plant at this dt, or none was found for its network.
    """
    _check_stabilisable(data)
    if not (data.force.any() or data.upsilon.any() or data.gamma or data.noise):
        # With nothing to reject, the gentlest gain would be none.
        data = replace(data, force=np.full(data.agents, 0.05 * data.limit.min()))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        search = GainSearch(data, target, band, cancel)
        found = search.through_stand_in() or search.best()
    if found.ratios is None and data.follow:
        # The loop is still to run with the stated `follow`, and its verdict names the cause.
        return design_gain(replace(data, follow=0.0), target, band, cancel)
    if found.ratios is None:
        faults = ", lower the links' delay or loss" if data.delay or data.loss else ""
        raise DesignError(
            "No gain was found with which the sampled protocol is stable on this network at dt = "
            f"{data.dt:g} s.",
            remedy=f"Shorten dt{faults}, or state sampled.gain to run one of your own.",
        )
    return found.gain, found.cancel


def _check_stabilisable(data: LoopData) -> None:
    """Hautus's test of the sampled plant, which can fail where the continuous one passes."""
    with np.errstate(all="ignore"):
        Phi, G = held_step(data.A, data.B, data.dt)
    if not np.abs(Phi).max() < 1e12:
        raise DesignError(
            f"The plant grows over 10¹²-fold in one step of dt = {data.dt:g} s, so no sampled "
            "gain can hold it.",
            remedy="Shorten dt.",
        )
    # Against what the input would do without the plant's own motion, which may cancel it.
    pushed = G / (np.linalg.norm(data.B, axis=0) * data.dt + 1e-300)
    for mode in np.linalg.eigvals(Phi):
        if abs(mode) > 1 - 1e-9:
            reach = np.linalg.svd(np.hstack([Phi - mode * np.eye(len(Phi)), pushed]))[1]
            if reach[-1] < 1e-12 * max(reach[0], 1.0):
                raise DesignError(
                    f"No gain stabilises this plant at dt = {data.dt:g} s: an input that is held "
                    "for so long cannot move one of its modes that does not fade. That happens "
                    "where dt is a multiple of half an oscillation's period.",
                    remedy="Shorten dt.",
                )
