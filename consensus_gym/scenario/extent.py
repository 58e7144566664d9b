"""How far apart the agents start, which does not depend on where the origin is."""

from functools import lru_cache

import numpy as np

from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array, frozen


@lru_cache(maxsize=8)
def initial_spans(scenario: Scenario) -> Array:
    """The most by which two nodes can differ in each state, less their offsets; shape (n,)."""
    ends = [end - scenario.formation for end in scenario.initial_range]
    ends += scenario.leader_range if scenario.leader else []
    return frozen(np.ptp(np.vstack(ends), axis=0))


def own_scale(scenario: Scenario) -> float:
    """`Scenario.scale`; or, if the agents start far from the origin, what it would be near it."""
    near = max(float(initial_spans(scenario).max()) / 2, 1.0)
    return near if scenario.scale > 50 * near else scenario.scale
