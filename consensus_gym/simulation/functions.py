"""A scenario's functions and a user's law, as callbacks for the kernel."""

from collections.abc import Callable, Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from consensus_gym.protocols.user import Law, Part
from consensus_gym.scenario.functions import Function
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.compiler.callbacks import Callback, Probe, Wrapped, compile_plainly
from consensus_gym.values import Array

_PROBES, _MOST_PROBED_AGENTS = 64, 2000


def _probes(scenario: Scenario, size: int, agents: range) -> Callable[[], Iterator[Probe]]:
    """Calls over the whole episode, on states of many sizes, for every agent or many."""
    duration, scale = scenario.duration, scenario.scale

    def probes() -> Iterator[Probe]:
        rng, count = np.random.default_rng(0), max(min(len(agents), _MOST_PROBED_AGENTS), _PROBES)
        chosen = np.linspace(agents[0], agents[-1], count).round().astype(int).tolist()
        for agent in chosen:
            arguments = scale * 10 ** rng.uniform(-2, 1) * rng.standard_normal(size)
            yield rng.uniform(0, duration), arguments, agent

    return probes


def term_callback(scenario: Scenario, function: Function, size: int, agents: range) -> Callback:
    """For a function of (t), (x, t) or (x, t, i) that gives `size` numbers."""

    def adapt(user: Any) -> Callable[..., Any]:
        calls = {
            1: lambda t, x, i: user(t),
            2: lambda t, x, i: user(x, t),
            3: lambda t, x, i: user(x, t, i),
        }
        scale, growth = function.scale, function.growth
        if scale is None or growth is None:
            return calls[function.arity]
        plain = compile_plainly(calls[function.arity])
        return lambda t, x, i: (
            growth[i] * np.sqrt(np.sum(x * x)) + scale[i] * np.asarray(plain(t, x, i))
        )

    def evaluate(t: float, x: Array, i: int) -> Array:
        return function(x, t, i, size)

    n, name, time = scenario.plant.n, function.name, min(function.arity - 1, 1)
    probes = _probes(scenario, n, agents)
    return Callback(
        Wrapped(name, function.function, evaluate, adapt, n, time, (size, 0), False, probes)
    )


_COMPILED: WeakKeyDictionary[Law, dict[Any, Callback]] = WeakKeyDictionary()


def law_callback(scenario: Scenario, law: Law, part: Part) -> Callback:
    """For a law's `agent` on [m, x, z], or its `link` on [dx, dz, q, weight]; compiled once."""
    known, key = _COMPILED.setdefault(law, {}), (part.role, part.arguments, part.results)
    if key in known:
        return known[key]
    a, b, c = np.cumsum(part.arguments).tolist()

    def adapt(user: Any) -> Callable[..., Any]:
        if part.role == "link":
            return lambda t, given, i: user(given[:a], given[a:b], given[b:c], given[c], t)
        return lambda t, given, i: user(given[:a], given[a:b], given[b:c], t)

    size, time = (c + 1, 4) if part.role == "link" else (c, 3)
    probes = _probes(scenario, size, range(1))
    wrapped = Wrapped(
        part.name, part.function, adapt(part), adapt, size, time, part.results, True, probes
    )
    known[key] = Callback(wrapped)
    return known[key]
