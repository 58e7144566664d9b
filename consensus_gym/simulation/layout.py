"""Filling the fields of `kernel.block.Block` from a scenario, and finding room for its arrays."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.kernel import block
from consensus_gym.simulation.law_fields import (
    budget_fields,
    law_fields,
    reads_rho,
    user_law_fields,
)
from consensus_gym.simulation.shape import Shape
from consensus_gym.simulation.solver_fields import divergence_fields, solver_fields
from consensus_gym.simulation.tables import TermTable, term_table
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import check_memory

_LINE = 64  # bytes in a cache line
MOST_BYTES = 16 * 10**9


class SharedFields:
    """The fields that every block shares and none changes, and the shapes of the others."""

    def __init__(self, shape: Shape) -> None:
        # The solver's scratch alone holds ten copies of the state.
        check_memory(80 * shape.rows * shape.nodes, MOST_BYTES, "Use fewer agents or states.")
        self.table = table = term_table(shape.scenario, shape.adversary)
        own, callbacks = user_law_fields(shape)
        self.callbacks = [*table.callbacks, *callbacks]
        self.values = _task(shape) | law_fields(shape, table) | budget_fields(shape) | own
        self.values["cut_steps"] = any(callback.reads_time for callback in self.callbacks)
        self.values |= _terms(shape, table) | solver_fields(shape, table) | divergence_fields(shape)
        self.row = block.LAYOUT.pack(self.values)
        self._shapes, fields = block.LAYOUT.owned("block", self.values), block.LAYOUT.fields
        scratch = block.LAYOUT.owned("thread", self.values)
        sizes = [math.prod(scratch[name]) * fields[name].dtype.itemsize for name in scratch]
        self._scratch_fields = [fields[name].position for name in scratch]
        self._scratch_starts = np.cumsum([0, *(-(-size // _LINE) * _LINE for size in sizes)])

    def allocate(self, blocks: int, threads: int) -> dict[str, NDArray[Any]]:
        """The arrays that belong to a block, with a first axis of blocks."""
        shapes, fields = self._shapes, block.LAYOUT.fields
        size = sum(math.prod(shapes[name]) * fields[name].dtype.itemsize for name in shapes)
        size = blocks * size + threads * (blocks * self.row.nbytes + int(self._scratch_starts[-1]))
        check_memory(
            size,
            MOST_BYTES,
            "Use fewer environments, threads or steps, or a shorter delay; `evaluate` keeps no "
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
        shape.held_protocol,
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
        "offsets": np.repeat(shape.offsets, shape.lanes, axis=1),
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
        watched[block.UNCERTAINTY] |= reads_rho(shape) == (shape.adversary is None)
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


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _LINE, dtype=np.uint8)
    start = -raw.ctypes.data % _LINE
    return raw[start : start + size].view(dtype).reshape(shape)
