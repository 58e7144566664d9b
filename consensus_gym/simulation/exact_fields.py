"""Whether held agents can take an exact step, and which: `kernel.exact` or `kernel.exponential`."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.kernel import block, exponential
from consensus_gym.simulation.tables import TermTable, term_table
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array

_MOST_SHORT_STATES = 8  # The short step keeps 3n² numbers for each agent.
_MOST_ENTRIES = 2**23  # in the exponential's matrices for one episode: 64 MB
_LINEAR_KINDS = {block.LINEAR, block.INPUT, block.CONSTANT, block.SINE, block.PULSE, block.ADVERSE}
_KNOWN: WeakKeyDictionary[Scenario, dict[str, Any]] = WeakKeyDictionary()


def flow_width(scenario: Scenario, table: TermTable) -> int:
    """The length of [x_i, u_i, 1], if dt is short enough for `kernel.exact`. Else 0."""
    (n, p), kinds = scenario.plant.B.shape, {entry[0] for entry in table.entries}
    if not kinds <= {block.LINEAR, block.CONSTANT} or n > _MOST_SHORT_STATES:
        return 0
    if constants_of(scenario).bounds.faults or table.callbacks or scenario.solver.max_step:
        return 0
    # Lobatto's rule is off by this share of what an input adds to the error in one step.
    reach = float(np.linalg.norm(_largest_matrix(scenario, table), 2)) * scenario.dt
    within = reach <= 0.5 and 2e-6 * (2 * reach) ** 4 <= scenario.solver.tolerance
    return (n + p + (block.CONSTANT in kinds)) * within


def exponential_fields(scenario: Scenario, adversary: Adversary | None) -> dict[str, Any]:
    """The fields of `block.ExponentialFields`, or none where the solver would do better."""
    if adversary is not None:
        return _exponential_fields(scenario, term_table(scenario, adversary))
    if scenario not in _KNOWN:
        _KNOWN[scenario] = _exponential_fields(scenario, term_table(scenario))
    return _KNOWN[scenario]


def _exponential_fields(scenario: Scenario, table: TermTable) -> dict[str, Any]:
    terms, (n, p) = np.array(table.entries, dtype=block.TERM), scenario.plant.B.shape
    kinds = terms["kind"]
    # An adversary's move is constant only if its bound does not grow with the state.
    growing = any(table.high[slot + 1].any() for slot in terms["slot"][kinds == block.ADVERSE])
    if growing or terms["address"].any() or set(kinds) - _LINEAR_KINDS or scenario.solver.max_step:
        return {}
    largest = _largest_matrix(scenario, table)
    radians = max(np.abs(np.linalg.eigvals(largest)).max(), table.top_frequency) * scenario.dt
    if radians <= 1.0:
        return {}
    from scipy.linalg import matrix_balance

    waves = terms["timing"][kinds == block.SINE]
    shaping = [*terms["slot"][np.isin(kinds, (block.LINEAR, block.INPUT))], *waves]
    members, group_of, drawn = _groups(table, shaping)
    groups, forced = len(members), _forced_rows(scenario, terms, largest)
    crossed = groups * (groups > 1 and scenario.leader is None)
    z_width = n + p + len(forced) + 2 * len(waves)
    width, count = z_width * min(groups, 2), groups + (crossed**2 or groups)
    # States differ in units, which would inflate the norm but do not slow the series.
    norm = np.linalg.norm(matrix_balance(largest, permute=False)[0], 1) + table.top_frequency
    halvings = math.ceil(math.log2(norm * scenario.dt / exponential.SHORT_REACH))

    # Multiplications in one dt, roughly. An edge of a pulse needs new matrices on both its sides.
    edges = _edges_per_step(scenario, table, terms[kinds == block.PULSE])
    finding = count * width**3 * (halvings + 5) * (1 / scenario.steps + 3 * edges)
    product = width * (width + 30)  # To begin a row's loop costs about as much as 30 entries.
    exact = finding + (1 + edges) * (2 * table.nodes + crossed**2) * product
    each_rate = n * n + table.nodes * (np.count_nonzero(scenario.plant.A) + len(terms) + 8 * n)
    if exact > 5 * (1 + edges + 5 * radians) * each_rate or count * width**2 > _MOST_ENTRIES:
        return {}
    return {
        "groups": groups,
        "crossed": crossed,
        "members": members,
        "group_of": group_of,
        "forced": len(forced),
        "forced_rows": forced,
        "z_width": z_width,
        "y_width": width,
        "gauss_width": exponential.GAUSS_POINTS * n,
        "halvings": halvings,
        "drawn_matrices": count * drawn,
        "fixed_matrices": count * (not drawn),
    }


def _largest_matrix(scenario: Scenario, table: TermTable) -> Array:
    """A bound on each entry of any node's own A, with its linear terms."""
    A, B = np.abs(scenario.plant.A), np.abs(scenario.plant.B)
    for wanted in (block.INPUT, block.LINEAR):
        for kind, channel, row, source, slot, *_ in table.entries:
            if kind != wanted:
                continue
            size = np.abs([table.low[slot], table.high[slot]]).max()
            if channel == block.DISTURBANCE:
                (B if kind == block.INPUT else A)[row, source] += size
            else:
                A[:, source] += size * B[:, row]
    return np.asarray(A)


def _groups(table: TermTable, slots: list[int]) -> tuple[NDArray[Any], NDArray[Any], bool]:
    """The nodes that always agree in these slots: one of each group, and each node's group.

    The last node, which is the leader if there is one, is in the first group. Also says whether
    any of the values is drawn.
    """
    low, high = (
        np.reshape([e[s] for s in slots], (-1, table.nodes)) for e in (table.low, table.high)
    )
    drawn = (low != high).any(axis=0)
    keys = np.vstack([low, drawn * np.arange(1, table.nodes + 1)]).T
    _, members, group_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    last = group_of.ravel()[-1]
    members, group_of = np.roll(members, -last), (group_of.ravel() - last) % len(members)
    return members.astype(np.uint32), group_of.astype(np.uint32), bool(drawn.any())


def _forced_rows(scenario: Scenario, terms: NDArray[Any], largest: Array) -> NDArray[np.uint32]:
    """The rows of x' to which a formation or a disturbance can add a constant."""
    forced = largest @ np.abs(scenario.formation).max(axis=0) > 0
    added = terms[terms["channel"] == block.DISTURBANCE]
    forced[added["row"][np.isin(added["kind"], (block.CONSTANT, block.PULSE))]] = True
    return np.flatnonzero(forced | (block.ADVERSE in added["kind"])).astype(np.uint32)


def _edges_per_step(scenario: Scenario, table: TermTable, pulses: NDArray[Any]) -> float:
    """About how many times in one dt some pulse begins or ends."""
    edges = 0.0
    for timing, first, last in set(pulses[["timing", "first", "last"]].tolist()):
        members, *_ = _groups(table, [timing, timing + 1, timing + 2])
        periods = table.low[timing][members[(members >= first) & (members < last)]]
        edges += 2 * np.maximum(scenario.dt / periods, 1 / scenario.steps).sum()
    return edges
