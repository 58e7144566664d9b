"""The paper's protocols with the input held for dt."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import UsageError
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.held import held_inputs, held_settings
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array


def held_loop(scenario: Scenario, law: BuiltInLaw) -> ClosedLoop:
    """The loop in which `law`'s held input is the whole input."""
    observation = "full" if law.reads_state(scenario) else "local"
    policy = ProtocolPolicy(scenario, law, "direct", observation)
    return ClosedLoop(policy, law, observation=observation)


class ProtocolPolicy(AgentPolicy):
    """u_i = k_i w_i / (1 + dt ‖KB‖ H_ii k_i), where the paper's law is u_i = k_i w_i.

    The memory holds the adaptive gains, or the time if the law reads a user's ρ. Where agents
    have parameters of their own, give it whole networks, or name the one `agent` that it steers.
    """

    def __init__(
        self,
        scenario: Scenario,
        law: BuiltInLaw,
        control: str,
        observation: str,
        agent: int | None = None,
    ) -> None:
        super().__init__(scenario, control, observation)
        self.law, self._own_rho = law, law.reads_state(scenario)
        if self._own_rho and observation != "full":
            raise UsageError(
                f"With protocol.rho, the held {law.name!r} needs the agent's state to compute ρ. "
                "Use observation='full', or state d and e in its place."
            )
        self.steers_all = agent is None
        self._rho = scenario.protocol.rho if self._own_rho else None
        self._K = np.array(constants_of(scenario).design.K)
        self._agents = np.arange(scenario.agents) if agent is None else np.array([agent])
        self._settings = held_settings(scenario, law)[self._agents]
        starts = np.array([scenario.parameter(key) for key in ("d0", "e0")])
        self._first_gains = starts.T[self._agents, : len(law.states)]
        alike = (self._settings == self._settings[0]).all() and not np.ptp(starts, axis=1).any()
        self._alike = alike and not (self._rho and self._rho.arity == 3)

    def first_memory(self, rows: int) -> Array:
        if self._own_rho:
            return np.zeros((rows, 1))
        return self._first_gains[np.arange(rows) % len(self._agents)]

    def act(self, seen: Array, memory: Array) -> Array:
        settings, gains = self._settings, memory
        if len(seen) % len(settings) and not self._alike:
            settings = self._for_strangers()
        if self._rho is not None:
            settings, gains = (
                self._with_rho(self._rho, settings, seen, memory),
                np.zeros((len(seen), 0)),
            )
        inputs = held_inputs(seen, self._K, settings, self.law, gains)
        return np.clip(inputs / self.scenario.action_limits, -1.0, 1.0)

    def _for_strangers(self) -> NDArray[Any]:
        warnings.warn(
            "The agents have parameters of their own, and these observations do not say whose "
            "they are, so the largest are used. Pass all agents' observations together, or use "
            "make_policy(..., agent=...).",
            stacklevel=4,
        )
        largest = tuple(self._settings[name].max() for name in self._settings.dtype.names or ())
        return np.array([largest], dtype=self._settings.dtype)

    def _with_rho(
        self, rho: Function, settings: NDArray[Any], seen: Array, steps: Array
    ) -> NDArray[Any]:
        scenario, settings = self.scenario, np.resize(settings, len(seen))
        for row, agent in enumerate(np.resize(self._agents, len(seen)).tolist()):
            x, t = self.spec.state(seen[row]), steps[row, 0] * scenario.dt
            settings["d"][row] += rho(x, t, agent, 1)[0]
        steps += 1
        return settings
