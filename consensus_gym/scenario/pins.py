"""Which followers hear the leader."""

from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.graph import Graph
from consensus_gym.values import Array, frozen

Pinned = tuple[Any, ...] | dict[Any, float]


def position_of(graph: Graph, label: Any, where: str) -> int:
    """The position of the agent with this label, which the key `where` gave."""
    try:
        return graph.index(label)
    except ScenarioError as error:
        raise ScenarioError(f"In {where}: {error}") from None


def pin_weights(pinned: Pinned, graph: Graph) -> Array:
    """Each agent's a_i0, shape (N,). A mask would pass for the labels 0 and 1."""
    if _is_mask(tuple(pinned), graph.agents):
        remedy = "List those labels alone, each once."
        if len(pinned) == graph.agents and any(pinned):
            meant = [label for label, mark in zip(graph.labels, pinned, strict=True) if mark]
            remedy = f"For this mask, write pinned = {meant!r:.200}."
        raise ScenarioError(
            "leader.pinned looks like a mask with an entry for each agent, but it must list the "
            f"labels of the followers that hear the leader, each with weight 1. {remedy}"
        )
    weights = np.zeros(graph.agents)
    for label in pinned:
        i = position_of(graph, label, "leader.pinned")
        if isinstance(pinned, dict) and weights[i]:
            raise ScenarioError(f"leader.pinned gives follower {label!r} two weights. Keep one.")
        weights[i] = pinned[label] if isinstance(pinned, dict) else 1.0
    return frozen(weights)


def _is_mask(pinned: tuple[Any, ...], agents: int) -> bool:
    if not all(isinstance(mark, int | float | np.number | np.bool_) for mark in pinned):
        return False
    if any(isinstance(mark, bool | np.bool_) for mark in pinned):
        return True
    marks = set(pinned)
    return len(marks) < len(pinned) and (
        len(pinned) == agents or (len(pinned) > 2 and marks <= {0, 1})
    )


def pin_notes(pinned: Pinned, graph: Graph) -> list[str]:
    """How a list of labels was read, where it could mean something else."""
    if np.count_nonzero(pin_weights(pinned, graph)) < len(pinned):
        return ["leader.pinned names a follower twice. It hears the leader once, with weight 1."]
    if graph.agents == 2 and pinned == (1, 0):
        return ["leader.pinned = [1, 0] pins both agents. To pin only the first, write [0]."]
    if graph.agents == 2 and pinned == (0, 1):
        return ["leader.pinned = [0, 1] pins both agents. To pin only the second, write [1]."]
    return []
