"""How many substeps a scenario needs, and which scenarios fixed steps cannot resolve."""

import math

import jax.numpy as jnp
import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.jax.motion import runge_kutta, simpson
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array

MOST_SUBSTEPS = 1000
ERROR = 1e-4  # relative, over an episode
_SMOOTH, _KINKED = 0.25, 0.05  # the most of rate × substep; a kink costs Runge–Kutta its order
_PLENTY = 32  # substeps, with which the cost of no plant needs checking


def substeps_for(scenario: Scenario) -> int:
    """The Runge–Kutta steps in one dt, for any values that an episode can draw."""
    _check_terms(scenario)
    _check_precision(scenario)
    jacobian = _largest_jacobian(scenario)
    kinked = False
    needs = [1 / scenario.dt]
    rate = float(np.abs(np.linalg.eigvals(jacobian)).max())  # The states' units do not change it.
    for channel in scenario.channels.values():
        for term, ranges in channel.terms:
            kinked |= term.kind in ("saturation", "deadzone")
            if "frequency" in ranges:
                needs.append(ranges["frequency"].largest.max() / _SMOOTH)
            if "period" in ranges:  # A substep may meet two pulses at most.
                needs.append(2 / min(ranges["period"].low.min(), scenario.dt))
    # A mode of this rate gathers the error rate·duration·(rate·h)⁴/120.
    gathered = (rate * scenario.duration / (120 * ERROR)) ** 0.25
    needs.append(rate * max(gathered, 1 / (_KINKED if kinked else _SMOOTH)))
    substeps = math.ceil(max(needs) * scenario.dt - 1e-9)
    if substeps > MOST_SUBSTEPS:
        raise ScenarioError(
            f"The plant or its terms are too fast for JAX's fixed steps: one dt = {scenario.dt:g} "
            f"needs {substeps:,} of them, above the limit of {MOST_SUBSTEPS:,}.",
            remedy="Lower dt, or use the Gymnasium environment, whose solver adapts.",
        )
    while substeps < MOST_SUBSTEPS and not (
        _resolves_cost(scenario, jacobian, substeps) and _resolves_pulses(scenario, substeps)
    ):
        substeps = min(substeps + 1 + substeps // 4, MOST_SUBSTEPS)
    return substeps


def _entries(scenario: Scenario) -> dict[str, Array]:
    """For each channel, a bound on the matrix through which it enters x'."""
    B = np.abs(scenario.plant.B)
    own = 0.0 if scenario.unmatched is None else np.abs(scenario.unmatched[1]).max(axis=0)
    return {"uncertainty": B + own, "disturbance": np.eye(len(B)), "leader.input": B}


def _largest_jacobian(scenario: Scenario) -> Array:
    """A bound on each entry of any node's ∂x'/∂x, shape (n, n)."""
    jacobian = np.abs(scenario.plant.A)
    enters = _entries(scenario)
    if scenario.unmatched is not None:
        jacobian = jacobian + np.abs(scenario.unmatched[0]).max(axis=0)
    for name, channel in scenario.channels.items():
        for _, ranges in channel.terms:
            if "gain" in ranges:
                jacobian = jacobian + enters[name] @ ranges["gain"].largest.max(axis=0)
    return jacobian


def _resolves_cost(scenario: Scenario, jacobian: Array, substeps: int) -> bool:
    """A chain of integrators has no fast mode, and yet its cost is a polynomial of high degree."""
    if substeps >= _PLENTY:
        return True
    coarse, fine = (_step_costs(scenario, jacobian, k * substeps) for k in (1, 2))
    return bool(np.all(np.abs(coarse - fine) <= ERROR * fine))


def _step_costs(scenario: Scenario, jacobian: Array, substeps: int) -> Array:
    """∫ ‖x‖² over one dt: from each unit state, and from rest under each unit input."""
    n = len(jacobian)
    h = scenario.dt / substeps
    disturbed = np.eye(n, n * bool(scenario.disturbance))
    pushes = np.hstack([np.zeros((n, n)), scenario.plant.B, disturbed])
    x = np.eye(*pushes.shape)
    costs = np.zeros(pushes.shape[1])
    for _ in range(substeps):
        start = x
        middle, x = runge_kutta(lambda x, _: jacobian @ x + pushes, x, h)
        costs += simpson(start**2, middle**2, x**2, h).sum(axis=0)
    return costs


def _resolves_pulses(scenario: Scenario, substeps: int) -> bool:
    """Within a substep, the cost misses some of the square of the jump that a pulse causes."""
    dt = scenario.dt
    h = scenario.dt / substeps
    enters = _entries(scenario)
    missed = 0.0
    least_cost = dt * _first_spread(scenario) ** 2 / 10
    for name, channel in scenario.channels.items():
        for ranges in (ranges for term, ranges in channel.terms if term.kind == "pulse"):
            speed = (enters[name] @ ranges["amplitude"].largest.T).max()
            count = 1 + scenario.duration / ranges["period"].low.min()
            width = ranges["width"].high
            missed += count * h * (speed * min(width.max(), h)) ** 2 / 30
            least_cost += count * dt * (speed * min(width.max(), dt)) ** 2 / 3
    return missed <= 10 * ERROR * least_cost


def _first_spread(scenario: Scenario) -> float:
    """How far apart the x_i − h_i and the leader can start."""
    starts = [end - scenario.formation for end in scenario.initial_range]
    leader = scenario.leader_range[: 2 * bool(scenario.leader)]
    return float(np.ptp(np.vstack([*starts, *leader]), 0).max())


def _check_terms(scenario: Scenario) -> None:
    for name, channel in scenario.channels.items():
        if channel.functions:
            raise ScenarioError(
                f"The scenario's {name} includes the Python function {channel.functions[0].name}, "
                "which JAX cannot run.",
                remedy="Use the built-in terms; or the Gymnasium environment, and PPO or SAC.",
            )


def _check_precision(scenario: Scenario) -> None:
    apart = _first_spread(scenario)
    numbers = jnp.finfo(jnp.zeros(()).dtype)
    if 0 < ERROR * apart < float(numbers.eps) * scenario.scale and scenario.scale > 1:
        double = ", or turn on JAX's option jax_enable_x64" if numbers.bits < 64 else ""
        raise ScenarioError(
            f"The states are as large as {scenario.scale:g} and start within {apart:g} of "
            f"each other, which {numbers.bits}-bit numbers cannot resolve.",
            remedy=f"Measure them from a nearer origin{double}.",
        )
