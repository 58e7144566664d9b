"""The built-in protocols as policies, which compute a held input from observations alone."""

import warnings
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import UsageError
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.held import HeldInputs, held_settings
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.synthesis.sampled.design import sampled_design
from consensus_gym.values import Array

_STRANGERS = (
    "The agents have parameters of their own, and these observations do not say whose they are"
)
_NAME_THEM = "Pass all agents' observations together, or use make_policy(..., agent=...)."


def held_loop(scenario: Scenario, law: BuiltInLaw) -> ClosedLoop:
    """The loop in which `law`'s held input is the whole input."""
    if law.sampled:  # The simulator runs it.
        return ClosedLoop(law=law)
    observation = "full" if law.reads_state(scenario) else "local"
    policy = ProtocolPolicy(scenario, law, "direct", observation)
    return ClosedLoop(policy, law, observation=observation)


class LawPolicy(AgentPolicy):
    """Where agents have parameters of their own, give it whole networks, or name its `agent`."""

    def __init__(
        self,
        scenario: Scenario,
        law: BuiltInLaw,
        control: str,
        observation: str,
        agent: int | None = None,
    ) -> None:
        super().__init__(scenario, control, observation)
        self.law, self.steers_all = law, agent is None
        self._agents = np.arange(scenario.agents) if agent is None else np.array([agent])
        self._prepare()

    @abstractmethod
    def _prepare(self) -> None:
        """Read the law's numbers, and refuse an observation that lacks what it needs."""


class ProtocolPolicy(LawPolicy):
    """u_i = k_i w_i / (1 + dt ‖KB‖ H_ii k_i), where the paper's law is u_i = k_i w_i.

    The memory holds the law's states, and then the step if the law reads a user's ρ.
    """

    log: list[Array] | None = None  # gets the memory after each step

    def _prepare(self) -> None:
        scenario, law = self.scenario, self.law
        self._rho = scenario.protocol.rho if law.reads_state(scenario) else None
        if self._rho and self.observation != "full":
            raise UsageError(
                f"With protocol.rho, the held {law.name!r} needs the agent's state to compute ρ.",
                remedy="Use observation='full', or state d and e in its place.",
            )
        self._inputs, settings = HeldInputs(scenario, law, self.spec), held_settings(scenario, law)
        if self._rho:  # It takes the place of the agent's own d + e‖x‖.
            settings["d"], settings["e"] = constants_of(scenario).bounds.drift_d, 0.0
        self._settings, start = settings[self._agents], law.declared_start(scenario)
        self._start = np.pad(start[self._agents], ((0, 0), (0, int(bool(self._rho)))))
        alike = (self._settings == self._settings[0]).all() and (start == start[0]).all()
        self._alike = alike and not (self._rho and self._rho.arity == 3)

    def first_memory(self, rows: int) -> Array:
        return self._start[np.arange(rows) % len(self._agents)]

    def act(self, seen: Array, memory: Array) -> Array:
        settings = self._settings
        if len(seen) % len(settings) and not self._alike:
            settings = self._for_strangers()
        if self._rho is not None:
            settings = self._with_rho(self._rho, settings, seen, memory[:, -1])
        inputs = self._inputs(seen, settings, memory)
        if self.log is not None:
            self.log.append(memory.copy())
        return np.minimum(np.maximum(inputs / self.scenario.action_limits, -1.0), 1.0)

    def _for_strangers(self) -> NDArray[Any]:
        warnings.warn(f"{_STRANGERS}, so the largest are used. {_NAME_THEM}", stacklevel=4)
        largest = tuple(self._settings[name].max() for name in self._settings.dtype.names or ())
        return np.array([largest], dtype=self._settings.dtype)

    def _with_rho(
        self, rho: Function, settings: NDArray[Any], seen: Array, steps: Array
    ) -> NDArray[Any]:
        scenario, settings = self.scenario, np.resize(settings, len(seen))
        for row, agent in enumerate(np.resize(self._agents, len(seen)).tolist()):
            x, t = self.spec.state(seen[row]), steps[row] * scenario.dt
            settings["d"][row] += rho(x, t, agent, 1)[0]
        steps += 1
        return settings


class SampledPolicy(LawPolicy):
    """The sampled protocol, for an environment. It takes its own action for the applied input.

    The memory holds 1 once it has acted, what L y_i would now be had no force acted, and the
    agent's own states as far back as a message is old, unless the links are stamped.
    """

    def _prepare(self) -> None:
        scenario, links = self.scenario, self.scenario.links
        self._design = design = sampled_design(scenario)
        self._age = 0 if links.stamped else scenario.delay_steps
        if self._age and links.keep and links.loss:
            raise UsageError(
                "As a policy, 'sampled' cannot tell how old a kept message is.",
                remedy="Set links.stamped, or run it with `simulate` or `evaluate` under direct "
                "control.",
            )
        self._remembers = bool(design.cancel or self._age)
        if self._remembers and self.observation != "full":
            raise UsageError(
                "The protocol 'sampled' reads the agent's own state.",
                remedy="Make the environment with observation='full'.",
            )
        self._offsets = design.offsets[self._agents]

    def first_memory(self, rows: int) -> Array:
        n, p = self.scenario.plant.B.shape
        return np.zeros((rows, (1 + p + self._age * n) * self._remembers))

    def act(self, seen: Array, memory: Array) -> Array:
        design, s, felt = self._design, self.spec.disagreement(seen), 0.0
        if self._remembers:
            if len(seen) % len(self._offsets) and np.ptp(self._offsets, axis=0).any():
                raise UsageError(f"{_STRANGERS}. {_NAME_THEM}")
            y = self.spec.state(seen) - np.resize(self._offsets, s.shape)
            begun, unforced, past = np.hsplit(memory, [1, 1 + len(design.limit)])
            felt = begun * (y @ design.L.T - unforced)
            if self._age:
                states = np.hstack([np.where(begun > 0, past, np.tile(y, self._age)), y])
                oldest, past[:] = np.hsplit(states, [y.shape[1]])
                s = s - self.spec.degree(seen)[:, None] * (y - oldest)
        u = np.clip(s @ design.gain.T - design.cancel * felt, -design.limit, design.limit)
        if self._remembers:
            begun[:], unforced[:] = 1.0, (y @ design.Phi.T + u @ design.G.T) @ design.L.T
        return np.asarray(u / self.scenario.action_limits)
