"""The built-in protocols as policies, which compute a held input from observations alone."""

import warnings
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import UsageError
from consensus_gym.policies.actions import with_whole_threshold
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario import features
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.held import HeldInputs, held_settings
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.synthesis.estimator import Estimator, estimator_of
from consensus_gym.synthesis.sampled.design import sampled_design
from consensus_gym.values import Array

_WHOSE_UNKNOWN = (
    "The agents have parameters of their own, and these observations do not say whose they are"
)
_NAME_THEM = "Pass all agents' observations together, or use make_policy(..., agent=...)."
_RUN_INSIDE = (
    "Run it with `simulate` or `evaluate` under direct control. In an environment, "
    "control='shielded-sampled' runs it for any action if sampled.band and sampled.reserve are 0."
)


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
        self.law = law
        self.steers_all = agent is None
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
        self._inputs = HeldInputs(scenario, law, self.spec)
        settings = held_settings(scenario, law)
        if self._rho:  # It takes the place of the agent's own d + e‖x‖.
            settings["d"] = constants_of(scenario).bounds.drift_d
            settings["e"] = 0.0
        self._settings = settings[self._agents]
        start = law.declared_start(scenario)
        self._start = np.pad(start[self._agents], ((0, 0), (0, int(bool(self._rho)))))
        alike = (self._settings == self._settings[0]).all() and (start == start[0]).all()
        self._alike = alike and not (self._rho and self._rho.arity == 3)

    def first_memory(self, rows: int) -> Array:
        return self._start[np.arange(rows) % len(self._agents)]

    def act(self, seen: Array, memory: Array) -> Array:
        settings = self._settings
        if len(seen) % len(settings) and not self._alike:
            settings = self._largest_settings()
        if self._rho is not None:
            settings = self._with_rho(self._rho, settings, seen, memory[:, -1])
        inputs = self._inputs(seen, settings, memory)
        if self.log is not None:
            self.log.append(memory.copy())
        actions = np.minimum(np.maximum(inputs / self.scenario.action_limits, -1.0), 1.0)
        return with_whole_threshold(actions, self.scenario)

    def _largest_settings(self) -> NDArray[Any]:
        warnings.warn(f"{_WHOSE_UNKNOWN}, so the largest are used. {_NAME_THEM}", stacklevel=4)
        largest = tuple(self._settings[name].max() for name in self._settings.dtype.names or ())
        return np.array([largest], dtype=self._settings.dtype)

    def _with_rho(
        self, rho: Function, settings: NDArray[Any], seen: Array, steps: Array
    ) -> NDArray[Any]:
        scenario = self.scenario
        settings = np.resize(settings, len(seen))
        for row, agent in enumerate(np.resize(self._agents, len(seen)).tolist()):
            x = self.spec.state(seen[row])
            t = steps[row] * scenario.dt
            settings["d"][row] += rho(x, t, agent, 1)[0]
        steps += 1
        return settings


class SampledPolicy(LawPolicy):
    """The sampled protocol, for an environment. It takes its own action for the applied input.

    With y as the agent's own state or its estimate, the force is f̂ = L y − unforced, where

        unforced⁺ = L (Φ y + G u)                    if the agent knows its state
        unforced⁺ = L (Φ y + G (u + f̂)) − f̂          with sensors; L is then `_force_from_estimates`

    The memory holds 1 once it has acted, `unforced`, and the agent's own states as far back as a
    message is old, unless s_i compares states of the same age already.
    """

    HANDLES = features.CORE | features.LINKS | features.SENSORS | features.MESSAGES

    def _prepare(self) -> None:
        scenario = self.scenario
        links = self.scenario.links
        self._design = design = sampled_design(scenario)
        if design.follow:
            raise UsageError(
                "As a policy, 'sampled' cannot follow: no observation holds the others' pushes.",
                remedy=_RUN_INSIDE,
            )
        features.refuse_unhandled(scenario, self.HANDLES, "As a policy, 'sampled'")
        same_age = links.stamped or scenario.messages is not None
        self._age = 0 if same_age else scenario.delay_steps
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
        self._L = design.L
        estimator = estimator_of(scenario)
        if estimator is not None:
            self._offsets = np.zeros_like(self._offsets)  # It runs on the absolute state.
            self._L = _force_from_estimates(estimator) if design.cancel else 0.0 * design.L

    def first_memory(self, rows: int) -> Array:
        n, p = self.scenario.plant.B.shape
        return np.zeros((rows, (1 + p + self._age * n) * self._remembers))

    def act(self, seen: Array, memory: Array) -> Array:
        design = self._design
        s = self.spec.disagreement(seen)
        if self._remembers:
            u = self._remembering(seen, s, memory)
        else:
            u = np.clip(s @ design.gain.T, -design.limit, design.limit)
        return with_whole_threshold(u / self.scenario.action_limits, self.scenario)

    def _remembering(self, seen: Array, s: Array, memory: Array) -> Array:
        """The input, where it depends on the agent's past."""
        design = self._design
        if len(seen) % len(self._offsets) and np.ptp(self._offsets, axis=0).any():
            raise UsageError(f"{_WHOSE_UNKNOWN}.", remedy=_NAME_THEM)
        y = self.spec.state(seen) - np.resize(self._offsets, s.shape)
        begun, unforced, past = np.hsplit(memory, [1, 1 + len(design.limit)])
        felt = begun * (y @ self._L.T - unforced)
        if self._age:
            states = np.hstack([np.where(begun > 0, past, np.tile(y, self._age)), y])
            oldest, past[:] = np.hsplit(states, [y.shape[1]])
            s = s - self.spec.degree(seen)[:, None] * (y - oldest)
        u = np.clip(s @ design.gain.T - design.cancel * felt, -design.limit, design.limit)
        foreseen = 0.0 if self.scenario.sensors is None else felt
        begun[:] = 1.0
        unforced[:] = (y @ design.Phi.T + (u + foreseen) @ design.G.T) @ self._L.T - foreseen
        return np.asarray(u)


def _force_from_estimates(estimator: Estimator) -> Array:
    """L, which turns the estimator's correction of x̂ into its correction of f̂.

    An observation holds x̂ but not f̂. One surprise corrects both, so the first shows the second.
    """
    n = estimator.C.shape[1]
    of_state, of_force = np.vsplit(estimator.gain, [n])
    L = of_force @ np.linalg.pinv(of_state)
    shown = np.allclose(L @ of_state, of_force, atol=1e-9 * np.abs(of_force).max())
    # The observation's round-off is multiplied by I − L G in each step.
    growth = np.abs(np.linalg.eigvals(np.eye(len(L)) - L @ estimator.drive[:n])).max()
    if not shown or growth > 1 + 1e-9:
        raise UsageError(
            "As a policy, 'sampled' cannot tell this estimator's force from the observation.",
            remedy=_RUN_INSIDE,
        )
    return np.asarray(L)
