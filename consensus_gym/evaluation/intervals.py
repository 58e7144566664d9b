"""Means and shares over episodes, with 95% confidence intervals."""

import math
from typing import NamedTuple

import numpy as np

from consensus_gym.values import Array

_Z = 1.959963984540054


class Estimate(NamedTuple):
    """A mean with its 95% interval. One episode gives a mean no interval."""

    mean: float
    low: float | None
    high: float | None


def mean_interval(values: Array) -> Estimate:
    """Student's interval."""
    from scipy.special import stdtrit

    mean = float(np.mean(values))
    count = len(values)
    if count < 2:
        return Estimate(mean, None, None)
    half = float(stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(count))
    return Estimate(mean, mean - half, mean + half)


def across_seeds(estimate: Estimate, *seeds: Array | None) -> Estimate:
    """Widen an interval over the episodes by the spread of each group's training seeds.

    Each of `seeds` holds the seeds' means, or is None for a single policy. The half-widths add in
    squares, as in Banerjee's interval. With few seeds it covers 95% only if their means are roughly
    normal: a kind of training run that is rare and bad may not be among them.
    """
    mean, low, high = estimate
    spreads = [mean_interval(means) for means in seeds if means is not None]
    halves = [each.high - each.mean for each in spreads if each.high is not None]
    if low is None or high is None or not halves:
        return estimate
    below = math.hypot(mean - low, *halves)
    above = math.hypot(high - mean, *halves)
    return Estimate(mean, mean - below, mean + above)


def share_interval(values: Array) -> Estimate:
    """Wilson's interval, which keeps a width at shares of 0 and 1."""
    share = float(np.mean(values))
    weight = _Z**2 / len(values)
    centre = (share + weight / 2) / (1 + weight)
    half = math.sqrt(weight * (share * (1 - share) + weight / 4)) / (1 + weight)
    low = centre - half if share > 0 else 0.0
    high = centre + half if share < 1 else 1.0
    return Estimate(share, low, high)
