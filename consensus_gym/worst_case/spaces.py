"""What a search can play, as points of modest dimension: attacks, or the scenario's own draws.

In an attack, each node's signals are the sum of a constant, a wave, a broken line and a linear
feedback, shortened to their unit balls. The leader is node N, and its α is μ.
"""

import warnings
from collections.abc import Iterator, Sequence
from itertools import chain, count

import numpy as np
from scipy import sparse

from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import ideal_coupling
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.synthesis.spectrum import LARGEST_DENSE
from consensus_gym.values import Array
from consensus_gym.worst_case.trials import BeforeStep, Trial, TrialResult

MOST_MODES = 8
# The corners of the broken line, as shares of the episode. The tail error is decided late.
KNOTS = np.array([0.0, 0.5, 0.75, 0.875, 0.9375, 0.97, 1.0])
# What the feedback reads: err_i, s_i/H_ii and the agents' mean state.
FEATURES = OWN, RELATIVE, COMMON = range(3)
FAMILIES = ("constant", "push", "wave", "centred")
# An amplitude at which a signal is nearly always at its bound.
FULL = 3.0
LARGEST_MODEL = 1e7  # numbers
DIRECTIONS = 24
TURNS = 30
# Small enough that a policy seldom saturates, and far above a float32's round-off.
PROBE = 0.5


class Attacks:
    """The space of signals and initial states that the theorems allow, on one graph.

    Attributes:
        modes: the patterns over the nodes from which all else is built, (nodes, R): H's slowest
            eigenvectors, in order, and the leader alone. Their entries are about 1.
        active: which of a node's p + n signals can act at all, (nodes, p + n).
        columns: the signals that act at some node.
    """

    within = "bounds"

    def __init__(self, scenario: Scenario, strength: float | None, graphs: Sequence[Graph]) -> None:
        N = scenario.agents
        n = scenario.plant.n
        p = scenario.plant.p
        bounds = constants_of(scenario).bounds
        H = ideal_coupling(graphs, scenario.pinning)
        self.strength = strength
        self.p = p
        relative = sparse.diags_array(1 / H.diagonal()) @ H
        self.relative = relative.toarray() if N <= 32 else relative
        self.modes = _slow_modes(H) * np.sqrt(N)
        reach = Adversary(scenario).reach
        uncertain = (reach.d + reach.e > 0) | (scenario.protocol.rho is not None)
        self.active = np.zeros((N + bool(scenario.leader), p + n), dtype=bool)
        self.active[:N, :p] = uncertain[:, None]
        self.active[:N, p:] = bounds.own_upsilon[:, None] > 0
        if scenario.leader:
            self.modes = np.pad(self.modes, (0, 1))
            self.modes[N, -1] = 2.0
            self.active[N, :p] = bounds.gamma > 0
        self.columns = np.flatnonzero(self.active.any(axis=0))
        R = self.modes.shape[1]
        m = len(self.columns)
        drawn_gain = not np.array_equal(*scenario.input_gain_range)
        # Each part's shape, and the size of a first move in it.
        self._parts = {
            "start": ((R, n + drawn_gain), 1.0 / np.sqrt(R)),
            "constant": ((R, m), 1.0 / np.sqrt(R)),
            "wave": ((2, R, m), 0.5 / np.sqrt(R)),
            "line": ((len(KNOTS), R, m), 1.0 / np.sqrt(R)),
            "feedback": ((len(FEATURES) * n, m), 1.0 / np.sqrt(n)),
            "log_frequency": ((1,), 0.3),
        }
        self.steps = np.concatenate(
            [np.full(shape, step).ravel() for shape, step in self._parts.values()]
        )

    def parts(self, points: Array) -> dict[str, Array]:
        """Views of one point, or of several, by the name of each part."""
        views = {}
        first = 0
        for name, (shape, _) in self._parts.items():
            last = first + int(np.prod(shape))
            views[name] = points[..., first:last].reshape(*points.shape[:-1], *shape)
            first = last
        return views

    def places(self, trial: Trial) -> Array:
        """Each node's initial state, and then its input gain if that is drawn, from −1 to 1."""
        places = self.modes @ self.parts(trial.point)["start"]
        if trial.start is not None:
            places[:, : trial.start.shape[-1]] += trial.start
        return places.clip(-1.0, 1.0)

    def drawn(self, scenario: Scenario, trials: Sequence[Trial]) -> dict[str, Array]:
        """The initial states and input gains."""
        N = scenario.agents
        n = scenario.plant.n
        places = np.array([self.places(trial) for trial in trials])
        named = {"initial": places[:, :N, :n], "input_gain": places[:, :N, -1]}
        if scenario.leader:
            named["leader.state"] = places[:, N:, :n]
        return {name: in_range(place, *scenario.ranges[name]) for name, place in named.items()}

    def mover(self, scenario: Scenario, trials: Sequence[Trial]) -> BeforeStep:
        """What writes these trials' signals into their simulator, before each step in turn."""
        N = scenario.agents
        p = self.p
        T = scenario.steps
        rows = len(trials)
        parts = self.parts(np.array([trial.point for trial in trials]))
        weights = np.concatenate([parts["constant"][:, None], parts["wave"], parts["line"]], axis=1)
        patterns = (self.modes @ weights).reshape(rows, weights.shape[1], -1)
        profiles = _profiles(scenario, parts["log_frequency"])
        gains = parts["feedback"]
        given = [trial.signals for trial in trials]
        fixed = None
        if any(signals is not None for signals in given):
            none = np.zeros((T, len(self.active), len(self.columns)))
            fixed = np.stack([none if signals is None else signals for signals in given], axis=1)
        nodes = len(self.active)
        reacts = gains.any()
        mask = self.active[:, self.columns]
        forces = p * int(self.active[:, :p].any())

        def move(simulator: Simulator, step: int) -> None:
            signals = (next(profiles) @ patterns).reshape(rows, nodes, -1)
            if reacts:
                signals += self._features(scenario, simulator.node_states) @ gains
            if fixed is not None:
                signals += fixed[step]
            signals *= mask
            if forces:
                matched = in_ball(signals[..., :p])
                simulator.alpha[:] = matched[:, :N]
                if simulator.mu is not None:
                    simulator.mu[:] = matched[:, N]
            if signals.shape[-1] > forces:
                simulator.sigma[:] = in_ball(signals[:, :N, forces:])

        return move

    def _features(self, scenario: Scenario, nodes: Array) -> Array:
        """What the feedback reads, (trials, nodes, 3n), each over its root mean square."""
        N = scenario.agents
        rows, _, n = nodes.shape
        # Agents come first, so that one product with H serves every trial.
        features = np.empty((len(FEATURES), nodes.shape[1], rows, n))
        agents = features[:, :N]
        agents[OWN] = scenario.consensus_error(nodes[:, :N], nodes[:, -1]).swapaxes(0, 1)
        agents[RELATIVE] = (self.relative @ agents[OWN].reshape(N, -1)).reshape(N, rows, n)
        agents[COMMON] = nodes[:, :N].swapaxes(0, 1)
        sizes = np.sqrt(np.einsum("fitk,fitk->ft", agents, agents) / N + 1e-200)
        agents /= sizes[:, None, :, None]
        means = agents.sum(axis=1) / N
        features[COMMON] = means[COMMON]
        if scenario.leader:  # Its input moves every error the other way.
            features[:COMMON, N] = -means[:COMMON]
        return features.transpose(2, 1, 0, 3).reshape(rows, nodes.shape[1], -1)


def starts(
    scenario: Scenario, attacks: Attacks, random: np.random.Generator, episode: int
) -> Iterator[Trial]:
    """Attacks of each family in turn, without end. No one family is worst for every policy.

    "constant" and "wave" pull along the signs of H's slowest eigenvectors. "push" is the feedback
    α_i = −w_i/‖w_i‖, or a variation. "centred" also keeps the agents near the origin, where a
    protocol that relies on ρ_i(x_i) is softest.
    """
    n = scenario.plant.n
    K = constants_of(scenario).design.K
    # From a signal in the input's space to the columns that act: f as it is, and ω along B.
    spread = np.vstack([np.eye(scenario.plant.p), _unit(scenario.plant.B)])[attacks.columns]
    for turn in count():
        family = FAMILIES[turn % len(FAMILIES)]
        plain = turn < len(FAMILIES)
        point = np.zeros(len(attacks.steps))
        part = attacks.parts(point)
        gains = part["feedback"].reshape(len(FEATURES), n, -1)
        pattern = _pattern(scenario, attacks, random, plain)
        direction = _unit(random.standard_normal(scenario.plant.p))
        pull = np.outer(pattern, spread @ direction)
        outward = -_unit(K).T @ spread.T
        if family == "constant":
            part["constant"][:] = FULL * pull
        elif family == "wave":
            phase = random.uniform(0, np.pi)
            part["wave"][:] = FULL * np.multiply.outer([np.cos(phase), np.sin(phase)], pull)
        elif family == "push":
            weights = 1.0 if plain else np.exp(1.5 * random.standard_normal((n, 1)))
            gains[RELATIVE if plain else random.choice([OWN, RELATIVE])] = FULL * weights * outward
        else:
            part["constant"][:] = random.uniform(0.7, 2.0) * pull
            gains[COMMON] = -random.uniform(1.0, 2.0) * FULL * outward
        part["log_frequency"][:] = random.uniform(0, np.log(max(scenario.steps / 4, 2)))
        # The agents begin apart along the pattern, or also far from the origin, where ρ is large.
        apart = -_unit(K.T @ direction) * (random.uniform(0.1, 1) if family == "centred" else 2.0)
        part["start"][:, :n] = np.outer(pattern, apart)
        part["start"][:, n:] = -attacks.modes.mean(axis=0)[:, None]  # The weakest actuators.
        far = family != "centred" and random.random() < 0.5
        yield Trial(point, family, episode, start=2.0 * np.sign(apart) if far else None)


def _pattern(
    scenario: Scenario, attacks: Attacks, random: np.random.Generator, plain: bool
) -> Array:
    """Weights of the modes: mostly the slowest that is not agreement, and the leader against it."""
    led = scenario.leader is not None
    pattern = np.zeros(attacks.modes.shape[1])
    own = pattern[:-1] if led else pattern[1:]
    if plain or random.random() < 0.75:
        own[:] = random.standard_normal(len(own)) * (np.arange(len(own)) < (1 if plain else 2))
    else:
        own[random.integers(len(own))] = 1.0
    own[:] = _unit(own)
    if led:
        pattern[-1] = -np.sign((attacks.modes @ pattern).sum()) / 2
    return pattern


def _unit(values: Array) -> Array:
    return values / (np.linalg.norm(values) or 1.0)


class Draws:
    """The scenario's own episodes. A point holds each drawn value's place in its range."""

    within = "ranges"
    strength: float | None = None

    def __init__(self, scenario: Scenario) -> None:
        self.free = {name: high > low for name, (low, high) in scenario.ranges.items()}
        self.steps = np.full(sum(int(free.sum()) for free in self.free.values()), 2.0)

    def drawn(self, scenario: Scenario, trials: Sequence[Trial]) -> dict[str, Array]:
        points = np.array([trial.point for trial in trials])
        drawn = {}
        for name, free in self.free.items():
            places = np.zeros((len(trials), *free.shape))
            places[:, free], points = np.split(points, [free.sum()], axis=1)
            drawn[name] = in_range(places, *scenario.ranges[name])
        return drawn

    def mover(self, scenario: Scenario, trials: Sequence[Trial]) -> None:
        """The scenario's own terms act, so there are no signals to write."""

    def starts(self, scenario: Scenario, seed: int, first: int) -> Iterator[Trial]:
        """The seed's episodes as `evaluate` meets them, each followed by its nearest corner."""
        simulator = Simulator(scenario, 1, ClosedLoop())
        for episode in chain([first], (other for other in count() if other != first)):
            simulator.reset(0, seed, episode)
            drawn = simulator.drawn()
            places = []
            for name, free in self.free.items():
                low, high = (end[free] for end in scenario.ranges[name])
                places.append(2 * (drawn[name][0][free] - low) / (high - low) - 1)
            point = np.concatenate(places)
            yield Trial(point, f"episode {episode}", episode)
            yield Trial(np.sign(point), f"episode {episode}", episode)


def in_range(place: Array, low: Array, high: Array) -> Array:
    """The value at `place`, which is −1 at `low` and 1 at `high`, and stops there."""
    return np.clip(low + (high - low) * (place + 1) / 2, low, high)


def in_ball(signals: Array) -> Array:
    """Each vector along the last axis, shortened to length 1 if it is longer."""
    return signals / np.sqrt(np.maximum((signals * signals).sum(axis=-1, keepdims=True), 1.0))


def _profiles(scenario: Scenario, log_frequency: Array) -> Iterator[Array]:
    """In each step the constant, the wave's two phases and each corner's hat: (trials, 1, 10)."""
    T = scenario.steps
    for first in range(0, T, 1024):  # So that a long episode takes no more memory.
        share = (np.arange(first, min(first + 1024, T)) + 0.5) / T
        # In half periods an episode, counted back from its end, where the phase matters.
        angle = np.pi * (1 - share[:, None]) * np.exp(log_frequency[:, 0].clip(-20, 20))
        hats = [np.interp(share, KNOTS, corner)[:, None] for corner in np.eye(len(KNOTS))]
        columns = np.broadcast_arrays(1.0, np.cos(angle), np.sin(angle), *hats)
        yield from np.stack(columns, axis=-1)[:, :, None]


def _slow_modes(H: sparse.csr_array) -> Array:
    """H's eigenvectors: all of them, or the slowest and the fastest."""
    N = H.shape[0]
    if N <= LARGEST_DENSE:
        vectors = np.linalg.eigh(H.toarray())[1]
        return vectors if N <= MOST_MODES else vectors[:, [*range(MOST_MODES - 1), -1]]
    from scipy.sparse.linalg import lobpcg

    # Rough vectors serve, since they are only patterns to search along.
    guess = np.random.default_rng(0).standard_normal((N, MOST_MODES))
    guess[:, 0] = 1.0
    with warnings.catch_warnings(action="ignore"):
        values, vectors = lobpcg(H, guess, largest=False, maxiter=500, tol=1e-9)
    return vectors[:, np.argsort(values)]


class Errors:
    """Records err after each step, which is (T, N, n) for each trial."""

    def __init__(self, simulator: Simulator, actor: object) -> None:
        self.simulator = simulator
        self.steps = list[Array]()

    def note(self, step: int) -> None:
        states = self.simulator.states, self.simulator.leader_states
        self.steps.append(self.simulator.task.consensus_error(*states))

    def results(self) -> list[Array]:
        self.note(len(self.steps))
        return list(np.stack(self.steps[1:], axis=1))


class LinearModel:
    """Starts from a linear model of the loop: the step responses to try, and its worst cases.

    For a linear loop the error at one time is M·signals, plus a part from the initial states. Its
    largest norm is found by turns: the signals that go furthest along a direction y, then y ← err.
    """

    def __init__(self, scenario: Scenario, attacks: Attacks, episode: int) -> None:
        self.scenario = scenario
        self.attacks = attacks
        self.episode = episode
        self.acting = attacks.active[:, attacks.columns]
        spans = [scenario.initial_range, scenario.leader_range][: 1 + bool(scenario.leader)]
        self.free = np.vstack([high > low for low, high in spans])
        self.episodes = 1 + int(self.acting.sum() + self.free.sum())
        size = self.episodes * scenario.steps * scenario.agents * scenario.plant.n
        self.affordable = bool(self.acting.any()) and size <= LARGEST_MODEL

    def probes(self) -> list[Trial]:
        """A quiet episode far from the origin; then a step in each signal and initial state."""
        steps = PROBE * np.eye(self.episodes)[:, 1:]
        signals, starts = np.split(steps, [self.acting.sum()], axis=1)
        return [self._trial(own, 1 - start) for own, start in zip(signals, starts, strict=True)]

    def worst(self, outcomes: Sequence[TrialResult], random: np.random.Generator) -> list[Trial]:
        """The model's worst case for the end of the episode, and for two earlier times."""
        T = self.scenario.steps
        count = int(self.acting.sum())
        if any(outcome.tail_error < 0 or outcome.diverged for outcome in outcomes):
            return []
        errors = np.array([outcome.record for outcome in outcomes]).reshape(self.episodes, T, -1)
        responses = (errors[1:] - errors[0]) / PROBE
        pulses = np.diff(responses[:count], axis=1, prepend=0.0)
        trials = []
        for end in sorted({T, -(-7 * T // 8), -(-3 * T // 4)}, reverse=True):
            # Row k of `M` is the effect at `end` of a pulse in step k.
            M = pulses[:, end - 1 :: -1].transpose(1, 0, 2)
            by_start = -responses[count:, end - 1]
            rest = errors[0, end - 1] - by_start.sum(axis=0)
            signals, start = self._alternate(M, by_start, rest, random)
            trials.append(self._trial(np.pad(signals, [(0, T - end), (0, 0)], "edge"), start))
        return trials

    def _alternate(
        self, M: Array, by_start: Array, rest: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        # Signals that share a unit ball: one node's α, or its σ.
        node, column = np.nonzero(self.acting)
        ball = 2 * node + (self.attacks.columns[column] >= self.attacks.p)
        together = (ball[:, None] == ball).astype(float)
        flat = M.reshape(-1, len(rest))
        y = random.standard_normal((DIRECTIONS, len(rest)))
        for _ in range(TURNS):
            slopes = (y @ flat.T).reshape(DIRECTIONS, *M.shape[:2])
            signals = slopes / np.sqrt(slopes**2 @ together + 1e-300)
            start = np.sign(y @ by_start.T)
            y = signals.reshape(DIRECTIONS, -1) @ flat + start @ by_start + rest
        best = np.argmax((y**2).sum(axis=1))
        return signals[best], start[best]

    def _trial(self, signals: Array, start: Array) -> Trial:
        moves = np.zeros((self.scenario.steps, *self.acting.shape))
        places = np.zeros(self.free.shape)
        moves[:, self.acting] = signals
        places[self.free] = start
        return Trial(np.zeros(len(self.attacks.steps)), "linear", self.episode, moves, places)
