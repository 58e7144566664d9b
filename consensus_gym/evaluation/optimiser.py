"""CMA-ES, for every search in the package."""

import math
import warnings
from typing import Any

import numpy as np

from consensus_gym.values import Array


def cma_strategy(start: Array, step: float, seed: int, **options: Any) -> Any:
    """A seeded `cma.CMAEvolutionStrategy` with these options. It prints and writes nothing."""
    with warnings.catch_warnings(action="ignore"):
        import cma

    random = np.random.default_rng(seed)

    def normal(*shape: int) -> Array:
        return random.standard_normal(shape)

    # Left alone, it would seed NumPy's global generator, and read and write files.
    quiet = {"verbose": -9, "verb_log": 0, "signals_filename": "", "seed": math.nan}
    return cma.CMAEvolutionStrategy(start, step, {"randn": normal, **quiet, **options})
