"""The kernel's codes, put into words."""

from typing import TYPE_CHECKING, Any

import numpy as np

from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.kernel import block
from consensus_gym.simulation.tables import term_table

if TYPE_CHECKING:
    from consensus_gym.simulation.simulator import Simulator


def nan_action(simulator: "Simulator") -> str:
    row, agent, _ = np.argwhere(np.isnan(simulator.actions))[0]
    where = f" of environment {row}" if simulator.size > 1 else ""
    return f"The action of agent {agent}{where} is NaN, so no step was taken. Check the policy."


def failure(simulator: "Simulator", row: int) -> str:
    scenario = simulator.scenario
    when = f"at t = {simulator.arrays['clocks'].ravel()['t'][row]:.6g} s"
    size = f"the largest state is {np.abs(simulator.states[row]).max():.3g}"
    if simulator.status[row] == block.OVER_BUDGET:
        remedy = (
            "Lower dt, or rescale the plant"
            if simulator.shape.mode == block.HELD
            else "The loop's gain is R²/κ, where R grows with d, e and the states: raise kappa, "
            "lower those bounds or the duration"
        )
        return (
            f"The solver cannot resolve the loop {when}: it is too stiff for the budget of work "
            f"in one step ({size}). {remedy}; or raise solver.budget."
        )
    names = ", ".join(callback.name for callback in term_table(scenario).callbacks)
    remedy = f"Check that these functions return finite numbers there: {names}."
    return (
        f"The solver cannot resolve the dynamics {when}: no step gives a finite, accurate result "
        f"({size}). {remedy if names else 'Rescale the plant, or raise kappa.'}"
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
