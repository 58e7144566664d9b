"""The fields of an agent's observation, so that nobody has to count its columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import UsageError, unknown
from consensus_gym.protocols.loop import OBSERVATIONS
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.links import links_of as links_of  # A released import path.
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs

# Observations are clipped here, so that their space has finite bounds.
OBSERVATION_LIMIT = 1e30
NOBODY = -1


@dataclass(frozen=True)
class ObservationSpec:
    """[s_i, ‖x_i‖, H_ii]; then for "full", x_i; or for "links", [a_ij, x_i − x_j] in each slot.

    Each method takes observations (..., size), in NumPy, JAX or torch, and gives one field.
    """

    kind: str
    n: int
    slots: int = 0

    @property
    def local_size(self) -> int:
        return self.n + 2

    @property
    def size(self) -> int:
        return self.local_size + self.n * (self.kind == "full") + self.slots * (1 + self.n)

    def disagreement(self, seen: Any) -> Any:
        """s_i, (..., n)."""
        return seen[..., : self.n]

    def state_norm(self, seen: Any) -> Any:
        """‖x_i‖, (...)."""
        return seen[..., self.n]

    def degree(self, seen: Any) -> Any:
        """H_ii, the total weight of the messages that arrived, (...)."""
        return seen[..., self.n + 1]

    def state(self, seen: Any) -> Any:
        """x_i, (..., n); or (..., 0) where it is not observed."""
        return seen[..., self.local_size : self.local_size + self.n * (self.kind == "full")]

    def link_weights(self, seen: Any) -> Any:
        """a_ij, (..., slots); zero where no message arrived."""
        return self._links(seen)[..., 0]

    def link_differences(self, seen: Any) -> Any:
        """x_i − x_j as received, (..., slots, n)."""
        return self._links(seen)[..., 1:]

    def _links(self, seen: Any) -> Any:
        first = self.size - self.slots * (1 + self.n)
        return seen[..., first:].reshape(*seen.shape[:-1], self.slots, 1 + self.n)

    @property
    def low(self) -> NDArray[np.float32]:
        """The least value of each column."""
        low, columns = np.full(self.size, -OBSERVATION_LIMIT, np.float32), np.arange(self.size)
        for field in (self.state_norm, self.degree, self.link_weights):
            low[field(columns)] = 0.0
        return low


def observation_spec(scenario: Scenario, kind: str) -> ObservationSpec:
    """The layout of the observation "local", "full" or "links" in this scenario."""
    if kind not in OBSERVATIONS:
        raise UsageError(unknown("observation", kind, OBSERVATIONS))
    return ObservationSpec(kind, scenario.plant.n, _slots(scenario) if kind == "links" else 0)


def neighbours_of(scenario: Scenario, graph: Graph | None = None) -> NDArray[np.intp]:
    """Whom each slot of "links" hears, (N, slots): N for the leader, and −1 for nobody."""
    hearers, speakers = links_of(scenario, graph).T
    table = np.full((scenario.agents, _slots(scenario)), NOBODY, dtype=np.intp)
    table[hearers, np.arange(len(hearers)) - np.searchsorted(hearers, hearers)] = speakers
    return table


def _slots(scenario: Scenario) -> int:
    if isinstance(scenario.graph, RandomGraphs):
        return scenario.agents - 1 + bool(scenario.pins)
    return int(np.bincount(links_of(scenario)[:, 0]).max())
