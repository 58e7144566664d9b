"""A stand-in for the continuous shields, which a gradient can pass through.

A real shield acts in continuous time, with a gain too high for fixed steps. This one holds its
correction for a substep and caps the gain, as the held protocols do. Only learning meets it:
validation, every score and the certificate are of the real shield.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from consensus_gym.errors import UsageError
from consensus_gym.jax import Env, State
from consensus_gym.jax.vectors import Vectors, times
from consensus_gym.protocols import budget
from consensus_gym.synthesis.constants import constants_of

LEAST_SUBSTEPS = 3


class HeldShield:
    """`protocols.budget` in steps of h. Without `keeps_budget`, the budget stays at zero."""

    def __init__(self, env: Env, keeps_budget: bool) -> None:
        self.scenario = scenario = env.scenario
        if scenario.protocol.rho is not None:
            raise UsageError(
                "The shield reads protocol.rho, a Python function, which JAX cannot run.",
                remedy="State protocol.d and protocol.e in its place, or choose the algorithm "
                "'ppo'.",
            )
        self.network = env.network
        self.keeps_budget = keeps_budget
        self.constants = constants = constants_of(scenario)
        self.substeps = max(env.substeps, LEAST_SUBSTEPS)
        self.h = scenario.dt / self.substeps
        self._B_plus = budget.left_inverse(scenario.plant.B, constants.design.P)
        self._decay = constants.rate(budget.BUDGET.forcing(scenario, constants))
        bounds = constants.bounds
        matched = keeps_budget * np.linalg.norm(self._B_plus, 2) * bounds.upsilon
        self._steady_bound = bounds.own_d + bounds.drift_d + bounds.gamma + matched

    def first_budgets(self, state: State) -> Array:
        """E_i(0), shape (N,)."""
        s, degree = self._measure(state, state.x)
        squares = s.dot(times(np.linalg.inv(self.constants.design.P), s))
        return self.keeps_budget * self.constants.credit * squares / (4 * jnp.maximum(degree, 1e-9))

    def correction(self, state: State, x: Array, v: Array, budgets: Array) -> Array:
        """u − v, shape (N, p)."""
        scenario, constants = self.scenario, self.constants
        s, degree = self._measure(state, x)
        w = times(constants.design.K, s)
        low, high = scenario.input_gain_range
        R = self._steady_bound + constants.bounds.e * Vectors.of(x[: scenario.agents]).length()
        beta = budget.spending_rate(scenario)
        b = budget.demand(w.length(), R, constants.c, constants.kappa, budgets, beta)  # type: ignore[arg-type]
        lack = jnp.maximum(b / jnp.where(b > 0, low, high) - w.dot(Vectors.of(v)), 0.0)
        # `layer.held_gain` of the shield's gain, lack / ‖w‖².
        reach = self.h * constants.loop_norm * degree * high
        divisor = jnp.where(lack > 0, w.dot(w) + reach * lack, 1.0)
        return (w * (lack / divisor)).array

    def budgets_after(self, state: State, x: Array, moved: Array, budgets: Array) -> Array:
        """The budgets after a substep from x to `moved`, by the midpoint rule."""
        if not self.keeps_budget:
            return budgets
        scenario = self.scenario
        constants = self.constants
        middle = (x + moved) / 2
        w = times(constants.design.K, self._measure(state, middle)[0])
        pushed = Vectors.of((moved - x) / self.h) - times(scenario.plant.A, Vectors.of(middle))
        drift = Vectors.of(budget.formation_drift(scenario))
        work = w.dot(times(self._B_plus, pushed[: scenario.agents] + drift))
        charges = constants.c, constants.bounds.gamma, constants.kappa, self._decay
        return jnp.maximum(budgets + self.h * budget.rate(budgets, work, w.length(), *charges), 0.0)  # type: ignore[arg-type]

    def _measure(self, state: State, x: Array) -> tuple[Vectors, Array]:
        """s_i and H_ii. A shield's links have no faults."""
        network = self.network
        weights = network.weights(state.drawn, state.time)
        return network.sound(weights, x).s, network.by_agent(weights)
