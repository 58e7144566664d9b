"""f_i, ω_i and u_0 as a run needs them: terms with their ranges, and checked functions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.draws import Range
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.matching import Split
from consensus_gym.scenario.pins import position_of
from consensus_gym.scenario.terms import AnyTerm, Linear, Term


class Channel(NamedTuple):
    """One of f_i, ω_i and u_0: its size, its terms with their ranges, and its functions."""

    size: int
    terms: list[tuple[Term, dict[str, Range]]]
    functions: list[Function]


def make_channel(
    name: str, terms: tuple[AnyTerm, ...], size: int, start: Range, graph: Graph
) -> Channel:
    """The channel of `terms` with `size` outputs, for the nodes whose states begin in `start`."""
    channel, (nodes, n) = Channel(size, [], []), start.low.shape
    for k, term in enumerate(terms):
        if isinstance(term, Function):
            probe(name, term, size, start, graph)
            channel.functions.append(term)
        else:
            channel.terms.append((term, term.ranges(nodes, size, n, f"{name}[{k}]")))
    return channel


def probe(where: str, function: Function, size: int, start: Range, graph: Graph) -> None:
    """Call a user's function, so that a mistake in it shows now and not in a run."""
    if function.agent is None:
        agents = {0, len(start.high) - 1}
    elif where == "leader.input":
        raise ScenarioError("leader.input takes a function, not one for each agent.")
    else:
        agents = {position_of(graph, function.agent, where)}
    try:
        for i in sorted(agents):
            function.check(start.high[i], i, size)
    except ScenarioError as error:
        raise ScenarioError(f"In {where}: {error}") from None


def in_nominal_plant(given: Channel, split: Split) -> Channel:
    """b_i f_i + M_i x: an uncertainty that enters through B_i = b_i B, and A_i − A with it."""
    sizes = ("gain", "amplitude")
    terms = [
        (
            term,
            {key: span.times(split.gains) if key in sizes else span for key, span in own.items()},
        )
        for term, own in given.terms
    ]
    if split.matched.any():
        terms.append((Linear(split.matched), {"gain": Range(split.matched, split.matched)}))
    if (split.gains == 1).all():
        return Channel(given.size, terms, given.functions)
    growth = np.zeros_like(split.gains)
    functions = [replace(each, scale=split.gains, growth=growth) for each in given.functions]
    return Channel(given.size, terms, functions)
