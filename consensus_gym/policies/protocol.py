"""The paper's protocols with the input held for dt."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.design.laws import Law, Layer
from consensus_gym.design.setup import setup_of
from consensus_gym.errors import UsageError
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.values import Array
from consensus_gym.simulation.kernel.held import SETTINGS, held_law
from consensus_gym.simulation.layout import loop_norm


def needs_state(scenario: Scenario, law: Law) -> bool:
    """Whether the law reads a user's ρ(x, t), which ‖x‖ alone cannot give."""
    return scenario.protocol.rho is not None and not law.gains and law.layer != Layer.ABSENT


class ProtocolPolicy(AgentPolicy):
    """u_i = k_i w_i / (1 + dt ‖KB‖ H_ii k_i), where the paper's law is u_i = k_i w_i.

    The memory holds the adaptive gains, or the time if the law reads a user's ρ. Where agents
    have parameters of their own, give it whole networks, or name the one `agent` that it steers.
    """

    def __init__(
        self, scenario: Scenario, law: Law, control: str, observation: str, agent: int | None = None
    ) -> None:
        super().__init__(scenario, control, observation)
        self.law, self._own_rho = law, needs_state(scenario, law)
        if self._own_rho and observation != "full":
            raise UsageError(
                f"With protocol.rho, the held {law.name!r} needs the agent's state to compute ρ. "
                "Use observation='full', or state d and e in its place."
            )
        self._K = np.array(setup_of(scenario).design.K)
        self._agents = np.arange(scenario.agents) if agent is None else np.array([agent])
        self._settings = _settings(scenario, law, self._own_rho)[self._agents]
        starts = np.array([scenario.parameter(key) for key in ("d0", "e0")])
        self._first_gains = starts.T[self._agents, : law.gains]
        alike = (self._settings == self._settings[0]).all() and not np.ptp(starts, axis=1).any()
        self._alike = alike and not (self._own_rho and scenario.protocol.rho.arity == 3)

    def first_memory(self, rows: int) -> Array:
        if self._own_rho:
            return np.zeros((rows, 1))
        return self._first_gains[np.arange(rows) % len(self._agents)]

    def act(self, seen: Array, memory: Array) -> Array:
        settings, gains = self._settings, memory
        if len(seen) % len(settings) and not self._alike:
            settings = self._for_strangers()
        if self._own_rho:
            settings, gains = self._with_rho(settings, seen, memory), np.zeros((len(seen), 0))
        actions = np.empty((len(seen), self.scenario.plant.p))
        held_law(seen, self._K, settings, int(self.law.layer), gains, actions)
        return actions

    def _for_strangers(self) -> NDArray[Any]:
        warnings.warn(
            "The agents have parameters of their own, and these observations do not say whose "
            "they are, so the largest are used. Pass all agents' observations together, or use "
            "make_policy(..., agent=...).",
            stacklevel=4,
        )
        largest = tuple(self._settings[name].max() for name in SETTINGS.names or ())
        return np.array([largest], dtype=SETTINGS)

    def _with_rho(self, settings: NDArray[Any], seen: Array, steps: Array) -> NDArray[Any]:
        scenario, settings = self.scenario, np.resize(settings, len(seen))
        for row, agent in enumerate(np.resize(self._agents, len(seen)).tolist()):
            x, t = seen[row, -scenario.plant.n :], steps[row, 0] * scenario.dt
            settings["d"][row] += scenario.protocol.rho(x, t, agent, 1)[0]
        steps += 1
        return settings


def _settings(scenario: Scenario, law: Law, own_rho: bool) -> NDArray[Any]:
    """The parameters that `law` reads, for each agent."""
    setup, settings = setup_of(scenario), np.zeros(scenario.agents, dtype=SETTINGS)
    values: dict[str, Any] = {
        "kappa": setup.kappa,
        "dt": scenario.dt,
        "loop_norm": loop_norm(scenario),
        "action_limit": scenario.action_limit,
    }
    if law.gains:
        values |= {key: scenario.parameter(key) for key in ("tau", "epsilon", "phi", "psi")}
    else:
        values |= {"c": setup.c, "c2": setup.c2, "gamma": setup.bounds.gamma}
    if own_rho:
        values["d"] = setup.bounds.drift_d
    elif not law.gains and law.layer != Layer.ABSENT:
        values |= {"d": setup.bounds.d, "e": setup.bounds.e}
    for key, value in values.items():
        settings[key] = value
    return settings
