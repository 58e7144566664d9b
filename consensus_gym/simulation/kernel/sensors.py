"""Each agent's readings, and its `synthesis.estimator.Estimator`, on all lanes at once."""

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import inlined, needs, vectorised
from consensus_gym.simulation.compiler.lanes import read, write
from consensus_gym.simulation.kernel.algebra import add_product, clear, clip, copy, copy_moved
from consensus_gym.simulation.kernel.block import Block
from consensus_gym.simulation.kernel.channel import stream
from consensus_gym.simulation.kernel.random import (
    SENSOR_ERROR_STREAM,
    SENSOR_NOISE_STREAM,
    normal_in_lanes,
    uniform,
)
from consensus_gym.simulation.observation import OBSERVATION_LIMIT


@needs("sensing")
@vectorised
def update_estimates(sim: Block, starting: bool) -> None:
    """z = z⁻ + gain (y − C x̂⁻). At the start z⁻ is (middle, 0), and the gain is C⁺."""
    z = sim.predicted
    if starting:
        copy(z, sim.first_estimates)
    else:  # sim.u still holds the input of the last step.
        clear(z, sim.estimate_rows)
        add_product(z, sim.transition, sim.estimates)
        add_product(z, sim.estimator_drive, sim.u)

    clear(sim.surprises, sim.outputs)
    add_product(sim.surprises, sim.C, sim.y)
    add_product(sim.surprises, sim.minus_C, z)
    for output in range(sim.outputs):
        _add_reading_errors(sim, output)
    add_product(z, sim.first_gain if starting else sim.estimator_gain, sim.surprises)

    for c in range(z.size):  # An unstable estimator would overflow, and NaN would stop the run.
        write(z, c, clip(read(z, c, 0.0), OBSERVATION_LIMIT))
    for k in range(sim.n if sim.nodes > sim.agents else 0):  # The leader knows its state.
        at = k * sim.columns + sim.agents * sim.lanes
        write(z, at, read(sim.y, at, lane_zero(sim)))
    copy_moved(sim, sim.estimates, z, sim.estimate_rows)
    if sim.samples and sim.moved[0]:
        _record(sim)


@inlined
def _add_reading_errors(sim: Block, output: int) -> None:
    zero, first = lane_zero(sim), output * sim.columns
    error, error_stream = sim.sensor_error[output], stream(sim, SENSOR_ERROR_STREAM, 0, zero)
    for i in range(sim.agents if error else 0):
        at = first + i * sim.lanes
        v = error * (2.0 * uniform(error_stream, i * sim.outputs + output) - 1.0)
        write(sim.surprises, at, read(sim.surprises, at, zero) + v)
    noise, noise_stream = sim.sensor_noise[output], stream(sim, SENSOR_NOISE_STREAM, 0, zero)
    for i in range(sim.agents if noise else 0):
        at = first + i * sim.lanes
        v = noise * normal_in_lanes(noise_stream, i * sim.outputs + output)
        write(sim.surprises, at, read(sim.surprises, at, zero) + v)


@inlined
def _record(sim: Block) -> None:
    step = sim.episodes[0].step
    for i in range(sim.agents):
        for k in range(sim.n):
            sim.trace_estimates[step, i, k] = sim.estimates[k, i * sim.lanes]
