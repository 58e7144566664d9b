"""What a learned policy makes of an agent's observation and its past, before the network."""

from dataclasses import dataclass

import numpy as np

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

    @property
    def mirror(self) -> Array:
        """−1 for each signed column and 1 for the others."""
        signed = len(self.scale)
        past = [-1.0] * (signed + self.p) + [1.0]
        return np.array([-1.0] * signed + [1.0, 1.0] + past * len(self.history))

    def first_memory(self, rows: int) -> Array:
        """Whether the agent has heard anyone; then each span's signed columns, action and H_ii."""
        return np.zeros((rows, 1 + len(self.history) * (len(self.scale) + self.p + 1)))

    def read(self, seen: Array, memory: Array) -> Array:
        """The network's inputs (rows, len(mirror)). It takes `seen` into `memory`."""
        width = len(self.scale)
        signed, levels = split(seen, self.n, width)
        signed /= self.scale
        extent = self.high - self.low
        levels = 2 * np.clip(levels, self.low, self.high) - self.low - self.high
        levels /= np.where(extent > 0, extent, 1.0)
        columns = [compress(signed), levels]
        heard = seen[:, self.n + 1, None] > 0
        first = heard & (memory[:, :1] == 0)
        for span, past in self._averages(memory):
            np.copyto(past[:, :width], signed, where=first)
            change = signed - past[:, :width]
            columns += [compress(change), past[:, width:].copy()]
            # Silence says nothing of the neighbours, so the agent keeps what it last heard.
            past[:, :width] += change * (heard / span)
            past[:, -1] += (levels[:, 1] - past[:, -1]) / span
        memory[:, :1] += first
        return np.concatenate(columns, axis=1)

    def remember(self, actions: Array, memory: Array) -> None:
        """Take the actions (rows, p) that followed `read` into `memory`."""
        for span, past in self._averages(memory):
            own = past[:, len(self.scale) : -1]
            own += (actions - own) / span

    def _averages(self, memory: Array) -> list[tuple[int, Array]]:
        width = len(self.scale) + self.p + 1
        return [
            (span, memory[:, 1 + k * width : 1 + (k + 1) * width])
            for k, span in enumerate(self.history)
        ]


def split(seen: Array, n: int, width: int) -> tuple[Array, Array]:
    """The unscaled signed columns (rows, width) and levels (rows, 2) of observations."""
    degree = seen[:, n + 1, None]
    # Dividing by H_ii keeps the loop's gain the same however many neighbours an agent has.
    mean = seen[:, :n] / np.where(degree > 0, degree, 1.0)
    signed = np.concatenate([mean, seen[:, n + 2 : 2 + width]], axis=1)
    return signed, np.concatenate([np.log1p(seen[:, n, None]), degree], axis=1)


def compress(vectors: Array) -> Array:
    """Shorten each row from length r to asinh(r). Its direction, which a gain reads, stays."""
    length = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None] + 1e-30
    return vectors * (np.arcsinh(length) / length)
