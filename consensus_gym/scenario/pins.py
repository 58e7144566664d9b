"""Which followers hear the leader."""

from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.graph import Graph


def position_of(graph: Graph, label: Any, where: str) -> int:
    """The position of the agent with this label, which the key `where` gave."""
    try:
        return graph.index(label)
    except ScenarioError as error:
        raise ScenarioError(f"In {where}: {error}") from None


def pin_positions(pinned: tuple[Any, ...], graph: Graph) -> tuple[int, ...]:
    """The sorted positions of these labels. A mask would pass for the labels 0 and 1."""
    if _is_mask(pinned, graph.agents):
        remedy = "List those labels alone, each once."
        if len(pinned) == graph.agents and any(pinned):
            meant = [label for label, mark in zip(graph.labels, pinned, strict=True) if mark]
            remedy = f"For this mask, write pinned = {meant!r:.200}."
        raise ScenarioError(
            "leader.pinned looks like a mask with an entry for each agent, but it must list the "
            f"labels of the followers that hear the leader, each with weight 1. {remedy}"
        )
    return tuple(sorted({position_of(graph, label, "leader.pinned") for label in pinned}))


def _is_mask(pinned: tuple[Any, ...], agents: int) -> bool:
    if not all(isinstance(mark, int | float | np.number | np.bool_) for mark in pinned):
        return False
    if any(isinstance(mark, bool | np.bool_) for mark in pinned):
        return True
    marks = set(pinned)
    return len(marks) < len(pinned) and (
        len(pinned) == agents or (len(pinned) > 2 and marks <= {0, 1})
    )


def pin_notes(pinned: tuple[Any, ...], graph: Graph) -> list[str]:
    """How a list of labels was read, where it could mean something else."""
    if len(pin_positions(pinned, graph)) < len(pinned):
        return ["leader.pinned names a follower twice. It hears the leader once, with weight 1."]
    if graph.agents == 2 and pinned == (1, 0):
        return ["leader.pinned = [1, 0] pins both agents. To pin only the first, write [0]."]
    if graph.agents == 2 and pinned == (0, 1):
        return ["leader.pinned = [0, 1] pins both agents. To pin only the second, write [1]."]
    return []
