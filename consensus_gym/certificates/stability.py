"""Whether one of the paper's static laws is stable where its theorem is silent.

Under bounded forces the law is u_i = k_i K s_i plus a bounded push. So the errors stay bounded
if the linear loop does, whose modes are

    A + μBK,  or once a step  Φ + μGK,        μ an eigenvalue of diag(g_i k_i) L.

The push raises k_i by R_i²/κ near agreement. The answer is "no" only if that loop grows too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from consensus_gym.certificates.applied import cut_by_holding
from consensus_gym.notes import Note
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.layer import Layer, held_gain
from consensus_gym.protocols.static import LINEAR, STATIC
from consensus_gym.scenario.features import CORE, FOLLOW, unhandled
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.synthesis.sampled.verdict import Verdict
from consensus_gym.synthesis.step import held_step
from consensus_gym.values import Array

HANDLES = (CORE - {"graph.Switching", "graph.RandomGraphs"}) | FOLLOW
HANDLES |= {"links.stamped", "links.keep"}  # They act only on faulty links.
# The most agents in one strongly connected part, and the most modes times n³.
_LARGEST_PART = 400
_MOST_WORK = 1e9
# Growth slower than this share of the loop's own pace may be round-off of a repeated mode.
_UNCLEAR = 1e-5


@dataclass(frozen=True)
class _Loop:
    """The linear loop. `gains` are the k_i before holding cuts them; a dt of 0 is continuous."""

    scenario: Scenario
    K: Array
    gains: Array
    input_gains: Array
    dt: float

    def growth(self) -> float:
        """The fastest mode's rate in 1/s; 0 if it is too near zero to tell, or too costly."""
        A, B = self.scenario.plant.A, self.scenario.plant.B
        mu = self._couplings()
        if mu is None or len(mu) * len(A) ** 3 > _MOST_WORK:
            return 0.0
        if self.dt:
            A, B = held_step(A, B, self.dt)
        loops = A + mu[:, None, None] * (B @ self.K)
        if not np.isfinite(loops).all():
            return 0.0
        modes = np.linalg.eigvals(loops)
        if self.dt:
            rate = math.log(max(abs(modes).max(), 1e-300)) / self.dt
            pace = abs(modes - 1).max() / self.dt
        else:
            rate = float(modes.real.max())
            pace = abs(modes).max()
        return rate if abs(rate) > _UNCLEAR * pace else 0.0

    def _couplings(self) -> Array | None:
        """The μ. L is block triangular in the graph's strongly connected parts."""
        from scipy.sparse.csgraph import connected_components

        scenario = self.scenario
        adjacency = scenario.graphs[0].adjacency
        cut = cut_by_holding(scenario)[0] * (self.dt / scenario.dt)
        applied = self.input_gains * held_gain(self.gains, cut)  # type: ignore[arg-type]
        L = sparse.diags_array(adjacency.sum(axis=1) + scenario.pinning) - adjacency
        scaled = sparse.csr_array(sparse.diags_array(applied) @ L)
        _, part = connected_components(adjacency, connection="strong")
        sizes = np.bincount(part)
        if sizes.max() > _LARGEST_PART or np.count_nonzero(sizes > 1) > _LARGEST_PART:
            return None
        values = [scaled.diagonal()[sizes[part] == 1]]
        for label in np.flatnonzero(sizes > 1):
            members = np.flatnonzero(part == label)
            values.append(np.linalg.eigvals(scaled[members][:, members].toarray()))
        mu = np.concatenate(values)
        if scenario.leader is None:  # One zero belongs to the agents' common motion.
            mu = np.delete(mu, np.argmin(abs(mu)))
        return np.unique(mu)


def linear_verdict(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, held: bool
) -> Verdict:
    """Stable, unstable or not known; and if unstable, why."""
    if law not in (STATIC, LINEAR) or not _forces_are_bounded(scenario, constants):
        return Verdict(None, None, None)
    g_low, g_high = scenario.input_gain_range
    certain = np.array_equal(g_low, g_high)
    R = constants.bounds.d + constants.c2
    push = 0.0 if law.layer == Layer.ABSENT else R**2 / constants.kappa
    for g in [g_low] if certain else [g_low, g_high]:
        far = _Loop(
            scenario, constants.design.K, constants.c / g_low, g, scenario.dt if held else 0
        )
        growth = far.growth()
        if growth < 0 and certain:
            return Verdict(True, None, None)
        if growth > 0:
            near = replace(far, gains=(constants.c + push) / g_low)
            if near.growth() > 0:
                text = f"Errors double every {math.log(2) / growth:.3g} s. {_cause(far)}"
                cause = Note(text.strip(), code="unstable", severity="alarm")
                return Verdict(False, None, cause)
    return Verdict(None, None, None)


def _forces_are_bounded(scenario: Scenario, constants: LoopConstants) -> bool:
    if unhandled(scenario, HANDLES) or scenario.protocol.rho is not None:
        return False
    if any(channel.functions for channel in scenario.channels.values()):
        return False
    return not constants.bounds.e.any() and constants.bounds.faults.keys() <= {"gain"}


def _cause(loop: _Loop) -> str:
    """The first change that is seen to make the loop stable."""
    for divisor in (2, 10, 100, 1000) if loop.dt else ():
        if replace(loop, dt=loop.dt / divisor).growth() < 0:
            return f"The step is too long: it is stable with dt = {loop.dt / divisor:g}."
    for factor in (2, 10, 100, 0.5, 0.1, 0.01):
        if replace(loop, gains=factor * loop.gains).growth() < 0:
            fault = "weak" if factor > 1 else "strong"
            return f"The coupling is too {fault}: it is stable with {factor:g} times protocol.c."
    if replace(loop, K=-loop.K).growth() < 0:
        return "protocol.K has the wrong sign: it is stable with −K."
    return ""
