"""The floors: the least cost that any held input can reach on a linear task.

Each knows every state and everything that the episode drew, and so the future. `clairvoyant` has
no limit on its input, and may be out of reach. `clairvoyant-limited` has a policy's limits.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, expm, solve_triangular
from scipy.optimize import nnls

from consensus_gym.errors import SimulationError
from consensus_gym.evaluation.policy_result import PolicyResult
from consensus_gym.evaluation.scores import episode_scores
from consensus_gym.notes import Note, detail
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.features import (
    CORE,
    FOLLOW,
    LINKS,
    MESSAGES,
    SENSORS,
    refuse_unhandled,
    unhandled,
)
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.terms import Constant, Linear, Pulse, Sine
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.values import Array, as_seed

FLOORS = CLAIRVOYANT, LIMITED = "clairvoyant", "clairvoyant-limited"
# Links, sensors and messages only hide something from a policy, or add a price to its cost. So
# the least cost without them is a floor with them too.
HANDLES = CORE | LINKS | FOLLOW | SENSORS | MESSAGES
AGREEMENT = 1e-3  # between a floor's own cost and the simulator's, relative
# The recursion is cubic in the network's states, and the limited one quadratic in its inputs.
MOST_AGENTS, MOST_STATES, MOST_INPUTS = 10, 100, 20_000
# An input counts as within its limit up to this factor.
_SLACK = 1 + 1e-7
_MOST_ROUNDS = 500
UNLIMITED = "held, no limit"  # the control mode that a leaderboard stores for `clairvoyant`
_NO_POLICY = "No policy, but the least cost of acting once a step with the future known."
_Indices = NDArray[np.intp]


def has_floors(scenario: Scenario) -> bool:
    N = scenario.agents
    n, p = scenario.plant.B.shape
    small = N <= MOST_AGENTS and N * n <= MOST_STATES and N * p * scenario.steps <= MOST_INPUTS
    return small and is_linear(scenario) and not unhandled(scenario, HANDLES)


def floor_notes(scenario: Scenario) -> list[Note]:
    """Why the floors stand aside, if that is for a feature that they do not know."""
    if not (rest := unhandled(scenario, HANDLES)):
        return []
    text = f"The least possible cost is not computed for a scenario with {', '.join(rest)}."
    return [detail(text, code="no-floor")]


class Floors:
    """Both floors on a seed's first episodes, which share one recursion for each episode."""

    def __init__(self, scenario: Scenario, seed: int, episodes: int) -> None:
        refuse_unhandled(scenario, HANDLES, "A floor")
        if scenario.sensors is not None or scenario.messages is not None:
            scenario = scenario.replace(sensors=None, messages=None)
        self.scenario = scenario
        self.seed = seed
        self._drawn = _started(scenario, seed, episodes).drawn()
        self._episodes = episodes
        self._solved: dict[str, list[tuple[float, Array]]] = {name: [] for name in FLOORS}

    def solve(self, name: str) -> tuple[Array, Array]:
        """A floor's costs (episodes,) and inputs (episodes, steps, N, p)."""
        scenario = self.scenario
        solved = self._solved
        limits = np.tile(scenario.held_limits, scenario.agents)
        for k in range(len(solved[name]), self._episodes):
            drawn = {key: values[k] for key, values in self._drawn.items()}
            regulator = Regulator(LinearEpisode(scenario, drawn))
            if len(solved[CLAIRVOYANT]) == k:
                solved[CLAIRVOYANT].append((regulator.least, regulator.inputs()))
            if name == LIMITED:
                solved[LIMITED].append(regulator.within(limits))
        costs, inputs = zip(*solved[name], strict=True)
        return np.array(costs), np.reshape(
            inputs, (len(costs), scenario.steps, scenario.agents, -1)
        )

    def result(self, name: str) -> PolicyResult:
        """A floor as a row. Its cost is its own; its other scores are the simulator's."""
        costs, inputs = self.solve(name)
        scenario = self.scenario
        if name == LIMITED:
            control = "direct"
            limit = "It keeps within the action limit."
        else:
            over = np.sum((np.abs(inputs) > scenario.held_limits).any(axis=(1, 2, 3)))
            control = UNLIMITED
            scenario = unlimited(scenario, inputs)
            limit = f"It exceeds the action limit in {over} of {len(costs)} episodes."
        scores = replay(scenario, self.seed, inputs)
        gap = float(np.max(np.abs(scores["cost"] / costs - 1)))
        if not gap <= AGREEMENT:
            raise SimulationError(f"The simulator's cost of its inputs is off by {gap:.2g}.")
        note = (
            f"{_NO_POLICY} It needs no sensor, link or message. {limit} Run through the "
            f"simulator, its inputs give each episode's cost to a relative {gap:.0e}."
        )
        scores["cost"] = costs
        notes = (Note(note, _NO_POLICY, code="floor"),)
        return PolicyResult(control, "everything", {}, notes, scores, centralised=True)


def unlimited(scenario: Scenario, inputs: Array) -> Scenario:
    """The scenario with limits wide enough for `inputs`."""
    limit = max(scenario.action_limits.max(), np.abs(inputs).max())
    return scenario.replace(action_limit=float(limit), input_limit=None)


def replay(scenario: Scenario, seed: int, inputs: Array) -> dict[str, Array]:
    """The scores of `inputs` (episodes, steps, N, p) in the simulator."""
    simulator = _started(scenario, seed, len(inputs))
    for step in range(scenario.steps):
        simulator.actions[:] = inputs[:, step] / scenario.action_limits
        simulator.step()
    return episode_scores(simulator)


def _started(scenario: Scenario, seed: int, episodes: int) -> Simulator:
    simulator = Simulator(scenario, episodes, ClosedLoop(), scoring=True)
    simulator.reset(np.arange(episodes), as_seed(seed), np.arange(episodes))
    return simulator


class _Stretch(NamedTuple):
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


class LinearEpisode:
    """The episode that drew `drawn`, one row of `Simulator.drawn()`, as a sampled-data system.

    The vector y stacks every node's state, a sine and a cosine for each wave, the constant 1, and
    last the held input. Between the edges of pulses, y' = M y and the running cost is yᵀ Q y.

    Attributes:
        start: y(0) without the input.
    """

    def __init__(self, scenario: Scenario, drawn: dict[str, Array]) -> None:
        self.scenario = scenario
        self._pulses: list[_Pulse] = []
        N, A, B = scenario.agents, scenario.plant.A, scenario.plant.B
        n, p = B.shape
        nodes = N + (scenario.leader is not None)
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
        scenario = self.scenario
        one = self._one
        N, n = scenario.agents, scenario.plant.n
        error = np.eye(N * n, size).reshape(N, n, size)
        error[..., one] = -scenario.formation
        error -= np.eye(n, size, k=N * n) if scenario.leader else error.mean(axis=0)
        effort = scenario.effort_weight * np.diag(np.arange(size) > one)
        return (np.tensordot(error, error, ((0, 1), (0, 1))) + effort) / N

    def steps(self) -> list[_Stretch]:
        """Each step of dt, cut wherever a pulse begins or ends."""
        dt = self.scenario.dt
        whole: dict[tuple[bool, ...], _Stretch] = {}
        steps = []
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

    def _cut_step(self, times: list[float]) -> _Stretch:
        transition, cost = np.eye(len(self._M)), np.zeros_like(self._M)
        for begin, end in pairwise(times):
            part = self._stretch(self._active((begin + end) / 2), end - begin)
            cost += transition.T @ part.cost @ transition
            transition = part.transition @ transition
        return _Stretch(transition, cost)

    def _stretch(self, active: tuple[bool, ...], length: float) -> _Stretch:
        """Both matrices from one exponential, by Van Loan's method."""
        M, size = self._M.copy(), len(self._M)
        for pulse, on in zip(self._pulses, active, strict=True):
            M[:, self._one] += on * pulse.push
        both = expm(length * np.block([[-M.T, self._Q], [np.zeros_like(M), M]]))
        transition = both[size:, size:]
        return _Stretch(transition, transition.T @ both[:size, size:])


class Regulator:
    """Finite-horizon LQR, by the Riccati recursion.

    Any inputs can be written u_k = K_k z_k + R_k w_k, with R_k scaled so that they cost
    `least` + Σ ‖w_k‖². The cheapest inputs within a limit are then those of the shortest w.

    Attributes:
        least: the least cost without a limit.
    """

    def __init__(self, episode: LinearEpisode) -> None:
        steps = episode.steps()
        m = len(episode.start)
        to_go = np.zeros((m, m))
        gains = []
        curvatures = []
        for transition, cost in reversed(steps):
            H = cost + transition[:m].T @ to_go @ transition[:m]
            gains.append(-np.linalg.solve(H[m:, m:], H[m:, :m]))
            curvatures.append(H[m:, m:])
            to_go = H[:m, :m] + H[:m, m:] @ gains[-1]
            to_go = (to_go + to_go.T) / 2
        self.least = float(episode.start @ to_go @ episode.start)
        self._start = episode.start
        self._K = np.array(gains[::-1])
        self._R = np.linalg.inv(np.linalg.cholesky(curvatures[::-1])).swapaxes(1, 2)
        transitions = np.array([step.transition[:m] for step in steps])
        # z_{k+1} = closed_k z_k + push_k w_k
        self._closed = transitions[..., :m] + transitions[..., m:] @ self._K
        self._push = transitions[..., m:] @ self._R

    def inputs(self, w: Array | None = None) -> Array:
        """The inputs (steps, N p) of `w`; by default the cheapest without a limit."""
        w = np.zeros(self._R.shape[:2]) if w is None else w
        z = [self._start]
        for closed, push in zip(self._closed, _each(self._push, w), strict=True):
            z.append(closed @ z[-1] + push)
        return _each(self._K, np.array(z[:-1])) + _each(self._R, w)

    def within(self, limits: Array) -> tuple[float, Array]:
        """The least cost with every |u_k| ≤ `limits` (N p,), and its inputs.

        Few limits bind, so each round solves the dual problem for those that bound in the last
        and those that its inputs passed. The cost rises in each round, and never above the least.
        """
        free = inputs = self.inputs()
        # +1 or −1 for the side on which each input is held to its limit, and 0 if it is not.
        sides, w = np.zeros_like(free), np.zeros_like(free)
        for _ in range(_MOST_ROUNDS):
            passed = np.abs(inputs) > _SLACK * limits
            if not passed.any():
                return self.least + float(np.sum(w**2)), np.clip(inputs, -limits, limits)
            sides[passed] = np.sign(inputs[passed])
            when, which = np.nonzero(sides)
            G = sides[when, which, None] * self._slopes(when, which)
            excess = (sides * free - limits)[when, which]
            # The shortest w with G w ≤ −excess is −Gᵀλ, where λ ≥ 0 minimises ‖Gᵀλ‖² − 2 excessᵀλ.
            L = np.linalg.cholesky(G @ G.T)
            multipliers, _ = nnls(L.T, solve_triangular(L, excess, lower=True), maxiter=50 * len(L))
            w = np.zeros_like(free)
            w.flat[: G.shape[1]] = -multipliers @ G
            sides[when, which] *= multipliers > 0
            inputs = self.inputs(w)
        raise SimulationError("The quadratic program of the limited inputs did not converge.")

    def _slopes(self, when: _Indices, which: _Indices) -> Array:
        """The gradient in w of input `which` at step `when`, up to the last of these steps."""
        slopes = np.zeros((len(when), when[-1] + 1, self._R.shape[1]))
        adjoint = np.zeros((len(when), len(self._start)))
        for k in range(when[-1], -1, -1):
            slopes[:, k], adjoint = adjoint @ self._push[k], adjoint @ self._closed[k]
            now = when == k
            slopes[now, k], adjoint[now] = self._R[k, which[now]], self._K[k, which[now]]
        return slopes.reshape(len(when), -1)


def _each(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kij,kj->ki", matrices, vectors)
