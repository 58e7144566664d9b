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


def mean_interval(values: Array, least: float = -math.inf) -> Estimate:
    """Student's interval, cut at `least` for a quantity that cannot be lower."""
    from scipy.special import stdtrit

    mean, count = float(np.mean(values)), len(values)
    if count < 2:
        return Estimate(mean, None, None)
    half = float(stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(count))
    return Estimate(mean, max(mean - half, least), mean + half)


def share_interval(values: Array) -> Estimate:
    """Wilson's interval, which keeps a width at shares of 0 and 1."""
    share, weight = float(np.mean(values)), _Z**2 / len(values)
    centre = (share + weight / 2) / (1 + weight)
    half = math.sqrt(weight * (share * (1 - share) + weight / 4)) / (1 + weight)
    low, high = centre - half if share > 0 else 0.0, centre + half if share < 1 else 1.0
    return Estimate(share, low, high)
