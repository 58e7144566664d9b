"""The terms that add up to an agent's uncertainty, its disturbance, or the leader's input.

A new kind needs a class here, with its bound, and its formula in `simulation.kernel.terms`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from consensus_gym.errors import ScenarioError, unknown, within
from consensus_gym.scenario.draws import Frozen, Range, Value, ValueLike, as_value, value_range
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.plant import Split
from consensus_gym.scenario.topology import position_of
from consensus_gym.values import Array, check_keys, check_sign


class Bound(NamedTuple):
    """‖term‖ ≤ d + e‖x‖ for each agent. `slope`·‖x‖ may stand in for d, if it is finite."""

    d: Array | float = 0.0
    e: Array | float = 0.0
    slope: Array | float = np.inf


@dataclass(frozen=True, eq=False)
class Term(Frozen):
    """Each parameter is one value for all agents, one for each agent, or a `Uniform`."""

    kind: ClassVar[str]

    def __post_init__(self) -> None:
        self._set(**{k: as_value(v, f"{self.kind} {k}") for k, v in self._fields().items()})

    def ranges(self, agents: int, size: int, n: int, where: str) -> dict[str, Range]:
        """The limits of each parameter, for a term with `size` outputs and n states."""
        shapes = {"gain": (size, n), "amplitude": (size,)}
        return {
            name: value_range(value, agents, shapes.get(name, ()), f"{where}.{name}")
            for name, value in self._fields().items()
        }

    def bound(self, ranges: dict[str, Range]) -> Bound:
        return Bound(d=np.linalg.norm(ranges["amplitude"].largest, axis=1))


def _largest_norm(gain: Range) -> Array:
    """Bound ‖G‖₂ over the range. Magnitudes can only raise it, so a fixed G keeps its signs."""
    fixed = (gain.low == gain.high).all(axis=(1, 2), keepdims=True)
    worst = np.where(fixed, gain.low, gain.largest)
    return np.linalg.norm(worst, 2 if min(worst.shape[1:]) > 1 else None, axis=(1, 2))


@dataclass(frozen=True, eq=False)
class _Growing(Term):
    """A gain times a function of x whose norm is at most ‖x‖."""

    gain: Value

    def bound(self, ranges: dict[str, Range]) -> Bound:
        return Bound(e=_largest_norm(ranges["gain"]))


@dataclass(frozen=True, eq=False)
class Linear(_Growing):
    """The term gain · x, such as an unknown spring. It adds to the bound e.

    Args:
        gain: (p, n): one for all agents, one for each, or a `Uniform`.

    Raises:
        ScenarioError: A value is not made of finite numbers.

    Examples:
        >>> spring = cg.Linear(cg.Uniform([[-5.0, 0.0]], [[-0.5, 0.0]]))
        >>> task = cg.load_scenario("MassSpring-v0").replace(uncertainty=spring)
    """

    kind = "linear"

    if TYPE_CHECKING:

        def __init__(self, gain: ValueLike) -> None: ...


@dataclass(frozen=True, eq=False)
class Deadzone(_Growing):
    """The term gain · (x − clip(x, −1, 1)), such as a spring with slack. It adds to the bound e.

    Args:
        gain: (p, n): one for all agents, one for each, or a `Uniform`.

    Raises:
        ScenarioError: A value is not made of finite numbers.

    Examples:
        >>> slack = cg.Deadzone([[-2.0, 0.0]])
        >>> task = cg.load_scenario("MassSpring-v0").replace(uncertainty=slack)
    """

    kind = "deadzone"

    if TYPE_CHECKING:

        def __init__(self, gain: ValueLike) -> None: ...


@dataclass(frozen=True, eq=False)
class Saturation(Term):
    """The term gain · clip(x, −1, 1), such as friction that levels off. It adds to the bound d.

    Args:
        gain: (p, n): one for all agents, one for each, or a `Uniform`. In a disturbance, (n, n).

    Raises:
        ScenarioError: A value is not made of finite numbers.

    Examples:
        >>> friction = cg.Saturation([[0.0, -0.5]])
        >>> task = cg.load_scenario("MassSpring-v0").replace(uncertainty=friction)
    """

    kind = "saturation"
    gain: Value

    if TYPE_CHECKING:

        def __init__(self, gain: ValueLike) -> None: ...

    def bound(self, ranges: dict[str, Range]) -> Bound:
        largest = ranges["gain"].largest
        norm = _largest_norm(ranges["gain"])
        by_rows = np.linalg.norm(largest.sum(axis=2), axis=1)
        by_norm = norm * np.sqrt(largest.any(axis=1).sum(axis=1))
        return Bound(d=np.minimum(by_rows, by_norm), slope=norm)


@dataclass(frozen=True, eq=False)
class Constant(Term):
    """A term that stays the same through an episode, such as a bias. It adds to the bound d.

    Args:
        amplitude: p numbers, or n in a disturbance: one set for all agents, one for each, or
            a `Uniform`.

    Raises:
        ScenarioError: A value is not made of finite numbers.

    Examples:
        >>> bias = cg.Constant(cg.Uniform(-1.0, 1.0))
        >>> task = cg.load_scenario("MassSpring-v0").replace(uncertainty=bias)
    """

    kind = "constant"
    amplitude: Value

    if TYPE_CHECKING:

        def __init__(self, amplitude: ValueLike) -> None: ...


@dataclass(frozen=True, eq=False)
class Sine(Term):
    """The term amplitude · sin(frequency · t + phase). It adds to the bound d.

    Args:
        amplitude: p numbers, or n in a disturbance: one set for all agents, one for each, or
            a `Uniform`.
        frequency: in rad/s, given in the same ways.
        phase: in radians, likewise.

    Raises:
        ScenarioError: A value is not made of finite numbers.

    Examples:
        >>> shaking = cg.Sine([0.1, 0.0], frequency=cg.Uniform(0.5, 3.0))
        >>> task = cg.load_scenario("MassSpring-v0").replace(disturbance=shaking)
    """

    kind = "sine"
    amplitude: Value
    frequency: Value | float = 1.0
    phase: Value | float = 0.0

    if TYPE_CHECKING:

        def __init__(
            self, amplitude: ValueLike, frequency: ValueLike = 1.0, phase: ValueLike = 0.0
        ) -> None: ...


@dataclass(frozen=True, eq=False)
class Pulse(Term):
    """A term that is `amplitude` for `width` seconds in every `period`. It adds to the bound d.

    Args:
        amplitude: p numbers, or n in a disturbance: one set for all agents, one for each, or
            a `Uniform`.
        period: the seconds from one pulse's beginning to the next, given in the same ways.
        width: the seconds that a pulse lasts, likewise.
        start: when the first begins, likewise.

    Raises:
        ScenarioError: A value is not made of finite numbers.

    Examples:
        >>> gust = cg.Pulse(2.0, period=10.0, width=1.0, start=cg.Uniform(0.0, 5.0))
        >>> task = cg.load_scenario("MassSpring-v0").replace(uncertainty=gust)
    """

    kind = "pulse"
    amplitude: Value
    period: Value
    width: Value
    start: Value | float = 0.0

    if TYPE_CHECKING:

        def __init__(
            self, amplitude: ValueLike, period: ValueLike, width: ValueLike, start: ValueLike = 0.0
        ) -> None: ...

    def ranges(self, agents: int, size: int, n: int, where: str) -> dict[str, Range]:
        ranges = super().ranges(agents, size, n, where)
        for name in ("period", "width", "start"):
            check_sign(ranges[name].low, f"{where}.{name}", positive=name == "period")
        return ranges


KINDS: dict[str, type[Term]] = {
    t.kind: t for t in (Linear, Saturation, Deadzone, Constant, Sine, Pulse)
}
AnyTerm = Term | Function


def as_terms(terms: Any, where: str) -> tuple[AnyTerm, ...]:
    """Read one term or several: `Term`s, tables with a `kind`, functions, or {agent: function}."""
    listed = terms if isinstance(terms, list | tuple) else [terms]
    return tuple(t for k, item in enumerate(listed) for t in _as_term(item, f"{where}[{k}]"))


def _as_term(item: Any, where: str) -> list[AnyTerm]:
    if isinstance(item, Term | Function):
        return [item]
    if callable(item):
        return [Function(item)]
    if not isinstance(item, Mapping):
        raise ScenarioError(f"{where} must be a term or a function, not {item!r:.60}.")
    if item and all(callable(value) for value in item.values()):
        return [Function(function, agent) for agent, function in item.items()]
    if "kind" not in item:
        raise ScenarioError(
            f"{where} lacks the key 'kind'.", remedy=f"Choose from: {', '.join(KINDS)}."
        )
    term = KINDS.get(str(item["kind"]).lower())
    if term is None:
        raise within(f"In {where}", ScenarioError(unknown("kind", item["kind"], KINDS)))
    names = [field.name for field in fields(term)]
    check_keys(item, where, ["kind", *names], [k for k in names if not hasattr(term, k)])
    return [term(**{k: as_value(item[k], f"{where}.{k}") for k in names if k in item})]


class Channel(NamedTuple):
    """One of f_i, ω_i and u_0: its size, its terms with their ranges, and its functions."""

    size: int
    terms: list[tuple[Term, dict[str, Range]]]
    functions: list[Function]


def make_channel(
    name: str, terms: tuple[AnyTerm, ...], size: int, start: Range, graph: Graph
) -> Channel:
    """The channel of `terms` with `size` outputs, for the nodes whose states begin in `start`."""
    channel = Channel(size, [], [])
    nodes, n = start.low.shape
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
        raise within(f"In {where}", error) from None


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
