"""The parts of ξ that a run's errors do not show: estimates, stale messages and pushes.

An envelope starts from a state. At the first step these parts follow from the ranges. After a
clip they are still bounded, because every input was within its limit.
"""

import numpy as np

from consensus_gym.synthesis.sampled.linear import LinearLoop
from consensus_gym.synthesis.sampled.loop import LoopData
from consensus_gym.synthesis.sampled.response import Response, Source
from consensus_gym.values import Array


def first_misses(data: LoopData, off_middle: Array) -> Array:
    """The most of each |ε_i(0)|, (N, n), if each x_i(0) is within `off_middle` of the middle."""
    estimator = data.estimator
    if estimator is None:
        return np.zeros_like(off_middle)
    misread = abs(estimator.inverse) @ (estimator.error + estimator.noise)
    return np.asarray(off_middle @ abs(estimator.unread).T + misread)


def own_sizes(data: LoopData, force: Array, off_middle: Array) -> tuple[Array, Array]:
    """The most of each |ε_i|, (N, n), and of each ‖f̂_i‖, (N,), whatever the inputs were."""
    _, G, L = data.step
    pushed, shaken = data.reach
    gain_error = abs(data.g - 1) + data.spread
    unexpected = gain_error * np.linalg.norm(data.limit)
    estimator = data.estimator
    if estimator is None:
        by_force = np.linalg.norm(L @ pushed, 2) * (force + data.drift)
        by_disturbance = np.linalg.norm(L @ shaken, 2) * (data.upsilon + data.drift_upsilon)
        return np.zeros_like(off_middle), by_force + by_disturbance + unexpected

    carry, surprise, reading = estimator.error_step()
    n = len(data.A)
    try:
        response = Response(carry[None])
    except OverflowError:
        return np.full_like(off_middle, np.inf), np.full(data.agents, np.inf)
    rows = np.eye(len(carry))

    def added(columns: Array) -> Array:
        """To each entry of (ε, f̂), by one signal of length 1."""
        source = Source(columns[:, None], np.ones(1))
        return np.asarray(response.total(rows, source, min(response.end, 1024))[0])

    sizes = np.outer(force, added(surprise @ pushed))
    sizes += np.outer(data.upsilon, added(surprise @ shaken))
    sizes += np.outer(unexpected, added(surprise @ G))
    for column, error in zip(reading.T, estimator.error, strict=True):
        sizes += error * added(column[:, None])
    # No response to the start is larger than the root of its energy.
    by_start = [np.sqrt(response.energy(rows, rows[None, :, k : k + 1])[0]) for k in range(n)]
    sizes += first_misses(data, off_middle) @ np.array(by_start)
    return sizes[:, :n], np.linalg.norm(sizes[:, n:], axis=1)


def unseen_sizes(loop: LinearLoop, misses: Array, felt: Array) -> Array:
    """(m,): the most of each entry of ξ that `LinearLoop.state` leaves out, given `own_sizes`."""
    data = loop.data
    p = len(loop.gain)
    threshold = data.threshold + data.fading
    # A follower's message and the leader's may both be off.
    stale = (2 if data.led else 1) * threshold * np.linalg.norm(loop.gain, axis=1)
    misspoken = misses @ abs(loop.gain).T + stale
    sizes = np.tile(misspoken.ravel(), data.delay) @ loop.late
    if data.estimator is not None:
        sizes += misses.ravel() @ loop.missed
    if data.sends_when_needed:
        sizes += np.tile(stale, data.agents) @ loop.stale
    if data.follow:
        leaders = np.linalg.norm(data.step[2] @ data.reach[0], 2) * data.gamma
        pushes = np.vstack([data.limit + felt[:, None], np.full(p, leaders)]) + threshold
        sizes += np.tile(pushes.ravel(), 1 + data.delay) @ loop.pushes
        sizes += pushes.max() * loop.kept_pushes.sum(axis=0)
    return np.asarray(sizes)
