"""One episode of a linear task as an exact sampled-data system.

The vector y stacks every node's state, a sine and a cosine for each wave, the constant 1, and
last the held input. Between the edges of pulses, y' = M y and the running cost is yᵀ Q y.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.terms import Constant, Linear, Pulse, Sine
from consensus_gym.values import Array


class Step(NamedTuple):
    """Over a stretch of time, y becomes `transition` @ y at the cost yᵀ `cost` y."""

    transition: Array
    cost: Array


class _Pulse(NamedTuple):
    push: Array
    period: float
    width: float
    start: float

    def on(self, t: float) -> bool:
        return t >= self.start and (t - self.start) % self.period < self.width

    def edges(self, duration: float) -> Array:
        begins = np.arange(self.start, duration, self.period)
        return np.concatenate([begins, begins + min(self.width, self.period)])


def is_linear(scenario: Scenario) -> bool:
    """Whether every term is linear in the state, or a known function of time."""
    leader = scenario.leader.input if scenario.leader else ()
    terms = (*scenario.uncertainty, *scenario.disturbance, *leader)
    return all(isinstance(term, Linear | Constant | Sine | Pulse) for term in terms)


class Episode:
    """The episode that drew `drawn`, one row of `Simulator.drawn()`.

    Attributes:
        start: y(0) without the input.
    """

    def __init__(self, scenario: Scenario, drawn: dict[str, Array]) -> None:
        self.scenario, self._pulses = scenario, list[_Pulse]()
        N, A, B = scenario.agents, scenario.plant.A, scenario.plant.B
        (n, p), nodes = B.shape, N + (scenario.leader is not None)
        dA, dB = scenario.unmatched or (np.zeros((N, n, n)), np.zeros((N, n, p)))
        entrances = {
            "uncertainty": B + dB,
            "disturbance": np.broadcast_to(np.eye(n), (N, n, n)),
            "leader.input": B[None],
        }
        # Each term of each node: its kind, its node, where it enters, and the values drawn.
        entries = [
            (term, N if name == "leader.input" else i, entrances[name][i], own)
            for name, channel in scenario.channels.items()
            for k, (term, ranges) in enumerate(channel.terms)
            for i, own in enumerate(
                zip(*(drawn[f"{name}[{k}].{key}"] for key in ranges), strict=True)
            )
        ]
        waves = sum(isinstance(entry[0], Sine) for entry in entries)
        states = nodes * n
        self._one = one = states + 2 * waves
        size = one + 1 + N * p

        self.start = np.ones(one + 1)
        self.start[:states] = np.append(drawn["initial"], drawn.get("leader.state", []))
        self._M = M = np.zeros((size, size))
        M[:states, :states] = np.kron(np.eye(nodes), A)
        M[: N * n, : N * n] += block_diag(*dA)
        M[: N * n, one + 1 :] = block_diag(*(B + dB) * np.reshape(drawn["input_gain"], (N, 1, 1)))
        k = states
        for term, node, entrance, (values, *timing) in entries:
            rows, push = slice(node * n, (node + 1) * n), np.zeros(size)
            if isinstance(term, Linear):
                M[rows, rows] += entrance @ values
                continue
            push[rows] = entrance @ values
            if isinstance(term, Pulse):
                self._pulses.append(_Pulse(push, *timing))
            elif isinstance(term, Sine):
                frequency, phase = timing
                M[:, k] += push
                M[k, k + 1], M[k + 1, k] = frequency, -frequency
                self.start[k : k + 2] = np.sin(phase), np.cos(phase)
                k += 2
            else:
                M[:, one] += push
        self._Q = self._running_cost(size)

    def _running_cost(self, size: int) -> Array:
        """Q of (‖err‖² + effort_weight ‖u‖²) / N."""
        scenario, one = self.scenario, self._one
        N, n = scenario.agents, scenario.plant.n
        error = np.eye(N * n, size).reshape(N, n, size)
        error[..., one] = -scenario.formation
        error -= np.eye(n, size, k=N * n) if scenario.leader else error.mean(axis=0)
        effort = scenario.effort_weight * np.diag(np.arange(size) > one)
        return (np.tensordot(error, error, ((0, 1), (0, 1))) + effort) / N

    def steps(self) -> list[Step]:
        """Each step of dt, cut wherever a pulse begins or ends."""
        dt, whole, steps = self.scenario.dt, dict[tuple[bool, ...], Step](), []
        edges = sorted(t for pulse in self._pulses for t in pulse.edges(self.scenario.duration))
        for k in range(self.scenario.steps):
            inside = [t for t in edges if k * dt < t < (k + 1) * dt]
            if inside:
                steps.append(self._cut_step([k * dt, *inside, (k + 1) * dt]))
                continue
            active = self._active((k + 0.5) * dt)
            if active not in whole:
                whole[active] = self._stretch(active, dt)
            steps.append(whole[active])
        return steps

    def _active(self, t: float) -> tuple[bool, ...]:
        return tuple(pulse.on(t) for pulse in self._pulses)

    def _cut_step(self, times: list[float]) -> Step:
        transition, cost = np.eye(len(self._M)), np.zeros_like(self._M)
        for begin, end in pairwise(times):
            part = self._stretch(self._active((begin + end) / 2), end - begin)
            cost += transition.T @ part.cost @ transition
            transition = part.transition @ transition
        return Step(transition, cost)

    def _stretch(self, active: tuple[bool, ...], length: float) -> Step:
        """Both matrices from one exponential, by Van Loan's method."""
        M, size = self._M.copy(), len(self._M)
        for pulse, on in zip(self._pulses, active, strict=True):
            M[:, self._one] += on * pulse.push
        both = expm(length * np.block([[-M.T, self._Q], [np.zeros_like(M), M]]))
        transition = both[size:, size:]
        return Step(transition, transition.T @ both[:size, size:])
