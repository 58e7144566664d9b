"""What the agents of a `support.model.Model` know: estimators, senders and links, step by step.

Nodes are the agents and then the leader. Without a leader its row stays zero, and nobody hears it.
"""

from dataclasses import dataclass

import numpy as np


@dataclass
class Draws:
    """All that is random after the start. None means that nothing is lost, or nothing is added.

    Links are the pairs (i, j) in which i ever hears j, sorted.
    """

    arrived: np.ndarray | None = None  # (steps, links), false where a message is lost
    noise: np.ndarray | None = None  # (steps, links, n), added to a message's state
    push_noise: np.ndarray | None = None  # (steps, links, p), added to its push
    reading_errors: np.ndarray | None = None  # (steps + 1, N, outputs): the v of y = Cx + v


def drawn(array, index, otherwise=0.0):
    return otherwise if array is None else array[index]


class Estimator:
    """Each agent's x̂ and f̂. The table's [sensors] must state the gain."""

    def __init__(self, model, reading_errors):
        sensors = model.table["sensors"]
        measured = list(sensors.get("measured", range(model.n)))
        self.C = np.array(sensors.get("C", np.eye(model.n)[measured]), dtype=float)
        self.gain = np.array(sensors["gain"], dtype=float)
        self.model, self.reading_errors = model, reading_errors

    def read(self, k, x, last_input):
        model = self.model
        y = x @ self.C.T + drawn(self.reading_errors, k)
        if k == 0:
            self.x = model.middle + (y - model.middle @ self.C.T) @ np.linalg.pinv(self.C).T
            self.force = np.zeros((model.N, model.p))
            return self.x, self.force
        expected = self.x @ model.Phi.T + (last_input + self.force) @ model.G.T
        correction = (y - expected @ self.C.T) @ self.gain.T
        self.x = expected + correction[:, : model.n]
        if len(self.gain) > model.n:
            self.force = self.force + correction[:, model.n :]
        return self.x, self.force


class ExactSensors:
    """The true state, and the force that explains the last step."""

    def __init__(self, model):
        self.model = model
        self.places = model.h if model.leader else model.h - model.h.mean(axis=0)

    def read(self, k, x, last_input):
        model, now = self.model, x - self.places
        force = np.zeros((model.N, model.p))
        if k > 0:
            force = (now - self.before @ model.Phi.T - last_input @ model.G.T) @ model.L.T
        self.before = now
        return x, force


class Network:
    """Who hears whom in each step, and how late."""

    def __init__(self, model):
        table = model.table
        self.hearing = model.hearing
        self.strongest = np.max(self.hearing, axis=0)
        self.links = np.argwhere(self.strongest > 0)
        self.age = round(table.get("links", {}).get("delay", 0.0) / table["dt"])
        self.dwell = round(table["graph"].get("dwell", table["duration"]) / table["dt"])

    def graph(self, k):
        return self.hearing[k // self.dwell % len(self.hearing)]


class Radio(Network):
    """Links on which everyone sends in every step."""

    def __init__(self, model, arrived, noise, stamped):
        super().__init__(model)
        self.arrived, self.noise, self.stamped = arrived, noise, stamped
        self.keep = model.table.get("links", {}).get("keep", False)
        self.sent, self.last = [], {}

    def hear(self, nodes):
        """The weights (N, N + 1) and the differences (N, N + 1, n), given what all nodes send."""
        k = len(self.sent)
        self.sent.append(nodes)
        then, graph = self.sent[max(k - self.age, 0)], self.graph(k)
        weights, differences = 0 * graph, np.zeros((*graph.shape, nodes.shape[1]))
        for link, (i, j) in enumerate(self.links):
            arrived = drawn(self.arrived, (k, link), True)
            if graph[i, j] and arrived:
                own = then[i] if self.stamped else nodes[i]
                self.last[i, j] = own - then[j] - drawn(self.noise, (k, link))
            if (i, j) in self.last and (self.keep or arrived):
                weights[i, j], differences[i, j] = graph[i, j], self.last[i, j]
        return weights, differences


class Senders(Network):
    """The rule of [messages], by which each node decides to send."""

    def __init__(self, model):
        super().__init__(model)
        defaults = {"threshold": 0.0, "fading": 0.0, "rate": 1.0, "relative": 0.0, "predict": True}
        self.rule = defaults | model.table["messages"]
        self.dt = model.table["dt"]
        self.carry = model.Phi if self.rule["predict"] else np.eye(model.n)
        self.closest_call = np.inf  # the least distance of a drift from its threshold

    def decide(self, k, states, pushes, scales, disagreements):
        """Who sends, and each node's picture of itself after that."""
        if k == 0:
            self.pictures, self.pushes = states, pushes
            return np.ones(len(states), dtype=bool), states
        rule, pictures = self.rule, self.pictures @ self.carry.T
        drift = np.linalg.norm(np.hstack([states - pictures, pushes - self.pushes]), axis=1)
        fading = rule["fading"] * np.exp(-rule["rate"] * k * self.dt)
        allowed = scales * (rule["threshold"] + fading + rule["relative"] * disagreements)
        up, was_up = self.graph(k + self.age) > 0, self.graph(k + self.age - 1) > 0
        sends = (drift > allowed) | (up & ~was_up).any(axis=0)
        calls = np.abs(drift - allowed)[drift > 0]
        self.closest_call = calls.min(initial=self.closest_call)
        self.pictures = np.where(sends[:, None], states, pictures)
        self.pushes = np.where(sends[:, None], pushes, self.pushes)
        return sends, self.pictures


class Receivers(Network):
    """Each link's picture of its speaker under [messages]. `carry` takes it one step on."""

    def __init__(self, model, draws, carry):
        super().__init__(model)
        self.draws, self.carry = draws, carry
        self.places = np.vstack([model.h, np.zeros(model.n)])
        self.history, self.pictures = [], {}

    def hear(self, sends, pictures):
        """As `Radio.hear`, given who sends now and the nodes' own pictures."""
        k = len(self.history)
        self.history.append((sends, pictures))
        sent, then = self.history[max(k - self.age, 0)]
        graph, places = self.graph(k), self.places
        weights, differences = 0 * graph, np.zeros((*graph.shape, pictures.shape[1]))
        if k > self.age:
            self.pictures = {pair: self.carry @ old for pair, old in self.pictures.items()}
        for link, (i, j) in enumerate(self.links):
            if sent[j] and graph[i, j] and drawn(self.draws.arrived, (k, link), True):
                self.pictures[i, j] = then[j] + drawn(self.draws.noise, (k, link))
            if graph[i, j] and (i, j) in self.pictures:
                weights[i, j] = graph[i, j]
                differences[i, j] = (then[i] - places[i]) - (self.pictures[i, j] - places[j])
        return weights, differences


class Pushes(Network):
    """The last push that arrived on each link."""

    def __init__(self, model, draws):
        super().__init__(model)
        self.draws, self.history = draws, []
        self.last = np.zeros((model.N, model.N + 1, model.p))

    def hear(self, sends, pushes):
        """Each agent's weighted mean of them, (N, p)."""
        k = len(self.history)
        self.history.append((sends, pushes))
        sent, then = self.history[max(k - self.age, 0)]
        for link, (i, j) in enumerate(self.links):
            if sent[j] and self.graph(k)[i, j] and drawn(self.draws.arrived, (k, link), True):
                self.last[i, j] = then[j] + drawn(self.draws.push_noise, (k, link))
        total = self.strongest.sum(axis=1, keepdims=True)
        return np.einsum("ij,ijk->ik", self.strongest, self.last) / np.where(total > 0, total, 1.0)


@dataclass
class Known:
    """What the agents know at one sample."""

    x: np.ndarray  # (N, n): each one's own state, or its estimate
    force: np.ndarray  # (N, p): felt or estimated
    weights: np.ndarray  # (N, N + 1), as observed
    differences: np.ndarray  # (N, N + 1, n), as observed
    s: np.ndarray  # (N, n), as observed
    same_age: np.ndarray  # (N, n): the s that the sampled protocol reads
    push: np.ndarray  # (N, p): the mean push of those that each hears
    sent: np.ndarray  # (N + 1,)

    @property
    def observation(self):
        """The observation "local", (N, n + 2)."""
        return np.column_stack([self.s, np.linalg.norm(self.x, axis=1), self.weights.sum(axis=1)])


class Knowledge:
    """Sense, push, send and hear. Nodes have pushes only if `follows`."""

    def __init__(self, model, draws, follows):
        table = model.table
        self.model, self.follows = model, follows
        self.sensors = ExactSensors(model)
        if "sensors" in table:
            self.sensors = Estimator(model, draws.reading_errors)
        self.senders = Senders(model) if "messages" in table else None
        if self.senders:
            self.receivers = Receivers(model, draws, self.senders.carry)
        stamped = table.get("links", {}).get("stamped", False)
        self.radio = Radio(model, draws.arrived, draws.noise, stamped)
        self.stamped_radio = Radio(model, draws.arrived, draws.noise, True)
        self.pushes = Pushes(model, draws)
        self.last_s = np.zeros((model.N, model.n))

    def sample(self, k, x, leader, last_input, scales):
        """`scales`, (N,), are the shares of their thresholds that the agents chose."""
        model = self.model
        own, force = self.sensors.read(k, x, last_input)
        pushes = np.zeros((model.N + 1, model.p))
        if self.follows and k > 0:
            leader_push = model.L @ (leader - model.Phi @ self.last_leader)
            pushes = np.vstack([last_input + force, leader_push])
        if self.senders:
            disagreements = np.append(np.linalg.norm(self.last_s, axis=1), 0.0)
            states, scales = np.vstack([own, leader]), np.append(scales, 1.0)
            sends, pictures = self.senders.decide(k, states, pushes, scales, disagreements)
            observed = same_age = self.receivers.hear(sends, pictures)
        else:
            sends = np.ones(model.N + 1, dtype=bool)
            nodes = np.vstack([own - model.h, leader])
            observed, same_age = self.radio.hear(nodes), self.stamped_radio.hear(nodes)
        self.last_leader = leader
        self.last_s = np.einsum("ij,ijk->ik", *observed)
        same_age_s = np.einsum("ij,ijk->ik", *same_age)
        push = self.pushes.hear(sends, pushes)
        return Known(own, force, *observed, self.last_s, same_age_s, push, sends)
