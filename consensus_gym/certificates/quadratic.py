"""What the continuous and the held theorem share: V = ½ errᵀ(H ⊗ X)err falls to a level."""

import math

import numpy as np

from consensus_gym.certificates.conditions import network_faults
from consensus_gym.certificates.proof import Proof, Start, initial_errors
from consensus_gym.errors import UsageError
from consensus_gym.notes import Note
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.values import Array, frozen


class QuadraticProof(Proof):
    """‖err‖² ≤ S·V, where the law's own states may add to V."""

    def __init__(
        self, scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, X: Array, S: float
    ) -> None:
        super().__init__(scenario)
        self.constants, self.law, self.X, self.S = constants, law, frozen((X + X.T) / 2), S
        self.numbers["X"] = self.X

    def envelope(self, t: Array, start: Start) -> Array:
        H = self.constants.H
        if H is None:
            raise UsageError("The envelope depends on the episode's graph: pass certify `graph`.")
        leader = None if start.leader is None else start.leader[-1]
        err = self.scenario.consensus_error(start.x[-1], leader)
        if start.own:
            own = np.column_stack(list(start.own.values()))
        else:
            own = self.law.first_states(self.scenario, self.constants, H @ err)
        # The laws read a negative gain or budget as zero.
        own_level = self.law.level(self.scenario, self.constants, np.maximum(own, 0.0))
        return self._falling(t, self._level(err) + own_level)

    def after(self, t: float, error: float, force: float = 0.0) -> float:
        return math.inf if self.law.states else self._from(t, self._level_per_error * error)

    def from_any_start(self, t: float, force: float = 0.0) -> float:
        middle, reach = initial_errors(self.scenario)
        drawn = self._level_per_error * float(np.sum(reach**2))
        if (H := self.constants.H) is not None:
            drawn = min(drawn, float(np.sum((abs(H) @ reach) * (reach @ abs(self.X)))) / 2)
        # √V is a norm, so the middle's and the draw's add up.
        return self._from(t, self._with_own((self._level(middle) ** 0.5 + drawn**0.5) ** 2))

    def _with_own(self, V: float) -> float:
        """The most that V is at t = 0 once the law's own states count."""
        return V

    @property
    def _level_per_error(self) -> float:
        return self.constants.lam_max * float(np.linalg.eigvalsh(self.X)[-1]) / 2

    def _level(self, err: Array) -> float:
        """V; or where each episode draws its graph, the most that it can be."""
        H = self.constants.H
        pull = self.constants.lam_max * err if H is None else H @ err
        return max(float(np.sum(pull * (err @ self.X))) / 2, 0.0)

    def _from(self, t: float, V: float) -> float:
        return max(float(self._falling(np.array(t), V)), self.limit)

    def _falling(self, t: Array, V: float) -> Array:
        # Written as two positive parts, since a small start would cancel against a large limit.
        return self.S * V * np.exp(-self.rate * t) - self.limit * np.expm1(-self.rate * t)


def shared_faults(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> list[str]:
    """Both theorems need a fixed, undirected, exact network, true bounds, and a P that fits K."""
    faults = dict(constants.bounds.faults)
    if scenario.protocol.rho is not None and law.knows_bounds:
        faults.pop("f", None)
    if network := network_faults(scenario):
        network[-1] += " The protocol 'sampled' and its shield have a theorem for such networks."
        faults.pop("gain", None)  # No other gain would help.
    return [*network, *faults.values()]


def shared_notes(scenario: Scenario, constants: LoopConstants) -> list[str]:
    notes: list[str] = []
    if scenario.protocol.rho or any(channel.functions for channel in scenario.channels.values()):
        text = "This rests on the stated bounds of your functions, which only a run can check."
        notes.append(Note(text, "This trusts the stated bounds of your functions."))
    if constants.H is None:
        text = "These bounds hold for every connected graph; an episode's own are smaller."
        notes.append(Note(text, "The bounds hold for every graph that can be drawn."))
    if constants.design.note:
        notes.append(Note(constants.design.note, "The bound and the default target are loose."))
    return notes
