"""Say how a value was read, where its shape or its name could mean two things."""

import logging
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from consensus_gym.scenario.draws import Uniform
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.terms import AnyTerm


def shape_notes(name: str, value: Any, agents: int, across: str) -> Iterator[str]:
    """For a vector with an entry for each of `across`, when there are just as many agents."""
    ends = (value.low, value.high) if isinstance(value, Uniform) else (np.asarray(value),)
    if any(end.shape == (agents,) and np.ptp(end) for end in ends):
        yield (
            f"{name} has as many numbers as there are agents. They are read as one for each "
            f"{across}, the same for every agent."
        )
    elif any(end.shape == (agents, agents) and (end != end.T).any() for end in ends):
        yield f"{name} is square. Each row is read as an agent, and each column as one {across}."


def term_notes(
    name: str, terms: Iterable[AnyTerm], agents: int, size: int, n: int, across: str
) -> Iterator[str]:
    """For the terms of a channel with `size` outputs, one for each of `across`."""
    for k, term in enumerate(terms):
        if isinstance(term, Function):
            yield from term.notes
            continue
        values = term._fields()
        if "amplitude" in values and size == agents:
            yield from shape_notes(f"{name}[{k}].amplitude", values["amplitude"], agents, across)
        elif "gain" in values and size == 1 and n == agents:
            yield from shape_notes(f"{name}[{k}].gain", values["gain"], agents, "state")
        elif "gain" in values and size == agents > 1:
            gain = values["gain"]
            ends = (gain.low, gain.high) if isinstance(gain, Uniform) else (gain,)
            if any(end.ndim < 3 and end.size > 1 and np.ptp(end, axis=0).any() for end in ends):
                yield (
                    f"{name}[{k}].gain has as many rows as there are agents. They are read as one "
                    f"for each {across}, the same for every agent."
                )


@lru_cache(maxsize=256)
def say_once(note: str) -> None:
    """Every copy of a scenario has the same notes, and a search makes thousands of copies."""
    logging.getLogger("consensus_gym").warning("Note: %s", note)
