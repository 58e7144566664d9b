"""What a certificate proves of each agent's place, in the form that a picture draws."""

from typing import NamedTuple

import numpy as np

from consensus_gym.certificates.certificate import Certificate
from consensus_gym.certificates.wording import mark
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array

# More bounds than these could not be told apart, and take long to compute.
MOST_BOUNDS = 100
# A peak bound this many times the settled one would dwarf the motion, and says less.
_LOOSEST = 8


class Bound(NamedTuple):
    """The most of each agent's error from its place.

    Attributes:
        sizes: for each agent and state, (N, n).
        peak: whether they hold at every sample, or else only once the loop has settled.
        on_average: whether they are root mean squares, which one run can pass.
        conditions: the certificate's; none if the bounds hold for the task as defined.
    """

    sizes: Array
    peak: bool
    on_average: bool
    conditions: tuple[str, ...]

    @property
    def words(self) -> str:
        """For a key."""
        if self.on_average:
            claim = "peak" if self.peak else "settled"
            claim = f"proved {claim} bound (root mean square)"
        elif self.peak:
            claim = "proved peak bound: always inside"
        else:
            claim = "proved settled bound: inside in the long run"
        return f"{claim} {mark(self.conditions)}".rstrip()


def bound_of(
    scenario: Scenario, certificate: Certificate | None, start: Array, clipped: bool = False
) -> Bound | None:
    """The bound that covers one episode: that on its peaks, if a telling one does.

    Args:
        start: the states at which its nodes began.
        clipped: whether an input has met its limit. Only a settled bound starts afresh after that.
    """
    if certificate is None or scenario.agents > MOST_BOUNDS:
        return None
    on_average = certificate.sense == "mean square"
    if clipped and on_average:
        return None
    if certificate.peak_errors is not None and not _within_ranges(scenario, start):
        return None  # From such a start, the input may saturate after all.
    peaks = None if clipped else certificate.peak_errors
    settled = certificate.errors
    peak = peaks is not None and (settled is None or not 0 < _LOOSEST * settled.max() < peaks.max())
    sizes = peaks if peak else settled
    if sizes is None or not np.isfinite(sizes).all():
        return None
    return Bound(sizes, peak, on_average, certificate.conditions)


def _within_ranges(scenario: Scenario, nodes: Array) -> bool:
    N = scenario.agents
    parts = [(nodes[:N], scenario.initial_range), (nodes[N:], scenario.leader_range)]
    return all(np.allclose(x, np.clip(x, *ends), rtol=1e-12, atol=0) for x, ends in parts)
