"""A law whose links read each other's states, with sensors and messages, against the model."""

import numpy as np
import pytest
from support.mixed import mixed_case
from support.model import Model
from support.radio import Draws, Radio, Receivers

import consensus_gym as cg
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.kernel import random
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.synthesis.estimator import estimator_of

TWO_INPUTS = [seed for seed in range(42) if mixed_case(seed)["plant"]["B"].shape[1] == 2]


def link(dx, dz, q, weight, t):
    return weight * (q[0] * dx[0] + dx[-1] + dz[0] - 0.5 * dz[1]), np.sin(dx[1] + dz[1]) - q


def agent(m, x, z, t):
    rates = np.array([m[0] - z[0], 3.0 * np.cos(x[0] + t)])
    return np.array([z[0] - m[0], np.sin(x[1]) + z[1]]), rates


LAW = cg.Law(agent, states=2, initial=[0.3, -0.2], link=link, link_states=1, link_initial=0.8)


class ModelledLaw:
    """LAW as a policy of the model. Its z has a radio of its own, which never predicts."""

    def __init__(self, model, arrived, noise):
        self.model = model
        if "messages" in model.table:
            self.radio = Receivers(model, Draws(arrived, noise), np.eye(2))
            self.radio.places = np.zeros((model.N + 1, 2))
        else:
            self.radio = Radio(model, arrived, noise, model.table["links"].get("stamped", False))
        self.z = [np.tile([0.3, -0.2], (model.N, 1))]
        self.q = [np.full((len(self.radio.links), 1), 0.8)]
        self.sent_z = 0.0

    def __call__(self, k, known):
        dt = self.model.table["dt"]
        z, q = self.z[-1].copy(), self.q[-1].copy()
        dz = self._hear(known.sent, np.vstack([z, np.zeros(2)]))
        m = np.zeros((len(z), 1))
        for number, (i, j) in enumerate(self.radio.links):
            if weight := known.weights[i, j]:
                message, rate = link(known.differences[i, j], dz[i, j], q[number], weight, k * dt)
                m[i] += message
                q[number] += dt * rate
        u = np.zeros((len(z), 2))
        for i in range(len(z)):
            u[i], rates = agent(m[i], known.x[i], z[i], k * dt)
            z[i] += dt * rates
        self.z.append(z)
        self.q.append(q)
        return u / self.model.table["action_limit"]

    def _hear(self, sends, z):
        if "messages" not in self.model.table:
            return self.radio.hear(z)[1]
        self.sent_z = np.where(sends[:, None], z, self.sent_z)
        return self.radio.hear(sends, self.sent_z)[1]


def model_of(table, simulator):
    """With the graph, the start and the input gains that the episode drew."""
    if simulator.fresh_graphs:
        heard = simulator.graph().adjacency.tocoo()
        edges = list(zip(heard.col, heard.row, heard.data, strict=True))
        table = table | {"graph": {"directed": True, "edges": edges}}
    if estimator := estimator_of(simulator.scenario):
        table = table | {"sensors": {"gain": estimator.gain} | table["sensors"]}
    model = Model(table)
    drawn = simulator.drawn()
    model.x0 = drawn["initial"][0]
    if "input_gain" in table:
        model.g = drawn["input_gain"][0]
    return model


def noise_on_z(simulator, model):
    links = np.argwhere(np.max(model.hearing, axis=0))
    numbers = 2 * (links @ (simulator.plan.nodes, 1))[:, None] + np.arange(2)
    steps = np.arange(simulator.scenario.steps)[:, None, None]
    with np.errstate(over="ignore"):
        name = random.derive(simulator.episodes["key"][0], random.LAW_NOISE_STREAM)
        return simulator.scenario.links.noise * random.normal(random.derive(name, steps), numbers)


@pytest.mark.parametrize("seed", TWO_INPUTS)
def test_its_run_is_the_model_s(seed):
    table = mixed_case(seed)
    scenario = cg.load_scenario(table | {"solver": {"tolerance": 1e-9}})
    if seed % 3 == 0:
        scenario = scenario.replace(graph=cg.RandomGraphs(4, probability=0.6))
    # Behind the shield a message carries both z and a push.
    shielded = "follow" in table["sampled"]
    run = cg.simulate(
        scenario, LAW, control="shielded-sampled" if shielded else "direct", seed=seed
    )

    simulator = Simulator(scenario, 1, ClosedLoop())
    simulator.reset(0, seed, 0)
    model = model_of(table, simulator)
    draws = Draws(*simulator.link_draws(), simulator.push_draws(), simulator.sensor_draws())
    law = ModelledLaw(model, draws.arrived, noise_on_z(simulator, model))
    expected = model.run_held(law, draws, shielded=shielded)

    assert run.x == pytest.approx(expected.x, abs=1e-5)
    assert run.u[:-1] == pytest.approx(expected.u, abs=1e-5)
    assert run.z == pytest.approx(np.array(law.z), abs=1e-5)
    assert run.q == pytest.approx(np.array(law.q), abs=1e-5)
    assert run.scores["cost"] == pytest.approx(expected.cost, rel=1e-5)
    if "messages" in table:
        assert np.array_equal(run.sent, expected.sent)
