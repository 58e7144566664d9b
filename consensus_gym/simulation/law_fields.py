"""The fields of `kernel.loop_block`, filled from a scenario and its closed loop."""

from inspect import get_annotations
from typing import Any

import numpy as np

from consensus_gym.simulation.compiler.callbacks import Callback
from consensus_gym.simulation.functions import law_callback
from consensus_gym.simulation.kernel import loop_block
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.simulation.tables import TermTable
from consensus_gym.synthesis.constants import constants_of


def loop_fields(plan: BatchPlan, table: TermTable) -> tuple[dict[str, Any], list[Callback]]:
    """The fields, and the functions of a user's law that they point to."""
    values, callbacks = _user_law_fields(plan)
    values |= _law_fields(plan, table) | _common_parameters(plan) | _own_parameters(plan)
    values |= _sampled_sizes(plan) | _observation_fields(plan)
    values |= {"scoring": plan.scoring, "samples": plan.samples}
    return values | {"effort_weight": plan.scenario.effort_weight}, callbacks


def fastest_law_rate(plan: BatchPlan) -> float:
    """How fast the law's own states move when left alone, in 1/s."""
    return plan.feedback.fastest_rate(plan.scenario) if plan.feedback else 0.0


def reads_rho(plan: BatchPlan) -> bool:
    """Whether a user's ρ is the bound that counts. A law that is not told ρ rests on d and e."""
    if plan.scenario.protocol.rho is None:
        return False
    if plan.sampled is not None:  # An adversary's force is known without a watch.
        return plan.adversary is not None
    return plan.feedback is None or plan.feedback.knows_bounds


def _own_parameters(plan: BatchPlan) -> dict[str, Any]:
    """The built-in law's parameters that have a field in `LawParameters`, and products of them."""
    law, A = plan.feedback or plan.sampled, plan.scenario.plant.A
    if law is None:
        return {}
    values = law.parameters(plan.scenario)
    if plan.code == loop_block.BUDGET:
        values["X"] = np.linalg.inv(values["P"])
        values["B_plus_A"] = values["B_plus"] @ A
        values["decay"] = values["budget_decay"]
    if plan.sampled is not None:
        L = values["L"]
        values["L_Phi"] = L @ values["Phi"]
        values["L_G"] = L @ values["G"]
        values["L_offsets"] = (L - values["L_Phi"]) @ values["offsets"].T
    kinds = {vars(parent)["kind"] for parent in type(law).__mro__ if "kind" in vars(parent)}
    named = {f"{kind}_{name}": value for kind in kinds for name, value in values.items()}
    declared = get_annotations(loop_block.LawParameters)
    return {name: _for_kernel(value) for name, value in named.items() if name in declared}


def _common_parameters(plan: BatchPlan) -> dict[str, Any]:
    """Those that every law of the paper's form has."""
    if plan.feedback is None:
        return {}
    values = plan.feedback.parameters(plan.scenario)
    common = {name: values[name] for name in ("K", "kappa", "g_low", "g_high")}
    common["KB"] = values["K"] @ plan.scenario.plant.B
    common["K_offsets"] = values["K"] @ plan.offsets
    return {name: _for_kernel(value) for name, value in common.items()}


def _for_kernel(value: Any) -> Any:
    return np.array(value, dtype=float, order="C") if np.ndim(value) else value


def _law_fields(plan: BatchPlan, table: TermTable) -> dict[str, Any]:
    """The rows of y, and what the kernel reads whichever law runs."""
    scenario, law, N = plan.scenario, plan.feedback, plan.scenario.agents
    bounds = constants_of(scenario).bounds
    first = np.zeros((plan.state_rows - scenario.plant.n, plan.nodes))
    if law is not None:
        first[: len(law.states), :N] = law.declared_start(scenario).T
    if plan.law is not None:
        own = first[len(plan.law_states) :]
        own[: plan.z_size, :N] = plan.law.first_states(N).T
        own[plan.z_size :] = np.repeat(plan.law.first_link_states(), plan.link_rows)[:, None]
    return {
        "law": plan.code,
        "layer": law.layer if law else 0,
        "shields": law is not None and law.shields,
        "law_rows": len(plan.law_states),
        "own_rows": len(first),
        "state_rows": plan.state_rows,
        "rows": plan.rows,
        "first_states": first,
        "lowest_states": np.array([float(s.lowest) for s in law.states.values()] if law else []),
        "gamma": bounds.gamma,
        "d": np.array(bounds.own_d),
        "e": np.array(bounds.e),
        "upsilon": np.array(bounds.own_upsilon),
        "drift": bounds.drift_d,
        "rho": table.rho if reads_rho(plan) else 0,
    }


def _sampled_sizes(plan: BatchPlan) -> dict[str, Any]:
    (n, p), runs = plan.scenario.plant.B.shape, plan.sampled is not None
    return {
        "sampled": runs,
        "proposes": plan.proposes,
        "sampled_columns": plan.nodes * plan.lanes * runs,
        "discrete_rows": p + 1,
        "extreme_rows": (n + p) * plan.scoring,
    }


def _observation_fields(plan: BatchPlan) -> dict[str, Any]:
    spec, columns = plan.spec, np.arange(plan.spec.size, dtype=np.uint32)
    return {
        "features": spec.size,
        "norm_at": spec.state_norm(columns),
        "degree_at": spec.degree(columns),
        "observed_states": len(spec.state(columns)),
        "state_at": np.array(spec.state(columns)),
        "heard_slots": spec.slots,
        "weight_at": np.array(spec.link_weights(columns)),
        "difference_at": np.array(spec.link_differences(columns)[:, 0]),
        "action_size": plan.scenario.action_size,
        "action_limit": plan.scenario.action_limits,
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
    held = bool(callbacks) and plan.held
    values |= {"message_size": message, "z_size": z, "q_size": q, "link_rows": plan.link_rows}
    values |= {"held_law": held, "held_rows": plan.state_rows * held}
    return values | sizes | {"widest": max(sizes.values())}, callbacks
