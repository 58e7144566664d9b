"""The scores of single episodes."""

import numpy as np

from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED, OVERFLOWED
from consensus_gym.values import Array

MEANS = (
    *("cost", "tail_error", "tail_ratio", "settling_time"),
    *("effort", "peak_input", "chatter", "shield_intervention"),
)
SHARES = ("within_target", "diverged")
# Shares of the agents' time in an episode. Results of format 1 lack them.
TIME_SHARES = ("time_at_limit", "time_corrected")
# The share of the possible messages that were sent. Only a scenario with [messages] has it.
MESSAGES = "messages"


def episode_scores(simulator: Simulator) -> dict[str, Array]:
    """Each finished row's `MEANS`, `SHARES` and target; and last `MESSAGES`, if they count."""
    scores = simulator.scores.copy()
    lived = simulator.episodes["step"] * simulator.scenario.dt
    diverged = simulator.status >= DIVERGED
    named = {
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
    if simulator.task.messages is not None:
        named[MESSAGES] = scores["messages"]
    return named


def episode_evidence(simulator: Simulator) -> dict[str, Array]:
    """What each finished row shows about its limits, which a certificate's conditions need.

    An input is at its limit where it meets `input_limit` or, if a held action is the whole input,
    `action_limit`. Under the sampled law it is so only where b_i was clipped. The two times are
    shares of all the agents' time. `last_at_limit` is the end of the last step with an input at
    its limit, or 0. `largest_state` and `largest_error` are the largest ‖x_i‖ and ‖err‖² at a
    sampling instant.

    The sampled law adds `largest_force`, a bound on every ‖f_i‖ at any time. A held `Law` adds
    `largest_demand`, the most that it asked for in units of `action_limit`.
    """
    scores = simulator.scores
    lived = simulator.episodes["step"] * simulator.scenario.dt
    evidence = {
        "time_at_limit": scores["limited"] / lived,
        "time_corrected": scores["corrected"] / lived,
        "last_at_limit": scores["last_limited"].copy(),
        "largest_state": scores["largest_state"].copy(),
        "largest_error": scores["largest_error"].copy(),
        "overflowed": (simulator.status == OVERFLOWED).astype(np.float64),
    }
    if simulator.loop.sampled:
        evidence["largest_force"] = simulator.largest_forces()
    if simulator.loop.user_law and simulator.loop.held:
        evidence["largest_demand"] = scores["largest_demand"].copy()
    return evidence
