"""Filling the fields of `kernel.block.Block` from a scenario."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from consensus_gym.certificates.certificate import certify
from consensus_gym.protocols import budget
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.compiler.callbacks import Callback
from consensus_gym.simulation.functions import law_callback
from consensus_gym.simulation.kernel import block
from consensus_gym.simulation.shape import Shape
from consensus_gym.simulation.tables import TermTable, term_table
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import check_memory

_LEAKS = (("tau", "phi"), ("epsilon", "psi"))
_LINE = 64  # bytes in a cache line
MOST_BYTES = 16 * 10**9
# The implicit method factorises a dense matrix of this size; past it, Chebyshev's is cheaper.
MOST_UNKNOWNS = 48
MOST_EXACT_STATES = 8  # The exact step keeps 3n² numbers for each agent.
MOST_DENSE_UNKNOWNS = 160  # the same for a user's law, which counts every state


class SharedFields:
    """The fields that every block shares and none changes, and the shapes of the others."""

    def __init__(self, shape: Shape) -> None:
        self.table = table = term_table(shape.scenario, shape.adversary)
        own, callbacks = _user_law(shape)
        self.callbacks = [*table.callbacks, *callbacks]
        self.values = _task(shape) | _law(shape, table) | _budget(shape) | own
        self.values |= _terms(shape, table) | _solver(shape, table) | _divergence(shape)
        self.row = block.LAYOUT.pack(self.values)
        self._shapes, fields = block.LAYOUT.owned("block", self.values), block.LAYOUT.fields
        scratch = block.LAYOUT.owned("thread", self.values)
        sizes = [math.prod(scratch[name]) * fields[name].dtype.itemsize for name in scratch]
        self._scratch_fields = [fields[name].position for name in scratch]
        self._scratch_starts = np.cumsum([0, *(-(-size // _LINE) * _LINE for size in sizes)])

    def allocate(self, blocks: int) -> dict[str, NDArray[Any]]:
        """The arrays that belong to a block, with a first axis of blocks."""
        shapes, fields = self._shapes, block.LAYOUT.fields
        size = sum(math.prod(shapes[name]) * fields[name].dtype.itemsize for name in shapes)
        size = blocks * (size + self.row.nbytes) + int(self._scratch_starts[-1])
        check_memory(
            size,
            MOST_BYTES,
            "Use fewer environments, fewer steps or a shorter delay; `evaluate` keeps no "
            "trajectories.",
        )
        zeros: Any = np.zeros if self.values["lanes"] == 1 else _aligned_zeros
        return {name: zeros((blocks, *shape), fields[name].dtype) for name, shape in shapes.items()}

    def add_scratch(self, table: NDArray[np.int64]) -> NDArray[np.uint8]:
        """Point all rows of one thread's table at new scratch, which the caller keeps alive."""
        scratch = _aligned_zeros((int(self._scratch_starts[-1]),), np.dtype(np.uint8))
        table[:, self._scratch_fields] = scratch.ctypes.data + self._scratch_starts[:-1]
        return scratch


_MOST_KNOWN = 32  # for one scenario, on which a user may try laws without end
_KNOWN: WeakKeyDictionary[Scenario, dict[Any, SharedFields]] = WeakKeyDictionary()


def shared_fields(shape: Shape) -> SharedFields:
    """Work them out, once if they are asked for often."""
    if shape.adversary is not None:  # It holds its scenario, which would then never be freed.
        return SharedFields(shape)
    known = _KNOWN.setdefault(shape.scenario, {})
    key = (
        shape.feedback,
        shape.law,
        shape.held,
        shape.spec,
        shape.lanes,
        shape.scoring,
        shape.record,
    )
    if key not in known:
        if len(known) == _MOST_KNOWN:
            del known[next(iter(known))]
        known[key] = SharedFields(shape)
    return known[key]


def _task(shape: Shape) -> dict[str, Any]:
    scenario, (n, p) = shape.scenario, shape.scenario.plant.B.shape
    messages = scenario.links.faults or shape.spec.slots or (shape.law and shape.held)
    return {
        "n": n,
        "p": p,
        "agents": scenario.agents,
        "nodes": shape.nodes,
        "lanes": shape.lanes,
        "columns": shape.nodes * shape.lanes,
        "kept": len(shape.kept),
        "dynamic": shape.dynamic,
        "rows": shape.rows,
        "features": shape.spec.size,
        "full": shape.spec.kind == "full",
        "heard_slots": shape.spec.slots,
        "move_size": (p + n) * (shape.adversary is not None),
        "scoring": shape.scoring,
        "samples": (scenario.steps + 1) * shape.record,
        "memory": (scenario.delay_steps + 1) * bool(messages),
        "A": np.ascontiguousarray(scenario.plant.A),
        "B": np.ascontiguousarray(scenario.plant.B),
        "offsets": np.repeat(_offsets(shape), shape.lanes, axis=1),
        "dt": scenario.dt,
        "steps": scenario.steps,
        "action_limit": scenario.action_limits,
        "input_limit": scenario.input_limits,
        "limited": np.isfinite(scenario.input_limits).any(),
        "effort_weight": scenario.effort_weight,
        "cycle": len(scenario.graphs),
        "dwell": scenario.dwell_steps,
        "loss": scenario.links.loss,
        "noise": scenario.links.noise,
    }


def _offsets(shape: Shape) -> NDArray[np.float64]:
    offsets = np.zeros((shape.scenario.plant.n, shape.nodes))
    offsets[:, : shape.scenario.agents] = shape.scenario.formation.T
    return offsets


def _divergence(shape: Shape) -> dict[str, Any]:
    scenario, law = shape.scenario, shape.feedback
    limit = scenario.divergence_limit or 1e3 * scenario.scale
    values = {
        "error_limit": limit**2,
        # Beyond this, round-off in the states would pass for an error between them.
        "state_limit": max(1e9 * scenario.scale, 1e3 * limit),
        "scale": math.inf if scenario.divergence_limit else scenario.scale,
    }
    guaranteed = certify(scenario, law.name).guaranteed if law else None
    if law is None or guaranteed is None or scenario.divergence_limit:
        return values
    # The default limit must not end a run that stays under its envelope.
    constants = constants_of(scenario)
    level = law.level(scenario, constants, _first_gains(shape))
    growth = (1 + constants.credit) * constants.lam_max / (2 * constants.design.p_min)
    return values | {
        "envelope_limit": 2 * (guaranteed + constants.S * level),
        "envelope_growth": 2 * constants.S * growth,
    }


def _first_gains(shape: Shape) -> NDArray[np.float64]:
    """A built-in law's states at t = 0, (N, kept). Budgets open later, with each episode."""
    scenario, law = shape.scenario, shape.feedback
    if law is None or shape.code == block.BUDGET:
        return np.zeros((scenario.agents, len(shape.kept)))
    return law.first_states(scenario, constants_of(scenario), scenario.formation)


def _law(shape: Shape, table: TermTable) -> dict[str, Any]:
    scenario, constants, law = shape.scenario, constants_of(shape.scenario), shape.feedback
    bounds, K, N = constants.bounds, constants.design.K, scenario.agents
    first = np.zeros((shape.dynamic - scenario.plant.n, shape.nodes))
    first[: len(shape.kept), :N] = _first_gains(shape).T
    if shape.law is not None:
        own = first[len(shape.kept) :]
        own[: shape.z_size, :N] = shape.law.first_states(N).T
        own[shape.z_size :] = np.repeat(shape.law.first_link_states(), shape.link_rows)[:, None]
    return {
        "law": shape.code,
        "layer": law.layer if law else 0,
        "K": np.ascontiguousarray(K),
        "KB": K @ scenario.plant.B,
        "K_offsets": K @ _offsets(shape),
        "c": constants.c,
        "c2": constants.c2,
        "kappa": constants.kappa,
        "gamma": bounds.gamma,
        "d": np.array(bounds.own_d),
        "e": np.array(bounds.e),
        "upsilon": np.array(bounds.own_upsilon),
        "drift": bounds.drift_d,
        "rho": table.rho if _reads_rho(shape) else 0,
        "g_low": np.array(scenario.input_gain_range.low),
        "g_high": np.array(scenario.input_gain_range.high),
        "own_rows": len(first),
        "first_states": first,
        **{key: np.array(scenario.parameter(key)) for key in ("tau", "epsilon", "phi", "psi")},
    }


def _reads_rho(shape: Shape) -> bool:
    """Whether a user's ρ is the bound that counts. An adaptive law's theorem needs d and e."""
    return shape.scenario.protocol.rho is not None and shape.code != block.ADAPTIVE


def _budget(shape: Shape) -> dict[str, Any]:
    if shape.feedback is None or shape.code != block.BUDGET:
        return {}
    scenario, constants = shape.scenario, constants_of(shape.scenario)
    A, P = scenario.plant.A, constants.design.P
    B_plus = budget.left_inverse(scenario.plant.B, P)
    return {
        "X": np.ascontiguousarray(np.linalg.inv(P)),
        "B_plus": B_plus,
        "B_plus_A": B_plus @ A,
        "matched_drift": np.ascontiguousarray(B_plus @ budget.formation_drift(scenario).T),
        "matched_upsilon": np.linalg.norm(B_plus, 2) * constants.bounds.upsilon,
        "beta": budget.spending_rate(scenario),
        "budget_decay": constants.rate(shape.feedback.forcing(scenario, constants)),
        "credit": constants.credit,
    }


def _user_law(shape: Shape) -> tuple[dict[str, Any], list[Callback]]:
    (n, p), z, q = shape.scenario.plant.B.shape, shape.z_size, shape.q_size
    message, callbacks, values = 0, [], {}
    if shape.law is not None and shape.parts is not None:
        message = shape.parts[0].arguments[0]
        for part in filter(None, shape.parts):
            callbacks.append(law_callback(shape.scenario, shape.law, part))
            values[f"{part.role}_function"] = callbacks[-1].address
    sizes = {
        "agent_inputs": (message + n + z) * bool(callbacks),
        "agent_outputs": p + z,
        "link_inputs": n + z + q + 1,
        "link_outputs": message + q,
    }
    sampled = bool(callbacks) and shape.held
    values |= {"message_size": message, "z_size": z, "q_size": q, "link_rows": shape.link_rows}
    values |= {"sent_size": n + z, "sampled_law": sampled, "sampled_rows": shape.dynamic * sampled}
    return values | sizes | {"widest": max(sizes.values())}, callbacks


def _terms(shape: Shape, table: TermTable) -> dict[str, Any]:
    scenario = shape.scenario
    protocol, faults = scenario.protocol, constants_of(scenario).bounds.faults
    # A stated bound needs watching where the terms' own bounds do not vouch for it.
    stated = (
        (protocol.d is not None or protocol.e is not None, "f"),
        (protocol.upsilon is not None, "upsilon"),
        (protocol.gamma is not None, "gamma"),
    )
    watched = [
        given and (key in faults or bool(channel.functions)) and shape.adversary is None
        for (given, key), channel in zip(stated, scenario.channels.values(), strict=True)
    ]
    if protocol.rho is not None:  # An adversary keeps to ρ, which may lie above d + e‖x‖.
        watched[block.UNCERTAINTY] |= _reads_rho(shape) == (shape.adversary is None)
    return {
        "term_count": len(table.entries),
        "matched_terms": sum(entry[1] != block.DISTURBANCE for entry in table.entries),
        "slots": len(table.streams),
        "gain_slot": table.gain_slot,
        "terms": np.array(table.entries, dtype=block.TERM),
        "watched": np.array(watched),
        "timed": table.timed or shape.code == block.USER,
        "low": np.array(table.low),
        "high": np.array(table.high),
        "streams": np.array(table.streams, dtype=np.uint64),
    }


def _solver(shape: Shape, table: TermTable) -> dict[str, Any]:
    scenario, constants = shape.scenario, constants_of(shape.scenario)
    solver, A, B, K = scenario.solver, scenario.plant.A, scenario.plant.B, constants.design.K
    frequency, step, user = table.top_frequency, fixed_step(shape), shape.code == block.USER
    size = shape.nodes * scenario.plant.n + max(g.adjacency.nnz for g in scenario.graphs)
    rates = [np.abs(np.linalg.eigvals(A)).max() + np.linalg.norm(B) * constants.bounds.e.max()]
    if shape.code == block.ADAPTIVE:
        rates += [
            np.max(scenario.parameter(a) * scenario.parameter(b))
            for a, b in _LEAKS[: len(shape.kept)]
        ]
    if shape.code == block.BUDGET:
        rates.append(budget.spending_rate(scenario) + constants.design.a)
    unknowns = shape.dynamic * shape.nodes if user else scenario.agents * scenario.plant.p
    if (
        shape.code == block.HELD
        or step
        or unknowns > (MOST_DENSE_UNKNOWNS if user else MOST_UNKNOWNS)
    ):
        unknowns = 0
    closed = shape.code != block.HELD and constants.loop_norm > 0
    return {
        "tolerance": solver.tolerance,
        # Steps that skip whole waves could sample them all at the same phase.
        "max_step": min(solver.max_step or math.inf, 1 / frequency if frequency else math.inf),
        "fixed_step": step,
        "flow_width": _flow_width(shape, table),
        "unknowns": unknowns,
        "dense": unknowns * user,
        "dense_inputs": scenario.agents * scenario.plant.p,
        "probed_rows": shape.dynamic * user,
        "budget": solver.budget or min(max(2 * 10**9 // size, 100_000), 2_000_000),
        "loop_norm": constants.loop_norm,
        "base_rate": max(*rates, 1e-9),
        "B_norm": np.linalg.norm(B) or 1.0,
        "least_input": 1e-3 * scenario.action_limits.min(),
        "coupling": np.abs(B) @ np.abs(K) / constants.loop_norm if closed else np.zeros(A.shape),
    }


def _flow_width(shape: Shape, table: TermTable) -> int:
    """The length of [x_i, u_i, 1], if the exact step serves; see `kernel.exact`. Else 0."""
    scenario, kinds = shape.scenario, {entry[0] for entry in table.entries}
    (n, p), faults = scenario.plant.B.shape, constants_of(scenario).bounds.faults
    linear = kinds <= {block.LINEAR, block.CONSTANT} and not (
        faults or table.callbacks or shape.law
    )
    if shape.code != block.HELD or not linear or scenario.solver.max_step or n > MOST_EXACT_STATES:
        return 0
    largest = np.abs(scenario.plant.A)
    for kind, channel, row, source, slot, *_ in table.entries:
        into = np.eye(n)[row] if channel == block.DISTURBANCE else np.abs(scenario.plant.B[:, row])
        size = np.abs([table.low[slot], table.high[slot]]).max()
        largest[:, source] += into * size * (kind == block.LINEAR)
    # Lobatto's rule is off by this share of what an input adds to the error in one step.
    reach = float(np.linalg.norm(largest, 2)) * scenario.dt
    within = reach <= 0.5 and 2e-6 * (2 * reach) ** 4 <= scenario.solver.tolerance
    return (n + p + (block.CONSTANT in kinds)) * within


def fixed_step(shape: Shape) -> float:
    """For a discontinuous law, a step in which its switching moves a state little. Else 0."""
    scenario = shape.scenario
    if shape.code == block.USER:  # Only its author knows whether it jumps.
        return scenario.solver.fixed_step or 0.0
    if shape.feedback is None or not shape.feedback.discontinuous:
        return 0.0
    if scenario.solver.fixed_step is not None:
        return scenario.solver.fixed_step
    bounds = constants_of(scenario).bounds
    R = float(np.max(bounds.d + bounds.e * scenario.scale)) + bounds.gamma
    speed = R * float(np.linalg.norm(scenario.plant.B)) / scenario.scale
    return 1 / max(100 / scenario.dt, 2000 * speed)


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _LINE, dtype=np.uint8)
    start = -raw.ctypes.data % _LINE
    return raw[start : start + size].view(dtype).reshape(shape)
