"""Say how a value was read, where its shape or its name could mean two things."""

import logging
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from consensus_gym.files import printable
from consensus_gym.notes import Note, as_note, detail
from consensus_gym.readers.edges import in_order
from consensus_gym.reports import readable
from consensus_gym.scenario.draws import Uniform
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.parts import PER_AGENT
from consensus_gym.scenario.plant import AgentPlants
from consensus_gym.scenario.plant_notes import OUTPUTS_DROPPED, column_note, sampled_notes
from consensus_gym.scenario.terms import AnyTerm
from consensus_gym.scenario.topology import pin_notes
from consensus_gym.values import Array


def reading_notes(scenario: Any) -> Iterator[str]:
    """For a `Scenario` whose values have been checked."""
    graph = scenario.graphs[0]
    plant = scenario.plant
    N, n, p = graph.agents, plant.n, plant.p
    for note in plant.notes:
        if scenario.sensors is None or as_note(note).code != OUTPUTS_DROPPED:
            yield note
    yield from sampled_notes(plant.A, plant.B)
    yield from _order_notes(scenario)
    yield from _start_notes(scenario)
    # Columns that repeat a direction are more like several agents' inputs than one's.
    if p == N > 1 and not isinstance(plant, AgentPlants) and np.linalg.matrix_rank(plant.B) < p:
        yield column_note(plant.B)
    if n == N:
        yield from _shape_notes("initial.states", scenario.initial, N, "state")
        yield from _shape_notes("formation.offsets", scenario.offsets, N, "state")
    for key in ("action_limit", "input_limit"):
        yield from _shape_notes(key, getattr(scenario, key), N, "input")
    if p == N and any(end.ndim and np.ptp(end) for end in _ends(scenario.input_gain)):
        yield Note(
            "input_gain is read as one number for each agent, not for each input.",
            code="shape-reading",
        )
    yield from _term_notes("uncertainty", scenario.uncertainty, N, p, n, "input")
    yield from _term_notes("disturbance", scenario.disturbance, N, n, n, "state")
    if scenario.leader is not None:
        yield from pin_notes(scenario.leader.pinned, graph)
        if isinstance(plant, AgentPlants):
            yield Note(
                "The followers have their own plants. The leader moves by their mean.",
                code="leader-has-mean-plant",
            )


def _start_notes(scenario: Any) -> Iterator[str]:
    """The default start is about the origin, whatever the formation."""
    low, high = scenario.initial_range
    default = (low == -1).all() and (high == 1).all()
    if default and np.abs(scenario.formation).max() > 1:
        yield Note(
            "The agents start within ±1 of the origin, and not of their places. For that, give "
            "initial=cg.Uniform(offsets - 1, offsets + 1).",
            code="start-ignores-formation",
        )


def _order_notes(scenario: Any) -> Iterator[str]:
    """Lists go by position, and names are sorted unless the user gave them another order."""
    labels = scenario.graphs[0].labels
    plant = scenario.plant
    protocol = scenario.protocol
    if not any(isinstance(label, str) for label in labels) or list(labels) != in_order(labels):
        return
    values = {"initial.states": scenario.initial_range, "formation.offsets": [scenario.formation]}
    if scenario.input_gain is not None:
        values["input_gain"] = _ends(scenario.input_gain)
    if isinstance(plant, AgentPlants) and plant.labels is None:
        values["plant"] = plant.own_A, plant.own_B
    values |= {f"protocol.{key}": _ends(getattr(protocol, key)) for key in PER_AGENT}
    given = {
        "uncertainty": scenario.given_uncertainty,
        "disturbance": scenario.channels["disturbance"],
    }
    functions = [protocol.rho] if protocol.rho else []
    for name, channel in given.items():
        functions += channel.functions
        for term, ranges in channel.terms:
            values |= {f"{name} ({term.kind} {key})": span for key, span in ranges.items()}
    lists = [k for k, ends in values.items() if any(e.ndim and (e != e[0]).any() for e in ends)]
    lists += [
        f"the i of {each.name}" for each in functions if each.arity == 3 and each.agent is None
    ]
    if lists:
        shown = ", ".join(map(str, labels if len(labels) <= 6 else [*labels[:6], "..."]))
        also = " Or let each plant name its agent." if "plant" in lists else ""
        text = (
            f"The agents are in alphabetical order ({shown}), and these go by that order: "
            f"{', '.join(lists)}. To choose another, list the names in the graph's `agents`.{also}"
        )
        yield Note(printable(text), code="lists-follow-sorted-names")


def kept_pins_note(scenario: Any) -> Note:
    """For a `Scenario` that got another graph, and kept its leader's links."""
    pinned = [scenario.graphs[0].labels[i] for i in scenario.pins]
    text = (
        f"The graph changed, and the leader is still heard only by {pinned!r:.60}. To choose, "
        'also give leader={"pinned": [...]}.'
    )
    return Note(printable(text), code="pins-kept")


def _ends(value: Any) -> tuple[Array, ...]:
    return (value.low, value.high) if isinstance(value, Uniform) else (np.asarray(value),)


def _shape_notes(name: str, value: Any, agents: int, across: str) -> Iterator[str]:
    """For a vector with an entry for each of `across`, when there are just as many agents."""
    ends = _ends(value)
    if any(end.shape == (agents,) and np.ptp(end) for end in ends):
        yield Note(
            f"{name} has as many numbers as there are agents. They are read as one for each "
            f"{across}, the same for every agent.",
            code="shape-reading",
        )
    elif any(end.shape == (agents, agents) and (end != end.T).any() for end in ends):
        # Every other shape is read so too, and four agents in a plane always have this one.
        yield detail(
            f"{name} is {agents} by {agents}. Each row is read as an agent, and each column as "
            f"one {across}.",
            code="shape-reading",
        )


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
                yield Note(
                    f"{name}[{k}].gain has as many rows as there are agents. They are read as "
                    f"one for each {across}, the same for every agent.",
                    code="shape-reading",
                )


@lru_cache(maxsize=256)
def say_once(note: str) -> None:
    """Every copy of a scenario has the same notes, and a search makes thousands of copies."""
    logging.getLogger("consensus_gym").warning("Note: %s", readable(note))
