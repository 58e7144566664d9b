"""The data of a block: one episode of a scenario, or `lanes.LANES` that advance side by side.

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
# Kinds of term. Those from SINE on read the time.
LINEAR, SATURATION, DEADZONE, CONSTANT, SINE, PULSE, FUNCTION = range(7)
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
# A user's function, at `address`, adds to every row.
TERM = _record(integers="kind channel row source slot timing first last address")
EPISODE = _record(integers="step graph keep_agents keep_leader", unsigned="seed number key")
# `edge` ends the stretch of time without a pulse's edge. h_next is the step size that the
# fourth-order methods propose. `hemmed` counts the pair's steps in a row that
# stability kept short. `spread` is of the size of the largest ‖err‖ so far.
CLOCK = _record("t stop edge h h_next h_chebyshev error spread error_limit", "busy work hemmed")
# An agent's law at sim.trial. Then ∂k/∂d̄ and ∂k/∂ē, and the factors of w in ∂d̄'/∂w and ∂ē'/∂w.
FEEDBACK = _record("c R k state_norm k_d k_e d_w e_w", "saturated")
OUTCOME = _record("reward squared_error intervention", "status")
SCORE = _record(
    "target cost effort tail_error settling_time peak_input variation intervention",
    "evaluations",
)
# The first time that a stated bound was exceeded. `node` is −1 until then.
BREACH = _record("t size bound", "node channel")

Matrix = NDArray[np.float64]
Reals = Annotated[Matrix, np.float64]
Indices = Annotated[NDArray[np.uint32], np.uint32]
Items = NDArray[Any]


class Block:
    """What compiled code calls `sim`. It is never instantiated: see `frame`.

    An array belongs to the whole batch, to its "block", or as scratch to its "thread".
    """

    n: int
    p: int
    agents: int
    nodes: int
    lanes: int
    columns: int
    gains: int
    dynamic: int  # n + gains
    rows: int  # dynamic + integrals
    features: int

    # The task.
    A: Annotated[Reals, "n n"]
    B: Annotated[Reals, "n p"]
    offsets: Annotated[Reals, "n columns"]
    dt: float
    steps: int
    action_limit: float
    effort_weight: float
    error_limit: float  # on ‖err_i‖²
    state_limit: float
    scale: float  # larger initial states raise error_limit in proportion

    # The law.
    mode: int
    layer: int
    K: Annotated[Reals, "p n"]
    KB: Annotated[Reals, "p p"]
    K_offsets: Annotated[Reals, "p nodes"]
    c: float
    c2: float
    kappa: float
    gamma: float
    d: Annotated[Reals, "agents"]
    e: Annotated[Reals, "agents"]
    upsilon: Annotated[Reals, "agents"]
    drift: Annotated[Reals, "agents"]  # what holding the formation adds to ρ_i
    rho: int  # the address of a user's ρ, or 0
    tau: Annotated[Reals, "agents"]
    epsilon: Annotated[Reals, "agents"]
    phi: Annotated[Reals, "agents"]
    psi: Annotated[Reals, "agents"]
    initial_gains: Annotated[Reals, "2 agents"]

    # Terms, and the values that each episode draws. The first n slots are the initial state.
    term_count: int
    matched_terms: int  # those of f_i and u_0, which come first
    slots: int
    terms: Annotated[Items, TERM, "term_count"]
    watched: Annotated[Items, np.bool_, "3"]  # by channel: check its stated bound
    timed: int  # whether anything reads `time`
    low: Annotated[Reals, "slots nodes"]
    high: Annotated[Reals, "slots nodes"]
    streams: Annotated[Items, np.uint64, "slots"]
    values: Annotated[Reals, "slots columns", "block"]

    # In graph g, agent i hears the nodes speakers[g, starts[g, i]:starts[g, i + 1]].
    graphs: int
    arcs: int
    posts: int  # agents + 1
    starts: Annotated[Indices, "graphs posts"]
    speakers: Annotated[Indices, "graphs arcs"]
    weights: Annotated[Reals, "graphs arcs"]
    degrees: Annotated[Reals, "graphs agents"]  # H_ii
    cycle: int  # how many graphs take turns
    dwell: int
    loss: float
    noise: float
    memory: int  # the delay in steps, plus one; 0 if the links are sound
    history: Annotated[Reals, "memory n columns", "block"]

    # The solver.
    tolerance: float
    max_step: float
    fixed_step: float  # 0 under error control
    budget: int
    unknowns: int  # N·p if the implicit method is in use, else 0
    loop_norm: float  # ‖KB‖
    base_rate: float  # the fastest mode outside the consensus loop

    # The state. The rows of y are x, the adaptive gains, and the integrals over this step.
    y: Annotated[Reals, "rows columns", "block"]
    v: Annotated[Reals, "p columns", "block"]  # the held action, in units of input
    u: Annotated[Reals, "p columns", "block"]
    peaks: Annotated[Reals, "dynamic lanes", "block"]  # the largest magnitudes so far
    episodes: Annotated[Items, EPISODE, "lanes", "block"]
    clocks: Annotated[Items, CLOCK, "lanes", "block"]

    # What Python writes and reads.
    actions: Annotated[Reals, "lanes agents p", "block"]
    observations: Annotated[Items, np.float32, "lanes agents features", "block"]
    rewards: Annotated[Reals, "lanes agents", "block"]
    outcomes: Annotated[Items, OUTCOME, "lanes", "block"]
    breaches: Annotated[Items, BREACH, "lanes", "block"]
    scoring: int
    scores: Annotated[Items, SCORE, "lanes", "block"]
    last_u: Annotated[Reals, "p columns", "block"]

    # The record of lane 0, if asked for.
    samples: int
    trace_y: Annotated[Reals, "samples nodes dynamic", "block"]
    trace_u: Annotated[Reals, "samples agents p", "block"]
    trace_error: Annotated[Reals, "samples", "block"]

    k: Annotated[Reals, "7 rows columns", "thread"]  # the rates at the stages
    trial: Annotated[Reals, "rows columns", "thread"]
    gap: Annotated[Reals, "rows columns", "thread"]  # the estimated error of `trial`
    sizes: Annotated[Reals, "dynamic lanes", "thread"]  # the largest magnitudes in `trial`
    drive: Annotated[Reals, "p columns", "thread"]  # u + f
    Kz: Annotated[Reals, "p nodes", "thread"]
    w: Annotated[Reals, "p agents", "thread"]
    feedback: Annotated[Items, FEEDBACK, "agents", "thread"]
    slopes: Annotated[Reals, "agents p p", "thread"]  # ∂u_i/∂w_i
    newton: Annotated[Reals, "unknowns unknowns", "thread"]
    dw: Annotated[Reals, "agents p", "thread"]
    du: Annotated[Reals, "p agents", "thread"]
    h: Annotated[Reals, "lanes", "thread"]
    time: Annotated[Reals, "columns", "thread"]
    calm_time: Annotated[Reals, "columns", "thread"]  # a time between the same pulse edges
    squares: Annotated[Reals, "columns", "thread"]  # ‖err_i‖²
    signals: Annotated[Reals, "features columns", "thread"]
    rounded: Annotated[Items, np.float32, "features columns", "thread"]
    errors: Annotated[Reals, "lanes", "thread"]
    argument: Annotated[Reals, "n", "thread"]
    widest: int  # max(n, p)
    result: Annotated[Reals, "widest", "thread"]


LAYOUT = Layout(Block)
open_block = opener(LAYOUT)
