"""What chance does in a step: the streams of each lane, and a link's loss and noise."""

from typing import Any

from consensus_gym.simulation.compiler.jit import compiled, inlined, needs, vectorised
from consensus_gym.simulation.compiler.lanes import if_above, read
from consensus_gym.simulation.compiler.words import as_words
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.random import (
    LAW_NOISE_STREAM,
    LOSS_STREAM,
    NOISE_STREAM,
    PUSH_NOISE_STREAM,
    derive,
    normal_in_lanes,
    uniform,
)


@needs("held")
@compiled
def open_streams(sim: Block) -> None:
    for name in sim.stream_names:
        for lane in range(sim.lanes):
            episode = sim.episodes[lane]
            sim.step_streams[name, lane] = derive(derive(episode.key, name), episode.step)


@inlined
def stream(sim: Block, name: Any, lane: int, zero: Any) -> Any:
    return as_words(read(sim.step_streams, int(name) * sim.lanes + lane, zero))


@needs("held")
@inlined
def lost(sim: Block, pair: int, lane: int, zero: Any) -> float:
    """1 where the link with this number, i·nodes + j, loses its message in this step. Else 0."""
    return if_above(sim.loss, uniform(stream(sim, LOSS_STREAM, lane, zero), pair), 1.0, 0.0)


@needs("held")
@vectorised
def link_noise(sim: Block, pair: int, row: int, lane: int, zero: Any) -> float:
    """What that link adds to this row of a packet."""
    if row < sim.n:
        name, index = NOISE_STREAM, pair * sim.n + row
    elif row < sim.push_at:
        name, index = LAW_NOISE_STREAM, pair * sim.z_size + row - sim.n
    else:
        name, index = PUSH_NOISE_STREAM, pair * sim.p + row - sim.push_at
    return sim.noise * normal_in_lanes(stream(sim, name, lane, zero), index)
