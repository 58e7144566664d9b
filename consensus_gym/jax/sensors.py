"""The sensors and their estimator. `Estimator` states its equations, and gives its numbers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from consensus_gym.jax.state import Knowledge
from consensus_gym.jax.vectors import mix
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import OBSERVATION_LIMIT
from consensus_gym.synthesis.estimator import Estimator


class Sensing:
    """Turns true states (nodes, n) into estimates, and forces (N, p). The leader's are exact."""

    def __init__(self, scenario: Scenario, estimator: Estimator) -> None:
        self.scenario = scenario
        self.estimator = estimator

    def draw(self, key: Array) -> Array:
        """v, the error of each reading, (N, outputs)."""
        shape = self.scenario.agents, len(self.estimator.C)
        bounded_key, gaussian_key = jax.random.split(key)
        errors = jnp.zeros(shape)
        if self.estimator.error.any():
            errors += self.estimator.error * jax.random.uniform(bounded_key, shape, float, -1, 1)
        if self.estimator.noise.any():
            errors += self.estimator.noise * jax.random.normal(gaussian_key, shape)
        return errors

    def first(self, key: Array, x: Array) -> tuple[Array, Array]:
        """x̂ and f̂ from the first reading."""
        estimator = self.estimator
        N = self.scenario.agents
        surprise = mix(estimator.C, x[:N] - estimator.middle) + self.draw(key)
        estimates = estimator.middle + mix(estimator.inverse, surprise)
        return jnp.concatenate([estimates, x[N:]]), jnp.zeros((N, self.scenario.plant.p))

    def after(self, key: Array, before: Knowledge, x: Array, u: Array) -> tuple[Array, Array]:
        """x̂ and f̂ once the inputs u have brought the nodes to x."""
        estimator = self.estimator
        N = self.scenario.agents
        n = self.scenario.plant.n
        applied = jnp.clip(u, -self.scenario.input_limits, self.scenario.input_limits)
        z = jnp.hstack([before.estimates[:N], before.forces])
        # Changes are small beside states, so working with them spares 32-bit numbers.
        drift = estimator.transition - np.eye(len(estimator.transition))
        expected = mix(drift, z) + mix(estimator.drive, applied)
        surprise = mix(estimator.C, x[:N] - z[:, :n] - expected[:, :n]) + self.draw(key)
        z += expected + mix(estimator.gain, surprise)
        z = jnp.clip(z, -OBSERVATION_LIMIT, OBSERVATION_LIMIT)  # It may be unstable.
        return jnp.concatenate([z[:, :n], x[N:]]), z[:, n:]
