"""Each agent's readings, and its `synthesis.estimator.Estimator`, on all lanes at once."""

from typing import Any

from consensus_gym.simulation.compiler.frame import lane_zero
from consensus_gym.simulation.compiler.jit import compiled, inlined, needs
from consensus_gym.simulation.compiler.lanes import read, write
from consensus_gym.simulation.kernel.algebra import clip, row_times, write_if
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
@compiled
def update_estimates(sim: Block, starting: bool) -> None:
    """z = z⁻ + gain (y − C x̂⁻). At the start z⁻ is (middle, 0), and the gain is C⁺."""
    zero = lane_zero(sim)
    moved = read(sim.moved, 0, zero)
    gain = sim.first_gain if starting else sim.estimator_gain
    for i in range(sim.agents):
        c = i * sim.lanes
        for r in range(sim.estimate_rows):
            write(sim.predicted, r * sim.lanes, _expected(sim, i, r, starting))
        for output in range(sim.outputs):
            reading = row_times(sim.C, output, sim.y, c, zero) + _reading_error(sim, i, output)
            surprise = reading - row_times(sim.C, output, sim.predicted, 0, zero)
            write(sim.surprises, output * sim.lanes, surprise)
        for r in range(sim.estimate_rows):
            z = read(sim.predicted, r * sim.lanes, zero) + row_times(
                gain, r, sim.surprises, 0, zero
            )
            # An unstable estimator would overflow, and its NaN would stop the run.
            write_if(moved, sim.estimates, r * sim.columns + c, clip(z, OBSERVATION_LIMIT))
    for k in range(sim.n if sim.nodes > sim.agents else 0):  # The leader knows its state.
        at = k * sim.columns + sim.agents * sim.lanes
        write(sim.estimates, at, read(sim.y, at, zero))
    if sim.samples and sim.moved[0]:
        _record(sim)


@inlined
def _expected(sim: Block, i: int, row: int, starting: bool) -> Any:
    """One row of z⁻. sim.u still holds the input of the last step."""
    zero, c = lane_zero(sim), i * sim.lanes
    if starting:
        return zero + sim.first_estimates[row, i]
    carried = row_times(sim.transition, row, sim.estimates, c, zero)
    return carried + row_times(sim.estimator_drive, row, sim.u, c, zero)


@inlined
def _reading_error(sim: Block, i: int, output: int) -> Any:
    v = zero = lane_zero(sim)
    index = i * sim.outputs + output
    if sim.sensor_error[output]:
        share = uniform(stream(sim, SENSOR_ERROR_STREAM, 0, zero), index)
        v = sim.sensor_error[output] * (2.0 * share - 1.0)
    if sim.sensor_noise[output]:
        draw = normal_in_lanes(stream(sim, SENSOR_NOISE_STREAM, 0, zero), index)
        v = v + sim.sensor_noise[output] * draw
    return v


@inlined
def _record(sim: Block) -> None:
    step = sim.episodes[0].step
    for i in range(sim.agents):
        for k in range(sim.n):
            sim.trace_estimates[step, i, k] = sim.estimates[k, i * sim.lanes]
