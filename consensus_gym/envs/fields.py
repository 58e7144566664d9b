"""An observation's fields by name."""

from typing import Any, NamedTuple

import numpy as np

from consensus_gym.errors import UsageError
from consensus_gym.simulation.observation import ObservationSpec
from consensus_gym.values import whole_number


class Fields(NamedTuple):
    """The parts of agents' observations. They keep the leading axes, written here as "...".

    Attributes:
        disagreement: s_i, (..., n).
        state_norm: ‖x_i‖, (...).
        degree: H_ii, the total weight of the messages that arrived, (...).
        state: x_i, (..., n); or (..., 0) unless the observation is "full".
        link_weights: a_ij, (..., D); zero where no message arrived. D is 0 unless it is "links".
        link_differences: x_i − x_j as it was received, (..., D, n).
    """

    disagreement: Any
    state_norm: Any
    degree: Any
    state: Any
    link_weights: Any
    link_differences: Any


def observation_fields(observation: Any, n: int) -> Fields:
    """Split agents' observations into named fields, on a graph of any size.

    This serves a policy that has no environment at hand. With one, use its `fields`, which also
    splits the observation of a whole network.

    Args:
        observation: an array of NumPy, torch or JAX, whose last axis is one agent's observation.
        n: the number of states of an agent.

    Returns:
        `disagreement`, `state_norm`, `degree`, `state`, `link_weights` and `link_differences`.

    Raises:
        UsageError: No observation of an agent with n states has this length.

    Examples:
        >>> seen = cg.parallel_env("MassSpring-v0", observation="links").reset(seed=0)[0]
        >>> cg.observation_fields(seen["agent_0"], n=2).link_weights.tolist()
        [1.0, 1.0]
    """
    seen = as_array(observation)
    n = whole_number(n, "n", 1)
    local = ObservationSpec("local", n)
    one_slot = ObservationSpec("links", n, 1)
    slots = max(seen.shape[-1] - local.size, 0) // (one_slot.size - local.size)
    for spec in (ObservationSpec("links", n, slots), ObservationSpec("full", n)):
        if spec.size == seen.shape[-1]:
            return split(spec, seen)
    raise UsageError(
        f"No agent with {n} states has an observation of {seen.shape[-1]} numbers.",
        remedy="Give each agent's observation a row of its own, and n as the plant has it.",
    )


def split(spec: ObservationSpec, seen: Any) -> Fields:
    return Fields(*(getattr(spec, name)(seen) for name in Fields._fields))


def as_array(observation: Any) -> Any:
    """An array of any library stays what it is, so that gradients pass."""
    try:
        seen = observation if hasattr(observation, "shape") else np.asarray(observation, float)
        if seen.shape:
            return seen
    except (TypeError, ValueError):
        pass
    raise UsageError(
        f"An observation is an array of numbers, not {observation!r:.60}.",
        remedy="Pass the first thing that reset or step returns; under PettingZoo, one agent's "
        "entry of it.",
    )
