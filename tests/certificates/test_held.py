"""The certificate of a held input: each step of its proof, computed again another way."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm, sqrtm
from scipy.signal import cont2discrete
from support.cases import integrators, random_case, with_protocol
from support.model import Model, norms

import consensus_gym as cg
from consensus_gym.evaluation.rollout import simulator_for
from consensus_gym.evaluation.run import _run
from consensus_gym.policies.resolve import resolve
from consensus_gym.simulation.adversary import Adversary

KINDS = list(itertools.product((1, 3), (False, True), (False, True)))


def example_1(F, dt):
    return cg.load_scenario("MassSpring-v0").replace(uncertainty=[], protocol={"d": F}, dt=dt)


def held_case(seed):
    """Half have unequal gains, a third have offsets, and half have e > 0."""
    inputs, leader, disturbed = KINDS[seed % len(KINDS)]
    kind = {"inputs": inputs, "leader": leader, "disturbed": disturbed, "offsets": seed % 3 == 0}
    table = random_case(seed, dt=0.01, duration=6.0, action_limit=1e4, **kind)
    table["uncertainty"] = []
    e = table["protocol"]["e"] / 5 * (seed % 4 in (1, 2))
    gains = {"input_gain": {"low": 0.8, "high": 1.3}} if seed % 2 else {}
    return with_protocol(table, e=e, state_bound=60.0) | gains


def held_input(model, table, y, state_norm):
    """‖u_i‖ of the held static law, with the agents along the last axis."""
    par, degree = model.par, np.diag(model.H)
    low, high = table.get("input_gain", {"low": 1.0, "high": 1.0}).values()
    R = par.d + model.drift_d + par.e * state_norm + par.gamma
    k = (par.c + R**2 / np.maximum(R * y, par.kappa)) / low
    return y * k / (1 + table["dt"] * np.linalg.norm(model.K @ model.B, 2) * degree * high * k)


@pytest.mark.parametrize(
    ("F", "dt", "reached"),
    [(2, 0.05, 12.0), (2, 0.01, 3.27), (2, 0.002, 2.40), (5, 0.05, 80.5), (5, 0.002, 3.29)],
)
def test_example_1_is_close_to_the_best_known_and_above_a_rest_point(F, dt, reached):
    certificate = cg.certify(example_1(F, dt), held=True)
    assert certificate.guaranteed <= 1.03 * reached
    # Half the ring is pushed each way, by a force that the scenario allows.
    pushes = [{"kind": "constant", "amplitude": [[F]] * 3 + [[-F]] * 3}]
    run = cg.simulate(example_1(F, dt).replace(uncertainty=pushes, initial=0.0), held=True)
    assert certificate.guaranteed / 10 < run.squared_error[-1] < certificate.guaranteed


@pytest.mark.parametrize("name", ["MassSpring-v0", "MassSpringDisturbed-v0", "Platoon-v0"])
def test_the_bound_tends_to_that_of_continuous_time(name):
    scenario = cg.load_scenario(name).replace(dt=1e-7, protocol={"state_bound": 5.0})
    held, continuous = cg.certify(scenario, held=True), cg.certify(scenario)
    assert held.guaranteed == pytest.approx(continuous.guaranteed, rel=0.01)
    assert held.rate == pytest.approx(continuous.rate, rel=0.03)


@pytest.mark.parametrize("seed", range(8))
def test_each_number_of_the_proof(seed):
    table = held_case(seed)
    model, certificate, h = Model(table), cg.certify(table, held=True), table["dt"]
    X, K, n, p, par = certificate.X, model.K, model.n, model.p, model.par
    q, alpha, eta, C, D, theta = certificate.step.values()

    Phi, G, *_ = cont2discrete((model.A, model.B, np.eye(n), np.zeros((n, p))), h)
    ahead, now = np.hstack([Phi, G]), np.eye(n, n + p)
    supply = np.block([[alpha * K.T @ K, -K.T / 2], [-K / 2, eta * np.eye(p)]])
    assert np.linalg.eigvalsh(h * supply - (ahead.T @ X @ ahead - q * now.T @ X @ now) / 2)[0] > 0

    # Leaving out what ρ gains within a step gives a little less than C.
    y, r = np.geomspace(1e-4, 1e4, 4000)[:, None, None], np.linspace(0, 60, 21)[:, None]
    F, u = par.d + model.drift_d + par.gamma + par.e * r, held_input(model, table, y, r)
    lam_max, degree = np.linalg.eigvalsh(model.H)[-1], np.diag(model.H)
    sigma = min(2, lam_max / degree.min())
    assert np.linalg.eigvalsh(sigma * np.diag(degree) - model.H)[0] > -1e-12
    gains = table.get("input_gain", {"": 1.0}).values()
    m = np.array([g * u + sign * F for g in gains for sign in (-1, 1)])
    sampled = (alpha * y**2 / model.lam - y * m + eta * sigma * degree * m**2).max(axis=(0, 1, 2))
    assert sampled.sum() <= C <= sampled.sum() * (1.2 if par.e.any() else 1.002)

    root = sqrtm(X)
    ripple = quad(lambda t: np.linalg.norm(root @ (expm(model.A * t) @ model.B - G / h), 2), 0, h)
    shake = quad(lambda t: np.linalg.norm(root @ expm(model.A * t), 2), 0, h)
    moves = F[-1] * ripple[0] + (par.upsilon + model.drift_upsilon) * shake[0]
    assert 1 <= D / (np.sqrt(lam_max / 2) * norms(moves)) < 1.05

    S = 2 / (model.lam * np.linalg.eigvalsh(X)[0])
    V = certificate.guaranteed / S
    assert 1 - 1e-3 < (np.sqrt(q * V + h * C) + D + theta * np.sqrt(V)) / np.sqrt(V) <= 1


def against_greed(table, protocol):
    """A run in which f, ω and u_0 do at each step what raises V fastest."""
    model, scenario = Model(table), cg.load_scenario(table)
    X, loop = cg.certify(scenario, protocol, held=True).X, resolve(protocol, scenario, "direct")

    def push(simulator, step):
        states = simulator.node_states[0]
        pull = model.H @ model.error(states[: model.N], states[-1]) @ X
        simulator.alpha[0], simulator.sigma[0] = 1e9 * pull @ model.B, 1e9 * pull
        if model.leader:
            simulator.mu[0] = -1e9 * pull.sum(axis=0) @ model.B

    simulator = simulator_for(scenario, loop, 1, record=True, adversary=Adversary(scenario))
    low, high = scenario.input_gain_range
    simulator.reset(0, 0, 0, drawn={"input_gain": np.where([[1, 0, 1, 0]], low, high)})
    return _run(simulator, protocol, 0, 0, None, before_step=push)


@pytest.mark.parametrize("protocol", ["static", "linear"])
@pytest.mark.parametrize("seed", range(8))
def test_a_greedy_adversary_passes_neither_a_step_nor_the_envelope(seed, protocol):
    table = held_case(seed)
    model, run = Model(table), against_greed(table, protocol)
    assert run.certified, run.notes
    err, X = model.error(run.x, run.leader), run.certificate.X
    V = np.sum((model.H @ err) * (err @ X), axis=(1, 2)) / 2
    q, _, _, C, D, theta = run.certificate.step.values()
    assert (np.sqrt(V[1:]) <= np.sqrt(q * V[:-1] + 0.01 * C) + D + theta * np.sqrt(V[:-1])).all()
    level = 2 * V / (model.lam * np.linalg.eigvalsh(X)[0])
    assert (run.squared_error <= level * (1 + 1e-9)).all()
    assert (level <= run.envelope).all()


def test_two_integrators_meet_their_bound():
    # With k = c/(1 + c·dt), the rest point under f = ±1 has ‖err‖² = 1/(2k²).
    pushes = [{"kind": "constant", "amplitude": [[1.0], [-1.0]]}]
    table = integrators(uncertainty=pushes, duration=40.0)
    rest, run = (1 + 0.5 * 0.1) ** 2 / (2 * 0.5**2), cg.simulate(table, "linear", held=True)
    assert run.squared_error[-1] == pytest.approx(rest, rel=1e-5)
    assert rest < run.certificate.guaranteed < 1.005 * rest


def test_many_kinds_of_agents_are_all_counted():
    d = np.linspace(1, 2, 100)
    scenario = example_1(1, 0.001).replace(graph=np.ones((100, 100)) - np.eye(100))
    least, mixed, most = (
        cg.certify(scenario.replace(protocol={"d": each}), held=True) for each in (1.0, d, 2.0)
    )
    assert least.guaranteed < mixed.guaranteed < most.guaranteed


@pytest.mark.parametrize(
    ("scenario", "protocol", "cause"),
    [
        ("MassSpring-v0", "static", "state protocol.state_bound"),
        ("MassSpringLossy-v0", "static", "links are faulty"),
        ("Spacecraft-v0", "adaptive", "No theorem covers"),
        ("Spacecraft-v0", "shielded", "already covers a policy"),
        # The held gain is below 1/dt, and x' = 30x outruns it.
        (
            integrators(plant={"A": [[30.0]], "B": [[1.0]]}, protocol={"P": [[0.01]]}),
            "static",
            "dt",
        ),
    ],
)
def test_where_there_is_none_it_says_why(scenario, protocol, cause):
    certificate = cg.certify(scenario, protocol, held=True)
    assert (certificate.valid, certificate.guaranteed, certificate.X) == (False, None, None)
    assert cause in certificate.problems[0]


@pytest.mark.parametrize("error", [4.0, 30.0])
def test_dt_for_is_safe_and_nearly_the_longest(error):
    dt = cg.dt_for(example_1(2, 0.05), error)
    longer = 20 / int(20 / dt / 1.03)
    bounds = [cg.certify(example_1(2, period), held=True).guaranteed for period in (dt, longer)]
    assert bounds[0] <= error < bounds[1]


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [(example_1(2, 0.05), r"the bound is 2\.2"), ("MassSpring-v0", "state_bound")],
)
def test_dt_for_says_why_no_period_serves(scenario, cause):
    with pytest.raises(cg.DesignError, match=cause):
        cg.dt_for(scenario, 1.0)


@pytest.mark.parametrize("seed", [2, 7])
def test_a_search_for_the_worst_case_stays_under_the_envelope(seed):
    worst = cg.stress(held_case(seed) | {"duration": 2.0}, "static", strength=None, budget=60)
    assert worst.run.certified
    assert 0 < worst.tail_error <= worst.bound
    assert not worst.exceeds_envelope
