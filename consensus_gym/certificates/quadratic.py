"""What the continuous and the held theorem share: V = ½ errᵀ(H ⊗ X)err falls to a level.

    V(t) ≤ V(0) e^(−rate·t) + V∞ (1 − e^(−rate·t))        ‖err‖² ≤ S·V        limit = S·V∞

So the errors lie in an ellipsoid, and by Cauchy–Schwarz any one number in it has the bound

    |(a ⊗ d)ᵀ err|² ≤ 2V · aᵀH⁺a · dᵀX⁻¹d
"""

import math
from collections.abc import Set
from functools import cached_property

import numpy as np
from scipy import sparse

from consensus_gym.certificates.applied import applied_coupling
from consensus_gym.certificates.conditions import coded, network_faults, unhandled_problems
from consensus_gym.certificates.proof import Proof, Start, Weights, initial_errors
from consensus_gym.certificates.resistance import Resistances
from consensus_gym.errors import UsageError
from consensus_gym.notes import Note, as_note
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.protocols.layer import Layer
from consensus_gym.reports.blocks import MOST_NOTES
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.synthesis.verification import inverse_root
from consensus_gym.values import Array, frozen

# A held law reads and acts in single precision.
_ROUNDED_UP = 1 + 1e-6
_FAULT_CODES = {"plant": "unmatched-plants", "gain": "gain-fits-no-p"}


class QuadraticProof(Proof):
    """‖err‖² ≤ S·V, where the law's own states may add to V."""

    def __init__(
        self, scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, X: Array, S: float
    ) -> None:
        super().__init__(scenario)
        self.constants = constants
        self.law = law
        self.X = frozen((X + X.T) / 2)
        self.S = S
        self.force_can_pass = _trusts_functions(scenario)
        self.numbers["X"] = self.X

    def envelope(self, t: Array, start: Start) -> Array:
        H = self.constants.H
        if H is None:
            raise UsageError(
                "The envelope depends on the episode's graph:", remedy="pass certify `graph`."
            )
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
        if self.law.states:
            return math.inf
        return self._from(t, self._level_per_error * error)

    def from_any_start(self, t: float, force: float = 0.0) -> float:
        return self._from(t, self._first_level)

    def reach(self, weights: Weights, directions: Array, peak: bool = False) -> Array:
        return np.asarray(self._across_agents(weights, peak) * self._along(directions))

    def reach_of_states(self, weights: sparse.csr_array, peak: bool) -> Array:
        states = np.eye(self.scenario.plant.n)
        return np.outer(self._across_agents(weights, peak), self._along(states))

    def _across_agents(self, weights: Weights, peak: bool) -> Array:
        """√(2V · aᵀH⁺a) for each row a."""
        V = self._peak_level if peak else self._settled_level
        return np.sqrt(2 * V * self._resistances.of(sparse.csr_array(weights)))

    def _along(self, directions: Array) -> Array:
        """√(dᵀX⁻¹d) for each row d."""
        return np.asarray(np.linalg.norm(directions @ self._inverse_root.T, axis=1))

    @cached_property
    def peak_input_parts(self) -> dict[str, Array]:
        """A static law asks for at most c|w_i| + R_i/g_i⁻, and w_i = K s_i lies in the ellipsoid.

        A guard starts from the policy's v_i, and adds at most g_i⁺‖v_i‖/g_i⁻ against it.
        """
        R = self._largest_push()
        if R is None:
            return {}
        scenario, constants = self.scenario, self.constants
        g_low, g_high = scenario.input_gain_range
        # s_i has the weights a = H e_i, for which aᵀH⁺a = H_ii.
        degrees = constants.lam_max if constants.H is None else constants.H.diagonal()
        rows = constants.design.K @ self._inverse_root.T
        if self.law.guards:
            coupling = constants.c / g_low
            of_gain = np.full(len(rows), np.linalg.norm(rows, 2))
        else:
            applied = applied_coupling(scenario, self.law, held=self.sense != "always")
            assert applied is not None
            coupling = applied.max(axis=0)
            of_gain = np.linalg.norm(rows, axis=1)
        per_root_level = np.max(coupling * np.sqrt(2 * degrees)) * of_gain
        settled = per_root_level * math.sqrt(self._settled_level)
        parts = {
            "start": per_root_level * math.sqrt(self._peak_level) - settled,
            "force": settled + np.max(R / g_low),
        }
        if self.law.guards:
            actions = scenario.action_limits
            parts["policy"] = actions + np.linalg.norm(actions) * np.max(g_high / g_low)
        return {name: frozen(part * _ROUNDED_UP) for name, part in parts.items()}

    def _largest_push(self) -> Array | None:
        """The most that R_i can be, (N,); None where the law's push has no known bound."""
        law, bounds = self.law, self.constants.bounds
        # The printed layer's push can pass R_i.
        if not law.knows_bounds or law.reads_state(self.scenario) or law.layer == Layer.PRINTED:
            return None
        if law.layer == Layer.ABSENT:
            return np.zeros(self.scenario.agents)
        if bounds.e.any() and self.state_bound is None:
            return None
        R = bounds.d + bounds.e * (self.state_bound or 0.0) + self.constants.c2
        if law == BUDGET:
            R = R + law.parameters(self.scenario)["matched_upsilon"]
        return R

    @cached_property
    def _resistances(self) -> Resistances:
        return Resistances(self.constants, self.scenario.pinning)

    @cached_property
    def _inverse_root(self) -> Array:
        """L⁻¹ for X = LLᵀ, so that dᵀX⁻¹d = ‖L⁻¹d‖²."""
        return inverse_root(self.X)

    @property
    def _settled_level(self) -> float:
        return self.limit / self.S

    @property
    def _peak_level(self) -> float:
        return max(self._first_level, self._settled_level)

    @cached_property
    def _first_level(self) -> float:
        """The most that V(0) is, over the box of initial states."""
        middle, half = initial_errors(self.scenario)
        of_draw = self._level_per_error * float(np.sum(half**2))
        if (H := self.constants.H) is not None:
            entry_by_entry = float(np.sum((abs(H) @ half) * (half @ abs(self.X)))) / 2
            of_draw = min(of_draw, entry_by_entry)
        # √V is a norm, so the middle's and the draw's add up.
        root = self._level(middle) ** 0.5 + of_draw**0.5
        return self._with_own(root**2)

    def _with_own(self, V: float) -> float:
        """The most that V is at t = 0 once the law's own states count."""
        return V

    @property
    def _level_per_error(self) -> float:
        """V ≤ this · ‖err‖²."""
        return self.constants.lam_max * float(np.linalg.eigvalsh(self.X)[-1]) / 2

    def _level(self, err: Array) -> float:
        """V; or where each episode draws its graph, the most that it can be."""
        H = self.constants.H
        pull = self.constants.lam_max * err if H is None else H @ err
        return max(float(np.sum(pull * (err @ self.X))) / 2, 0.0)

    def _from(self, t: float, V: float) -> float:
        """The bound on ‖err‖² from `t` on, after a start at the level V."""
        return max(float(self._falling(np.array(t), V)), self.limit)

    def _falling(self, t: Array, V: float) -> Array:
        # Written as two positive parts, since a small start would cancel against a large limit.
        return self.S * V * np.exp(-self.rate * t) - self.limit * np.expm1(-self.rate * t)


def shared_faults(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, handles: Set[str]
) -> list[str]:
    """Both theorems need a fixed, undirected, exact network, true bounds, and a P that fits K."""
    faults = dict(constants.bounds.faults)
    if scenario.protocol.rho is not None and law.knows_bounds:
        faults.pop("f", None)
    beyond = network_faults(scenario) + unhandled_problems(scenario, handles, "The paper's proof")
    if beyond:
        at = min(len(beyond), MOST_NOTES) - 1  # The last that a short report shows.
        beyond[at] = Note(
            f"{beyond[at]} Try the protocol 'sampled'.", code=as_note(beyond[at]).code
        )
        faults.pop("gain", None)  # No other gain would help.
    own = [coded(text, _FAULT_CODES.get(key, "untrusted-bound")) for key, text in faults.items()]
    return [*beyond, *own]


def shared_notes(scenario: Scenario, constants: LoopConstants) -> list[str]:
    notes: list[str] = []
    if _trusts_functions(scenario):
        text = "This rests on the stated bounds of your functions, which only a run can check."
        brief = "This trusts the stated bounds of your functions."
        notes.append(Note(text, brief, code="trusts-functions"))
    if constants.H is None:
        text = "These bounds hold for every connected graph; an episode's own are smaller."
        brief = "The bounds hold for every graph that can be drawn."
        notes.append(Note(text, brief, code="any-drawn-graph"))
    if constants.design.note:
        brief = "The bound and the default target are loose. --details says why."
        notes.append(Note(constants.design.note, brief, code="loose-design"))
    return notes


def _trusts_functions(scenario: Scenario) -> bool:
    in_channels = any(channel.functions for channel in scenario.channels.values())
    return in_channels or scenario.protocol.rho is not None
