"""The fields of `kernel.block.Block` that choose the method, and say when a run has diverged."""

import math
from typing import Any

import numpy as np

from consensus_gym.certificates.covering import envelope_ceiling
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.extent import own_scale
from consensus_gym.simulation.kernel import block, loop_block
from consensus_gym.simulation.law_fields import fastest_law_rate
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.simulation.tables import TermTable
from consensus_gym.synthesis.constants import constants_of

# The implicit method factorises a dense matrix of this size; past it, Chebyshev's is cheaper.
MOST_UNKNOWNS = 48
MOST_EXACT_STATES = 8  # The exact step keeps 3n² numbers for each agent.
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
    if (
        plan.code == loop_block.HELD
        or step
        or unknowns > (MOST_USER_UNKNOWNS if user else MOST_UNKNOWNS)
    ):
        unknowns = 0
    closed = plan.code != loop_block.HELD and constants.loop_norm > 0
    return {
        "tolerance": solver.tolerance,
        # Steps that skip whole waves could sample them all at the same phase.
        "max_step": min(solver.max_step or math.inf, 1 / frequency if frequency else math.inf),
        "fixed_step": step,
        "flow_width": _flow_width(plan, table),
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


def _flow_width(plan: BatchPlan, table: TermTable) -> int:
    """The length of [x_i, u_i, 1], if the exact step serves; see `kernel.exact`. Else 0."""
    scenario, kinds = plan.scenario, {entry[0] for entry in table.entries}
    (n, p), faults = scenario.plant.B.shape, constants_of(scenario).bounds.faults
    linear = kinds <= {block.LINEAR, block.CONSTANT} and not (faults or table.callbacks or plan.law)
    if (
        plan.code != loop_block.HELD
        or not linear
        or scenario.solver.max_step
        or n > MOST_EXACT_STATES
    ):
        return 0
    largest = np.abs(scenario.plant.A)
    for kind, channel, row, source, slot, *_ in table.entries:
        into = np.eye(n)[row] if channel == block.DISTURBANCE else np.abs(scenario.plant.B[:, row])
        size = np.abs([table.low[slot], table.high[slot]]).max()
        largest[:, source] += into * size * (kind == block.LINEAR)
    # Lobatto's rule is off by this share of what an input adds to the error in one step.
    reach = float(np.linalg.norm(largest, 2)) * scenario.dt
    within = reach <= 0.5 and 2e-6 * (2 * reach) ** 4 <= scenario.solver.tolerance
    return (n + p + (block.CONSTANT in kinds)) * within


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
