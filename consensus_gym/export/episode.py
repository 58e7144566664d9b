"""The network and one episode's draws, so that an exported file alone can be run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.values import Array, as_seed


def graphs_of(task: Scenario) -> dict[str, Any]:
    """The graphs, unless each episode draws its own."""
    return {} if isinstance(task.graph, RandomGraphs) else _graphs(task, task.graphs)


def _graphs(task: Scenario, graphs: Sequence[Graph]) -> dict[str, Any]:
    return {"graphs": [_links(task, graph) for graph in graphs], "dwell_steps": task.dwell_steps}


def _links(task: Scenario, graph: Graph) -> Array:
    """Rows [i, j, a_ij], in which i hears j. The leader is j = N."""
    links = graph.adjacency.tocoo()
    pinned = np.reshape([(i, task.agents, task.pinning[i]) for i in task.pins], (-1, 3))
    return np.vstack([np.column_stack([links.row, links.col, links.data]), pinned])


def episode_of(task: Scenario, seed: int, number: int) -> tuple[dict[str, Any], list[str]]:
    """The keys that hold the episode; or none, and a note that says why."""
    seed, number = as_seed(seed), as_seed(number, "The episode")
    if task.links.faults:
        return {}, ["The file holds no episode, because faulty links draw anew in every step."]
    if any(channel.functions for channel in task.channels.values()):
        return {}, ["The file holds no episode, because the scenario has Python functions."]
    simulator = Simulator(task, 1, ClosedLoop())
    simulator.reset(0, seed, number)
    drawn = {name: span.low for name, span in task.ranges.items()}
    drawn |= {name: rows[0] for name, rows in simulator.drawn().items()}
    episode = {
        # As text, since a double cannot hold every seed.
        "name": f"seed {seed}, episode {number}",
        "steps": task.steps,
        "states": drawn["initial"],
        "input_gain": drawn["input_gain"],
    }
    if task.leader is not None:
        episode["leader"] = drawn["leader.state"][0]
    if task.unmatched is not None:
        episode["extra_A"], episode["extra_B"] = task.unmatched
    for name, channel in task.channels.items():
        episode[name.replace(".", "_")] = [
            {"kind": term.kind} | {key: drawn[f"{name}[{k}].{key}"] for key in ranges}
            for k, (term, ranges) in enumerate(channel.terms)
        ]
    graphs = _graphs(task, [simulator.graph()]) if simulator.fresh_graphs else {}
    return graphs | {"episode": episode}, []
