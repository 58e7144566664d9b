"""The estimator with which each agent turns its sensors' readings into a state and a force."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from consensus_gym.errors import DesignError
from consensus_gym.scenario.bounds import derive_bounds, uncertainty_bounds
from consensus_gym.scenario.extent import initial_spans
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.sensing import output_matrix
from consensus_gym.scenario.visibility import hidden_states
from consensus_gym.synthesis.step import finite_step, step_reach
from consensus_gym.values import Array, frozen

WALK = 0.1  # of the force's size: how far it is taken to wander in one step
GROWING_FORCE = 0.25  # of the input's limit: the size of a force that grows with the state
LEAST_FORCE = 0.05  # of that limit: the size of the force where the scenario has none


@dataclass(frozen=True)
class Estimator:
    """With z = (x̂, f̂), the reading y = Cx + v, and u the last input after its limit:

        z⁻ = transition · z + drive · u                    transition = [Φ G; 0 I], drive = [G; 0]
        z  = z⁻ + gain · (y − C x̂⁻)

    At first x̂ = middle + inverse · (y − C · middle), and f̂ = 0. An estimator without a force has
    zeros in the last p rows of `gain`, so that f̂ stays 0.
    """

    C: Array  # (outputs, n)
    error: Array  # (outputs,): the half-width of the uniform part of v
    noise: Array  # (outputs,): the standard deviation of its Gaussian part
    transition: Array  # (n + p, n + p)
    drive: Array  # (n + p, p)
    gain: Array  # (n + p, outputs)
    inverse: Array  # (n, outputs): the pseudo-inverse of C
    middle: Array  # (N, n): of each agent's initial range
    estimates_force: bool

    def error_step(self) -> tuple[Array, Array, Array]:
        """`carry`, `surprise` and `reading`, with which its error ε = x − x̂ and f̂ move:

            (ε, f̂)⁺ = carry · (ε, f̂) + surprise · d + reading · v⁺,    where d = x⁺ − Φx − Gu

        They follow from x⁺ − x̂⁻ = Φε − Gf̂ + d, and y − Cx̂⁻ = C(x⁺ − x̂⁻) + v⁺.
        """
        n = self.C.shape[1]
        Phi = self.transition[:n, :n]
        G = self.transition[:n, n:]
        reading = np.vstack([-self.gain[:n], self.gain[n:]])
        surprise = np.eye(len(reading), n) + reading @ self.C
        # A force that is never corrected stays 0, and so carries nothing on.
        corrected = self.gain[n:].any(axis=1)
        carry = surprise @ np.hstack([Phi, -G]) + np.diag(np.r_[np.zeros(n), corrected])
        return carry, surprise, reading

    def growth(self) -> float:
        """The factor by which its error grows in a step. Below 1 it is stable."""
        return float(np.abs(np.linalg.eigvals(self.error_step()[0])).max())

    @property
    def unread(self) -> Array:
        """I − C⁺C. At first ε = unread · (x − middle) − inverse · v."""
        return np.asarray(np.eye(len(self.inverse)) - self.inverse @ self.C)


_ESTIMATORS: WeakKeyDictionary[Scenario, Estimator] = WeakKeyDictionary()


def estimator_of(scenario: Scenario) -> Estimator | None:
    """The scenario's [sensors] with every default settled, or None if it has none.

    Raises:
        DesignError: No gain is stated, and none can be designed.
    """
    sensors = scenario.sensors
    if sensors is None or scenario in _ESTIMATORS:
        return _ESTIMATORS.get(scenario)
    n, p = scenario.plant.B.shape
    Phi, G = finite_step(scenario.plant.A, scenario.plant.B, scenario.dt)
    C = output_matrix(sensors, n)
    error = np.broadcast_to(sensors.error, len(C))
    noise = np.broadcast_to(sensors.noise, len(C))
    transition = np.block([[Phi, G], [np.zeros((p, n)), np.eye(p)]])
    gain = sensors.gain
    if gain is None:
        gain = _kalman_gain(scenario, transition, C, error**2 / 3 + noise**2)
    low, high = scenario.initial_range
    _ESTIMATORS[scenario] = Estimator(
        C=frozen(C),
        error=frozen(error),
        noise=frozen(noise),
        transition=frozen(transition),
        drive=frozen(np.vstack([G, np.zeros((p, p))])),
        gain=frozen(np.vstack([gain, np.zeros((n + p - len(gain), len(C)))])),
        inverse=frozen(np.linalg.pinv(C)),
        middle=frozen((low + high) / 2),
        estimates_force=bool(gain[n:].any()),
    )
    return _ESTIMATORS[scenario]


def _kalman_gain(scenario: Scenario, transition: Array, C: Array, variances: Array) -> Array:
    """L = P Cᵀ (C P Cᵀ + R)⁻¹, where P solves the filter's Riccati equation.

    The force is a random walk. Where the outputs cannot tell it, it is white noise on the state
    instead, and L has only n rows.
    """
    from scipy.linalg import block_diag, solve_discrete_are

    A, B = scenario.plant.A, scenario.plant.B
    n, p = B.shape
    force = _force_size(scenario)
    with_force = np.block([[A, B], [np.zeros((p, n + p))]])
    C_with_force = np.hstack([C, np.zeros((len(C), p))])
    if hidden_states(with_force, C_with_force, scenario.dt):
        transition = transition[:n, :n]
        Q = _state_covariance(scenario, force)
    else:
        C = C_with_force
        Q = block_diag(_state_covariance(scenario, WALK * force), (WALK * force) ** 2 * np.eye(p))

    # In units of each state's and each output's own spread, the equation is well conditioned.
    # An exact sensor gets a little variance, since the solver inverts R.
    state_units = np.sqrt(np.diag(Q))
    R = variances + 1e-8 * (C**2 @ np.diag(Q))
    output_units = np.sqrt(np.where(R > 0, R, 1.0))
    scaled_transition = transition * state_units / state_units[:, None]
    scaled_C = C * state_units / output_units[:, None]
    scaled_Q = Q / np.outer(state_units, state_units)
    scaled_R = np.eye(len(C))
    try:
        P = solve_discrete_are(scaled_transition.T, scaled_C.T, scaled_Q, scaled_R)
    except (np.linalg.LinAlgError, ValueError):
        raise DesignError(
            "No estimator could be designed: the sensors barely show some of the state.",
            remedy="Add an output, or state sensors.gain.",
        ) from None
    scaled_gain = np.linalg.solve(scaled_C @ P @ scaled_C.T + scaled_R, scaled_C @ P).T
    return np.asarray(scaled_gain * state_units[:, None] / output_units)


def _force_size(scenario: Scenario) -> float:
    d, e = uncertainty_bounds(scenario, {})
    limit = float(scenario.held_limits.min())
    if e.any():
        return max(float(d.max()), GROWING_FORCE * limit)
    return float(d.max()) or LEAST_FORCE * limit


def _state_covariance(scenario: Scenario, force: float) -> Array:
    """What an unforeseen force of this size, and the disturbance, add to the state in a step."""
    A, B = scenario.plant.A, scenario.plant.B
    disturbance = float(derive_bounds(scenario).own_upsilon.max())
    by_force = force * step_reach(A, B, scenario.dt)
    by_disturbance = disturbance * step_reach(A, np.eye(len(A)), scenario.dt)
    covariance = by_force @ by_force.T + by_disturbance @ by_disturbance.T / len(A)
    # A filter never corrects a state that it takes for undisturbed.
    spread = np.sqrt(np.diag(covariance))
    undisturbed = spread <= 1e-9 * spread.max()
    spans = np.where(initial_spans(scenario) > 0, initial_spans(scenario), scenario.scale)
    return np.asarray(covariance + np.diag(np.where(undisturbed, 1e-3 * spans, 1e-2 * spread) ** 2))
