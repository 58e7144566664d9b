"""Random numbers as a function of (episode, stream, index), with no state to carry.

So a draw does not depend on the batch, on the policy, or on the draws of other components.
"""

import math

import numpy as np

from consensus_gym.simulation.compiler.jit import compiled, unsigned

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ULP = 2.0**-53
LOSS_STREAM, NOISE_STREAM, LAW_NOISE_STREAM = np.uint64(1), np.uint64(2), np.uint64(3)


@compiled
def derive(key: np.uint64, index: int | np.uint64) -> np.uint64:
    """Output number `index` of the SplitMix64 generator that starts at `key`."""
    z = key + (unsigned(index) + unsigned(1)) * _GOLDEN
    z = (z ^ (z >> unsigned(30))) * unsigned(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> unsigned(27))) * unsigned(0x94D049BB133111EB)
    return z ^ (z >> unsigned(31))


@compiled
def uniform(stream: np.uint64, index: int) -> float:
    """A number in [0, 1)."""
    return (derive(stream, index) >> unsigned(11)) * _ULP


@compiled
def normal(stream: np.uint64, index: int) -> float:
    """A standard Gaussian number, by Box and Muller's transform."""
    radius = math.sqrt(-2.0 * math.log(1.0 - uniform(stream, 2 * index)))
    return radius * math.cos(2.0 * math.pi * uniform(stream, 2 * index + 1))
