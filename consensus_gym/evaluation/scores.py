"""The scores of single episodes."""

import os
from typing import Any

import numpy as np

from consensus_gym.policies.controller import Controller
from consensus_gym.scenario.values import Array
from consensus_gym.simulation.kernel.block import DIVERGED
from consensus_gym.simulation.simulator import Simulator

MEANS = (
    *("cost", "tail_error", "tail_ratio", "settling_time"),
    *("effort", "peak_input", "chatter", "shield_intervention"),
)
SHARES = ("within_target", "diverged")


def episode_scores(simulator: Simulator) -> dict[str, Array]:
    """Each finished row's `MEANS`, `SHARES` and target."""
    scores = simulator.scores.copy()
    lived = simulator.episodes["step"] * simulator.scenario.dt
    diverged = simulator.status >= DIVERGED
    return {
        "cost": scores["cost"],
        "tail_error": scores["tail_error"],
        "tail_ratio": scores["tail_error"] / scores["target"],
        "settling_time": scores["settling_time"],
        "effort": scores["effort"],
        "peak_input": scores["peak_input"],
        "chatter": scores["variation"] / lived,
        "shield_intervention": scores["intervention"] / lived,
        "within_target": (~diverged & (scores["tail_error"] <= scores["target"])).astype(float),
        "diverged": diverged.astype(np.float64),
        "target": scores["target"],
    }


def policy_name(policy: Any) -> str:
    """What to call a policy that was given no name."""
    policy = policy.policy if isinstance(policy, Controller) else policy
    if isinstance(policy, str | os.PathLike):
        return str(os.fspath(policy))
    return str(getattr(policy, "__name__", type(policy).__name__))
