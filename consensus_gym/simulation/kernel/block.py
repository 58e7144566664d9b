"""The data of a block: `lanes` episodes of one scenario that advance side by side.

A node is an agent or, after them, the leader. Node i of lane l is column i·lanes + l. Only held
inputs, which leave the agents uncoupled within a step, use more than one lane. A lane has its
own clock and step size, so its numbers do not depend on its neighbours.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.simulation.kernel.frame import Layout, opener

# What turns the action into the input.
HELD, PROTOCOL, SHIELD = range(3)
# The values of design.laws.Layer.
CONTINUOUS, PRINTED, NO_LAYER, LINEAR_ONLY = range(4)
# Kinds of term.
LINEAR, SATURATION, DEADZONE, SINE, PULSE = range(5)
# What a term adds to: f_i, ω_i or u_0.
UNCERTAINTY, DISTURBANCE, LEADER_INPUT = range(3)
# The life of an episode. OVERFLOWED is a divergence of the states, whatever their error.
IDLE, PENDING, RUNNING, TIMED_OUT, DIVERGED, OVERFLOWED, OVER_BUDGET, STALLED = range(8)
# The integrals over a step, in the rows of y after the dynamic ones.
ERROR, EFFORT, CORRECTION = range(3)


def _record(floats: str = "", integers: str = "", unsigned: str = "") -> np.dtype[Any]:
    groups = ((floats, "f8"), (integers, "i8"), (unsigned, "u8"))
    return np.dtype([(name, code) for names, code in groups for name in names.split()], align=True)


# One entry of a term: values[slot] times a shape of state `source`, or of time with the
# parameters from values[timing] on, added to row `row` of its channel, for nodes first to last.
TERM = _record(integers="kind channel row source slot timing first last")
FUNCTION = _record(integers="address channel first last")
EPISODE = _record(integers="step graph keep_agents keep_leader", unsigned="seed number key")
# `edge` ends the stretch of time without a pulse's edge. h_pair and h_stiff are the step sizes
# that the two methods propose.
CLOCK = _record("t stop edge h h_pair h_stiff error size", "busy work")
OUTCOME = _record("reward squared_error intervention", "status")
SCORE = _record(
    "target cost effort tail_error settling_time peak_input variation intervention",
    "evaluations",
)
# The first time that a stated bound was exceeded. `node` is −1 until then.
BREACH = _record("t size bound", "node channel")

Vector = Annotated[NDArray[np.float64], np.float64, 1]
Matrix = Annotated[NDArray[np.float64], np.float64, 2]
Cube = Annotated[NDArray[np.float64], np.float64, 3]
Indices = Annotated[NDArray[np.uint32], np.uint32, 2]


class Block:
    """What compiled code calls `sim`. It is never instantiated: see `frame`."""

    # Sizes. The rows of y are the n states, `gains` adaptive gains, then the integrals.
    n: int
    p: int
    agents: int
    nodes: int
    lanes: int
    columns: int
    gains: int
    dynamic: int

    # The task.
    A: Matrix
    B: Matrix
    offsets: Matrix  # (n, columns)
    dt: float
    steps: int
    action_limit: float
    effort_weight: float
    error_limit: float  # on ‖err_i‖²
    state_limit: float

    # The law. Vectors have one entry for each agent.
    mode: int
    layer: int
    K: Matrix
    K_offsets: Matrix  # (p, nodes)
    c: float
    c2: float
    kappa: float
    gamma: float
    d: Vector
    e: Vector
    upsilon: Vector
    drift: Vector  # what holding the formation adds to ρ_i
    rho: int  # the address of a user's ρ, or 0
    tau: Vector
    epsilon: Vector
    phi: Vector
    psi: Vector
    initial_gains: Matrix  # (2, agents)

    # Terms, and the values that each episode draws. The first n slots are the initial state.
    terms: Annotated[NDArray[Any], TERM, 1]
    functions: Annotated[NDArray[Any], FUNCTION, 1]
    watched: Annotated[NDArray[np.bool_], np.bool_, 1]  # by channel: check its bound
    timed: int  # whether anything reads `time`
    low: Matrix  # (slots, nodes)
    high: Matrix
    streams: Annotated[NDArray[np.uint64], np.uint64, 1]
    values: Matrix  # (slots, columns)

    # Graphs, in compressed rows: in graph g, agent i hears the nodes
    # speakers[g, starts[g, i]:starts[g, i + 1]].
    starts: Indices
    speakers: Indices
    weights: Matrix
    degrees: Matrix  # H_ii
    cycle: int  # how many graphs take turns
    dwell: int
    loss: float
    noise: float
    history: Cube  # (delay + 1, n, columns); empty if the links are sound

    # The solver.
    tolerance: float
    max_step: float
    fixed_step: float  # 0 under error control
    budget: int
    loop_norm: float  # ‖KB‖
    base_rate: float  # the fastest mode outside the consensus loop

    # The state.
    y: Matrix  # (rows, columns)
    v: Matrix  # (p, columns), the held action in units of input
    u: Matrix  # (p, columns)
    peaks: Matrix  # (dynamic, lanes), the largest magnitudes so far
    episodes: Annotated[NDArray[Any], EPISODE, 1]
    clocks: Annotated[NDArray[Any], CLOCK, 1]

    # What Python writes and reads, by lane.
    actions: Cube  # (lanes, agents, p)
    observations: Annotated[NDArray[np.float32], np.float32, 3]  # (lanes, agents, features)
    rewards: Matrix  # (lanes, agents)
    outcomes: Annotated[NDArray[Any], OUTCOME, 1]
    breaches: Annotated[NDArray[Any], BREACH, 1]
    scoring: int
    scores: Annotated[NDArray[Any], SCORE, 1]
    last_u: Matrix

    # The record of lane 0 at every step; empty unless asked for.
    trace_y: Cube  # (steps + 1, nodes, dynamic)
    trace_u: Cube  # (steps + 1, agents, p)
    trace_error: Vector

    # Scratch, shared by the blocks of one thread.
    k: Cube  # (5, rows, columns), the rates at the stages
    trial: Matrix  # (rows, columns)
    gap: Matrix  # (rows, columns), the estimated error of `trial`
    drive: Matrix  # (p, columns), u + f
    err: Matrix  # (n, columns)
    Kz: Matrix  # (p, nodes)
    w: Vector  # (p,)
    h: Vector  # (columns,)
    time: Vector  # (columns,)
    calm_time: Vector  # (columns,), a time between the same edges of the pulses
    by_column: Matrix  # (2, columns)
    by_lane: Matrix  # (2, lanes)
    argument: Vector  # (n,)
    result: Vector  # (max(n, p),)


LAYOUT = Layout(Block)
open_block = opener(LAYOUT)
