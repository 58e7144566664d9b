"""The [graph] section: one graph, graphs that take turns, or a fresh one in each episode."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.graph import GRAPH_KEYS, Graph, graph_from_table, graph_to_table
from consensus_gym.scenario.topology import RandomGraphs, Switching, Topology
from consensus_gym.values import check_keys

_KEYS = (*GRAPH_KEYS, "fresh", "sequence", "dwell")
# Keys that decide the same thing, so that a new one replaces the other.
_DENSITIES = {"probability", "degree"}


def topology_from_table(table: Any, folder: Path) -> Topology:
    """A `file` in the table is relative to `folder`."""
    check_keys(table, "[graph]", _KEYS)
    if "sequence" in table or "dwell" in table:
        inherited = ("agents", "directed")
        needed = ("sequence", "dwell")
        check_keys(table, "a switching [graph]", [*needed, *inherited], required=needed)
        parts = table["sequence"]
        if not isinstance(parts, list) or not all(isinstance(part, Mapping) for part in parts):
            raise ScenarioError(
                "graph.sequence must list graphs.", remedy="Write [[graph.sequence]] tables."
            )
        shared = {key: table[key] for key in inherited if key in table}
        return Switching([graph_from_table(shared | p, folder) for p in parts], table["dwell"])
    rest = {key: value for key, value in table.items() if key != "fresh"}
    if table.get("fresh", False) is False:
        return graph_from_table(rest, folder)
    if table["fresh"] is not True or rest.pop("kind", None) != "random":
        raise ScenarioError('graph.fresh must be true or false, and true needs kind = "random".')
    check_keys(rest, "a fresh random [graph]", ("agents", "probability", "degree"), ["agents"])
    return RandomGraphs(**rest)


def topology_to_table(topology: Topology) -> dict[str, Any]:
    """A table that needs no file, and gives back the same graphs."""
    if isinstance(topology, Switching):
        return {"dwell": topology.dwell, "sequence": [graph_to_table(g) for g in topology.graphs]}
    if isinstance(topology, RandomGraphs):
        return {"kind": "random", "fresh": True, **topology._fields()}
    return graph_to_table(topology)


def changed_topology(old: Topology, changes: Mapping[str, Any]) -> Topology:
    """`old`, with the keys of its table that `changes` names."""
    check_keys(changes, "[graph]", _KEYS)
    if changes.keys() & {"edges", "file"}:
        keeps_direction = "edges" in changes and isinstance(old, Graph) and old.directed
        table: dict[str, Any] = {"directed": True} if keeps_direction else {}
    elif "sequence" in changes:
        table = {"dwell": old.dwell} if isinstance(old, Switching) else {}
    else:
        table = _table_to_change(old, changes)
    return topology_from_table(table | dict(changes), Path())


def _table_to_change(old: Topology, changes: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(old, RandomGraphs):
        recipe = {k: v for k, v in topology_to_table(old).items() if v is not None}
    else:
        recipe = old._recipe if isinstance(old, Graph) else {}
    first = old.graphs[0] if isinstance(old, Switching) else old
    if "kind" in changes and changes["kind"] != recipe.get("kind"):
        directed = isinstance(first, Graph) and first.directed
        return {"agents": first.agents} | ({"directed": True} if directed else {})
    if recipe:
        stale = _DENSITIES if _DENSITIES & changes.keys() else set()
        return {key: value for key, value in recipe.items() if key not in stale}
    resized = isinstance(changes.get("agents"), int) and changes["agents"] != first.agents
    if resized or "directed" in changes:
        raise ScenarioError(
            "This graph is a list of edges, which does not say how to link other agents or in "
            "which direction.",
            remedy='Give its edges too, or a kind: graph={"kind": "ring", "agents": 10}.',
        )
    table = topology_to_table(old)
    for part in table.get("sequence", []) if "agents" in changes else []:
        del part["agents"]  # Else it would override the section's.
    return table
