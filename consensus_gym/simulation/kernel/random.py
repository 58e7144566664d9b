"""Random numbers as a function of (episode, stream, index), with no state to carry.

So a draw does not depend on the batch, on the policy, or on the draws of other components.
A stream is one uint64, or one for each lane. `derive`, `uniform` and `normal` also take arrays.
"""

import math
from typing import Any

import numpy as np

from consensus_gym.simulation.compiler.jit import inlined, unsigned
from consensus_gym.simulation.compiler.lanes import larger, root
from consensus_gym.simulation.compiler.words import as_number, as_words

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ULP = 2.0**-53
# What is drawn anew in each step has the stream derive(derive(episode's key, name), step).
LOSS_STREAM, NOISE_STREAM, LAW_NOISE_STREAM = np.uint64(1), np.uint64(2), np.uint64(3)
SENSOR_ERROR_STREAM, SENSOR_NOISE_STREAM = np.uint64(4), np.uint64(5)
PUSH_NOISE_STREAM = np.uint64(6)

# Taylor's series in x², highest power first, which reach round-off where they are used.
_ATANH = np.array([1 / (2 * k + 1) for k in reversed(range(10))])
_SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11))])
_LOG_2 = math.log(2.0)
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_TO_ONE_BITS = np.float64(1.0).view(np.uint64) - _ROOT_HALF_BITS
_FRACTION_BITS = np.uint64(2**52 - 1)


@inlined
def derive(key: Any, index: Any) -> Any:
    """Output number `index` of the SplitMix64 generator that starts at `key`."""
    z = key + (unsigned(index) + unsigned(1)) * _GOLDEN
    z = (z ^ (z >> unsigned(30))) * unsigned(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> unsigned(27))) * unsigned(0x94D049BB133111EB)
    return z ^ (z >> unsigned(31))


@inlined
def uniform(stream: Any, index: Any) -> Any:
    """A number in [0, 1)."""
    return (derive(stream, index) >> unsigned(11)) * _ULP


def normal(stream: Any, index: Any) -> Any:
    """A standard Gaussian number, by Box and Muller's transform."""
    radius = np.sqrt(-2.0 * np.log(1.0 - uniform(stream, 2 * index)))
    return radius * np.cos(2.0 * np.pi * uniform(stream, 2 * index + 1))


@inlined
def normal_in_lanes(stream: Any, index: int) -> Any:
    """`normal` to round-off. The C library's log and cos would take one lane at a time."""
    radius = root(-2.0 * _log(1.0 - uniform(stream, 2 * index)))
    return radius * _cos_of_turns(uniform(stream, 2 * index + 1))


@inlined
def _log(x: Any) -> Any:
    """With x = 2^e m and √½ ≤ m < √2, log x = e log 2 + 2 atanh((m − 1)/(m + 1))."""
    bits = as_words(x) + _TO_ONE_BITS
    e = (bits >> unsigned(52)) * 1.0 - 1023.0
    m = as_number((bits & _FRACTION_BITS) + _ROOT_HALF_BITS)
    return e * _LOG_2 + 2.0 * _odd_series(_ATANH, (m - 1.0) / (m + 1.0))


@inlined
def _cos_of_turns(u: Any) -> Any:
    """cos 2πu = sin 2π(|u − ½| − ¼), and for 0 ≤ u ≤ 1 that angle is within ±π/2."""
    return _odd_series(_SINE, (2.0 * math.pi) * (larger(u - 0.5, 0.5 - u) - 0.25))


@inlined
def _odd_series(coefficients: Any, x: Any) -> Any:
    square = x * x
    total = coefficients[0] * square + coefficients[1]
    for k in range(2, len(coefficients)):
        total = total * square + coefficients[k]
    return total * x
