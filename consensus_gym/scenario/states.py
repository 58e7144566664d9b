"""States that a user picks by position or name, and those that pictures draw as a place."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from consensus_gym.errors import ScenarioError, unknown, within
from consensus_gym.scenario.draws import Frozen
from consensus_gym.values import whole_number


@dataclass(frozen=True, eq=False)
class Scene(Frozen):
    """Where the agents are, for pictures. It changes no number.

    Args:
        positions: the states that are a place, by position or name: one for a road, and two for
            a plane.

    Raises:
        ScenarioError: There are no such states, or more than two.

    Examples:
        >>> cg.load_scenario("MassSpring-v0").replace(scene=cg.Scene([0])).scene.positions
        (0,)
    """

    positions: tuple[int, ...]

    if TYPE_CHECKING:  # The scenario turns names into positions.

        def __init__(self, positions: Sequence[int | str]) -> None: ...

    def __post_init__(self) -> None:
        self._set(positions=as_states(self.positions, "scene.positions"))
        if len(self.positions) > 2:
            raise ScenarioError(
                f"scene.positions lists {len(self.positions)} states.",
                remedy="Give one for a road, or two for a plane.",
            )


def as_states(value: Any, name: str) -> tuple[int | str, ...]:
    """Read a list of states, each a position or a name."""
    listed = value.tolist() if isinstance(value, np.ndarray) else value
    states = listed if isinstance(listed, list | tuple | range) else [listed]
    if not states:
        raise ScenarioError(f"{name} is empty.", remedy="List a state, by position or name.")
    return tuple(
        state if isinstance(state, str) else whole_number(state, f"A state in {name}")
        for state in states
    )


def state_positions(
    states: Sequence[int | str], labels: Sequence[str], name: str
) -> tuple[int, ...]:
    """The positions of these states. A name may leave out its unit."""
    positions = tuple(_position(state, labels, name) for state in states)
    if len(set(positions)) < len(positions):
        raise ScenarioError(
            f"{name} lists a state twice: {list(states)}.",
            remedy="List each once, by its position from 0 or its name. It is no mask of 0 and 1.",
        )
    return positions


def name_and_unit(label: str) -> tuple[str, str]:
    """The two parts of a label such as "speed (m/s)". The unit is empty if there is none."""
    name, bracket, unit = label.partition(" (")
    if bracket and unit.endswith(")"):
        return name, unit[:-1]
    return label, ""


def _position(state: int | str, labels: Sequence[str], name: str) -> int:
    if isinstance(state, int):
        if state >= len(labels):
            raise ScenarioError(
                f"{name} has the position {state}, and the plant has {len(labels)} state(s).",
                remedy="Count from 0.",
            )
        return state
    found = [k for k, label in enumerate(labels) if state in (label, name_and_unit(label)[0])]
    if not found:
        raise within(f"In {name}", ScenarioError(unknown("state", state, labels)))
    if len(found) > 1:
        raise ScenarioError(
            f"In {name}, {state!r} fits {len(found)} states.", remedy="Give its position."
        )
    return found[0]
