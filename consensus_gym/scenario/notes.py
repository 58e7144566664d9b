"""Say how a value was read, where its shape or its name could mean two things."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from consensus_gym.scenario.draws import Uniform
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.pins import pin_notes
from consensus_gym.scenario.plants import AgentPlants
from consensus_gym.scenario.terms import AnyTerm
from consensus_gym.values import Array


def reading_notes(fields: Mapping[str, Any], graph: Graph) -> Iterator[str]:
    """For the checked `fields` of a scenario on this graph."""
    N, n, p = graph.agents, fields["plant"].n, fields["plant"].p
    if n == N:
        yield from _shape_notes("initial.states", fields["initial"], N, "state")
        yield from _shape_notes("formation.offsets", fields["offsets"], N, "state")
    for key in ("action_limit", "input_limit"):
        yield from _shape_notes(key, fields[key], N, "input")
    if p == N and any(end.ndim and np.ptp(end) for end in _ends(fields["input_gain"])):
        yield "input_gain is read as one number for each agent, not for each input."
    yield from _term_notes("uncertainty", fields["uncertainty"], N, p, n, "input")
    yield from _term_notes("disturbance", fields["disturbance"], N, n, n, "state")
    if fields["leader"] is not None:
        yield from pin_notes(fields["leader"].pinned, graph)
        if isinstance(fields["plant"], AgentPlants):
            yield "The followers have their own plants. The leader moves by their mean."


def _ends(value: Any) -> tuple[Array, ...]:
    return (value.low, value.high) if isinstance(value, Uniform) else (np.asarray(value),)


def _shape_notes(name: str, value: Any, agents: int, across: str) -> Iterator[str]:
    """For a vector with an entry for each of `across`, when there are just as many agents."""
    ends = _ends(value)
    if any(end.shape == (agents,) and np.ptp(end) for end in ends):
        yield (
            f"{name} has as many numbers as there are agents. They are read as one for each "
            f"{across}, the same for every agent."
        )
    elif any(end.shape == (agents, agents) and (end != end.T).any() for end in ends):
        yield f"{name} is square. Each row is read as an agent, and each column as one {across}."


def _term_notes(
    name: str, terms: Iterable[AnyTerm], agents: int, size: int, n: int, across: str
) -> Iterator[str]:
    """For the terms of a channel with `size` outputs, one for each of `across`."""
    for k, term in enumerate(terms):
        if isinstance(term, Function):
            yield from term.notes
            continue
        values = term._fields()
        if "amplitude" in values and size == agents:
            yield from _shape_notes(f"{name}[{k}].amplitude", values["amplitude"], agents, across)
        elif "gain" in values and size == 1 and n == agents:
            yield from _shape_notes(f"{name}[{k}].gain", values["gain"], agents, "state")
        elif "gain" in values and size == agents > 1:
            ends = _ends(values["gain"])
            if any(end.ndim < 3 and end.size > 1 and np.ptp(end, axis=0).any() for end in ends):
                yield (
                    f"{name}[{k}].gain has as many rows as there are agents. They are read as one "
                    f"for each {across}, the same for every agent."
                )


@lru_cache(maxsize=256)
def say_once(note: str) -> None:
    """Every copy of a scenario has the same notes, and a search makes thousands of copies."""
    logging.getLogger("consensus_gym").warning("Note: %s", note)
