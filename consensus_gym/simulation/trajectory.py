"""The record of one episode."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.graph import Graph
from consensus_gym.simulation.observation import links_of
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.values import Array


class Trajectory(NamedTuple):
    """The arrays of a `Run`. `own` holds a built-in law's states by name, each (T + 1, N)."""

    t: Array
    x: Array
    leader: Array | None
    u: Array
    squared_error: Array
    own: dict[str, Array]
    z: Array | None
    q: Array | None
    links: NDArray[np.intp] | None


def unpack(plan: BatchPlan, graph: Graph, t: Array, y: Array, u: Array, error: Array) -> Trajectory:
    """From the kernel's trace, in which y is (T + 1, nodes, rows)."""
    N, n = plan.scenario.agents, plan.scenario.plant.n
    own = {name: y[:, :N, n + k] for k, name in enumerate(plan.law_states)}
    first_z = n + len(own)
    z = y[:, :N, first_z : first_z + plan.z_size] if plan.z_size else None
    q = links = None
    if plan.q_size:
        links = links_of(plan.scenario, graph)
        by_state = y[..., first_z + plan.z_size :].swapaxes(1, 2).reshape(len(t), plan.q_size, -1)
        q = by_state[..., : len(links)].swapaxes(1, 2)
    leader = y[:, N, :n] if plan.scenario.leader else None
    return Trajectory(t, y[:, :N, :n], leader, u, error, own, z, q, links)
