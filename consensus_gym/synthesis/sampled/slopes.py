"""How the scenario's own forces grow with the state, far from the origin: f_i = slopes_i·x_i."""

import numpy as np

from consensus_gym.scenario.bounds import derive_bounds
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array

FAR = 1e9  # times the scenario's scale: there, whatever is bounded no longer counts
FLAT = 1e-6  # a slope below this is none


def own_slopes(scenario: Scenario) -> list[Array] | None:
    """The slopes, (N, p, n), at each end of their range at which there are any.

    They include the agents' own plants. It is None if a function grows, but not in proportion.
    """
    channel = scenario.channels["uncertainty"]
    ends = np.zeros((2, scenario.agents, *scenario.plant.B.T.shape))
    for term, ranges in channel.terms:
        if term.kind in ("linear", "deadzone"):
            ends += np.asarray(ranges["gain"])
    if channel.functions and _functions_may_grow(scenario):
        for function in channel.functions:
            agents = range(scenario.agents)
            if function.agent is not None:
                position = scenario.position(function.agent, "uncertainty")
                agents = agents[position : position + 1]
            for i in agents:
                slope = _slope_of(function, i, scenario)
                if slope is None:
                    return None
                ends[:, i] += slope
    low, high = ends
    distinct = [low] if (low == high).all() else [low, high]
    return [slopes for slopes in distinct if slopes.any()]


def _functions_may_grow(scenario: Scenario) -> bool:
    bounds = derive_bounds(scenario)
    return bool(bounds.e.any() or "f" in bounds.faults or scenario.protocol.rho is not None)


def _slope_of(function: Function, i: int, scenario: Scenario) -> Array | None:
    """Read along each axis, and confirmed at other states and times."""
    n, p = scenario.plant.B.shape
    far = FAR * scenario.scale
    others = np.random.default_rng(0).uniform(-1, 1, (2, n))
    states = np.vstack([np.eye(n), others, -others])
    times = np.r_[np.zeros(n), scenario.duration * np.array([0.13, 0.37, 0.61, 0.89])]
    try:
        with np.errstate(all="ignore"):
            values = [function(far * x, t, i, p) for x, t in zip(states, times, strict=True)]
    except Exception:  # A user's function need not work so far out.
        return None
    forces = np.array(values) / far
    if not np.isfinite(forces).all():
        return None
    slope = np.where(abs(forces[:n]) > FLAT, forces[:n], 0.0).T
    misfit = abs(forces - states @ slope.T).max()
    return slope if misfit <= n * FLAT * (1 + abs(slope).max()) else None
