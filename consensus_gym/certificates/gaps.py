"""The distances between the agents of a formation: the least that is proved, or that a run met."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from consensus_gym.certificates.pairs import Pairs, differences
from consensus_gym.certificates.proof import Proof
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.states import name_and_unit
from consensus_gym.values import Array

# Each agent's gaps to this many others are bounded one by one, and those beyond all at once.
_NEAREST = 24
# Up to this many members, measuring every pair is quicker than a tree for each sample.
_MOST_PAIRED = 16


class Places(NamedTuple):
    """Where a formation puts its members.

    Attributes:
        states: the states that make a distance.
        unit: theirs, or "".
        nominal: (members, len(states)). If the leader is a member, it is last.
        with_leader: whether it is. One amid the formation only marks a point, and has no gap.
    """

    states: tuple[int, ...]
    unit: str
    nominal: Array
    with_leader: bool

    @property
    def least_gap(self) -> float:
        """The least distance between two places."""
        return _least_distance(self.nominal)


def places_of(scenario: Scenario) -> Places | None:
    """The formation's places, or None without one.

    A distance is made of the first state in which the offsets differ, and of all others with its
    unit. Where it has no unit, those others are the states in which the offsets differ too.
    """
    if scenario.offsets is None:
        return None
    offsets = scenario.formation
    with_origin = np.vstack([offsets, np.zeros(scenario.plant.n)])
    differs = np.ptp(offsets, axis=0) > 0
    if scenario.agents == 1:
        differs = offsets[0] != 0
    if not differs.any():
        return None
    units = np.array([name_and_unit(label)[1] for label in scenario.state_labels])
    unit = str(units[np.argmax(differs)])
    chosen = units == unit
    if not unit:
        chosen &= differs
    own = offsets[:, chosen]
    amid = (own.min(axis=0) <= 0).all() and (own.max(axis=0) >= 0).all()
    with_leader = scenario.leader is not None and not amid
    nominal = with_origin[:, chosen] if with_leader else own
    return Places(tuple(np.flatnonzero(chosen).tolist()), unit, nominal, with_leader)


def least_gap_met(scenario: Scenario, x: Array, leader: Array | None) -> float | None:
    """The least distance between two members at the samples, or None without a formation.

    Args:
        x: the agents' states, (samples, N, n).
        leader: the leader's, (samples, n), if there is one.
    """
    places = places_of(scenario)
    if places is None:
        return None
    where = x[..., places.states]
    if places.with_leader and leader is not None:
        where = np.concatenate([where, leader[:, None, places.states]], axis=1)
    # A run that diverged can end in numbers whose squares overflow.
    where = where[(abs(where) < 1e150).all(axis=(1, 2))]
    if not len(where):
        return None
    if len(places.states) == 1:
        # On a line, two that change their order between samples have met.
        in_first_order = where[:, np.argsort(where[0, :, 0]), 0]
        return max(float(np.diff(in_first_order, axis=1).min()), 0.0)
    if where.shape[1] <= _MOST_PAIRED:
        i, j = np.triu_indices(where.shape[1], 1)
        return float(np.linalg.norm(where[:, i] - where[:, j], axis=-1).min())
    return min(_least_distance(now) for now in where)


def _least_distance(points: Array) -> float:
    if points.shape[1] == 1:
        return float(np.diff(np.sort(points[:, 0])).min())
    from scipy.spatial import KDTree

    distances, _ = KDTree(points).query(points, k=[2])
    return float(distances.min())


def _neighbours_in_line(places: Places) -> Pairs:
    """Where a place is one number: each member and the next one above it, from the top."""
    order = np.argsort(-places.nominal[:, 0], kind="stable")
    return np.column_stack([order[1:], order[:-1]])


def least_gap_proved(proof: Proof, peak: bool, errors: Callable[[], Array | None]) -> float | None:
    """A distance within which no two members come; 0 if they may meet.

    Two members whose places differ by D are at least ‖D‖ − |Dᵀ(err_i − err_j)|/‖D‖ apart.

    Args:
        peak: at any sample, and not only once settled.
        errors: gives the matching bounds for each agent and state, (N, n).
    """
    places = places_of(proof.scenario)
    if places is None:
        return None
    if len(places.states) == 1:
        # While neighbours keep their order, every other gap is a sum of theirs.
        least = _least_of(proof, places, _neighbours_in_line(places), peak)
    else:
        each = errors()
        least = None if each is None else _least_in_space(proof, places, each, peak)
    return None if least is None else max(least, 0.0)


def _least_in_space(proof: Proof, places: Places, errors: Array, peak: bool) -> float | None:
    """Each member stays in a ball about its place, so only pairs with close balls need a look."""
    from scipy.spatial import KDTree

    members = len(places.nominal)
    radii = np.zeros(members)
    radii[: len(errors)] = np.linalg.norm(errors[:, places.states], axis=1)
    count = min(members, _NEAREST + 1)
    distances, others = KDTree(places.nominal).query(places.nominal, k=count)
    if not distances[:, 1].all():
        return 0.0
    selves = np.broadcast_to(np.arange(members)[:, None], others.shape)
    pairs = np.sort(np.stack([selves, others], axis=-1), axis=-1)
    least = _least_of(proof, places, np.unique(pairs[:, 1], axis=0), peak)
    if least is None or least <= 0:
        return least
    if count < members:
        least = min(least, float(np.min(distances[:, -1] - radii - radii.max())))
    close = distances - radii[selves] - radii[others] < least
    close[:, :2] = False
    if not close.any():
        return least
    rest = _least_of(proof, places, np.unique(pairs[close], axis=0), peak)
    return None if rest is None else min(least, rest)


def _least_of(proof: Proof, places: Places, pairs: Pairs, peak: bool) -> float | None:
    scenario = proof.scenario
    apart = places.nominal[pairs[:, 0]] - places.nominal[pairs[:, 1]]
    distances = np.linalg.norm(apart, axis=1)
    if not distances.all():
        return 0.0
    directions = np.zeros((len(pairs), scenario.plant.n))
    directions[:, places.states] = apart / distances[:, None]
    closing = proof.reach(differences(pairs, scenario.agents), directions, peak)
    return None if closing is None else float(np.min(distances - closing))
