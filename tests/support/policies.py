"""Saved policies with known or random weights, made without training."""

import numpy as np

from consensus_gym.policies.features import Features
from consensus_gym.policies.saved import Saved


def made_up(scenario, *, history=(1, 4), seed=0, **changes):
    """A policy with random weights and one hidden layer of five units."""
    n, p = scenario.plant.n, scenario.plant.p
    metadata = {
        "control": "direct",
        "observation": "local",
        "shared": True,
        "agents": scenario.agents,
        "states": n,
        "inputs": p,
        "dt": scenario.dt,
        "action_limit": scenario.action_limit,
        "history": list(history),
        "odd": True,
        "output": "clip",
        "curve": [{"steps": 0, "cost": 9.0}, {"steps": 600, "cost": 7.0}],
    } | changes
    width = n * (2 if metadata["observation"] == "full" else 1)
    levels = np.array([0.0, 1.0]), np.array([2.0, 3.0])
    features = Features(n, p, tuple(history), np.full(width, 2.0), *levels)
    team = 1 if metadata["shared"] else scenario.agents
    inputs, random = team * len(features.mirror), np.random.default_rng(seed)
    layers = tuple(
        (random.normal(0, 0.1, shape), random.normal(0, 0.1, shape[0]) * bias)
        for shape, bias in (((5, inputs), 1), ((team * p, 5 + inputs), not metadata["odd"]))
    )
    return Saved(metadata, features, layers)
