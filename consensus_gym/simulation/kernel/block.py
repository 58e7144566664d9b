"""The data of a block: one episode of a scenario, or `lanes.LANES` that advance side by side.

A node is an agent or, after them, the leader. Node i of lane l is column i·lanes + l. Only held
inputs, which leave the agents uncoupled within a step, use more than one lane. A lane has its
own clock and step size, so its numbers do not depend on its neighbours.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.simulation.compiler.frame import Layout

# The law that runs in continuous time. With HELD there is none, and the action is the input.
HELD, STATIC, ADAPTIVE, SHIELD, BUDGET, USER = range(6)
# Kinds of term. INPUT is a gain times g u + f, and ADVERSE an adversary's move times its bound.
LINEAR, SATURATION, DEADZONE, CONSTANT, SINE, PULSE, FUNCTION, INPUT, ADVERSE = range(9)
# What a term adds to: f_i, ω_i or u_0.
UNCERTAINTY, DISTURBANCE, LEADER_INPUT = range(3)
# The integrals over a step, in the rows of y after the dynamic ones.
ERROR, EFFORT, CORRECTION = range(3)


def _record(floats: str = "", integers: str = "", unsigned: str = "") -> np.dtype[Any]:
    groups = ((floats, "f8"), (integers, "i8"), (unsigned, "u8"))
    return np.dtype([(name, code) for names, code in groups for name in names.split()], align=True)


# One entry of a term: values[slot] times a shape of state `source`, or of time with the
# parameters from values[timing] on, added to row `row` of its channel, for nodes first to last.
# A user's function, at `address`, adds to every row.
TERM = _record(integers="kind channel row source slot timing first last address")
# `given` says that Python has written values into sim.values; those that are NaN are still drawn.
EPISODE = _record(integers="step graph given", unsigned="seed number key")
# `edge` ends the stretch of time without a pulse's edge. h_next is the step size that the
# fourth-order methods propose, and `rate` the fastest mode. `short_steps` counts the pair's steps
# in a row that stability kept short. The ages count steps since an estimate for a user's law.
CLOCK = _record(
    "t stop edge h h_next h_chebyshev error error_limit rate",
    "busy work short_steps rate_age jacobian_age",
)
# An agent's law at sim.trial: g is the input gain that a shield assumes, and `work` is w_iᵀm_i.
# Then ∂k by each of the law's two states, and the factors of w in their rates' gradients.
FEEDBACK = _record("c R k g work state_norm k_d k_e d_w e_w", "saturated")
OUTCOME = _record("reward squared_error intervention", "status")
SCORE = _record(
    "target cost effort tail_error settling_time peak_input variation intervention "
    "limited corrected last_limited largest_state",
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
    kept: int  # the states of a built-in law
    dynamic: int  # n + kept + the rows of a user's law
    rows: int  # dynamic + integrals
    features: int
    full: int  # whether x_i is observed
    heard_slots: int  # the links that are observed

    # The task.
    A: Annotated[Reals, "n n"]
    B: Annotated[Reals, "n p"]
    offsets: Annotated[Reals, "n columns"]
    dt: float
    steps: int
    action_limit: Annotated[Reals, "p"]
    input_limit: Annotated[Reals, "p"]
    limited: int  # whether any input_limit is finite
    gain_slot: int  # the slot of g_i, or 0 if it is 1
    effort_weight: float
    error_limit: float  # on ‖err_i‖²
    state_limit: float
    scale: float  # larger initial states raise error_limit in proportion
    envelope_limit: float  # error_limit is at least this, plus the next times ‖err(0)‖²
    envelope_growth: float

    # The law.
    law: int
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
    g_low: Annotated[Reals, "agents"]
    g_high: Annotated[Reals, "agents"]
    first_states: Annotated[Reals, "own_rows nodes"]
    own_rows: int  # dynamic − n

    # The shield with a budget.
    X: Annotated[Reals, "n n"]
    B_plus: Annotated[Reals, "p n"]
    B_plus_A: Annotated[Reals, "p n"]
    matched_drift: Annotated[Reals, "p agents"]
    matched_upsilon: Annotated[Reals, "agents"]  # ‖B⁺‖υ_i
    beta: float
    budget_decay: float
    credit: float

    # A user's law. Its functions read [m, x, z] and [dx, dz, q, weight].
    agent_function: int
    link_function: int
    sampled_law: int  # whether it gives the held action
    message_size: int
    z_size: int
    q_size: int
    link_rows: int
    agent_inputs: int
    agent_outputs: int
    link_inputs: int
    link_outputs: int

    # Terms, and the values that each episode draws. The first n slots are the initial state.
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

    # In graph g, agent i hears the nodes speakers[g, starts[g, i]:starts[g, i + 1]].
    graphs: int
    arcs: int
    posts: int  # agents + 1
    starts: Annotated[Indices, "graphs posts"]
    speakers: Annotated[Indices, "graphs arcs"]
    weights: Annotated[Reals, "graphs arcs"]
    degrees: Annotated[Reals, "graphs agents"]  # H_ii
    named_arcs: int  # `arcs` if links are told apart, else 0
    link_ids: Annotated[Indices, "graphs named_arcs"]
    link_slots: Annotated[Indices, "graphs named_arcs"]
    cycle: int  # how many graphs take turns
    dwell: int
    loss: float
    noise: float
    memory: int  # the delay in steps, plus one; 0 if no message is looked at alone
    sent_size: int  # n + z_size
    history: Annotated[Reals, "memory sent_size columns", "block"]

    # The solver.
    tolerance: float
    max_step: float
    fixed_step: float  # 0 under error control
    budget: int
    unknowns: int  # the size of Newton's system, or 0 without the implicit method
    dense: int  # the same for a user's law, else 0
    dense_inputs: int  # N·p
    probed_rows: int  # `dynamic` for a user's law in continuous time, else 0
    loop_norm: float  # ‖KB‖
    base_rate: float  # the fastest mode outside the consensus loop
    flow_width: int  # the length of [x_i, u_i, 1] in the exact step, or 0 without it
    B_norm: float
    least_input: float  # smaller inputs hardly add to the effort
    coupling: Annotated[Reals, "n n"]  # |B||K| / ‖KB‖ in a closed loop

    # The state. The rows of y are x, the laws' own states, and the integrals over this step.
    y: Annotated[Reals, "rows columns", "block"]
    v: Annotated[Reals, "p columns", "block"]  # the held action, in units of input
    u: Annotated[Reals, "p columns", "block"]
    peaks: Annotated[Reals, "dynamic lanes", "block"]  # the largest magnitudes so far
    squares: Annotated[Reals, "columns", "block"]  # ‖err_i‖²
    flows: Annotated[Reals, "3 n flow_width columns", "block"]
    largest_errors: Annotated[Reals, "lanes", "block"]  # the largest ‖err‖ so far
    direction: Annotated[Reals, "probed_rows columns", "block"]  # of the fastest mode
    jacobian: Annotated[Reals, "dense dense", "block"]
    input_jacobian: Annotated[Reals, "dense_inputs dense", "block"]
    episodes: Annotated[Items, EPISODE, "lanes", "block"]
    clocks: Annotated[Items, CLOCK, "lanes", "block"]

    # What Python writes and reads.
    actions: Annotated[Reals, "lanes agents p", "block"]
    move_size: int  # p + n against an adversary, else 0
    moves: Annotated[Reals, "lanes nodes move_size", "block"]
    adverse: Annotated[Reals, "move_size columns", "block"]  # the moves, within their balls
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
    generator: Annotated[Reals, "n flow_width columns", "thread"]  # x_i' by [x_i, u_i, 1]
    sums: Annotated[Reals, "4 lanes", "thread"]
    signals: Annotated[Reals, "features columns", "thread"]
    rounded: Annotated[Items, np.float32, "features columns", "thread"]
    errors: Annotated[Reals, "lanes", "thread"]
    round_off: Annotated[Reals, "n", "thread"]
    widest: int  # the most arguments or results of any function
    argument: Annotated[Reals, "widest", "thread"]
    result: Annotated[Reals, "widest", "thread"]
    unmoved: Annotated[Reals, "widest", "thread"]
    agent_in: Annotated[Reals, "agent_inputs", "thread"]
    agent_out: Annotated[Reals, "agent_outputs", "thread"]
    link_in: Annotated[Reals, "link_inputs", "thread"]
    link_out: Annotated[Reals, "link_outputs", "thread"]
    agent_slopes: Annotated[Reals, "agent_outputs agent_inputs", "thread"]
    sampled_rows: int  # `dynamic` for a held law, else 0
    held_rates: Annotated[Reals, "sampled_rows columns", "thread"]
    pivots: Annotated[Items, np.int64, "dense", "thread"]


LAYOUT = Layout(Block)
