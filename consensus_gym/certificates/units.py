"""A proof's bounds in the user's units: for each agent, for each link, and on the least gap."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from consensus_gym.certificates.gaps import least_gap_proved
from consensus_gym.certificates.pairs import Pairs, differences, string_of
from consensus_gym.certificates.proof import Proof
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.links import links_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.values import Array, frozen

LinkErrors = dict[tuple[int, int], Array]
# As text, the links of a very large graph would take ten times as long as its certificate.
MOST_RECORDS = 10_000


class Links:
    """Who hears whom. The settled bounds and the peaks share it.

    Args:
        graph: the one that an episode drew, if the proof is for that.
    """

    def __init__(self, scenario: Scenario, graph: Graph | None) -> None:
        self.scenario = scenario
        self.graph = graph

    @cached_property
    def pairs(self) -> Pairs | None:
        """None where each episode draws them."""
        if self.graph is None and isinstance(self.scenario.graph, RandomGraphs):
            return None
        return links_of(self.scenario, self.graph)

    @cached_property
    def distinct(self) -> tuple[sparse.csr_array, NDArray[np.intp]]:
        """The weights of the differences, and each link's row. A link and its reverse share one."""
        assert self.pairs is not None
        agents = self.scenario.agents
        hearers, speakers = self.pairs.T
        numbers = np.minimum(hearers, speakers) * (agents + 1) + np.maximum(hearers, speakers)
        distinct, rows = np.unique(numbers, return_inverse=True)
        return differences(np.column_stack(np.divmod(distinct, agents + 1)), agents), rows


class ErrorBounds:
    """The settled bounds or the peaks. Each is computed when first read, and None if not proved."""

    def __init__(self, proof: Proof | None, links: Links, peak: bool) -> None:
        self.proof = proof
        self._links = links
        self.peak = peak

    @cached_property
    def of_agents(self) -> Array | None:
        """(N, n)."""
        if self.proof is None:
            return None
        return self._of_each_state(sparse.eye_array(self.proof.scenario.agents, format="csr"))

    @property
    def links(self) -> Pairs | None:
        return None if self.proof is None else self._links.pairs

    @cached_property
    def of_links(self) -> Array | None:
        """(links, n), in the order of `links`."""
        if self.proof is None or self.links is None:
            return None
        weights, rows = self._links.distinct
        bounds = self._of_each_state(weights)
        return None if bounds is None else frozen(bounds[rows])

    @cached_property
    def by_link(self) -> LinkErrors | None:
        if self.links is None or self.of_links is None:
            return None
        return {(i, j): row for (i, j), row in zip(self.links.tolist(), self.of_links, strict=True)}

    @cached_property
    def along_string(self) -> Array | None:
        """In a string, the bounds between each agent and the one before it, (N, n)."""
        pairs = None if self.proof is None else string_of(self.proof.scenario)
        if pairs is None or self.links is None or self.of_links is None:
            return None
        # The links are sorted, and a string's are among them.
        as_number = [len(pairs) + 1, 1]
        rows = np.searchsorted(self.links @ as_number, pairs @ as_number)
        return frozen(self.of_links[rows])

    def link_records(self) -> list[dict[str, Any]] | None:
        """`by_link` for JSON. Beyond `MOST_RECORDS` it keeps the links with the largest bounds."""
        if self.links is None or self.of_links is None:
            return None
        by_size = np.argsort(-np.linalg.norm(self.of_links, axis=1), kind="stable")
        kept = np.sort(by_size[:MOST_RECORDS])
        rows = zip(self.links[kept].tolist(), self.of_links[kept].tolist(), strict=True)
        return [{"hearer": i, "speaker": j, "errors": errors} for (i, j), errors in rows]

    @property
    def records_left_out(self) -> int:
        return 0 if self.links is None else max(len(self.links) - MOST_RECORDS, 0)

    @cached_property
    def least_gap(self) -> float | None:
        if self.proof is None:
            return None
        return least_gap_proved(self.proof, self.peak, lambda: self.of_agents)

    def _of_each_state(self, weights: sparse.csr_array) -> Array | None:
        assert self.proof is not None
        bounds = self.proof.reach_of_states(weights, self.peak)
        if bounds is None or not np.isfinite(bounds).all():
            return None
        return frozen(bounds)
