"""What a theorem gives. Each theorem has a file, with one function of the form `Theorem`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.values import Array

Sense = Literal["always", "samples", "mean square"]
Weights: TypeAlias = Array | sparse.csr_array
# The conditions that a run may still have to meet.
FORCE = "force"
UNSATURATED = "unsaturated"


class Start(NamedTuple):
    """A run up to the sample k from which an envelope begins: its first, or its last clip's end."""

    x: Array  # (k + 1, N, n)
    leader: Array | None  # (k + 1, n)
    u: Array  # (k, N, p), as applied
    own: dict[str, Array] | None = None  # the law's states at k; None for an episode's first
    force: float = 0.0  # the largest ‖f_i‖ that the run meets, where it was measured


class Proof(ABC):
    """A bound on ‖err‖². A theorem sets these attributes, or computes one when it is first read.

    Attributes:
        sense: whether the bound holds at all times, at the samples, or there in mean square.
        limit, rate: what the envelope tends to, and how fast, in 1/s.
        mean: a bound on the long-run average.
        notes: what the theorem takes on trust, and how to read it.
        force: the largest ‖f_i‖ that `limit` assumes, if a larger one only raises the bound.
        force_can_pass: whether the scenario's own forces can be larger than the theorem assumes.
        attained: an error that some admissible signal really causes.
        settled_input: (p,), the most that a settled loop can ask for.
        peak_input: (p,), the most that it can ask for at any sample, from any start in the ranges.
        peak_input_parts: what adds up to that, each (p,): "start", "reserve", "force" and so on.
        conditions: those of `FORCE` and `UNSATURATED` that the scenario's ranges do not settle.
        state_bound: the ‖x_i‖ up to which the theorem holds.
        numbers: what else a reader needs to check the proof, by name.
    """

    sense: Sense
    limit: float
    rate: float
    mean: float
    notes: tuple[str, ...] = ()
    force: float | None = None
    force_can_pass: bool = False
    attained: float | None = None
    settled_input: Array | None = None
    state_bound: float | None = None

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.numbers: dict[str, Any] = {}

    @cached_property
    def conditions(self) -> tuple[str, ...]:
        names = [FORCE] if self.force_can_pass else []
        limits = self.scenario.input_limits if self.sense == "always" else self.scenario.held_limits
        if np.isinf(limits).all():
            return tuple(names)
        # A root mean square within the limit does not keep a single run there.
        peak = None if self.sense == "mean square" else self.peak_input
        if peak is None or not (peak <= limits).all():
            names.append(UNSATURATED)
        return tuple(names)

    @cached_property
    def peak_input(self) -> Array | None:
        parts = self.peak_input_parts
        return np.sum(list(parts.values()), axis=0) if parts else None

    @cached_property
    def peak_input_parts(self) -> dict[str, Array]:
        return {}

    def reach(self, weights: Weights, directions: Array, peak: bool = False) -> Array | None:
        """For each row r, the most of |Σ_i weights[r, i] · directions[r]ᵀ err_i|; or None.

        In mean square it is a root mean square.

        Args:
            weights: (rows, N), dense or sparse.
            directions: (rows, n).
            peak: at any sample, from any start in the ranges; else in the long run.
        """
        return None

    def reach_of_states(self, weights: sparse.csr_array, peak: bool) -> Array | None:
        """`reach` of each row along each state, (rows, n)."""
        rows = weights.shape[0]
        n = self.scenario.plant.n
        repeated = weights[np.repeat(np.arange(rows), n)]
        bounds = self.reach(repeated, np.tile(np.eye(n), (rows, 1)), peak)
        return None if bounds is None else bounds.reshape(rows, n)

    @abstractmethod
    def envelope(self, t: Array, start: Start) -> Array:
        """The bound at the times `t` after `start`."""

    @abstractmethod
    def after(self, t: float, error: float, force: float = 0.0) -> float:
        """The bound from `t` on, after any moment up to which ‖err‖² was at most `error`.

        It is infinite if that says too little of the law's own states.
        """

    def from_any_start(self, t: float, force: float = 0.0) -> float:
        """The bound from `t` on, for every start within the scenario's ranges."""
        middle, half = initial_errors(self.scenario)
        largest = float(np.linalg.norm(middle) + np.linalg.norm(half))
        return self.after(t, largest**2, force)

    def limit_under(self, force: float) -> float:
        """The limit for a run whose largest ‖f_i‖ is `force`."""
        return self.limit

    def ceiling(self) -> tuple[float, float] | None:
        """(a, b) such that the envelope never passes a + b‖err(0)‖², if the theorem knows them."""
        return None


# Given a law and whether its input is held, a theorem returns a proof, or a `Note` for each
# assumption that fails. It returns none for a loop of which it does not speak.
Theorem = Callable[[Scenario, LoopConstants, BuiltInLaw, bool], Proof | list[str]]


def initial_errors(scenario: Scenario) -> tuple[Array, Array]:
    """err(0) in the middle of the scenario's ranges, and how far each entry of it can be drawn.

    Without a leader the second is before the mean is taken off, which shortens no norm's bound.
    """
    low, high = scenario.initial_range
    leader_low, leader_high = scenario.leader_range
    middle = scenario.consensus_error((low + high) / 2, (leader_low + leader_high)[0] / 2)
    return middle, (high - low + leader_high - leader_low) / 2


def tail_start(scenario: Scenario) -> float:
    """The first sample of the last quarter, in which the tail error is scored."""
    return -(-3 * scenario.steps // 4) * scenario.dt
