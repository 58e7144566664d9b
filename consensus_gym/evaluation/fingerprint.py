"""What a case depends on in its scenario, as a short digest for each part."""

import hashlib
from typing import Any

import numpy as np

from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.synthesis.constants import constants_of


def fingerprint(scenario: Scenario) -> dict[str, str]:
    """Digests of the agents and their world. Names, the target and a protocol's gains are free."""
    bounds, links, rho = constants_of(scenario).bounds, scenario.links, scenario.protocol.rho
    channels = scenario.channels.values()
    parts: dict[str, list[Any]] = {
        "plant": [scenario.plant.A, scenario.plant.B, *(scenario.unmatched or ())],
        "graph": [*_graph(scenario), scenario.pins, scenario.dwell_steps % scenario.steps],
        "timing": [scenario.dt, scenario.steps],
        "limits": [scenario.action_limits, scenario.input_limits],
        "formation": [scenario.formation],
        "links": [links.loss, links.delay, links.noise],
        "ranges": [part for name in sorted(scenario.ranges) for part in scenario.ranges[name]],
        "terms": [
            *(" ".join(term.kind for term, _ in channel.terms) for channel in channels),
            *(function.name for channel in channels for function in channel.functions),
        ],
        "bounds": [bounds.own_d, bounds.e, bounds.gamma, bounds.own_upsilon, rho is not None],
    }
    # Added only where they are used, so that the cases of older releases keep their digests.
    if links.stamped or links.keep:
        parts["links"] += [links.stamped, links.keep]
    if (scenario.pinning[list(scenario.pins)] != 1).any():
        parts["graph"].append(scenario.pinning)
    return {name: _digest(values) for name, values in parts.items()}


def _graph(scenario: Scenario) -> list[Any]:
    graph = scenario.graph
    if isinstance(graph, RandomGraphs):
        return [graph.agents, graph.probability or 0, graph.degree or 0]
    matrices = [own.adjacency.sorted_indices() for own in scenario.graphs]
    return [part for own in matrices for part in (own.indptr, own.indices, own.data)]


def _digest(values: list[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        if isinstance(value, str):
            digest.update(value.encode(errors="replace") + b"\0")
            continue
        # Nine digits, since a derived bound's last bits differ between machines.
        fraction, exponent = np.frexp(np.asarray(value, dtype=np.float64) + 0.0)
        rounded = np.ldexp(fraction.round(9), exponent)
        digest.update(f"{rounded.shape}".encode() + rounded.astype("<f8").tobytes())
    return digest.hexdigest()[:16]
