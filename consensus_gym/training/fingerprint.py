"""A digest of all that a scenario's episodes depend on, so that a run resumes only on its own."""

import hashlib
import json
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from consensus_gym.scenario.draws import Frozen, Range
from consensus_gym.scenario.file import to_table
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.plant import Plant
from consensus_gym.scenario.plants import plant_to_table

_LABELS = ("name", "description", "state_names", "input_names")
_PROBES = 512


def fingerprint(scenario: Scenario) -> str:
    """Equal for two scenarios that differ only in their names. Checkpoints store it."""
    functions = _functions(scenario)
    if functions:
        unused = () if scenario.sampled._stated() else ("sampled",)
        fields = scenario._fields() | dict.fromkeys([*_LABELS, *unused])
        return _digest([_content(fields), [_values(scenario, *entry) for entry in functions]])
    return _digest(to_table(scenario, labels=False) | {"name": "", "description": ""})


def outline(scenario: Scenario) -> str:
    """All that version 0.1.0 stored of a scenario with a function: its name, sizes and dt."""
    leader, plant = " and a leader" if scenario.leader else "", scenario.plant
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


def _values(scenario: Scenario, function: Function, size: int, start: Range) -> list[str]:
    """Its values at fixed states, times and agents. These show what its code does not."""
    shares = np.random.PCG64(0).random_raw((_PROBES, scenario.plant.n)) / 2.0**64
    own = None if function.agent is None else scenario.position(function.agent, "a function")
    values = []
    for k, share in enumerate(shares):
        i = k % len(start.low) if own is None else own
        x = start.low[i] + share * (start.high[i] - start.low[i])
        values += [f"{y:.8g}" for y in function(x, scenario.duration * k / _PROBES, i, size)]
    return values


def _content(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """Plain data that is the same in every process. `within` are the functions being described."""
    if isinstance(value, Graph):
        links = value.adjacency.tocoo()
        arcs = sorted(zip(*_content((links.row, links.col, links.data)), strict=True))
        return [list(map(str, value.labels)), arcs]
    if isinstance(value, Plant):
        return _content(plant_to_table(value))
    if isinstance(value, Frozen):
        return [type(value).__name__, _content(value._stated(), within)]
    if isinstance(value, dict):
        given = {str(k): v for k, v in value.items() if v is not None}
        return {key: _content(entry, within) for key, entry in given.items()}
    if isinstance(value, list | tuple):
        return [_content(entry, within) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return _content(value.tolist(), within)
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, _content(value.co_consts)]
    if isinstance(value, FunctionType) and value not in within:
        return _content([value.__code__, _captured(value)], (*within, value))
    return value if isinstance(value, int | float | str | None) else type(value).__name__


def _captured(function: FunctionType) -> list[Any]:
    """The numbers, arrays and neighbouring functions that a function reads from outside."""
    names, scope = function.__code__.co_names, function.__globals__
    outer = [cell.cell_contents for cell in function.__closure__ or ()]
    outer += [*(function.__defaults__ or ()), *(scope[name] for name in names if name in scope)]
    return [
        value
        for value in outer
        if isinstance(value, int | float | str | tuple | np.ndarray | np.generic)
        or (isinstance(value, FunctionType) and value.__globals__ is scope)
    ]
