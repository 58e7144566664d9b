"""What agent i observes: [s_i, ‖x_i‖, H_ii], and x_i if there is room for it."""

from consensus_gym.simulation.kernel.algebra import disagreement, norm
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.jit import compiled, inlined, unsigned
from consensus_gym.simulation.kernel.random import (
    LOSS_STREAM,
    NOISE_STREAM,
    derive,
    normal,
    uniform,
)

OBSERVATION_LIMIT = 1e30


@inlined
def _finite(value: float) -> float:
    return min(max(value, -OBSERVATION_LIMIT), OBSERVATION_LIMIT)


@compiled
def observe(sim: Block, lane: int) -> None:
    """Fill the lane's observations. sim.err must be up to date."""
    n, seen, graph = sim.n, sim.observations[lane], sim.episodes[lane].graph
    if len(sim.history):
        _hear_messages(sim, lane)
    else:
        for k in range(n):
            for i in range(sim.agents):
                seen[i, k] = _finite(disagreement(sim, graph, sim.err, k, i, lane))
        for i in range(sim.agents):
            seen[i, unsigned(n + 1)] = sim.degrees[unsigned(graph), i]
    for i in range(sim.agents):
        seen[i, unsigned(n)] = _finite(norm(sim.y, n, i * sim.lanes + lane))
    for k in range(seen.shape[1] - n - 2):
        for i in range(sim.agents):
            seen[i, n + 2 + k] = _finite(sim.y[k, i * sim.lanes + lane])


@compiled
def _hear_messages(sim: Block, lane: int) -> None:
    """s_i and H_ii from the messages that arrive, late and noisy, and the agent's own state."""
    n, episode, history = sim.n, sim.episodes[lane], sim.history
    seen, graph, s = sim.observations[lane], episode.graph, sim.argument
    now = history[episode.step % len(history)]
    for k in range(n):
        for c in range(lane, sim.columns, sim.lanes):
            now[k, c] = sim.y[k, c] - sim.offsets[k, c]
    # Until the first delay has passed, agents hear the initial states.
    sent = history[max(episode.step - (len(history) - 1), 0) % len(history)]
    losses = derive(derive(episode.key, LOSS_STREAM), episode.step)
    noises = derive(derive(episode.key, NOISE_STREAM), episode.step)
    for i in range(sim.agents):
        heard = 0.0
        for k in range(n):
            s[k] = 0.0
        for arc in range(sim.starts[graph, i], sim.starts[graph, i + 1]):
            j, weight = int(sim.speakers[graph, arc]), sim.weights[graph, arc]
            link = i * sim.nodes + j
            if uniform(losses, link) < sim.loss:
                continue
            heard += weight
            for k in range(n):
                noise = sim.noise * normal(noises, link * n + k) if sim.noise else 0.0
                message = sent[k, j * sim.lanes + lane] + noise
                s[k] += weight * (now[k, i * sim.lanes + lane] - message)
        for k in range(n):
            seen[i, k] = _finite(s[k])
        seen[i, n + 1] = heard
