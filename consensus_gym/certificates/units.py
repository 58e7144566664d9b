"""A proof's bounds in the user's units: for each agent, for each link, and on the least gap."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from consensus_gym.certificates.gaps import least_gap_proved
from consensus_gym.certificates.pairs import Pairs, differences, string_of
from consensus_gym.certificates.proof import Proof
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.links import links_of
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.values import Array, frozen

LinkErrors = dict[tuple[int, int], Array]
# As text, the links of a very large graph would take ten times as long as its certificate.
MOST_RECORDS = 10_000
_ROWS_AT_ONCE = 8192


class ErrorBounds:
    """The settled bounds or the peaks. Each is computed when first read, and None if not proved.

    Args:
        graph: the one that an episode drew, if the proof is for that.
    """

    def __init__(self, proof: Proof | None, graph: Graph | None, peak: bool) -> None:
        self.proof = proof
        self.graph = graph
        self.peak = peak

    @cached_property
    def of_agents(self) -> Array | None:
        """(N, n)."""
        if self.proof is None:
            return None
        return self._of_each_state(sparse.eye_array(self.proof.scenario.agents, format="csr"))

    @cached_property
    def links(self) -> Pairs | None:
        """Who hears whom; None where each episode draws that."""
        if self.proof is None:
            return None
        scenario = self.proof.scenario
        if self.graph is None and isinstance(scenario.graph, RandomGraphs):
            return None
        return links_of(scenario, self.graph)

    @cached_property
    def of_links(self) -> Array | None:
        """(links, n), in the order of `links`."""
        if self.proof is None or self.links is None:
            return None
        # A link and its reverse have one bound.
        agents = self.proof.scenario.agents
        numbers = self.links.min(axis=1) * (agents + 1) + self.links.max(axis=1)
        distinct, which = np.unique(numbers, return_inverse=True)
        pairs = np.column_stack(np.divmod(distinct, agents + 1))
        bounds = self._of_each_state(differences(pairs, agents))
        return None if bounds is None else frozen(bounds[which])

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
        n = self.proof.scenario.plant.n
        parts = []
        for first in range(0, weights.shape[0], _ROWS_AT_ONCE):
            part = weights[first : first + _ROWS_AT_ONCE]
            rows = part.shape[0]
            repeated = part[np.repeat(np.arange(rows), n)]
            bounds = self.proof.reach(repeated, np.tile(np.eye(n), (rows, 1)), self.peak)
            if bounds is None or not np.isfinite(bounds).all():
                return None
            parts.append(bounds.reshape(rows, n))
        return frozen(np.concatenate(parts))
