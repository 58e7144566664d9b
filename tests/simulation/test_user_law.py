"""A user's law against SciPy, which calls the same functions on its own model of the network."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.cases import integrators, random_case
from support.model import Model

import consensus_gym as cg

SCRIPTS = Path(__file__).parents[2] / "scripts"
K = np.array([[-1.0, 0.2, -1.5], [0.1, -2.0, 0.0]])


def agent(m, x, z, t):
    u = m[:2] + z + 0.1 * np.sin(t) * x[:2]
    return u, 2 * m[:2] - 0.5 * z - m[2]


def link(dx, dz, q, weight, t):
    w = K @ dx
    message = [weight * q[0] * w[0], weight * q[1] * w[1], dz[0]]
    return message, np.array([w @ w - q[0], 300.0 * (2.0 + np.tanh(dz[1]) - q[1])])


LAW = cg.Law(agent, states=2, initial=[0.1, -0.2], link=link, link_states=2, link_initial=[1, 3])


class Network(Model):
    def __init__(self, table, law):
        super().__init__(table)
        weights = [np.column_stack([np.diag(np.diag(H)) - H, self.pins]) for H in self.couplings]
        self.law, self.weights, self.links = law, weights, np.argwhere(np.sum(weights, axis=0))
        self.g = np.array(table.get("input_gain", 1.0))

    def evaluate(self, t, x, z, q, weights, sent=None):
        """u, z' and q', with the leader as the last node. `sent` are the late [x − h, z]."""
        now = np.hstack([x - np.vstack([self.h, 0 * x[-1]]), z])
        sent, sums, q_rates = now if sent is None else sent, [0.0] * self.N, np.zeros_like(q)
        for k, (i, j) in enumerate(self.links):
            dx, dz = np.split(now[i] - sent[j], [self.n])
            message, rate = self.law.link(dx, dz, q[k], weights[i, j], t)
            up = weights[i, j] > 0
            sums[i], q_rates[k] = sums[i] + up * np.array(message), up * rate
        u, z_rates = zip(
            *(self.law.agent(sums[i], x[i], z[i], t) for i in range(self.N)), strict=True
        )
        return np.array(u), np.vstack([*z_rates, 0 * z[0]]), q_rates, now

    def motion(self, t, x, u):
        table = self.table
        f = self.total(table.get("uncertainty", []), x[:-1], t, self.p)
        u0 = self.total((self.leader or {}).get("input", []), x[-1:], t, self.p)
        u = np.clip(u, -self.limit, self.limit)
        return x @ self.A.T + np.vstack([self.g * u + f, u0]) @ self.B.T

    def run(self, held=False):
        table, dt = self.table, self.table["dt"]
        x = np.vstack([self.x0, self.leader["state"] if self.leader else np.zeros(self.n)])
        z = np.vstack([np.tile(self.law.initial, (self.N, 1)), np.zeros(self.law.states)])
        path, sent = [(x, z, np.tile(self.law.link_initial, (len(self.links), 1)))], []
        dwell = round(table["graph"].get("dwell", table["duration"]) / dt)
        delay = round(table.get("links", {}).get("delay", 0) / dt)
        for k in range(round(table["duration"] / dt)):
            weights, (x, z, q) = self.weights[k // dwell % len(self.weights)], path[-1]
            sent.append(self.evaluate(k * dt, x, z, q, weights)[3])
            u, z_rates, q_rates, _ = self.evaluate(
                k * dt, x, z, q, weights, sent[max(k - delay, 0)]
            )
            fixed = (np.clip(u, -table["action_limit"], table["action_limit"]), z_rates, q_rates)
            path.append(self._solve(k * dt, path[-1], weights, fixed if held else None))
        return [np.array(part) for part in zip(*path, strict=True)]

    def _solve(self, t, parts, weights, fixed):
        def split(y):
            cut = np.split(y, np.cumsum([part.size for part in parts])[:-1])
            return [flat.reshape(part.shape) for flat, part in zip(cut, parts, strict=True)]

        def rates(t, y):
            x, z, q = split(y)
            u, z_rates, q_rates = fixed or self.evaluate(t, x, z, q, weights)[:3]
            return np.concatenate([self.motion(t, x, u), z_rates, q_rates], axis=None)

        span, start = (t, t + self.table["dt"]), np.concatenate(parts, axis=None)
        return split(solve_ivp(rates, span, start, "LSODA", rtol=1e-7, atol=1e-9).y[:, -1])


def compare(table, law=LAW, held=False):
    run, network = cg.simulate(table, law, held=held), Network(table, law)
    x, z, q = network.run(held)
    np.testing.assert_array_equal(run.links, network.links)
    for found, expected in ((run.x, x[:, :-1]), (run.z, z[:, :-1]), (run.q, q)):
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    assert not run.certified
    reason = "No theorem covers this input" if run.loop.held else "covers a law of your own"
    assert reason in run.notes[0]
    return run


SWITCHING = {
    "agents": 4,
    "dwell": 0.2,
    "sequence": [{"edges": [[0, 1], [2, 3]]}, {"edges": [[1, 2, 2.0]]}],
}
CASES = {
    "leader": {"leader": True, "offsets": True},
    "switching": {"graph": SWITCHING},
    "directed": {"graph": {"edges": [[0, 1], [1, 2], [2, 3], [3, 0], [0, 2]], "directed": True}},
    "saturated": {"input_limit": 2.0, "input_gain": 0.7},
}


@pytest.mark.parametrize("case", CASES)
def test_in_continuous_time(case):
    run = compare(random_case(0, inputs=2, duration=0.6, **CASES[case]))
    assert run.control == "continuous"
    assert "slow-function" not in [note.code for note in run.notes]


def test_a_network_too_large_for_the_implicit_method():
    rng, edges = np.random.default_rng(0), [[i, (i + 1) % 24] for i in range(24)]
    table = random_case(0, inputs=2, duration=0.1, graph={"edges": edges}, uncertainty=[])
    table["initial"], table["protocol"] = (
        {"states": rng.uniform(-1, 1, (24, 3))},
        {"P": table["protocol"]["P"]},
    )
    compare(table)


@pytest.mark.parametrize("case", [*CASES, "delay"])
def test_held(case):
    # Euler's step of the fast link state is stable only for so short a dt.
    more = CASES.get(case, {"links": {"delay": 0.015}, "leader": True})
    run = compare(random_case(0, inputs=2, dt=0.005, duration=0.25, **more), held=True)
    assert run.control == "direct"


def test_a_held_law_hears_what_a_policy_observes():
    gain = np.array([-1.0, -3.0])
    law = cg.Law(lambda m, x, z, t: gain @ m)
    policy = cg.Controller(lambda seen: [gain @ seen[:2] / 20], shared=True)
    results = cg.evaluate("MassSpringLossy-v0", {"law": law, "policy": policy}, episodes=2)
    assert results["law"].control == "direct"
    assert results["law"].episodes["cost"] == pytest.approx(
        results["policy"].episodes["cost"], 1e-5
    )
    shielded = cg.evaluate("MassSpring-v0", law, episodes=1, control="shielded-budget")
    assert shielded["<lambda>"].certified


def test_the_papers_adaptive_protocol_matches_the_built_in_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    law = runpy.run_path(str(SCRIPTS / "law_adaptive.py"), run_name="__main__")["law"]
    # Far from the origin the loop is a hundred times as stiff.
    for start in (None, np.linspace(20, 22, 12).reshape(6, 2) * [1, 0]):
        mine, built_in = (cg.simulate("MassSpring-v0", p, states=start) for p in (law, "adaptive"))
        np.testing.assert_allclose(mine.x, built_in.x, atol=1e-4 * np.abs(built_in.x).max())
        np.testing.assert_allclose(mine.z, np.dstack([built_in.d, built_in.e]), 1e-3, 1e-3)
        assert mine.scores["effort"] == pytest.approx(built_in.scores["effort"], rel=1e-3)


def test_the_other_scripts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pi, edges = (
        runpy.run_path(str(SCRIPTS / f"law_{n}.py"), run_name="__main__")
        for n in ("pi", "edge_weights")
    )
    # Integral action leaves no error under constant forces, and equal links learn alike.
    assert cg.simulate(pi["pushed"].replace(duration=60.0), pi["law"]).squared_error[-1] < 1e-8
    weights = dict(zip(map(tuple, edges["run"].links), edges["run"].q[-1, :, 0], strict=True))
    assert all(
        weights[i, j] == pytest.approx(weights[j, i]) and weights[i, j] > 1 for i, j in weights
    )


def test_what_numba_cannot_compile_is_interpreted():
    gains = {"c": -0.5}
    with pytest.warns(cg.SlowFunctionWarning):
        run = cg.simulate(integrators(), cg.Law(lambda m, x, z, t: gains["c"] * m))
    assert run.x[:, 0, 0] == pytest.approx(np.exp(-run.t), rel=1e-5)


@pytest.mark.filterwarnings("ignore::consensus_gym.SlowFunctionWarning")
@pytest.mark.parametrize("held", [False, True])
def test_a_value_that_turns_infinite_names_the_function(held):
    limits = {"t": 0.45}

    def late(m, x, z, t):
        return np.inf if t > limits["t"] else -m

    with pytest.raises(cg.SimulationError, match=r"t = 0\.[45].*finite numbers there: late"):
        cg.simulate(integrators(), cg.Law(late), held=held)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agent": lambda m, x: m}, r"function of \(m, x, z, t\), and this one takes \(m, x\)"),
        ({"agent": lambda x, m, z, t: m}, "in that order"),
        ({"agent": 3}, "not 3"),
        ({"agent": lambda m, x, z, t: m}, r"input u of 2 number\(s\), where 1 are needed"),
        ({"agent": lambda m, x, z, t: m[0], "states": 1}, r"a pair \(u, z'\)"),
        ({"agent": lambda m, x, z, t: (m[0], m), "states": 1}, r"2 rate\(s\).*states = 1"),
        ({"agent": lambda m, x, z, t: (m[0] / z, z), "states": 1}, r"NaN or infinity.*z = \[0.0\]"),
        ({"agent": lambda m, x, z, t: m[5]}, "raised IndexError"),
        ({"agent": lambda m, x, z, t: "up"}, "real numbers"),
        ({"agent": lambda m, x, z, t: np.random.default_rng().random()}, "two values"),
        ({"agent": agent, "states": 2, "initial": [1, 2, 3]}, "initial has shape"),
        ({"agent": agent, "states": -1}, "whole number"),
        ({"agent": agent, "link_states": 1}, "no `link`"),
        ({"agent": agent, "link": lambda dx: dx}, r"link must be a function of \(dx, dz"),
    ],
)
def test_a_mistake_is_named_before_any_run(arguments, message):
    with pytest.raises(cg.UsageError, match=message):
        cg.evaluate("MassSpring-v0", ["static", cg.Law(**arguments)], progress=pytest.fail)


def test_a_law_that_jumps_is_told_to_run_once_a_step():
    law = cg.Law(lambda m, x, z, t: -np.sign(m))
    table = integrators(duration=2.0, action_limit=1.0, solver={"budget": 2000})
    with pytest.raises(cg.SimulationError) as refusal:
        cg.simulate(table, law)
    assert "held=True" in refusal.value.remedy
    # Each agent moves towards the other at 1 a second.
    assert cg.simulate(table, law, held=True).x[5, :, 0] == pytest.approx([0.5, -0.5])
