"""The settled bound on each gap of a string of any length, by induction over its cars.

No car hears one behind it, so the first cars are a loop of their own. Any later car is the last
of a window of equal cars, into which the car ahead of the window speaks. Suppose that what a car
says is at most Z. If the first cars keep to Z, and the window's last car does whenever the car
ahead of the window does, then all cars do. The window's last gap then bounds every later one.
"""

from dataclasses import replace

import numpy as np

from consensus_gym.scenario.bounds import derive_bounds
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.sampled.bound import LoopBound, UnprovedError
from consensus_gym.synthesis.sampled.design import sampled_design
from consensus_gym.synthesis.sampled.linear import LinearLoop
from consensus_gym.synthesis.sampled.loop import LoopData
from consensus_gym.synthesis.sampled.reach import Reach, Setting
from consensus_gym.synthesis.sampled.response import Source
from consensus_gym.synthesis.sampled.verdict import verdict_of
from consensus_gym.values import Array

WINDOW = 16  # cars
ROOM = 1.3  # Z, over the most that a car was found to say
TRIES = 4  # of a larger Z


def string_gaps(scenario: Scenario) -> Array:
    """What each car's error to the one ahead settles below under `sampled`, (cars, n).

    The first car's is to the leader. Like a certificate's `link_errors`, these assume its force
    and that no input is clipped, and under loss or noise they are root mean squares.

    Returns:
        A row for each car from the front, as far as a bound is proved. That is every car where
        errors fade along a string of equal cars that all hear the leader, at most the first
        `WINDOW` otherwise, and none unless each car hears only the one ahead and the leader,
        without [sensors] or [messages].
    """
    nothing = np.zeros((0, scenario.plant.n))
    faults = derive_bounds(scenario).faults.keys() & {"gamma", "upsilon"}
    if scenario.sensors is not None or scenario.messages is not None:
        return nothing
    if faults or not _is_string(scenario) or not verdict_of(scenario).stable:
        return nothing
    design = sampled_design(scenario)
    whole = LoopData.unlinked(scenario)
    ahead = np.r_[0.0, scenario.graphs[0].adjacency.diagonal(-1)]

    def first(cars: int) -> LoopData:
        weights = np.column_stack([np.diag(ahead[1:cars], -1), scenario.pinning[:cars]])
        return whole.among(np.arange(cars), weights[None])

    cars = min(scenario.agents, WINDOW)
    with np.errstate(over="ignore", invalid="ignore"):
        while cars and (front := _bound(first(cars), design.gain, design.cancel)) is None:
            cars //= 2
        if not cars or front is None:
            return nothing
        gaps, said = _gaps_and_messages(front)
        if cars == scenario.agents or not _all_alike(whole, ahead, scenario.pinning):
            return gaps
        later = _later_gaps(first(cars + 1), design.gain, design.cancel, said.max(axis=0))
    if later is None:
        return gaps
    return np.vstack([gaps, np.tile(later, (scenario.agents - cars, 1))])


def _is_string(scenario: Scenario) -> bool:
    hearer, speaker = scenario.graphs[0].adjacency.nonzero()
    in_line = bool((hearer == speaker + 1).all())
    return in_line and len(scenario.graphs) == 1 and scenario.leader is not None


def _all_alike(whole: LoopData, ahead: Array, pins: Array) -> bool:
    """Whether one window stands for all, with the first car free to differ."""
    by_car = (ahead, pins, whole.g, whole.spread, whole.force, whole.upsilon)
    drifts = (whole.drift, whole.drift_upsilon)
    return not any(np.ptp(values[1:]) for values in (*by_car, *drifts))


def _bound(data: LoopData, gain: Array, cancel: float) -> LoopBound | None:
    if data.count_states() > data.most_states:
        return None
    try:
        return LoopBound(_drift_as_force(data), gain, cancel)
    except UnprovedError:
        return None


def _drift_as_force(data: LoopData) -> LoopData:
    """The window's cars then need no offsets of their own."""
    none = np.zeros(data.agents)
    force = data.force + data.drift
    upsilon = data.upsilon + data.drift_upsilon
    return replace(data, force=force, upsilon=upsilon, drift=none, drift_upsilon=none)


def _gaps_and_messages(bound: LoopBound) -> tuple[Array, Array]:
    """For each car, the sizes of its gap's error, and of what it says: q_i and any push."""
    loop = bound.loop
    cars = bound.data.agents
    err = loop.err.reshape(cars, -1, loop.size)
    parts = [np.diff(err, axis=0, prepend=0.0), loop.gain @ err]
    if bound.data.follow:
        parts.append(loop.pushes[: len(loop.felt)].reshape(cars, -1, loop.size))
    rows = np.concatenate(parts, axis=1).reshape(-1, loop.size)
    at_rest = np.zeros(loop.size)
    setting = Setting(at_rest, Source(at_rest[:, None, None], np.zeros(1)), at_rest, 0.0, 0.0, 0.0)
    sizes = Reach(bound, bound.settled([0.0])[0], setting).settled(rows).reshape(cars, -1)
    n = err.shape[1]
    return sizes[:, :n], sizes[:, n:]


class _Window(LoopBound):
    """A string whose first car has no error of its own, and says anything up to `said`."""

    said: Array

    def __init__(self, data: LoopData, gain: Array, cancel: float) -> None:
        behind = np.arange(data.agents) > 0
        # A fading threshold gives each message a state for its error, and adds nothing for ever.
        speaker_only = replace(
            data,
            weights=data.weights * behind[:, None],
            g=np.where(behind, data.g, 1.0),
            spread=data.spread * behind,
            force=data.force * behind,
            upsilon=data.upsilon * behind,
            fading=1.0,
        )
        super().__init__(speaker_only, gain, cancel, centre=np.diag(behind.astype(float)))

    def sources(self, force: Array, upsilon: Array) -> dict[str, Source]:
        ahead = Source(_first_message(self.loop).T[..., None], self.said)
        return super().sources(force, upsilon) | {"ahead": ahead}


def _first_message(loop: LinearLoop) -> Array:
    p = len(loop.gain)
    return np.vstack([loop.stale[:p], loop.pushes[:p]])


def _later_gaps(data: LoopData, gain: Array, cancel: float, said: Array) -> Array | None:
    """The window's last gap, if a Z is found. The first cars say at most `said`."""
    if data.agents < 3:  # That gap must lie between two of the window's own cars.
        return None
    try:
        window = _Window(_drift_as_force(data), gain, cancel)
    except UnprovedError:
        return None
    for _ in range(TRIES):
        window.said = ROOM * said
        gaps, messages = _gaps_and_messages(window)
        if (messages[-1] <= window.said).all():
            return np.asarray(gaps[-1])
        said = np.maximum(said, messages[-1])
    return None
