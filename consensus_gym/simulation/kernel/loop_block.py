"""The fields of a `block.Block` that belong to the laws, the links, the observation and the scores.

`law_fields` and `graph_table` fill them. An axis may name an int field of any group.
"""

from typing import Annotated

import numpy as np

from consensus_gym.simulation.compiler.frame import Indices, Items, Reals, record_type

# The law that runs in continuous time. With HELD there is none, and the action is the input.
HELD, STATIC, ADAPTIVE, SHIELD, BUDGET, USER = range(6)
# The integrals over a step, in the rows of y after the states.
ERROR, EFFORT, CORRECTION = range(3)

# An agent's law at sim.trial: g is the input gain that a shield assumes, and `work` is w_iᵀm_i.
# Then ∂k by each of the law's two states, and the factors of w in their rates' gradients.
FEEDBACK = record_type("c R k g work state_norm k_d k_e d_w e_w", "saturated")
OUTCOME = record_type("reward squared_error intervention", "status")
SCORE = record_type(
    "target cost effort tail_error settling_time peak_input variation intervention "
    "limited corrected last_limited largest_state",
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

    Kz: Annotated[Reals, "p nodes", "thread"]
    w: Annotated[Reals, "p agents", "thread"]
    feedback: Annotated[Items, FEEDBACK, "agents", "thread"]
    slopes: Annotated[Reals, "agents p p", "thread"]  # ∂u_i/∂w_i


class BudgetFields:
    """The shield with a budget."""

    X: Annotated[Reals, "n n"]
    B_plus: Annotated[Reals, "p n"]
    B_plus_A: Annotated[Reals, "p n"]
    matched_drift: Annotated[Reals, "p agents"]
    matched_upsilon: Annotated[Reals, "agents"]  # ‖B⁺‖υ_i
    beta: float
    budget_decay: float
    credit: float


class UserLawFields:
    """A user's law. Its functions read [m, x, z] and [dx, dz, q, weight]."""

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
    widest: int  # the most arguments or results of any function
    sampled_rows: int  # `state_rows` for a held law, else 0

    argument: Annotated[Reals, "widest", "thread"]
    result: Annotated[Reals, "widest", "thread"]
    agent_in: Annotated[Reals, "agent_inputs", "thread"]
    agent_out: Annotated[Reals, "agent_outputs", "thread"]
    link_in: Annotated[Reals, "link_inputs", "thread"]
    link_out: Annotated[Reals, "link_outputs", "thread"]
    held_rates: Annotated[Reals, "sampled_rows columns", "thread"]


class LinkFields:
    """In graph g, agent i hears the nodes speakers[g, starts[g, i]:starts[g, i + 1]]."""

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


class ObservationFields:
    """What the agents see, and the actions that answer it."""

    features: int
    full: int  # whether x_i is observed
    heard_slots: int  # the links that are observed
    observations: Annotated[Items, np.float32, "lanes agents features", "block"]
    actions: Annotated[Reals, "lanes agents p", "block"]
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
    LawFields, BudgetFields, UserLawFields, LinkFields, ObservationFields, ScoreFields
):
    """All the groups above."""
