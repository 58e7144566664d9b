"""The adversary that a policy trains against: signals that learn to raise the late error.

It acts as `simulation.adversary` states. Its signals start as the signs of H's slowest modes,
constant and as square waves, and climb the same gradient that the policy descends.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from consensus_gym.errors import UsageError
from consensus_gym.jax.motion import Stage, Terms
from consensus_gym.jax.vectors import Vectors, times
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import ideal_coupling
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.synthesis.constants import constants_of

Signals = dict[str, Array]  # by channel: (networks, pieces, nodes, size), each in its unit ball
PIECES = 40  # in an episode; a signal is constant in each
CLIMB = 0.1  # how far a signal moves in one batch
_MODES = 3


class Opponent:
    """An adversary of this strength, in episodes of `horizon` steps."""

    def __init__(self, scenario: Scenario, strength: float, horizon: int) -> None:
        if scenario.protocol.rho is not None:
            raise UsageError(
                "The adversary is bound by protocol.rho, a Python function, which JAX cannot run.",
                remedy="State protocol.d and protocol.e in its place.",
            )
        self.scenario = scenario
        self.reach = Adversary(scenario, strength).reach
        self.bounds = constants_of(scenario).bounds
        self._steps = math.ceil(horizon / PIECES)

    def first_signals(self, networks: int, random: np.random.Generator) -> Signals:
        scenario = self.scenario
        modes = np.linalg.eigh(ideal_coupling(scenario.graphs, scenario.pinning).toarray())[1]
        slow = modes[:, not scenario.pins :][:, :_MODES]
        pattern = np.sign(random.standard_normal((networks, slow.shape[1])) @ slow.T)
        turns = random.uniform(0, PIECES / 4, (networks, 1)) * (np.arange(networks) % 2)[:, None]
        wave = np.sign(np.cos(2 * np.pi * turns * np.arange(PIECES) / PIECES))
        signals = {}
        for name, channel in scenario.channels.items():
            direction = random.standard_normal((networks, 1, 1, channel.size))
            direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
            signs = pattern[:, :1] if name == "leader.input" else pattern
            signals[name] = jnp.asarray(wave[..., None, None] * signs[:, None, :, None] * direction)
        return signals

    def terms(self, signals: Signals, step: Array) -> Terms:
        """f_i, ω_i and u_0 in this step, from one network's signals."""
        bounds, reach = self.bounds, self.reach

        def term(name: str, x: Vectors, at: Stage) -> list[Vectors]:
            sizes: dict[str, Any] = {
                "uncertainty": jnp.minimum(reach.d + reach.e * x.length(), reach.cap),
                "disturbance": bounds.own_upsilon,
                "leader.input": np.array([bounds.gamma]),
            }
            chosen = Vectors.of(signals[name][step // self._steps]) * sizes[name]
            own_plant = name == "uncertainty" and reach.matched is not None
            return [chosen, times(reach.matched, x)] if own_plant else [chosen]

        return term


def climbed(signals: Array, gradient: Array) -> Array:
    """One channel's signals after a step up the gradient, back in their unit balls."""
    gradient = jnp.nan_to_num(gradient, posinf=0.0, neginf=0.0)
    moved = signals + CLIMB * gradient / jnp.maximum(_length(gradient), 1e-18)
    return moved / jnp.maximum(_length(moved), 1.0)


def _length(vectors: Array) -> Array:
    return jnp.linalg.norm(vectors, axis=-1, keepdims=True)
