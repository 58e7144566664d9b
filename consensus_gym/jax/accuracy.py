"""How many substeps a scenario needs, and which scenarios fixed steps cannot resolve."""

import math

import jax.numpy as jnp
import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.model import Scenario

MOST_SUBSTEPS = 1000
ERROR = 1e-4  # relative, over an episode
_SMOOTH, _KINKED = 0.25, 0.05  # the most of rate × substep; a kink costs Runge–Kutta its order


def substeps_for(scenario: Scenario) -> int:
    """The Runge–Kutta steps in one dt, for any values that an episode can draw."""
    _check_terms(scenario)
    _check_precision(scenario)
    rate, kinked, needs = _fastest_rate(scenario), False, [1 / scenario.dt]
    for channel in scenario.channels.values():
        for term, ranges in channel.terms:
            kinked |= term.kind in ("saturation", "deadzone")
            if "frequency" in ranges:
                needs.append(ranges["frequency"].largest.max() / _SMOOTH)
            if "period" in ranges:  # The cost is least accurate in a substep with an edge.
                needs.append(2 / min(ranges["period"].low.min(), scenario.dt))
    # A mode of this rate gathers the error rate·duration·(rate·h)⁴/120.
    gathered = (rate * scenario.duration / (120 * ERROR)) ** 0.25
    needs.append(rate * max(gathered, 1 / (_KINKED if kinked else _SMOOTH)))
    substeps = math.ceil(max(needs) * scenario.dt - 1e-9)
    if substeps > MOST_SUBSTEPS:
        raise ScenarioError(
            f"The plant or its terms are too fast for JAX's fixed steps: one dt = {scenario.dt:g} "
            f"needs {substeps:,} of them, above the limit of {MOST_SUBSTEPS:,}. Lower dt, or use "
            "the Gymnasium environment, whose solver adapts."
        )
    return substeps


def _fastest_rate(scenario: Scenario) -> float:
    """A bound on the eigenvalues of any node's Jacobian. The states' units do not change it."""
    jacobian = np.abs(scenario.plant.A)
    if scenario.unmatched is not None:
        jacobian = jacobian + np.abs(scenario.unmatched[0]).max(axis=0)
    for channel in scenario.channels.values():
        for _, ranges in channel.terms:
            if "gain" in ranges:
                jacobian = jacobian + np.abs(scenario.plant.B) @ ranges["gain"].largest.max(axis=0)
    return float(np.abs(np.linalg.eigvals(jacobian)).max())


def _check_terms(scenario: Scenario) -> None:
    for name, channel in scenario.channels.items():
        if channel.functions:
            raise ScenarioError(
                f"The scenario's {name} includes the Python function {channel.functions[0].name}, "
                "which JAX cannot run. Use the built-in terms; or the Gymnasium environment, and "
                "PPO or SAC."
            )


def _check_precision(scenario: Scenario) -> None:
    starts = [end - scenario.formation for end in scenario.initial_range]
    apart = np.ptp(np.vstack([*starts, *scenario.leader_range[: 2 * bool(scenario.leader)]]), 0)
    numbers = jnp.finfo(jnp.zeros(()).dtype)
    if 0 < ERROR * apart.max() < float(numbers.eps) * scenario.scale and scenario.scale > 1:
        double = ", or turn on JAX's option jax_enable_x64" if numbers.bits < 64 else ""
        raise ScenarioError(
            f"The states are as large as {scenario.scale:g} and start within {apart.max():g} of "
            f"each other, which {numbers.bits}-bit numbers cannot resolve. Measure them from a "
            f"nearer origin{double}."
        )
