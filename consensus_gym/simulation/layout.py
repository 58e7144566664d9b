"""Filling the fields of `kernel.block.Block` from a scenario, and finding room for its arrays."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.exact_fields import exponential_fields
from consensus_gym.simulation.kernel import block, loop_block
from consensus_gym.simulation.knowledge_fields import knowledge_fields
from consensus_gym.simulation.law_fields import loop_fields, reads_rho
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.simulation.solver_fields import divergence_fields, solver_fields
from consensus_gym.simulation.tables import TermTable, term_table
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import check_memory

_LINE = 64  # bytes in a cache line
MOST_BYTES = 16 * 10**9


class SharedFields:
    """The fields that every block shares and none changes, and the shapes of the others."""

    def __init__(self, plan: BatchPlan) -> None:
        # The solver's scratch alone holds ten copies of the state.
        check_memory(80 * plan.rows * plan.nodes, MOST_BYTES, "Use fewer agents or states.")
        self.table = table = term_table(plan.scenario, plan.adversary)
        loop, callbacks = loop_fields(plan, table)
        self.callbacks = [*table.callbacks, *callbacks]
        self.values = _task(plan) | loop | knowledge_fields(plan)
        self.values["cut_steps"] = any(callback.reads_time for callback in self.callbacks)
        self.values |= _terms(plan, table) | solver_fields(plan, table) | divergence_fields(plan)
        # Only the solver looks at the terms within a step, as the watch on a bound must.
        if plan.code == loop_block.HELD and not self.values["watched"].any():
            self.values |= exponential_fields(plan.scenario, plan.adversary)
        if self.values.get("groups"):
            self.values["cut_steps"] = False
        self.row = block.LAYOUT.pack(self.values)
        self._arrays, scratch = (self._owned(owner) for owner in ("block", "thread"))
        self._block_bytes = sum(_bytes(*array) for array in self._arrays.values())
        self._scratch_fields = np.array([block.LAYOUT.fields[name].position for name in scratch])
        lines = [-(-_bytes(*array) // _LINE) for array in scratch.values()]
        self._scratch_starts = np.cumsum([0, *lines], dtype=np.int64) * _LINE

    def _owned(self, owner: str) -> dict[str, tuple[tuple[int, ...], np.dtype[Any]]]:
        shapes = block.LAYOUT.owned(owner, self.values)
        return {name: (shape, block.LAYOUT.fields[name].dtype) for name, shape in shapes.items()}

    def allocate(self, blocks: int, threads: int) -> dict[str, NDArray[Any]]:
        """The arrays that belong to a block, with a first axis of blocks."""
        each_thread = blocks * self.row.nbytes + int(self._scratch_starts[-1])
        check_memory(
            blocks * self._block_bytes + threads * each_thread,
            MOST_BYTES,
            "Use fewer environments, threads or steps, or a shorter delay; `evaluate` keeps no "
            "trajectories.",
        )
        zeros: Any = np.zeros if self.values["lanes"] == 1 else _aligned_zeros
        return {name: zeros((blocks, *shape), kind) for name, (shape, kind) in self._arrays.items()}

    def widened_link_memory(self, memory: NDArray[Any], columns: int) -> NDArray[Any]:
        """The blocks' `link_memory`, which `allocate` leaves without columns, with so many."""
        if memory.shape[-1] == columns:
            return memory
        shape = (*memory.shape[:-1], columns)
        remedy = "Each link remembers its last message: use fewer environments or links."
        check_memory(_bytes(shape, memory.dtype), MOST_BYTES, remedy)
        wider = _aligned_zeros(shape, memory.dtype)
        wider[..., : memory.shape[-1]] = memory
        return wider

    def add_scratch(self, table: NDArray[np.int64]) -> NDArray[np.uint8]:
        """Point all rows of one thread's table at new scratch, which the caller keeps alive."""
        scratch = _aligned_zeros((int(self._scratch_starts[-1]),), np.dtype(np.uint8))
        table[:, self._scratch_fields] = scratch.ctypes.data + self._scratch_starts[:-1]
        return scratch


_MOST_KNOWN = 32  # for one scenario, on which a user may try laws without end
_KNOWN: WeakKeyDictionary[Scenario, dict[Any, SharedFields]] = WeakKeyDictionary()


def shared_fields(plan: BatchPlan) -> SharedFields:
    """Work them out, once if they are asked for often."""
    if plan.adversary is not None:  # It holds its scenario, which would then never be freed.
        return SharedFields(plan)
    known = _KNOWN.setdefault(plan.scenario, {})
    key = plan.key
    if key not in known:
        if len(known) == _MOST_KNOWN:
            del known[next(iter(known))]
        known[key] = SharedFields(plan)
    return known[key]


def _task(plan: BatchPlan) -> dict[str, Any]:
    scenario, (n, p) = plan.scenario, plan.scenario.plant.B.shape
    return {
        "n": n,
        "p": p,
        "agents": scenario.agents,
        "nodes": plan.nodes,
        "lanes": plan.lanes,
        "columns": plan.nodes * plan.lanes,
        "move_size": (p + n) * (plan.adversary is not None),
        "A": np.ascontiguousarray(scenario.plant.A),
        "B": np.ascontiguousarray(scenario.plant.B),
        "offsets": np.repeat(plan.offsets, plan.lanes, axis=1),
        "dt": scenario.dt,
        "steps": scenario.steps,
        "input_limit": scenario.input_limits,
        "limited": np.isfinite(scenario.input_limits).any(),
    }


def _terms(plan: BatchPlan, table: TermTable) -> dict[str, Any]:
    scenario = plan.scenario
    protocol, faults = scenario.protocol, constants_of(scenario).bounds.faults
    # A stated bound needs watching where the terms' own bounds do not vouch for it.
    stated = (
        (protocol.d is not None or protocol.e is not None, "f"),
        (protocol.upsilon is not None, "upsilon"),
        (protocol.gamma is not None, "gamma"),
    )
    watched = [
        given and (key in faults or bool(channel.functions)) and plan.adversary is None
        for (given, key), channel in zip(stated, scenario.channels.values(), strict=True)
    ]
    if protocol.rho is not None:  # An adversary keeps to ρ, which may lie above d + e‖x‖.
        watched[block.UNCERTAINTY] |= reads_rho(plan) == (plan.adversary is None)
    return {
        "term_count": len(table.entries),
        "matched_terms": sum(entry[1] != block.DISTURBANCE for entry in table.entries),
        "slots": len(table.streams),
        "gain_slot": table.gain_slot,
        "terms": np.array(table.entries, dtype=block.TERM),
        "watched": np.array(watched),
        "timed": table.timed or plan.code == loop_block.USER,
        "low": np.array(table.low),
        "high": np.array(table.high),
        "streams": np.array(table.streams, dtype=np.uint64),
    }


def _bytes(shape: tuple[int, ...], dtype: np.dtype[Any]) -> int:
    return math.prod(shape) * dtype.itemsize


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = _bytes(shape, dtype)
    raw = np.zeros(size + _LINE, dtype=np.uint8)
    start = -raw.ctypes.data % _LINE
    return raw[start : start + size].view(dtype).reshape(shape)
