"""The fields of `kernel.loop_block`, filled from a scenario and its closed loop."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.protocols import budget
from consensus_gym.simulation.compiler.callbacks import Callback
from consensus_gym.simulation.functions import law_callback
from consensus_gym.simulation.kernel import loop_block
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.simulation.tables import TermTable
from consensus_gym.synthesis.constants import constants_of


def loop_fields(plan: BatchPlan, table: TermTable) -> tuple[dict[str, Any], list[Callback]]:
    """All but those of the graphs, and the functions of a user's law that they point to."""
    scenario, (own, callbacks) = plan.scenario, _user_law_fields(plan)
    messages = scenario.links.faults or plan.spec.slots or (plan.law and plan.held)
    values = {
        "law_rows": len(plan.law_states),
        "state_rows": plan.state_rows,
        "rows": plan.rows,
        "features": plan.spec.size,
        "full": plan.spec.kind == "full",
        "heard_slots": plan.spec.slots,
        "scoring": plan.scoring,
        "samples": (scenario.steps + 1) * plan.record,
        "memory": (scenario.delay_steps + 1) * bool(messages),
        "action_limit": scenario.action_limits,
        "effort_weight": scenario.effort_weight,
        "cycle": len(scenario.graphs),
        "dwell": scenario.dwell_steps,
        "loss": scenario.links.loss,
        "noise": scenario.links.noise,
    }
    return values | _law_fields(plan, table) | _budget_fields(plan) | own, callbacks


def fastest_law_rate(plan: BatchPlan) -> float:
    """How fast the law's own states move when left alone, in 1/s."""
    scenario = plan.scenario
    if plan.code == loop_block.ADAPTIVE:
        leaks = (("tau", "phi"), ("epsilon", "psi"))[: len(plan.law_states)]
        return max(float(np.max(scenario.parameter(a) * scenario.parameter(b))) for a, b in leaks)
    if plan.code == loop_block.BUDGET:
        return budget.spending_rate(scenario) + constants_of(scenario).design.a
    return 0.0


def first_gains(plan: BatchPlan) -> NDArray[np.float64]:
    """A built-in law's states at t = 0, (N, states). Budgets open later, with each episode."""
    scenario, law = plan.scenario, plan.feedback
    if law is None or plan.code == loop_block.BUDGET:
        return np.zeros((scenario.agents, len(plan.law_states)))
    return law.first_states(scenario, constants_of(scenario), scenario.formation)


def _law_fields(plan: BatchPlan, table: TermTable) -> dict[str, Any]:
    scenario, constants, law = plan.scenario, constants_of(plan.scenario), plan.feedback
    bounds, K, N = constants.bounds, constants.design.K, scenario.agents
    first = np.zeros((plan.state_rows - scenario.plant.n, plan.nodes))
    first[: len(plan.law_states), :N] = first_gains(plan).T
    if plan.law is not None:
        own = first[len(plan.law_states) :]
        own[: plan.z_size, :N] = plan.law.first_states(N).T
        own[plan.z_size :] = np.repeat(plan.law.first_link_states(), plan.link_rows)[:, None]
    return {
        "law": plan.code,
        "layer": law.layer if law else 0,
        "shields": law is not None and law.shields,
        "K": np.ascontiguousarray(K),
        "KB": K @ scenario.plant.B,
        "K_offsets": K @ plan.offsets,
        "c": constants.c,
        "c2": constants.c2,
        "kappa": constants.kappa,
        "gamma": bounds.gamma,
        "d": np.array(bounds.own_d),
        "e": np.array(bounds.e),
        "upsilon": np.array(bounds.own_upsilon),
        "drift": bounds.drift_d,
        "rho": table.rho if reads_rho(plan) else 0,
        "g_low": np.array(scenario.input_gain_range.low),
        "g_high": np.array(scenario.input_gain_range.high),
        "own_rows": len(first),
        "first_states": first,
        **{key: np.array(scenario.parameter(key)) for key in ("tau", "epsilon", "phi", "psi")},
    }


def reads_rho(plan: BatchPlan) -> bool:
    """Whether a user's ρ is the bound that counts. An adaptive law's theorem needs d and e."""
    return plan.scenario.protocol.rho is not None and plan.code != loop_block.ADAPTIVE


def _budget_fields(plan: BatchPlan) -> dict[str, Any]:
    if plan.feedback is None or plan.code != loop_block.BUDGET:
        return {}
    scenario, constants = plan.scenario, constants_of(plan.scenario)
    A, P = scenario.plant.A, constants.design.P
    B_plus = budget.left_inverse(scenario.plant.B, P)
    return {
        "X": np.ascontiguousarray(np.linalg.inv(P)),
        "B_plus": B_plus,
        "B_plus_A": B_plus @ A,
        "matched_drift": np.ascontiguousarray(B_plus @ budget.formation_drift(scenario).T),
        "matched_upsilon": np.linalg.norm(B_plus, 2) * constants.bounds.upsilon,
        "beta": budget.spending_rate(scenario),
        "budget_decay": constants.rate(plan.feedback.forcing(scenario, constants)),
        "credit": constants.credit,
    }


def _user_law_fields(plan: BatchPlan) -> tuple[dict[str, Any], list[Callback]]:
    (n, p), z, q = plan.scenario.plant.B.shape, plan.z_size, plan.q_size
    message, callbacks, values = 0, [], {}
    if plan.law is not None and plan.parts is not None:
        message = plan.parts[0].arguments[0]
        for part in filter(None, plan.parts):
            callbacks.append(law_callback(plan.scenario, plan.law, part))
            values[f"{part.role}_function"] = callbacks[-1].address
    sizes = {
        "agent_inputs": (message + n + z) * bool(callbacks),
        "agent_outputs": p + z,
        "link_inputs": n + z + q + 1,
        "link_outputs": message + q,
    }
    sampled = bool(callbacks) and plan.held
    values |= {"message_size": message, "z_size": z, "q_size": q, "link_rows": plan.link_rows}
    values |= {
        "sent_size": n + z,
        "sampled_law": sampled,
        "sampled_rows": plan.state_rows * sampled,
    }
    return values | sizes | {"widest": max(sizes.values())}, callbacks
