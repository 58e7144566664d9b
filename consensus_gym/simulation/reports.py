"""The kernel's codes, put into words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.kernel import block, loop_block
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.simulation.status import OVER_BUDGET, RUNNING
from consensus_gym.values import Array

_TOO_STIFF = {
    loop_block.HELD: "Lower dt, or rescale the plant",
    loop_block.USER: "If your law jumps, as a sign does, smooth it or set solver.fixed_step",
}
_HIGH_GAIN = (
    "The loop's gain is R²/κ, where R grows with d, e and the states: raise kappa, lower those "
    "bounds or the duration"
)


def nan_action(actions: Array, status: Any) -> str:
    found = np.argwhere(np.isnan(actions) & (status == RUNNING)[:, None, None])
    if not len(found):
        return "The adversary's action is NaN, so no step was taken. Check its policy."
    row, agent, _ = found[0]
    where = f" of environment {row}" if len(actions) > 1 else ""
    return f"The action of agent {agent}{where} is NaN, so no step was taken. Check the policy."


def failure(plan: BatchPlan, status: int, t: float, states: Array, functions: Sequence[str]) -> str:
    when, size = f"at t = {t:.6g} s", f"the largest state is {np.abs(states).max():.3g}"
    if status == OVER_BUDGET:
        return (
            f"The solver cannot resolve the loop {when}: it is too stiff for the budget of work "
            f"in one step ({size}). {_TOO_STIFF.get(plan.code, _HIGH_GAIN)}; or raise "
            "solver.budget."
        )
    remedy = f"Check that these functions return finite numbers there: {', '.join(functions)}."
    return (
        f"The solver cannot resolve the dynamics {when}: no step gives a finite, accurate result "
        f"({size}). {remedy if functions else 'Rescale the plant, or raise kappa.'}"
    )


def breach(scenario: Scenario, found: Any) -> str:
    if found["node"] < 0:
        return ""
    if found["channel"] == block.LEADER_INPUT:
        what = "the leader's input"
    else:
        term = "uncertainty" if found["channel"] == block.UNCERTAINTY else "disturbance"
        what = f"the {term} of agent {scenario.graphs[0].labels[found['node']]!r}"
    return (
        f"The certificate is void: at t = {found['t']:.4g} s {what} reached {found['size']:.4g}, "
        f"above its stated bound of {found['bound']:.4g}."
    )
