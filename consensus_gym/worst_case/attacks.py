"""The adversaries that a search can play, each given by a point of modest dimension.

Each node's signals are the sum of a constant, a wave, a broken line and a linear feedback,
shortened to their unit balls. The leader is node N, and its α is μ.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import ideal_coupling
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.synthesis.spectrum import LARGEST_DENSE
from consensus_gym.values import Array
from consensus_gym.worst_case.trials import BeforeStep, Trial

MOST_MODES = 8
# The corners of the broken line, as shares of the episode. The tail error is decided late.
KNOTS = np.array([0.0, 0.5, 0.75, 0.875, 0.9375, 0.97, 1.0])
# What the feedback reads: err_i, s_i/H_ii and the agents' mean state.
FEATURES = OWN, RELATIVE, COMMON = range(3)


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
        N, n, p = scenario.agents, scenario.plant.n, scenario.plant.p
        bounds, H = constants_of(scenario).bounds, ideal_coupling(graphs, scenario.pinning)
        self.strength, self.p = strength, p
        relative = sparse.diags_array(1 / H.diagonal()) @ H
        self.relative = relative.toarray() if N <= 32 else relative
        self.modes = _slow_modes(H) * np.sqrt(N)
        uncertain = (bounds.own_d + bounds.e > 0) | (scenario.protocol.rho is not None)
        self.active = np.zeros((N + bool(scenario.leader), p + n), dtype=bool)
        self.active[:N, :p] = uncertain[:, None]
        self.active[:N, p:] = bounds.own_upsilon[:, None] > 0
        if scenario.leader:
            self.modes = np.pad(self.modes, (0, 1))
            self.modes[N, -1], self.active[N, :p] = 2.0, bounds.gamma > 0
        self.columns = np.flatnonzero(self.active.any(axis=0))
        R, m = self.modes.shape[1], len(self.columns)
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
        views, first = {}, 0
        for name, (shape, _) in self._parts.items():
            last = first + int(np.prod(shape))
            views[name], first = points[..., first:last].reshape(*points.shape[:-1], *shape), last
        return views

    def drawn(self, scenario: Scenario, trials: Sequence[Trial]) -> dict[str, Array]:
        """The initial states and input gains. From −1 to 1, a place runs over its range."""
        N, n = scenario.agents, scenario.plant.n
        places = self.modes @ self.parts(np.array([trial.point for trial in trials]))["start"]
        for own, trial in zip(places, trials, strict=True):
            own[:, :n] += 0.0 if trial.start is None else trial.start
        named = {"initial": places[:, :N, :n], "input_gain": places[:, :N, -1]}
        if scenario.leader:
            named["leader.state"] = places[:, N:, :n]
        return {name: in_range(place, *scenario.ranges[name]) for name, place in named.items()}

    def mover(self, scenario: Scenario, trials: Sequence[Trial]) -> BeforeStep:
        """What writes these trials' signals into their simulator before each step."""
        N, p, T, count = scenario.agents, self.p, scenario.steps, len(trials)
        parts = self.parts(np.array([trial.point for trial in trials]))
        weights = np.concatenate([parts["constant"][:, None], parts["wave"], parts["line"]], axis=1)
        patterns = (self.modes @ weights).reshape(count, weights.shape[1], -1)
        profiles = _profiles(scenario, parts["log_frequency"])
        gains, given = parts["feedback"], [trial.signals for trial in trials]
        fixed = None
        if any(signals is not None for signals in given):
            none = np.zeros((T, len(self.active), len(self.columns)))
            fixed = np.stack([none if signals is None else signals for signals in given], axis=1)
        nodes, reacts = len(self.active), gains.any()
        mask, forces = self.active[:, self.columns], p * int(self.active[:, :p].any())

        def move(simulator: Simulator, step: int) -> None:
            signals = (profiles[step] @ patterns).reshape(count, nodes, -1)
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
        N, (count, _, n) = scenario.agents, nodes.shape
        # Agents come first, so that one product with H serves every trial.
        features = np.empty((len(FEATURES), nodes.shape[1], count, n))
        agents = features[:, :N]
        agents[OWN] = scenario.consensus_error(nodes[:, :N], nodes[:, -1]).swapaxes(0, 1)
        agents[RELATIVE] = (self.relative @ agents[OWN].reshape(N, -1)).reshape(N, count, n)
        agents[COMMON] = nodes[:, :N].swapaxes(0, 1)
        sizes = np.sqrt(np.einsum("fitk,fitk->ft", agents, agents) / N + 1e-200)
        agents /= sizes[:, None, :, None]
        means = agents.sum(axis=1) / N
        features[COMMON] = means[COMMON]
        if scenario.leader:  # Its input moves every error the other way.
            features[:COMMON, N] = -means[:COMMON]
        return features.transpose(2, 1, 0, 3).reshape(count, nodes.shape[1], -1)


def in_range(place: Array, low: Array, high: Array) -> Array:
    """The value at `place`, which is −1 at `low` and 1 at `high`, and stops there."""
    return np.clip(low + (high - low) * (place + 1) / 2, low, high)


def in_ball(signals: Array) -> Array:
    """Each vector along the last axis, shortened to length 1 if it is longer."""
    return signals / np.sqrt(np.maximum((signals * signals).sum(axis=-1, keepdims=True), 1.0))


def _profiles(scenario: Scenario, log_frequency: Array) -> Array:
    """The constant, the wave's two phases and each corner's hat: (T, trials, 1, profiles)."""
    share = (np.arange(scenario.steps) + 0.5) / scenario.steps
    # In half periods an episode, counted back from its end, where the phase matters.
    angle = np.pi * (1 - share[:, None]) * np.exp(log_frequency[:, 0].clip(-20, 20))
    hats = [np.interp(share, KNOTS, corner)[:, None] for corner in np.eye(len(KNOTS))]
    columns = np.broadcast_arrays(1.0, np.cos(angle), np.sin(angle), *hats)
    return np.stack(columns, axis=-1)[:, :, None]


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
