"""A user's law: its calls, in continuous time and once for each dt."""

import math

from consensus_gym.simulation.compiler.frame import call_address
from consensus_gym.simulation.compiler.jit import compiled, inlined, needs, unsigned
from consensus_gym.simulation.kernel.algebra import clip, saturate
from consensus_gym.simulation.kernel.block import Block, Matrix
from consensus_gym.simulation.kernel.receiving import receive


@inlined
def z_row(sim: Block, k: int) -> int:
    return unsigned(sim.n + sim.law_rows + k)


@inlined
def q_entry(sim: Block, link: int, k: int) -> int:
    """Where in the flat rows a link's state k lies. Each state fills `link_rows` whole rows."""
    return (sim.n + sim.law_rows + sim.z_size + k * sim.link_rows) * sim.columns + link


@inlined
def compare(sim: Block, y: Matrix, i: int, arc: int) -> None:
    """Put in sim.link_in the present differences [x_i − x_j, z_i − z_j] along this arc."""
    j = sim.speakers[unsigned(sim.episodes[0].graph), unsigned(arc)]
    for k in range(sim.n):
        sim.link_in[k] = (y[k, i] - y[k, j]) - (sim.offsets[k, i] - sim.offsets[k, j])
    for k in range(sim.z_size if sim.link_function else 0):
        sim.link_in[sim.n + k] = y[z_row(sim, k), i] - y[z_row(sim, k), j]


@inlined
def call_link(sim: Block, y: Matrix, arc: int, t: float, moved: int, by: float) -> None:
    """Fill sim.link_out with [message, q'], from the differences in sim.link_in.

    For a derivative, argument number `moved` is larger `by` this much.
    """
    graph, heard = sim.episodes[0].graph, sim.n + sim.z_size
    for k in range(sim.q_size):
        sim.link_in[heard + k] = y.flat[unsigned(q_entry(sim, sim.link_ids[graph, arc], k))]
    sim.link_in[heard + sim.q_size] = weight = sim.weights[graph, arc]
    if sim.link_function:
        _call(sim, sim.link_function, t, sim.link_in, sim.link_out, moved, by)
        return
    for k in range(sim.n):
        sim.link_out[k] = weight * (sim.link_in[k] + (by if k == moved else 0.0))


@inlined
def call_agent(sim: Block, y: Matrix, i: int, t: float, moved: int, by: float) -> None:
    """Fill sim.agent_out with [u, z'], from the sum of the messages that starts sim.agent_in."""
    x = sim.estimates if sim.sensed else y
    for k in range(sim.n):
        sim.agent_in[sim.message_size + k] = x[k, i]
    for k in range(sim.z_size):
        sim.agent_in[sim.message_size + sim.n + k] = y[z_row(sim, k), i]
    _call(sim, sim.agent_function, t, sim.agent_in, sim.agent_out, moved, by)


@inlined
def _call(
    sim: Block, address: int, t: float, given: Matrix, out: Matrix, moved: int, by: float
) -> None:
    """The function gets a copy, which it is free to change."""
    for k in range(len(given)):
        sim.argument[k] = given[k]
    sim.argument[moved] += by
    call_address(address, t, sim.argument, 0, out)


@compiled
def evaluate_agent(sim: Block, y: Matrix, i: int, t: float, out: Matrix) -> None:
    """Call agent i's links, and then the agent. Their rates go to `out`."""
    graph = sim.episodes[0].graph
    for k in range(sim.message_size):
        sim.agent_in[k] = 0.0
    for arc in range(sim.starts[graph, i], sim.starts[graph, i + 1]):
        if not sim.held_law:
            compare(sim, y, i, arc)
        elif receive(sim, 0, i, arc, 0.0):
            for k in range(sim.n + sim.z_size):
                sim.link_in[k] = sim.difference[k, 0]
        else:
            continue
        call_link(sim, y, arc, t, 0, 0.0)
        for k in range(sim.message_size):
            sim.agent_in[k] += sim.link_out[k]
        for k in range(sim.q_size):
            at = q_entry(sim, sim.link_ids[graph, arc], k)
            out.flat[unsigned(at)] = sim.link_out[sim.message_size + k]
    call_agent(sim, y, i, t, 0, 0.0)
    for k in range(sim.z_size):
        out[z_row(sim, k), i] = sim.agent_out[sim.p + k]


@inlined
def _own_entries(sim: Block) -> range:
    return range(
        unsigned((sim.n + sim.law_rows) * sim.columns), unsigned(sim.state_rows * sim.columns)
    )


@needs("user")
@compiled
def apply_user_law(sim: Block, stage: int) -> None:
    """At sim.trial, put the input in sim.u, and z' and q' in sim.k[stage]."""
    out = sim.k[unsigned(stage)]
    for c in _own_entries(sim):  # A link that is down keeps its states.
        out.flat[c] = 0.0
    for i in range(sim.agents):
        evaluate_agent(sim, sim.trial, i, sim.time[0], out)
        for r in range(sim.p):
            sim.u[r, i] = sim.agent_out[r]
    if sim.limited:
        saturate(sim)


@needs("user")
@compiled
def sample_user_law(sim: Block) -> None:
    """Put in sim.v the action to hold, and in sim.held_rates z' and q'."""
    for c in _own_entries(sim):
        sim.held_rates.flat[c] = 0.0
    for i in range(sim.agents):
        evaluate_agent(sim, sim.y, i, sim.episodes[0].step * sim.dt, sim.held_rates)
        for r in range(sim.p):
            u, score = sim.agent_out[r], sim.scores[0]
            score.largest_demand = max(score.largest_demand, abs(u) / sim.action_limit[r])
            sim.v[r, i] = clip(u, sim.action_limit[r]) if abs(u) < math.inf else math.nan
    for c in _own_entries(sim):
        if not abs(sim.held_rates.flat[c]) < math.inf:
            sim.v[0, 0] = math.nan  # No step can be taken, which is reported.


@needs("user")
@compiled
def advance_user_states(sim: Block) -> None:
    """One Euler step of a held law's z and q."""
    for c in _own_entries(sim):
        sim.y.flat[c] += sim.dt * sim.held_rates.flat[c]
