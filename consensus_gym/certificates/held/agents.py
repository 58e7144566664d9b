"""What each agent can add to the Lyapunov function in one step, whatever its state.

With y = ‖w_i‖, and m the part of g_i u_i + f_i − u_0 along w_i, that is dt times

    C_i = sup  α y²/λ − y m + η σ H_ii m²,        where H ⪯ σ diag(H).

The law's gain depends on y and R_i only through its push v = R_i² / max(R_i y, κ). For a given v
the expression is a quadratic in y, so the supremum is a search over v alone.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.layer import Layer, held_gain
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.values import Array

Flags = NDArray[np.bool_]
# The bound on C_i is refined until it is this close to a value that is attained.
SLACK = 5e-4
MOST_CELLS = 200_000
_CELLS_INSIDE = 16
_CELLS_OUTSIDE = 128
# The relative error of an observation or an action, which are in single precision.
HALF_UNIT = 2.0**-24


@dataclass(frozen=True)
class Agents:
    """Each field has an entry for each kind of agent. `count` says how many there are of it.

    Throughout a step, ‖f_i − u_0‖ ≤ F + F_per_R·(R_i − R_low) + F_per_u·‖g_i u_i‖.
    """

    count: Array
    c: Array
    kappa: Array
    cut: Array  # dt ‖KB‖ H_ii g_i⁺, of `held_gain`
    g_low: Array
    g_high: Array
    R_low: Array
    R_high: Array
    F: Array
    F_per_R: Array
    F_per_u: Array
    upsilon: Array
    y_weight: Array  # 1/λ
    m_weight: Array  # σ H_ii

    def __getitem__(self, index: slice | NDArray[np.intp]) -> "Agents":
        return Agents(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def F_high(self) -> Array:
        return self.F + self.F_per_R * (self.R_high - self.R_low)

    @property
    def largest_gain(self) -> Array:
        return self.g_high * self._gain(self.R_high**2 / self.kappa)

    def _gain(self, push: Array) -> Array:
        """The k of u_i = k w_i, once holding has cut it."""
        return np.asarray(held_gain((self.c + push) / self.g_low, self.cut))  # type: ignore[arg-type]

    def few(self, most: int) -> "Agents":
        """A sample of at most so many kinds, which stands for them all in a search."""
        if len(self.count) <= most:
            return self
        middles = (np.arange(most) + 0.5) * self.count.sum() / most
        chosen = self[np.searchsorted(np.cumsum(self.count), middles)]
        return replace(chosen, count=np.full(most, self.count.sum() / most))

    @cached_property
    def far_rows(self) -> Array:
        """C_i is finite if each of these rows times (α, 1, η), its y² term far out, is negative."""
        without_push = self._gain(0 * self.c)
        ends = [g * without_push for g in (self.g_low, self.g_high)]
        slopes = [z * (1 + sign * self.F_per_u) for z in ends for sign in (-1, 1)]
        return np.vstack([self._row(np.ones_like(m), m) for m in slopes])

    def _row(self, y: Array, m: Array) -> Array:
        """The expression is this times (α, 1, η)."""
        return np.column_stack([self.y_weight * y * y, -y * m, self.m_weight * m * m])

    def tangent(self, alpha: float, eta: float) -> Array:
        """A row whose product with (α, 1, η) is nearly Σ C_i here, and at most Σ C_i anywhere."""
        each, inside, _, push = self._first_cells
        value, y, m = each._largest(alpha, eta, inside, push, push)
        kinds = len(self.count)
        by_kind = value.reshape(kinds, -1)
        best = by_kind.argmax(axis=1) + np.arange(kinds) * by_kind.shape[1]
        return np.asarray(self.count @ self._row(y[best], m[best]))

    def forcing(self, alpha: float, eta: float) -> float:
        """An upper bound on Σ C_i."""
        parts = (self[first : first + 64] for first in range(0, len(self.count), 64))
        return sum(float(part.count @ part._suprema(alpha, eta)) for part in parts)

    def _suprema(self, alpha: float, eta: float) -> Array:
        """Split each interval of v until its upper bound is close to a value that is attained."""
        _, inside, low, high = self._first_cells
        kinds = len(self.count)
        kind = np.repeat(np.arange(kinds), len(low) // kinds)
        attained = np.zeros(kinds)
        proved = np.zeros(kinds)
        for rounds_left in reversed(range(24)):
            each = self[kind]
            at_end, _, _ = each._largest(alpha, eta, inside, high, high)
            np.maximum.at(attained, kind, at_end)
            upper, _, _ = each._largest(alpha, eta, inside, low, high)
            loose = upper > attained[kind] * (1 + SLACK)
            if not rounds_left or 4 * loose.sum() > MOST_CELLS:
                loose[:] = False
            np.maximum.at(proved, kind[~loose], upper[~loose])
            if not loose.any():
                break
            edges = np.linspace(low[loose], high[loose], 5, axis=1)
            low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
            kind = np.repeat(kind[loose], 4)
            inside = np.repeat(inside[loose], 4)
        return proved

    @cached_property
    def _first_cells(self) -> tuple["Agents", Flags, Array, Array]:
        """Intervals that cover v, inside the boundary layer and then outside: whose, and where."""
        top = self.R_high**2 / self.kappa
        R = np.linspace(self.R_low, self.R_high, _CELLS_INSIDE + 1, axis=1)
        within = R**2 / self.kappa[:, None]
        least = 1e-4 * np.minimum(1.0, self.y_weight / np.maximum(top, 1e-300))
        beyond = top[:, None] * np.geomspace(least, 1.0, _CELLS_OUTSIDE + 1, axis=1)
        beyond[:, 0] = 0.0
        low = np.hstack([within[:, :-1], beyond[:, :-1]])
        high = np.hstack([within[:, 1:], beyond[:, 1:]])
        # With no push there is no outside.
        inside = (np.arange(low.shape[1]) < _CELLS_INSIDE) | (top == 0)[:, None]
        each = self[np.repeat(np.arange(len(top)), low.shape[1])]
        return each, inside.ravel(), low.ravel(), high.ravel()

    def _largest(
        self, alpha: float, eta: float, inside: Flags, low: Array, high: Array
    ) -> tuple[Array, Array, Array]:
        """For v in [low, high], a bound on the expression, and its y and m. At a point it is exact.

        Inside the layer R = √(κv) and y ≤ κ/R. Outside, R = vy. The expression is convex in the
        gain and in f, so their extremes decide.
        """
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            # The range of y, in which ‖f_i − u_0‖ ≤ F + F_per_y·y + F_per_u·‖g_i u_i‖.
            R_edge = np.sqrt(self.kappa * high)
            first = np.where(inside, 0.0, np.maximum(self.R_low, R_edge) / high)
            last = np.where(inside, np.sqrt(self.kappa / low), self.R_high / low)
            F = self.F + self.F_per_R * (np.where(inside, R_edge, 0.0) - self.R_low)
            F_per_y = np.where(inside, 0.0, self.F_per_R * high)

            # m = slope·y + shift, for each end of the gain's range and each direction of f.
            weakest = self.g_low * self._gain(low)
            strongest = self.g_high * self._gain(high)
            gain = np.array([weakest, strongest, weakest, strongest])
            sign = np.array([[1.0], [1.0], [-1.0], [-1.0]])
            slope = gain + sign * (F_per_y + self.F_per_u * gain)
            shift = sign * F

            # The expression is square·y² + linear·y + weight·shift².
            weight = eta * self.m_weight
            square = alpha * self.y_weight - slope + weight * slope**2
            linear = (2 * weight * slope - 1) * shift
            vertex = np.clip(-linear / (2 * square), first, last)
            better_end = np.where(square * (first + last) + linear < 0, first, last)
            y = np.where(square < 0, vertex, better_end)
            value = (square * y + linear) * y + weight * shift**2
            value[np.isnan(value)] = np.inf
            m = slope * y + shift
        best = value.argmax(axis=0), np.arange(len(low))
        return value[best], y[best], m[best]


def agents_of(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, dt: float) -> Agents:
    """The scenario's agents under `law`, held for `dt`, while ‖x_i‖ ≤ `state_bound` at samples.

    Within a step ‖x‖' ≤ μ‖x‖ + ‖B‖(‖gu‖ + d) + υ. So by Grönwall's inequality

        e‖x‖ ≤ growth · e‖x(0)‖ + spread · (‖B‖(‖gu‖ + d) + υ)

    with growth = e^(μ dt) and spread = e (e^(μ dt) − 1)/μ.
    """
    assert constants.H is not None
    A, B = scenario.plant.A, scenario.plant.B
    g_low, g_high = scenario.input_gain_range
    bounds = constants.bounds
    degree = constants.H.diagonal()
    largest_state = scenario.protocol.state_bound or 0.0
    B_norm = np.linalg.norm(B, 2)

    e = bounds.e
    grows = e > 0
    mu = np.linalg.eigvalsh(A + A.T)[-1] / 2 + B_norm * e
    mu = np.where(grows, np.maximum(mu, 1e-12 / dt), 0.0)
    growth = np.where(grows, np.exp(mu * dt), 0.0)
    spread = e * np.expm1(mu * dt) / np.where(grows, mu, 1.0)

    F = bounds.d + bounds.gamma + spread * (B_norm * bounds.own_d + bounds.own_upsilon)
    R_low = bounds.d + constants.c2
    R_high = R_low + e * largest_state
    if law.layer == Layer.ABSENT:  # There is no push to grow with the state.
        F = F + growth * e * largest_state
        R_low = R_high = np.zeros_like(F)
    sigma = min(2.0, constants.lam_max / degree.min())
    columns = {
        "c": constants.c,
        "kappa": constants.kappa,
        "cut": dt * constants.loop_norm * degree * g_high,
        "g_low": g_low,
        "g_high": g_high,
        "R_low": R_low,
        "R_high": R_high,
        "F": F,
        "F_per_R": growth,
        # Rounding ‖x_i‖, which is squared, H_ii and the action acts as a little more f.
        "F_per_u": (1 + spread * B_norm) * (1 + 5 * HALF_UNIT) - 1,
        "upsilon": bounds.upsilon,
        "y_weight": 1 / constants.lam,
        "m_weight": sigma * degree,
    }
    table = np.column_stack(np.broadcast_arrays(*columns.values()))
    kinds, count = np.unique(table, axis=0, return_counts=True)
    return Agents(count.astype(float), **dict(zip(columns, kinds.T, strict=True)))
