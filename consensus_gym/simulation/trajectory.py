"""The record of one episode, and what its links and sensors drew."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.links import links_of
from consensus_gym.simulation.kernel import random
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.synthesis.estimator import estimator_of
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
    estimates: Array | None = None
    sent: NDArray[np.bool_] | None = None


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
    estimates = arrays["trace_estimates"][0, : len(t)] if plan.scenario.sensors else None
    sent: Any = arrays["trace_sent"][0, : len(t) - 1] if plan.scenario.messages else None
    return Trajectory(t, y[:, :N, :n], leader, u, error, own, z, q, links, estimates, sent)


def link_draws(plan: BatchPlan, graph: Graph, key: np.uint64) -> tuple[NDArray[np.bool_], Array]:
    """Whether each message of the episode with this key arrives, and the noise on its state."""
    scenario, pairs = plan.scenario, _pairs(plan, graph)
    chance = _draw(random.uniform, key, random.LOSS_STREAM, scenario.steps, pairs, 1)
    noise = _draw(random.normal, key, random.NOISE_STREAM, scenario.steps, pairs, scenario.plant.n)
    return chance[..., 0] >= scenario.links.loss, scenario.links.noise * noise


def push_draws(plan: BatchPlan, graph: Graph, key: np.uint64) -> Array:
    """The noise on each message's push."""
    scenario, pairs, p = plan.scenario, _pairs(plan, graph), plan.scenario.plant.p
    noise = _draw(random.normal, key, random.PUSH_NOISE_STREAM, scenario.steps, pairs, p)
    return scenario.links.noise * noise


def sensor_draws(plan: BatchPlan, key: np.uint64) -> Array:
    """The v of each reading y = Cx + v. Without sensors there are no outputs."""
    samples, agents = plan.scenario.steps + 1, np.arange(plan.scenario.agents)
    estimator = estimator_of(plan.scenario)
    if estimator is None:
        return np.zeros((samples, len(agents), 0))
    sizes = samples, agents, len(estimator.C)
    share = _draw(random.uniform, key, random.SENSOR_ERROR_STREAM, *sizes)
    noise = _draw(random.normal, key, random.SENSOR_NOISE_STREAM, *sizes)
    return estimator.error * (2.0 * share - 1.0) + estimator.noise * noise


def _pairs(plan: BatchPlan, graph: Graph) -> NDArray[np.intp]:
    """Each link's number in a stream, i·nodes + j."""
    return np.asarray(links_of(plan.scenario, graph) @ (plan.nodes, 1))


def _draw(
    kind: Callable[[Any, Any], Any],
    key: np.uint64,
    name: np.uint64,
    steps: int,
    owners: NDArray[np.intp],
    each: int,
) -> Array:
    """As the kernel does: in every step, `each` numbers for each link or agent in `owners`."""
    with np.errstate(over="ignore"):  # The generator's integers are meant to wrap around.
        streams = random.derive(random.derive(key, name), np.arange(steps)[:, None, None])
        return np.asarray(kind(streams, owners[:, None] * each + np.arange(each)))
