"""Filling the fields of `kernel.block.Block` from a scenario."""

import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from consensus_gym.design.laws import Law
from consensus_gym.design.setup import setup_of
from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.kernel import block
from consensus_gym.simulation.kernel.lanes import LANES
from consensus_gym.simulation.tables import term_table

_LEAKS = (("tau", "phi"), ("epsilon", "psi"))
_LINE = 64  # bytes in a cache line
MOST_NUMBERS = 2**31
# The implicit method factorises a dense matrix of this size; past it, Chebyshev's is cheaper.
MOST_UNKNOWNS = 48


@dataclass(frozen=True)
class Shape:
    """The sizes of a batch. `mode` is the kernel's; `law` is None for a held input."""

    scenario: Scenario
    mode: int
    law: Law | None
    features: int
    episodes: int
    scoring: bool
    record: bool

    @property
    def nodes(self) -> int:
        return self.scenario.agents + (self.scenario.leader is not None)

    @property
    def gains(self) -> int:
        return self.law.gains if self.law else 0

    @property
    def dynamic(self) -> int:
        return self.scenario.plant.n + self.gains

    @property
    def rows(self) -> int:
        return self.dynamic + {block.HELD: 1, block.PROTOCOL: 2, block.SHIELD: 3}[self.mode]

    @property
    def lanes(self) -> int:
        """Held episodes go side by side, unless one alone is wide enough for vector loops."""
        if self.mode != block.HELD or self.nodes > 32 or term_table(self.scenario).callbacks:
            return 1
        return LANES if self.episodes >= 8 else 1

    @property
    def blocks(self) -> int:
        return -(-self.episodes // self.lanes)


class Fixed:
    """The fields that every block shares and none changes, and the shapes of the others."""

    def __init__(self, shape: Shape) -> None:
        self.values = _task(shape) | _law(shape) | _terms(shape) | _solver(shape)
        self.row = block.LAYOUT.pack(self.values)
        self._shapes, fields = block.LAYOUT.owned("block", self.values), block.LAYOUT.fields
        scratch = block.LAYOUT.owned("thread", self.values)
        sizes = [math.prod(scratch[name]) * fields[name].dtype.itemsize for name in scratch]
        self._scratch_fields = [fields[name].position for name in scratch]
        self._scratch_starts = np.cumsum([0, *(-(-size // _LINE) * _LINE for size in sizes)])

    def allocate(self, blocks: int) -> dict[str, NDArray[Any]]:
        """The arrays that belong to a block, with a first axis of blocks."""
        shapes, fields = self._shapes, block.LAYOUT.fields
        numbers = blocks * sum(map(math.prod, shapes.values()))
        if numbers > MOST_NUMBERS:
            raise ScenarioError(
                f"This run needs {numbers * 8 / 1e9:.0f} GB. Use fewer environments, fewer steps "
                "or a shorter delay; `evaluate` keeps no trajectories."
            )
        zeros: Any = np.zeros if self.values["lanes"] == 1 else _aligned_zeros
        return {name: zeros((blocks, *shape), fields[name].dtype) for name, shape in shapes.items()}

    def add_scratch(self, table: NDArray[np.int64]) -> NDArray[np.uint8]:
        """Point all rows of one thread's table at new scratch, which the caller keeps alive."""
        scratch = _aligned_zeros((int(self._scratch_starts[-1]),), np.dtype(np.uint8))
        table[:, self._scratch_fields] = scratch.ctypes.data + self._scratch_starts[:-1]
        return scratch


_FIXED: WeakKeyDictionary[Scenario, dict[Any, Fixed]] = WeakKeyDictionary()


def fixed_for(shape: Shape) -> Fixed:
    """Work out what is fixed, once."""
    known = _FIXED.setdefault(shape.scenario, {})
    key = (shape.mode, shape.law, shape.features, shape.lanes, shape.scoring, shape.record)
    if key not in known:
        known[key] = Fixed(shape)
    return known[key]


def _task(shape: Shape) -> dict[str, Any]:
    scenario, setup = shape.scenario, setup_of(shape.scenario)
    offsets = np.zeros((scenario.plant.n, shape.nodes))
    offsets[:, : scenario.agents] = scenario.formation.T
    limit = scenario.divergence_limit or 1e3 * scenario.scale
    return {
        "n": scenario.plant.n,
        "p": scenario.plant.p,
        "agents": scenario.agents,
        "nodes": shape.nodes,
        "lanes": shape.lanes,
        "columns": shape.nodes * shape.lanes,
        "gains": shape.gains,
        "dynamic": shape.dynamic,
        "rows": shape.rows,
        "features": shape.features,
        "widest": max(scenario.plant.n, scenario.plant.p),
        "scoring": shape.scoring,
        "samples": (scenario.steps + 1) * shape.record,
        "memory": (scenario.delay_steps + 1) * bool(scenario.links.faults),
        "A": np.ascontiguousarray(scenario.plant.A),
        "B": np.ascontiguousarray(scenario.plant.B),
        "offsets": np.repeat(offsets, shape.lanes, axis=1),
        "K_offsets": setup.design.K @ offsets,
        "dt": scenario.dt,
        "steps": scenario.steps,
        "action_limit": scenario.action_limit,
        "effort_weight": scenario.effort_weight,
        "error_limit": limit**2,
        # Beyond this, round-off in the states would pass for an error between them.
        "state_limit": max(1e9 * scenario.scale, 1e3 * limit),
        "scale": math.inf if scenario.divergence_limit else scenario.scale,
        "cycle": len(scenario.graphs),
        "dwell": scenario.dwell_steps,
        "loss": scenario.links.loss,
        "noise": scenario.links.noise,
    }


def _law(shape: Shape) -> dict[str, Any]:
    scenario, setup = shape.scenario, setup_of(shape.scenario)
    bounds = setup.bounds
    return {
        "mode": shape.mode,
        "layer": shape.law.layer if shape.law else 0,
        "K": np.ascontiguousarray(setup.design.K),
        "KB": setup.design.K @ scenario.plant.B,
        "c": setup.c,
        "c2": setup.c2,
        "kappa": setup.kappa,
        "gamma": bounds.gamma,
        "d": np.array(bounds.own_d),
        "e": np.array(bounds.e),
        "upsilon": np.array(bounds.own_upsilon),
        "drift": bounds.drift_d,
        "rho": 0 if shape.gains else term_table(scenario).rho,
        "initial_gains": np.array([scenario.parameter("d0"), scenario.parameter("e0")]),
        **{key: np.array(scenario.parameter(key)) for key in ("tau", "epsilon", "phi", "psi")},
    }


def _terms(shape: Shape) -> dict[str, Any]:
    scenario, table = shape.scenario, term_table(shape.scenario)
    protocol, faults = scenario.protocol, setup_of(scenario).bounds.faults
    own_rho = protocol.rho is not None and not shape.gains
    # A stated bound needs watching where the terms' own bounds do not vouch for it.
    stated = (
        (protocol.d is not None or protocol.e is not None, "f"),
        (protocol.upsilon is not None, "upsilon"),
        (protocol.gamma is not None, "gamma"),
    )
    watched = [
        given and (key in faults or bool(channel.functions))
        for (given, key), channel in zip(stated, scenario.channels.values(), strict=True)
    ]
    watched[block.UNCERTAINTY] |= own_rho
    return {
        "term_count": len(table.entries),
        "matched_terms": sum(entry[1] != block.DISTURBANCE for entry in table.entries),
        "slots": len(table.streams),
        "terms": np.array(table.entries, dtype=block.TERM),
        "watched": np.array(watched),
        "timed": table.timed,
        "low": np.array(table.low),
        "high": np.array(table.high),
        "streams": np.array(table.streams, dtype=np.uint64),
    }


def _solver(shape: Shape) -> dict[str, Any]:
    scenario, setup = shape.scenario, setup_of(shape.scenario)
    solver, A, B = scenario.solver, scenario.plant.A, scenario.plant.B
    frequency = term_table(scenario).top_frequency
    size = shape.nodes * scenario.plant.n + max(g.adjacency.nnz for g in scenario.graphs)
    leaks = [scenario.parameter(a) * scenario.parameter(b) for a, b in _LEAKS[: shape.gains]]
    own_rate = np.abs(np.linalg.eigvals(A)).max() + np.linalg.norm(B) * setup.bounds.e.max()
    smooth = shape.law is not None and not shape.law.discontinuous
    unknowns = scenario.agents * scenario.plant.p
    return {
        "tolerance": solver.tolerance,
        # Steps that skip whole waves could sample them all at the same phase.
        "max_step": min(solver.max_step or math.inf, 1 / frequency if frequency else math.inf),
        "fixed_step": fixed_step(scenario) if shape.law and shape.law.discontinuous else 0.0,
        "unknowns": unknowns if smooth and unknowns <= MOST_UNKNOWNS else 0,
        "budget": solver.budget or min(max(2 * 10**9 // size, 100_000), 2_000_000),
        "loop_norm": loop_norm(scenario),
        "base_rate": max(own_rate, np.max(leaks, initial=0.0), 1e-9),
    }


def loop_norm(scenario: Scenario) -> float:
    """‖KB‖, the gain from an agent's input to the rate of its own w_i, for H_ii = 1."""
    return float(np.linalg.eigvalsh(-setup_of(scenario).design.K @ scenario.plant.B)[-1])


def fixed_step(scenario: Scenario) -> float:
    """A step in which the switching term moves a state by a small part of its size."""
    if scenario.solver.fixed_step is not None:
        return scenario.solver.fixed_step
    bounds = setup_of(scenario).bounds
    R = float(np.max(bounds.d + bounds.e * scenario.scale)) + bounds.gamma
    speed = R * float(np.linalg.norm(scenario.plant.B)) / scenario.scale
    return 1 / max(100 / scenario.dt, 2000 * speed)


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _LINE, dtype=np.uint8)
    start = -raw.ctypes.data % _LINE
    return raw[start : start + size].view(dtype).reshape(shape)
