"""The adversary as an agent: what it sees, and how its action is laid out."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from consensus_gym.envs.batch import Batch, observable
from consensus_gym.errors import UsageError
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import OBSERVATION_LIMIT
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import finite_array

ADVERSARY = "adversary"


def signal_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
    """The parts of its action, in order. One whose bound is zero would only be noise to learn."""
    N, (n, p), bounds = scenario.agents, scenario.plant.B.shape, constants_of(scenario).bounds
    shapes: dict[str, tuple[int, ...]] = {"uncertainty": (N, p)}
    if np.any(bounds.own_upsilon):
        shapes["disturbance"] = (N, n)
    if scenario.leader and bounds.gamma:
        shapes["leader_input"] = (p,)
    return shapes


class AdversaryAgent:
    """Sees every err_i, then the states, then the share of the episode that has passed."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.shapes = batch, signal_shapes(batch.task)
        errors = batch.scenario.agents * batch.scenario.plant.n
        seen = errors + batch.state_space().shape[0] + 1
        self.observation_space: Box = Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (seen,))
        self.action_space: Box = Box(-1.0, 1.0, (sum(map(math.prod, self.shapes.values())),))

    def observe(self) -> NDArray[np.float32]:
        scenario, nodes = self.batch.scenario, self.batch.node_states[0]
        leader = nodes[-1] if scenario.leader else None
        errors = scenario.consensus_error(nodes[: scenario.agents], leader)
        passed = self.batch.episodes["step"][0] / scenario.steps
        return observable(np.concatenate([errors.ravel(), nodes.ravel(), [passed]]))

    def load(self, action: NDArray[Any]) -> None:
        """Hand the signals to the simulator, which shortens each to its unit ball."""
        batch, start = self.batch, 0
        signals = {"uncertainty": batch.alpha, "disturbance": batch.sigma, "leader_input": batch.mu}
        for name, shape in self.shapes.items():
            signal, stop = signals[name], start + math.prod(shape)
            assert signal is not None
            signal[0], start = action[start:stop].reshape(shape), stop

    def action(self, given: dict[str, ArrayLike | None]) -> NDArray[np.float32]:
        """The action that carries these signals. One that is not given is zero."""
        parts = []
        for name, shape in self.shapes.items():
            signal = np.zeros(()) if given[name] is None else finite_array(given[name], name)
            if signal.shape not in ((), shape):
                raise UsageError(f"{name} has shape {signal.shape}. It must have shape {shape}.")
            parts.append(np.broadcast_to(signal, shape).ravel())
        return np.concatenate(parts).astype(np.float32)
