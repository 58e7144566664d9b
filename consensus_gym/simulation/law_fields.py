"""The fields of `kernel.block.Block` that describe the law."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.protocols import budget
from consensus_gym.simulation.compiler.callbacks import Callback
from consensus_gym.simulation.functions import law_callback
from consensus_gym.simulation.kernel import block
from consensus_gym.simulation.shape import Shape
from consensus_gym.simulation.tables import TermTable
from consensus_gym.synthesis.constants import constants_of


def first_gains(shape: Shape) -> NDArray[np.float64]:
    """A built-in law's states at t = 0, (N, kept). Budgets open later, with each episode."""
    scenario, law = shape.scenario, shape.feedback
    if law is None or shape.code == block.BUDGET:
        return np.zeros((scenario.agents, len(shape.kept)))
    return law.first_states(scenario, constants_of(scenario), scenario.formation)


def law_fields(shape: Shape, table: TermTable) -> dict[str, Any]:
    scenario, constants, law = shape.scenario, constants_of(shape.scenario), shape.feedback
    bounds, K, N = constants.bounds, constants.design.K, scenario.agents
    first = np.zeros((shape.dynamic - scenario.plant.n, shape.nodes))
    first[: len(shape.kept), :N] = first_gains(shape).T
    if shape.law is not None:
        own = first[len(shape.kept) :]
        own[: shape.z_size, :N] = shape.law.first_states(N).T
        own[shape.z_size :] = np.repeat(shape.law.first_link_states(), shape.link_rows)[:, None]
    return {
        "law": shape.code,
        "layer": law.layer if law else 0,
        "K": np.ascontiguousarray(K),
        "KB": K @ scenario.plant.B,
        "K_offsets": K @ shape.offsets,
        "c": constants.c,
        "c2": constants.c2,
        "kappa": constants.kappa,
        "gamma": bounds.gamma,
        "d": np.array(bounds.own_d),
        "e": np.array(bounds.e),
        "upsilon": np.array(bounds.own_upsilon),
        "drift": bounds.drift_d,
        "rho": table.rho if reads_rho(shape) else 0,
        "g_low": np.array(scenario.input_gain_range.low),
        "g_high": np.array(scenario.input_gain_range.high),
        "own_rows": len(first),
        "first_states": first,
        **{key: np.array(scenario.parameter(key)) for key in ("tau", "epsilon", "phi", "psi")},
    }


def reads_rho(shape: Shape) -> bool:
    """Whether a user's ρ is the bound that counts. An adaptive law's theorem needs d and e."""
    return shape.scenario.protocol.rho is not None and shape.code != block.ADAPTIVE


def budget_fields(shape: Shape) -> dict[str, Any]:
    if shape.feedback is None or shape.code != block.BUDGET:
        return {}
    scenario, constants = shape.scenario, constants_of(shape.scenario)
    A, P = scenario.plant.A, constants.design.P
    B_plus = budget.left_inverse(scenario.plant.B, P)
    return {
        "X": np.ascontiguousarray(np.linalg.inv(P)),
        "B_plus": B_plus,
        "B_plus_A": B_plus @ A,
        "matched_drift": np.ascontiguousarray(B_plus @ budget.formation_drift(scenario).T),
        "matched_upsilon": np.linalg.norm(B_plus, 2) * constants.bounds.upsilon,
        "beta": budget.spending_rate(scenario),
        "budget_decay": constants.rate(shape.feedback.forcing(scenario, constants)),
        "credit": constants.credit,
    }


def user_law_fields(shape: Shape) -> tuple[dict[str, Any], list[Callback]]:
    (n, p), z, q = shape.scenario.plant.B.shape, shape.z_size, shape.q_size
    message, callbacks, values = 0, [], {}
    if shape.law is not None and shape.parts is not None:
        message = shape.parts[0].arguments[0]
        for part in filter(None, shape.parts):
            callbacks.append(law_callback(shape.scenario, shape.law, part))
            values[f"{part.role}_function"] = callbacks[-1].address
    sizes = {
        "agent_inputs": (message + n + z) * bool(callbacks),
        "agent_outputs": p + z,
        "link_inputs": n + z + q + 1,
        "link_outputs": message + q,
    }
    sampled = bool(callbacks) and shape.held
    values |= {"message_size": message, "z_size": z, "q_size": q, "link_rows": shape.link_rows}
    values |= {"sent_size": n + z, "sampled_law": sampled, "sampled_rows": shape.dynamic * sampled}
    return values | sizes | {"widest": max(sizes.values())}, callbacks
