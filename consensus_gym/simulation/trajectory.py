"""The record of one episode, and what its links drew."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.graph import Graph
from consensus_gym.simulation.kernel.random import LOSS_STREAM, NOISE_STREAM, derive, uniform
from consensus_gym.simulation.observation import links_of
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.values import Array


class Trajectory(NamedTuple):
    """The arrays of a `Run`. `own` holds the states of the law that the simulator ran, by name."""

    t: Array
    x: Array
    leader: Array | None
    u: Array
    squared_error: Array
    own: dict[str, Array]
    z: Array | None
    q: Array | None
    links: NDArray[np.intp] | None


def unpack(plan: BatchPlan, graph: Graph, t: Array, arrays: Mapping[str, Array]) -> Trajectory:
    """From the kernel's traces of the first block, in which y is (T + 1, nodes, rows)."""
    N, (n, p) = plan.scenario.agents, plan.scenario.plant.B.shape
    keys = ("y", "u", "error", "discrete")
    y, u, error, discrete = (arrays[f"trace_{key}"][0, : len(t)] for key in keys)
    own = plan.feedback.by_name(y[:, :N, n:], p) if plan.feedback else {}
    own |= plan.sampled.by_name(discrete[:, :N], p) if plan.sampled else {}
    first_z = n + len(plan.law_states)
    z = y[:, :N, first_z : first_z + plan.z_size] if plan.z_size else None
    q = links = None
    if plan.q_size:
        links = links_of(plan.scenario, graph)
        rows = y[..., first_z + plan.z_size :].swapaxes(1, 2)
        q = rows.reshape(len(t), plan.q_size, -1)[..., : len(links)].swapaxes(1, 2)
    leader = y[:, N, :n] if plan.scenario.leader else None
    return Trajectory(t, y[:, :N, :n], leader, u, error, own, z, q, links)


def link_draws(plan: BatchPlan, graph: Graph, key: np.uint64) -> tuple[NDArray[np.bool_], Array]:
    """The numbers that `kernel.sensing` draws in the episode with this key, for all its steps."""
    scenario, n = plan.scenario, plan.scenario.plant.n
    steps: Any = np.arange(scenario.steps)[:, None, None]
    links: Any = (links_of(scenario, graph) @ (plan.nodes, 1))[:, None]
    with np.errstate(over="ignore"):  # The generator's integers are meant to wrap around.
        lose, blur = (derive(derive(key, name), steps) for name in (LOSS_STREAM, NOISE_STREAM))
        chance: Any = uniform(lose, links)
        radius, angle = (uniform(blur, 2 * (links * n + np.arange(n)) + k) for k in (0, 1))
    noise = np.sqrt(-2.0 * np.log(1.0 - radius)) * np.cos(2.0 * np.pi * angle)
    return chance[..., 0] >= scenario.links.loss, scenario.links.noise * noise
