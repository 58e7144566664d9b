"""The data of a block: one episode of a scenario, or `lanes.LANES` that advance side by side.

A node is an agent or, after them, the leader. Node i of lane l is column i·lanes + l. Only held
inputs, which leave the agents uncoupled within a step, use more than one lane. A lane has its
own clock and step size, so its numbers do not depend on its neighbours.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from consensus_gym.simulation.compiler.frame import Indices, Items, Layout, Reals, record_type
from consensus_gym.simulation.kernel.knowledge_block import KnowledgeFields
from consensus_gym.simulation.kernel.loop_block import LoopFields

# Kinds of term. INPUT is a gain times g u + f, and ADVERSE an adversary's move times its bound.
LINEAR, SATURATION, DEADZONE, CONSTANT, SINE, PULSE, FUNCTION, INPUT, ADVERSE = range(9)
# What a term adds to: f_i, ω_i or u_0.
UNCERTAINTY, DISTURBANCE, LEADER_INPUT = range(3)

# One entry of a term: values[slot] times a shape of state `source`, or of time with the
# parameters from values[timing] on, added to row `row` of its channel, for nodes first to last.
# A user's function, at `address`, adds to every row.
TERM = record_type(integers="kind channel row source slot timing first last address")
# `given` says that Python has written values into sim.values; those that are NaN are still drawn.
EPISODE = record_type(integers="step graph given", unsigned="seed number key")
# `edge` ends the stretch of time without a pulse's edge. h_next is the step size that the
# fourth-order methods propose, and `rate` the fastest mode. `short_steps` counts the pair's steps
# in a row that stability kept short. The ages count steps since an estimate for a user's law.
CLOCK = record_type(
    "t stop edge h h_next h_chebyshev error error_limit rate",
    "busy work short_steps rate_age jacobian_age",
)
# The first time that a stated bound was exceeded. `node` is −1 until then.
BREACH = record_type("t size bound", "node channel")

Matrix = NDArray[np.float64]


class TaskFields:
    """The agents, their state, and when an episode ends."""

    n: int
    p: int
    agents: int
    nodes: int
    lanes: int
    columns: int
    A: Annotated[Reals, "n n"]
    B: Annotated[Reals, "n p"]
    offsets: Annotated[Reals, "n columns"]
    dt: float
    steps: int
    input_limit: Annotated[Reals, "p"]
    limited: int  # whether any input_limit is finite
    gain_slot: int  # the slot of g_i, or 0 if it is 1
    error_limit: float  # on ‖err_i‖²
    state_limit: float
    scale: float  # larger initial states raise error_limit in proportion
    envelope_limit: float  # error_limit is at least this, plus the next times ‖err(0)‖²
    envelope_growth: float

    y: Annotated[Reals, "rows columns", "block"]
    u: Annotated[Reals, "p columns", "block"]
    squares: Annotated[Reals, "columns", "block"]  # ‖err_i‖²
    episodes: Annotated[Items, EPISODE, "lanes", "block"]


class TermFields:
    """Terms, and the values that each episode draws. The first n slots are the initial state."""

    term_count: int
    matched_terms: int  # those of f_i and u_0, which come first
    slots: int
    terms: Annotated[Items, TERM, "term_count"]
    watched: Annotated[Items, np.bool_, "3"]  # by channel: check its stated bound
    cut_steps: int  # whether a user's function reads the time
    timed: int  # whether anything reads `time`
    low: Annotated[Reals, "slots nodes"]
    high: Annotated[Reals, "slots nodes"]
    streams: Annotated[Items, np.uint64, "slots"]
    values: Annotated[Reals, "slots columns", "block"]
    breaches: Annotated[Items, BREACH, "lanes", "block"]
    move_size: int  # p + n against an adversary, else 0
    moves: Annotated[Reals, "lanes nodes move_size", "block"]
    adverse: Annotated[Reals, "move_size columns", "block"]  # the moves, within their balls

    drive: Annotated[Reals, "p columns", "thread"]  # u + f
    disturbance: Annotated[Reals, "n columns", "thread"]  # ω_i, apart from the rates
    time: Annotated[Reals, "columns", "thread"]
    mid_stretch: Annotated[Reals, "columns", "thread"]  # a time between the same pulse edges


class SolverFields:
    """What all the methods with error control share."""

    tolerance: float
    max_step: float
    fixed_step: float  # 0 under error control
    most_work: int  # the most evaluations in one dt
    loop_norm: float  # ‖KB‖
    base_rate: float  # the fastest mode outside the consensus loop
    B_norm: float
    least_input: float  # smaller inputs hardly add to the effort
    coupling: Annotated[Reals, "n n"]  # |B||K| / ‖KB‖ in a closed loop
    clocks: Annotated[Items, CLOCK, "lanes", "block"]
    peaks: Annotated[Reals, "state_rows lanes", "block"]  # the largest magnitudes so far
    largest_errors: Annotated[Reals, "lanes", "block"]  # the largest ‖err‖ so far

    k: Annotated[Reals, "7 rows columns", "thread"]  # the rates at the stages
    trial: Annotated[Reals, "rows columns", "thread"]
    estimate: Annotated[Reals, "rows columns", "thread"]  # of the error in `trial`
    sizes: Annotated[Reals, "state_rows lanes", "thread"]  # the largest magnitudes in `trial`
    h: Annotated[Reals, "lanes", "thread"]  # the step sizes
    errors: Annotated[Reals, "lanes", "thread"]  # in units of what is allowed
    magnitudes: Annotated[Reals, "n", "thread"]  # the largest of each state in y
    round_off: Annotated[Reals, "n", "thread"]


class NewtonFields:
    """The implicit method."""

    unknowns: int  # the size of Newton's system, or 0 without the implicit method
    user_unknowns: int  # the same for a user's law, else 0
    all_inputs: int  # N·p
    probed_rows: int  # `state_rows` for a user's law in continuous time, else 0
    direction: Annotated[Reals, "probed_rows columns", "block"]  # of the fastest mode
    jacobian: Annotated[Reals, "user_unknowns user_unknowns", "block"]
    input_jacobian: Annotated[Reals, "all_inputs user_unknowns", "block"]

    residual: Annotated[Reals, "state_rows columns", "thread"]  # solved in place for Newton's step
    newton: Annotated[Reals, "unknowns unknowns", "thread"]
    pivots: Annotated[Items, np.int64, "user_unknowns", "thread"]
    dw: Annotated[Reals, "agents p", "thread"]
    du: Annotated[Reals, "p agents", "thread"]
    agent_gains: Annotated[Reals, "agents", "thread"]  # one entry of each hγ g_i KB ∂u_i/∂w_i
    agent_slopes: Annotated[Reals, "agent_outputs agent_inputs", "thread"]
    unmoved: Annotated[Reals, "widest", "thread"]
    probed_rates: Annotated[Reals, "probed_rows columns", "thread"]  # z' and q' at a probe


class ExactFields:
    """The exact step for a short dt."""

    flow_width: int  # the length of [x_i, u_i, 1] in the exact step, or 0 without it
    flows: Annotated[Reals, "3 n flow_width columns", "block"]
    generator: Annotated[Reals, "n flow_width columns", "thread"]  # x_i' by [x_i, u_i, 1]


class ExponentialFields:
    """The exact step for any dt. See `exponential` for G, E, W, z and y."""

    groups: int  # 0 without this step
    crossed: int  # `groups` if each pair of them has a W, else 0
    members: Annotated[Indices, "groups"]  # one node of each
    group_of: Annotated[Indices, "nodes"]
    forced: int
    forced_rows: Annotated[Indices, "forced"]
    z_width: int
    y_width: int
    gauss_width: int  # n for each of Gauss's points
    halvings: int

    # Each episode has its own E and W if G is drawn. A span is the time that they cover.
    drawn_matrices: int
    own_matrices: Annotated[Reals, "drawn_matrices y_width y_width", "block"]
    own_span: Annotated[Reals, "1", "block"]
    fixed_matrices: int
    matrices: Annotated[Reals, "fixed_matrices y_width y_width", "thread"]
    span: Annotated[Reals, "1", "thread"]

    z: Annotated[Reals, "nodes z_width", "thread"]
    apart: Annotated[Reals, "nodes y_width", "thread"]  # y
    group_means: Annotated[Reals, "crossed y_width", "thread"]  # each group's part of the mean y
    overlaps: Annotated[Reals, "crossed y_width", "thread"]  # that mean times each group's W
    product: Annotated[Reals, "y_width", "thread"]  # of a node's row and a matrix
    factors: Annotated[Reals, "3 y_width y_width", "thread"]
    gauss_samples: Annotated[Reals, "groups y_width gauss_width", "thread"]
    other_samples: Annotated[Reals, "gauss_width y_width", "thread"]  # one group's, transposed


class Block(
    TaskFields,
    TermFields,
    SolverFields,
    NewtonFields,
    ExactFields,
    ExponentialFields,
    LoopFields,
    KnowledgeFields,
):
    """What compiled code calls `sim`. It is never instantiated: see `frame`.

    An array belongs to the whole batch, to its "block", or as scratch to its "thread".
    """


LAYOUT = Layout(Block)
