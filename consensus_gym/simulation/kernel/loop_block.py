"""The fields of a `block.Block` that belong to the laws, the observation and the scores.

`law_fields` fills them. An axis may name an int field of any group.
"""

from typing import Annotated

import numpy as np

from consensus_gym.simulation.compiler.frame import Indices, Items, Reals, record_type

# The law that runs in continuous time. With HELD there is none, and the action is the input.
HELD, STATIC, ADAPTIVE, SHIELD, BUDGET, USER = range(6)
# The branch of `laws` for each `BuiltInLaw.kind`.
KINDS = {
    "static": STATIC,
    "adaptive": ADAPTIVE,
    "shield": SHIELD,
    "budget": BUDGET,
}
# The integrals over a step, in the rows of y after the states.
ERROR, EFFORT, CORRECTION = range(3)

# An agent's law at sim.trial: g is the input gain that a shield assumes, and `work` is w_iᵀm_i.
# Then ∂k by each of the law's two states, and the factors of w in their rates' gradients.
FEEDBACK = record_type("c R k g work state_norm k_d k_e d_w e_w", "saturated")
OUTCOME = record_type("reward squared_error intervention", "status")
SCORE = record_type(
    "target cost effort tail_error settling_time peak_input variation intervention "
    "limited corrected last_limited largest_state largest_error largest_demand "
    "messages message_count",
    "evaluations",
)


class LawFields:
    """The law that runs, and the rows of y: x, the laws' states, and the integrals."""

    law: int
    layer: int
    shields: int  # whether the law corrects the held action
    law_rows: int  # the states of a built-in law
    own_rows: int  # state_rows − n
    state_rows: int  # n + law_rows + the rows of a user's law
    rows: int  # state_rows + integrals
    first_states: Annotated[Reals, "own_rows nodes"]
    lowest_states: Annotated[Reals, "law_rows"]

    # The `parameters` that every law of the paper's form has.
    K: Annotated[Reals, "p n"]
    KB: Annotated[Reals, "p p"]
    K_offsets: Annotated[Reals, "p nodes"]
    kappa: float
    g_low: Annotated[Reals, "agents"]
    g_high: Annotated[Reals, "agents"]

    # The task's bounds, whichever law runs.
    gamma: float
    d: Annotated[Reals, "agents"]
    e: Annotated[Reals, "agents"]
    upsilon: Annotated[Reals, "agents"]
    drift: Annotated[Reals, "agents"]  # what holding the formation adds to ρ_i
    rho: int  # the address of a user's ρ, or 0

    Kz: Annotated[Reals, "p nodes", "thread"]
    w: Annotated[Reals, "p agents", "thread"]
    feedback: Annotated[Items, FEEDBACK, "agents", "thread"]
    slopes: Annotated[Reals, "agents p p", "thread"]  # ∂u_i/∂w_i


class LawParameters:
    """Each built-in law's own `parameters`, as KIND_NAME. Nothing else fills these.

    A law that extends another, as the shields extend the static one, fills that one's too.
    """

    static_c: float
    static_c2: float
    static_gamma: float

    adaptive_tau: Annotated[Reals, "agents"]
    adaptive_epsilon: Annotated[Reals, "agents"]
    adaptive_phi: Annotated[Reals, "agents"]
    adaptive_psi: Annotated[Reals, "agents"]

    budget_X: Annotated[Reals, "n n"]
    budget_B_plus: Annotated[Reals, "p n"]
    budget_B_plus_A: Annotated[Reals, "p n"]
    budget_matched_drift: Annotated[Reals, "agents p"]
    budget_matched_upsilon: Annotated[Reals, "agents"]  # ‖B⁺‖υ_i
    budget_beta: float
    budget_decay: float
    budget_credit: float

    sampled_gain: Annotated[Reals, "p n"]
    sampled_cancel: float
    sampled_follow: float
    sampled_band: float
    sampled_reserve: float
    sampled_fade: float
    sampled_limit: Annotated[Reals, "p"]
    sampled_L: Annotated[Reals, "p n"]
    sampled_L_Phi: Annotated[Reals, "p n"]
    sampled_L_G: Annotated[Reals, "p p"]
    sampled_L_offsets: Annotated[Reals, "p agents"]


class SampledFields:
    """The states of the sampled protocol and its shield."""

    sampled: int
    proposes: int  # whether the protocol itself gives the action
    sampled_columns: int  # `columns`, or 0 without this law
    discrete_rows: int  # p + 1
    extreme_rows: int  # n + p while scores are kept, else 0
    discrete: Annotated[Reals, "discrete_rows sampled_columns", "block"]  # f̂_i, then E_i
    unforced: Annotated[Reals, "p sampled_columns", "block"]  # L x_i, had no force acted
    wanted: Annotated[Reals, "p sampled_columns", "block"]  # b_i before the limit
    extremes: Annotated[Reals, "extreme_rows sampled_columns", "block"]  # of |x_i| and |u_i|
    trace_discrete: Annotated[Reals, "samples sampled_columns discrete_rows", "block"]

    running: Annotated[Reals, "lanes", "thread"]  # 1 or 0
    same_age: Annotated[Reals, "n sampled_columns", "thread"]  # s_i, if the observed one is not


class UserLawFields:
    """A user's law. Its functions read [m, x, z] and [dx, dz, q, weight]."""

    agent_function: int
    link_function: int
    held_law: int  # whether it gives the held action
    message_size: int
    z_size: int
    q_size: int
    link_rows: int
    agent_inputs: int
    agent_outputs: int
    link_inputs: int
    link_outputs: int
    widest: int  # the most arguments or results of any function
    held_rows: int  # `state_rows` for a held law, else 0

    argument: Annotated[Reals, "widest", "thread"]
    result: Annotated[Reals, "widest", "thread"]
    agent_in: Annotated[Reals, "agent_inputs", "thread"]
    agent_out: Annotated[Reals, "agent_outputs", "thread"]
    link_in: Annotated[Reals, "link_inputs", "thread"]
    link_out: Annotated[Reals, "link_outputs", "thread"]
    held_rates: Annotated[Reals, "held_rows columns", "thread"]


class ObservationFields:
    """What the agents see, and the actions that answer it."""

    features: int
    # Where `ObservationSpec` puts each field. s_i comes first.
    norm_at: int
    degree_at: int
    observed_states: int  # n or 0
    state_at: Annotated[Indices, "observed_states"]
    heard_slots: int  # the links that are observed
    weight_at: Annotated[Indices, "heard_slots"]
    difference_at: Annotated[Indices, "heard_slots"]  # the first of n
    observations: Annotated[Items, np.float32, "lanes agents features", "block"]
    action_size: int
    actions: Annotated[Reals, "lanes agents action_size", "block"]
    action_limit: Annotated[Reals, "p"]
    v: Annotated[Reals, "p columns", "block"]  # the held action, in units of input

    shifted: Annotated[Reals, "n columns", "thread"]  # x_i − h_i
    signals: Annotated[Reals, "features columns", "thread"]
    rounded: Annotated[Items, np.float32, "features columns", "thread"]


class ScoreFields:
    """Rewards and scores; and the record of lane 0, if asked for."""

    effort_weight: float
    rewards: Annotated[Reals, "lanes agents", "block"]
    outcomes: Annotated[Items, OUTCOME, "lanes", "block"]
    scoring: int
    scores: Annotated[Items, SCORE, "lanes", "block"]
    last_u: Annotated[Reals, "p columns", "block"]
    samples: int
    trace_y: Annotated[Reals, "samples nodes state_rows", "block"]
    trace_u: Annotated[Reals, "samples agents p", "block"]
    trace_error: Annotated[Reals, "samples", "block"]

    costs: Annotated[Reals, "columns", "thread"]  # each agent's share of this step's cost
    elapsed: Annotated[Reals, "lanes", "thread"]  # how much of this step was completed
    sums: Annotated[Reals, "4 lanes", "thread"]  # cost, effort, ‖err‖² and the largest ‖err_i‖²


class LoopFields(
    LawFields,
    LawParameters,
    SampledFields,
    UserLawFields,
    ObservationFields,
    ScoreFields,
):
    """All the groups above."""
