"""The shield with a budget keeps its promise against those who try to break it."""

import numpy as np
import pytest
from support.cases import random_case, with_protocol
from support.model import Model, norms

import consensus_gym as cg
from consensus_gym.evaluation.run import _run
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.simulator import Simulator


def case(seed):
    kinds = {"leader": seed & 1, "disturbed": seed & 2, "offsets": seed & 4}
    gain = {"input_gain": {"low": 0.6, "high": 1.5}} if seed & 8 else {}
    table = random_case(seed, inputs=1 + seed % 3, duration=8.0, action_limit=30.0, **kinds, **gain)
    return with_protocol(table, credit=[0.0, 4.0, 16.0][seed // 2 % 3])


def attack(table, saves_until):
    """The adversary always pushes the error outwards. The policy helps it once it has saved up."""
    scenario, model = cg.load_scenario(table), Model(table)
    loop = ClosedLoop.of(scenario, "shielded-budget")
    simulator = Simulator(scenario, 1, loop, adversary=Adversary(scenario), record=True)
    simulator.reset(0, 0, 0)

    def act(simulator, step):
        s = model.H @ model.error(simulator.states[0], simulator.node_states[0, -1])
        w = s @ model.K.T
        simulator.alpha[0], simulator.sigma[0] = -1e9 * w, 1e9 * s @ model.X
        if scenario.leader:
            simulator.mu[0] = 1e9 * w.sum(axis=0)
        simulator.actions[0] = 0.3 * w if step * scenario.dt < saves_until else -np.sign(w)

    return _run(simulator, "attack", 0, 0, None, before_step=act), model


@pytest.mark.parametrize("saves_until", [0.0, 4.0])
@pytest.mark.parametrize("seed", range(16))
def test_the_account_and_the_envelope_hold(seed, saves_until):
    run, model = attack(case(seed), saves_until)
    static = cg.certify(run.scenario, "static")
    assert (run.certificate.guaranteed, run.certificate.rate) == (static.guaranteed, static.rate)
    assert run.budget.min() >= 0
    assert run.scores["shield_intervention"] > 0
    assert (run.squared_error <= run.envelope).all()
    # The sharper claim, which a budget quietly reset to zero would break: V + ΣE obeys the proof.
    err = model.error(run.x, run.leader)
    level = np.einsum("ij,tjk,kl,til->t", model.H, err, model.X, err) / 2 + run.budget.sum(axis=1)
    S = 2 * np.linalg.eigvalsh(model.par.P)[-1] / model.lam
    floor, decay = static.guaranteed / S, np.exp(-static.rate * run.scenario.dt)
    assert (level[1:] <= (floor + (level[:-1] - floor) * decay) * (1 + 1e-4)).all()
    assert run.budget[0].sum() <= model.par.credit * (level[0] - run.budget[0].sum()) + 1e-9


def test_inputs_that_act_alike():
    table = random_case(0, disturbed=True, duration=4.0, uncertainty=[])
    B = table["plant"]["B"]
    table["plant"]["B"] = np.hstack([0.6 * B, 0.8 * B])  # BBᵀ, and so P, stays
    run, _ = attack(table, 2.0)
    assert (run.squared_error <= run.envelope).all()
    assert run.scores["shield_intervention"] > 0


def test_the_adversary_is_what_the_theorems_allow():
    table = random_case(0, inputs=2, leader=True, disturbed=True, duration=0.1)
    scenario, model, rng = cg.load_scenario(table), Model(table), np.random.default_rng(0)
    simulator = Simulator(scenario, 9, ClosedLoop(), adversary=Adversary(scenario, 0.6))
    simulator.reset(np.arange(9), 0, 0)
    signals = [
        rng.uniform(-1, 1, view.shape[1:])
        for view in (simulator.alpha, simulator.sigma, simulator.mu)
    ]
    simulator.alpha[8], simulator.sigma[8], simulator.mu[8] = signals
    simulator.step()
    alpha, sigma, mu = (signal / np.maximum(norms(signal), 1)[..., None] for signal in signals)
    par = model.par
    table["uncertainty"] = [
        lambda x, t, i: min(par.d[i] + par.e[i] * norms(x), 0.6 * 3.0) * alpha[i]
    ]
    table["disturbance"] = [lambda x, t, i: par.upsilon[i] * sigma[i]]
    table["leader"]["input"] = [lambda x, t, i: par.gamma * mu]
    expected = model.run("direct")
    np.testing.assert_allclose(simulator.states[8], expected.x[-1], atol=1e-5)
    np.testing.assert_allclose(simulator.leader_states[8], expected.leader[-1], atol=1e-5)


def test_the_shipped_ppo_pays_next_to_nothing_for_its_guarantee():
    policies = {"free": "ppo", "guarded": cg.Controller("ppo", control="shielded-budget")}
    results = cg.evaluate("MassSpring-v0", policies)
    assert results["guarded"].cost.mean <= 1.02 * results["free"].cost.mean
    assert results["guarded"].bounds["guaranteed"] == pytest.approx(2.22, abs=0.005)
