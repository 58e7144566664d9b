"""What a learned policy makes of an agent's observation and its past, before the network."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.simulation.observation import ObservationSpec
from consensus_gym.values import Array


@dataclass(frozen=True, eq=False)
class Features:
    """Scaled observations and their running averages, in which each agent's row stands alone.

    *Signed* columns change sign with the states: s_i / H_ii, x_i if it is observed, and past
    actions. The *levels* log(1 + ‖x_i‖) and H_ii do not.

    Attributes:
        n, p: the states and inputs of an agent.
        history: the span in steps of each running average. Span 1 is the step before.
        scale: the typical size of s_i / H_ii, and then of x_i; shape (n,) or (2n,).
        low, high: the range of the levels that training met, shape (2,). Levels are clipped to
            it, so that a new graph meets nothing that the network has not learned.
    """

    n: int
    p: int
    history: tuple[int, ...]
    scale: Array
    low: Array
    high: Array

    @cached_property
    def spec(self) -> ObservationSpec:
        """The observation that it reads. A longer one starts with the same fields."""
        return ObservationSpec("local" if len(self.scale) == self.n else "full", self.n)

    @property
    def mirror(self) -> Array:
        """−1 for each signed column and 1 for the others."""
        signed = len(self.scale)
        past = [-1.0] * (signed + self.p) + [1.0]
        return np.array([-1.0] * signed + [1.0, 1.0] + past * len(self.history))

    def first_memory(self, rows: int) -> Array:
        """Whether the agent has heard anyone; then each span's signed columns, action and H_ii."""
        return np.zeros((rows, 1 + len(self.history) * (len(self.scale) + self.p + 1)), order="F")

    def read(self, seen: Array, memory: Array) -> Array:
        """The network's inputs (rows, len(mirror)). It takes `seen` into `memory`."""
        inputs = np.empty((len(self.mirror), len(seen)))
        self.fill(inputs, seen, memory)
        return inputs.T

    def fill(self, inputs: NDArray[Any], seen: Array, memory: Array) -> None:
        """`read`, into `inputs` (len(mirror), rows) and in their precision.

        Evaluations and searches spend their time here. So it works in place, on all spans at
        once, and the agents run along the last axis, where NumPy's loops are long.
        """
        spec = self.spec
        count = len(self.scale)
        seen = np.asfortranarray(seen)
        degree = spec.degree(seen)
        low, high, middle, stretch = self._level_ranges
        vectors = np.empty((1 + len(self.history), count, len(seen)))  # Now, then each change.
        heard = degree > 0
        signed = vectors[0]
        change = vectors[1:]
        np.divide(spec.disagreement(seen).T, degree + ~heard, out=signed[: self.n])
        signed[self.n :] = spec.state(seen).T[: count - self.n]
        signed /= self.scale[:, None]
        levels = np.array([np.log1p(spec.state_norm(seen)), degree])
        levels = (np.minimum(np.maximum(levels, low), high) - middle) * stretch
        averages = self._by_span(memory.T[1:])
        past = self._by_span(inputs[count + 2 :])
        if not memory[:, 0].all():
            first = heard & (memory[:, 0] == 0)
            averages[:, :count, first] = signed[:, first]
            memory[first, 0] = 1.0
        np.subtract(signed, averages[:, :count], out=change)
        length = np.sqrt(np.einsum("sir,sir->sr", vectors, vectors) + 1e-24)
        # A single holds no more than this.
        shortening = (np.arcsinh(np.minimum(length, 1e38), dtype=inputs.dtype) / length)[:, None]
        inputs[:count] = signed * shortening[0]
        inputs[count : count + 2] = levels
        past[:, :count] = change * shortening[1:]
        past[:, count:] = averages[:, count:]
        change *= self._rates if heard.all() else self._rates * heard
        averages[:, :count] += change
        averages[:, -1:] += (levels[1] - averages[:, -1:]) * self._rates

    def remember(self, actions: Array, memory: Array) -> None:
        """Take the inputs of the actions that followed `read` into `memory`."""
        own = self._by_span(memory.T[1:])[:, len(self.scale) : -1]
        own += (actions.T[: self.p] - own) * self._rates

    @cached_property
    def _rates(self) -> Array:
        return 1 / np.reshape(self.history, (-1, 1, 1))

    @cached_property
    def _level_ranges(self) -> tuple[Array, ...]:
        low = self.low[:, None]
        high = self.high[:, None]
        return low, high, (low + high) / 2, 2 / np.where(high > low, high - low, 1.0)

    def _by_span(self, columns: NDArray[Any]) -> NDArray[Any]:
        """A view (spans, signed columns + p + 1, rows)."""
        return columns.reshape(len(self.history), len(self.scale) + self.p + 1, columns.shape[1])

    def after_seeing(self, seen: Any, memory: Any, xp: Any = np) -> tuple[Any, Any]:
        """`read` as a pure function, which JAX can differentiate: the inputs and new memory."""
        signed, levels = split(self.spec, seen, xp)
        signed = signed / self.scale
        extent = self.high - self.low
        levels = 2 * xp.clip(levels, self.low, self.high) - self.low - self.high
        levels = levels / np.where(extent > 0, extent, 1.0)
        heard = self.spec.degree(seen)[:, None] > 0
        first = heard & (memory[:, :1] == 0)
        columns = [compress(signed, xp), levels]
        kept = [memory[:, :1] + first]
        for span, past, actions, degree in self._averages(memory):
            past = xp.where(first, signed, past)
            change = signed - past
            columns += [compress(change, xp), actions, degree]
            # Silence says nothing of the neighbours, so the agent keeps what it last heard.
            past = past + change * (heard / span)
            kept += [past, actions, degree + (levels[:, 1:] - degree) / span]
        return xp.concatenate(columns, axis=1), xp.concatenate(kept, axis=1)

    def after_acting(self, actions: Any, memory: Any, xp: Any = np) -> Any:
        """`remember` as a pure function: the new memory."""
        kept = [memory[:, :1]]
        for span, past, own, degree in self._averages(memory):
            kept += [past, own + (actions[:, : self.p] - own) / span, degree]
        return xp.concatenate(kept, axis=1)

    def _averages(self, memory: Any) -> Iterator[tuple[int, Any, Any, Any]]:
        """Each span, with its averages of the signed columns, of the action and of H_ii."""
        signed = len(self.scale)
        width = signed + self.p + 1
        for k, span in enumerate(self.history):
            own = memory[:, 1 + k * width : 1 + (k + 1) * width]
            yield span, own[:, :signed], own[:, signed:-1], own[:, -1:]


def split(spec: ObservationSpec, seen: Any, xp: Any = np) -> tuple[Any, Any]:
    """The unscaled signed columns (rows, n or 2n) and levels (rows, 2) of observations."""
    degree = spec.degree(seen)[:, None]
    # Dividing by H_ii keeps the loop's gain the same however many neighbours an agent has.
    mean = spec.disagreement(seen) / xp.where(degree > 0, degree, 1.0)
    signed = xp.concatenate([mean, spec.state(seen)], axis=1)
    return signed, xp.concatenate([xp.log1p(spec.state_norm(seen))[:, None], degree], axis=1)


def compress(vectors: Any, xp: Any = np) -> Any:
    """Shorten each row from length r to asinh(r). Its direction, which a gain reads, stays."""
    length = xp.sqrt(xp.einsum("ij,ij->i", vectors, vectors) + 1e-24)[:, None]
    return vectors * (xp.arcsinh(length) / length)
