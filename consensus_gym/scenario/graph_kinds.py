"""The usual graphs, built with array operations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError, unknown
from consensus_gym.notes import Note
from consensus_gym.readers.edges import EdgeList, Indices, check_agents, check_edges
from consensus_gym.values import Array, check_flag, check_keys, number, whole_number

Pairs = tuple[Indices, Indices]


def _path(agents: int, directed: bool = False) -> Pairs:
    return np.arange(agents - 1), np.arange(1, agents)


def _ring(agents: int, directed: bool = False) -> Pairs:
    if agents < (2 if directed else 3):
        return _path(agents)
    return np.arange(agents), np.arange(1, agents + 1) % agents


def _star(agents: int) -> Pairs:
    return np.zeros(agents - 1, dtype=np.int64), np.arange(1, agents)


def _grid(agents: int, columns: int | None = None) -> Pairs:
    """Filled row by row, so the last row may be short."""
    width = math.isqrt(agents - 1) + 1 if columns is None else whole_number(columns, "columns", 1)
    width = min(width, agents)
    left = np.flatnonzero(np.arange(1, agents) % width)
    above = np.arange(agents - width)
    return np.concatenate([left, above]), np.concatenate([left + 1, above + width])


def _complete(agents: int) -> Pairs:
    check_edges(agents * (agents - 1) // 2)
    return _pairs(np.arange(agents * (agents - 1) // 2), agents)


def _pairs(ranks: Indices, agents: int) -> Pairs:
    """The pairs i < j at these places in the order (0, 1), (0, 2), (1, 2), (0, 3), ..."""
    before = np.arange(agents, dtype=np.int64).cumsum() - np.arange(agents)
    high = np.searchsorted(before, ranks, side="right") - 1
    return ranks - before[high], high


def _random(
    agents: int, seed: int = 0, probability: float | None = None, degree: float | None = None
) -> Pairs:
    """A random spanning tree, and enough other edges that each pair has the asked probability."""
    chance = link_chance(agents, probability, degree)
    # NumPy keeps a bit generator's stream the same in every version, but not a distribution's.
    bits = np.random.PCG64(whole_number(seed, "seed"))
    if chance >= 1 or agents < 3:
        return _complete(agents)
    total = agents * (agents - 1) // 2
    check_edges(chance * total)
    order = np.argsort(bits.random_raw(agents), kind="stable")
    parents = order[(_uniform(bits, agents - 1) * np.arange(1, agents)).astype(np.int64)]
    low, high = np.minimum(parents, order[1:]), np.maximum(parents, order[1:])
    ranks = [high * (high - 1) // 2 + low]

    in_tree = 2 / agents
    extra = (chance - in_tree) / (1 - in_tree)
    last = -1
    while extra > 1e-18 and last < total:
        # The gaps between chosen pairs are geometric, so the work is in edges and not in pairs.
        gaps = np.log1p(-_uniform(bits, int(extra * (total - last)) + 16)) / math.log1p(-extra)
        chosen = last + (np.minimum(gaps, total).astype(np.int64) + 1).cumsum()
        ranks.append(chosen[chosen < total])
        last = int(chosen[-1])
    merged = np.sort(np.concatenate(ranks))
    return _pairs(merged[np.diff(merged, prepend=-1) > 0], agents)


def _uniform(bits: np.random.PCG64, count: int) -> Array:
    return (bits.random_raw(count) >> np.uint64(11)).astype(np.float64) * 2.0**-53


def link_chance(agents: int, probability: Any, degree: Any) -> float:
    """The probability that a random graph links a given pair."""
    if probability is None:
        mean = 3.0 if degree is None else number(degree, "degree")
        if degree is not None and mean > agents - 1:
            raise ScenarioError(f"degree is {mean:g}, but {agents} agents allow {agents - 1}.")
        return mean / max(agents - 1, 1)
    if degree is not None:
        raise ScenarioError("A random graph takes probability or degree.", remedy="Remove one.")
    chance = number(probability, "probability", positive=False)
    if chance > 1:
        raise ScenarioError(f"probability must be between 0 and 1, not {chance:g}.")
    return chance


_KINDS: dict[str, tuple[Callable[..., Pairs], tuple[str, ...]]] = {
    "ring": (_ring, ("directed",)),
    "path": (_path, ("directed",)),
    "star": (_star, ()),
    "grid": (_grid, ("columns",)),
    "complete": (_complete, ()),
    "random": (_random, ("seed", "probability", "degree")),
}


def generate(kind: str, agents: int, options: dict[str, Any]) -> EdgeList:
    if not isinstance(kind, str) or kind.lower() not in _KINDS:
        raise ScenarioError(unknown("kind of graph", kind, _KINDS))
    build, known = _KINDS[kind.lower()]
    count = check_agents(agents)
    directed = check_flag(options.get("directed", False), "directed")
    check_keys(options, f"a {kind} graph", dict.fromkeys(("directed", *known)))
    if directed and "directed" not in known:
        raise ScenarioError(
            f"A {kind} graph cannot be directed.",
            remedy="Set directed = false, or use a ring, a path or edges.",
        )
    sources, targets = build(count, **{key: options[key] for key in known if key in options})
    edges = EdgeList(tuple(range(count)), sources, targets, directed=directed)
    if build is _random and 2 < count == len(sources) + 1:
        edges.notes.append(
            Note("The random graph is a tree: no fewer edges would connect it.", code="random-tree")
        )
    return edges
