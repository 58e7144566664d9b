"""The fields of `kernel.block.Block` that choose the method, and say when a run has diverged."""

import math
from typing import Any

import numpy as np

from consensus_gym.certificates.covering import envelope_ceiling
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.extent import own_scale
from consensus_gym.simulation.exact_fields import flow_width
from consensus_gym.simulation.kernel import loop_block
from consensus_gym.simulation.law_fields import fastest_law_rate
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.simulation.tables import TermTable
from consensus_gym.synthesis.constants import constants_of

# The implicit method factorises a dense matrix of this size; past it, Chebyshev's is cheaper.
MOST_UNKNOWNS = 48
MOST_USER_UNKNOWNS = 160  # the same for a user's law, which counts every state


def divergence_fields(plan: BatchPlan) -> dict[str, Any]:
    scenario = plan.scenario
    limit = scenario.divergence_limit or 1e3 * scenario.scale
    values = {
        "error_limit": limit**2,
        # Beyond this, round-off in the states would pass for an error between them.
        "state_limit": max(1e9 * scenario.scale, 1e3 * limit),
        "scale": math.inf if scenario.divergence_limit else scenario.scale,
    }
    if scenario.divergence_limit:
        return values
    # The default limit must not end a run that stays under its envelope.
    ceiling = envelope_ceiling(scenario, ClosedLoop(law=plan.held_protocol, guard=plan.feedback))
    if ceiling is None:
        return values
    return values | {"envelope_limit": 2 * ceiling[0], "envelope_growth": 2 * ceiling[1]}


def solver_fields(plan: BatchPlan, table: TermTable) -> dict[str, Any]:
    scenario, constants = plan.scenario, constants_of(plan.scenario)
    solver, A, B, K = scenario.solver, scenario.plant.A, scenario.plant.B, constants.design.K
    frequency, step, user = table.top_frequency, fixed_step(plan), plan.code == loop_block.USER
    size = plan.nodes * scenario.plant.n + max(g.adjacency.nnz for g in scenario.graphs)
    own_rate = np.abs(np.linalg.eigvals(A)).max() + np.linalg.norm(B) * constants.bounds.e.max()
    unknowns = plan.state_rows * plan.nodes if user else scenario.agents * scenario.plant.p
    held = plan.code == loop_block.HELD
    if held or step or unknowns > (MOST_USER_UNKNOWNS if user else MOST_UNKNOWNS):
        unknowns = 0
    closed = not held and constants.loop_norm > 0
    return {
        "tolerance": solver.tolerance,
        # Steps that skip whole waves could sample them all at the same phase.
        "max_step": min(solver.max_step or math.inf, 1 / frequency if frequency else math.inf),
        "fixed_step": step,
        "flow_width": flow_width(scenario, table) if held and not plan.law else 0,
        "unknowns": unknowns,
        "user_unknowns": unknowns * user,
        "all_inputs": scenario.agents * scenario.plant.p,
        "probed_rows": plan.state_rows * user,
        "most_work": solver.budget or min(max(2 * 10**9 // size, 100_000), 2_000_000),
        "loop_norm": constants.loop_norm,
        "base_rate": max(own_rate, fastest_law_rate(plan), 1e-9),
        "B_norm": np.linalg.norm(B) or 1.0,
        "least_input": 1e-3 * scenario.action_limits.min(),
        "coupling": np.abs(B) @ np.abs(K) / constants.loop_norm if closed else np.zeros(A.shape),
    }


def fixed_step(plan: BatchPlan) -> float:
    """For a discontinuous law, a step in which its switching moves a state little. Else 0."""
    scenario = plan.scenario
    if plan.code == loop_block.USER:  # Only its author knows whether it jumps.
        return scenario.solver.fixed_step or 0.0
    if plan.feedback is None or not plan.feedback.discontinuous:
        return 0.0
    if scenario.solver.fixed_step is not None:
        return scenario.solver.fixed_step
    bounds = constants_of(scenario).bounds
    R = float(np.max(bounds.d + bounds.e * scenario.scale)) + bounds.gamma
    speed = R * float(np.linalg.norm(scenario.plant.B)) / own_scale(scenario)
    return 1 / max(100 / scenario.dt, 2000 * speed)
