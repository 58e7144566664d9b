"""A digest of all that a scenario's episodes depend on, so that a run resumes only on its own."""

import dis
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from consensus_gym.scenario import features
from consensus_gym.scenario.draws import Frozen, Range
from consensus_gym.scenario.file import to_table
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.plant import Plant, plant_to_table

HANDLES = features.CORE | features.LINKS | features.FOLLOW | features.SENSORS | features.MESSAGES
_PROBES = 512
_REACHES = (1.0, 10.0, 1000.0)
Describe = Callable[[FunctionType], Any]


def fingerprint(scenario: Scenario) -> str:
    """Equal for two scenarios that differ only in their names, under any Python."""
    return _fingerprint(scenario, _portable, _REACHES)


def matches(stored: str, scenario: Scenario) -> bool:
    """Whether a checkpoint's digest is this scenario's. Earlier ones hold a function's bytecode."""
    return stored == fingerprint(scenario) or stored == _fingerprint(scenario, _bytecode, (1.0,))


def _fingerprint(scenario: Scenario, describe: Describe, reaches: tuple[float, ...]) -> str:
    features.refuse_unhandled(scenario, HANDLES, "A checkpoint's fingerprint")
    functions = _functions(scenario)
    if not functions:
        return _digest(to_table(scenario, labels=False) | {"name": "", "description": ""})
    unused = () if scenario.sampled._stated() else ("sampled",)
    fields = scenario._fields() | dict.fromkeys([*features.LABELS, *unused])
    values = [_values(scenario, *entry, reach) for entry in functions for reach in reaches]
    return _digest([_content(fields, describe), values])


def outline(scenario: Scenario) -> str:
    """All that version 0.1.0 stored of a scenario with a function: its name, sizes and dt."""
    leader = " and a leader" if scenario.leader else ""
    plant = scenario.plant
    sizes = f"<Scenario {scenario.name!r}: {scenario.agents} agents{leader}, "
    sizes += f"n = {plant.n}, p = {plant.p}>"
    limit = np.asarray(scenario.action_limit).tolist()
    return _digest({"sizes": sizes, "dt": scenario.dt, "limit": limit})


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _functions(scenario: Scenario) -> list[tuple[Function, int, Range]]:
    """Each function, the size of its value, and the range of the states that it starts from."""
    found = [
        (function, channel.size, start)
        for name, channel in scenario.channels.items()
        for start in [scenario.leader_range if name == "leader.input" else scenario.initial_range]
        for function in channel.functions
    ]
    rho = scenario.protocol.rho
    return found if rho is None else [*found, (rho, 1, scenario.initial_range)]


def _values(
    scenario: Scenario, function: Function, size: int, start: Range, reach: float
) -> list[str]:
    """Its values at fixed times and agents, and at states `reach` times as spread as `start`."""
    shares = np.random.PCG64(0).random_raw((_PROBES, scenario.plant.n)) / 2.0**64
    own = None if function.agent is None else scenario.position(function.agent, "a function")
    values = []
    for k, share in enumerate(shares):
        i = k % len(start.low) if own is None else own
        x = start.low[i] + share * (start.high[i] - start.low[i])
        x += (reach - 1) * (share - 0.5) * scenario.scale
        try:
            with np.errstate(all="ignore"):
                values += [
                    f"{y:.8g}" for y in function(x, scenario.duration * k / _PROBES, i, size)
                ]
        except Exception:  # It need not be defined where no episode goes.
            values.append("undefined")
    return values


def _content(value: Any, describe: Describe, within: tuple[Any, ...] = ()) -> Any:
    """Plain data that is the same in every process. `within` are the functions being described."""

    def plain(part: Any) -> Any:
        return _content(part, describe, within)

    if isinstance(value, Graph):
        links = value.adjacency.tocoo()
        arcs = sorted(zip(*plain((links.row, links.col, links.data)), strict=True))
        return [list(map(str, value.labels)), arcs]
    if isinstance(value, Plant):
        return plain(plant_to_table(value))
    if isinstance(value, Frozen):
        return [type(value).__name__, plain(value._stated())]
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, plain(value.co_consts)]
    if isinstance(value, FunctionType) and value not in within:
        return _content(describe(value), describe, (*within, value))
    return value if isinstance(value, int | float | str | None) else type(value).__name__


def _bytecode(function: FunctionType) -> Any:
    return [function.__code__, _captured(function, function.__code__.co_names)]


def _portable(function: FunctionType) -> Any:
    """The decimal numbers in its code, and what it captures. Its bytecode depends on the Python."""
    operands = list(_operands(function.__code__))
    decimals = {abs(value) for _, value in operands if isinstance(value, float)}
    names = {value for operation, value in operands if operation == "LOAD_GLOBAL"}
    return [sorted(decimals), _captured(function, sorted(names))]


def _operands(code: CodeType) -> Iterator[tuple[str, Any]]:
    """Also those of inner functions and comprehensions, which some versions inline."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _operands(step.argval)
        else:
            values = step.argval if isinstance(step.argval, tuple) else [step.argval]
            yield from ((step.opname, value) for value in values)


def _captured(function: FunctionType, names: Sequence[str]) -> list[Any]:
    """The numbers, arrays and neighbouring functions that a function reads from outside."""
    scope = function.__globals__
    outer = [cell.cell_contents for cell in function.__closure__ or ()]
    outer += [*(function.__defaults__ or ()), *(scope[name] for name in names if name in scope)]
    return [
        value
        for value in outer
        if isinstance(value, int | float | str | tuple | np.ndarray | np.generic)
        or (isinstance(value, FunctionType) and value.__globals__ is scope)
    ]
