"""Certificates against the formulas, and the conditions under which they give no number."""

import json
import math

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import eigh
from support.cases import integrators, random_case, with_protocol
from support.model import Model

import consensus_gym as cg

PUSH = {"kind": "constant", "amplitude": 1.0}
SPRING = {"kind": "linear", "gain": -2.0}
LEADER = {"pinned": [0], "input": PUSH}


def printed(model, adaptive):
    """The paper's sets as {name: (bound, rate)}, written from the theorems."""
    par, A, B, N, lam = model.par, model.A, model.B, model.N, model.lam
    (p_min, *_, p_max), kappa = np.linalg.eigvalsh(par.P), par.kappa
    alpha = -np.linalg.eigvalsh(A @ par.P + par.P @ A.T - 2 * B @ B.T)[-1] / p_max
    beta = max(*(par.d + par.gamma), 1 / lam)
    leak = np.sum(beta**2 * par.phi + par.e**2 * par.psi)
    speeds = [*(par.phi * par.tau), *(par.psi * par.epsilon)]
    rho = max(speeds)
    if "disturbance" not in model.table:
        delta = min(alpha, *speeds)
        values = [
            (2 * p_max * N * kappa / (alpha * lam), alpha),
            (leak / (2 * delta) + N * kappa / (4 * delta), delta),
            (p_max / (lam * (alpha - rho)) * (leak + N * kappa / 2), rho),
        ]
        names = ["D4", "D5", "D6"] if model.leader else ["D1", "D2", "D3"]
    else:
        eps, shake = par.decay, model.lam_max / p_min * np.sum(par.upsilon**2)
        sigma = min(eps - 1, *speeds)
        values = [
            (2 * p_max / ((eps - 1) * lam) * (shake / 2 + N * kappa), eps - 1),
            (leak / (2 * sigma) + shake / (2 * sigma) + N * kappa / (4 * sigma), sigma),
            (p_max / (lam * (eps - 1 - rho)) * (leak + shake + N * kappa / 2), rho),
        ]
        names = ["D7", "D8", "D9"]
    sets = list(zip(names, values, strict=True))
    return dict(sets[1:] if adaptive else sets[:1])


@pytest.mark.parametrize("protocol", ["static", "adaptive"])
@pytest.mark.parametrize("kind", ["plain", "leader", "disturbed"])
@pytest.mark.parametrize("inputs", [1, 2])
def test_the_papers_sets_and_rates(inputs, kind, protocol):
    table = random_case(0, inputs=inputs, leader=kind == "leader", disturbed=kind == "disturbed")
    if kind == "disturbed":
        table = with_protocol(random_case(0, inputs=inputs, disturbed=True, rate=1.4), decay=1.4)
    model, certificate = Model(table), cg.certify(table, protocol)
    expected = printed(model, protocol == "adaptive")
    assert certificate.paper == pytest.approx({name: v[0] for name, v in expected.items()})
    assert certificate.rates == pytest.approx({name: v[1] for name, v in expected.items()})
    assert certificate.failed == {}
    np.testing.assert_allclose(certificate.K, model.K, atol=1e-12)
    np.testing.assert_allclose(certificate.Gamma, model.K.T @ model.K, atol=1e-12)
    assert certificate.c == (pytest.approx(1 / model.lam) if protocol == "static" else None)
    for name in {"D1", "D3", "D4", "D6", "D7", "D9"} & set(expected):
        assert certificate.guaranteed_mean <= certificate.paper[name]


@pytest.mark.parametrize("protocol", ["static", "adaptive", "residual-adaptive"])
def test_the_guarantee_with_a_leader_a_disturbance_and_a_formation(protocol):
    table = random_case(1, inputs=2, leader=True, disturbed=True, offsets=True)
    model = Model(with_protocol(table, d0=0.3, e0=0.2))
    par, A, B, P = model.par, model.A, model.B, model.par.P
    a = eigh(2 * B @ B.T - A @ P - P @ A.T, P, eigvals_only=True)[0]
    p_min, *_, p_max = np.linalg.eigvalsh(P)
    W = model.lam_max * np.sum((par.upsilon + model.drift_upsilon) ** 2) / (2 * p_min)
    err = model.error(model.x0, model.leader["state"]).ravel()
    V, C, slowest = err @ np.kron(model.H, np.linalg.inv(P)) @ err / 2, par.kappa, math.inf
    if protocol != "static":
        residual = 3.0 * math.sqrt(2) * protocol.startswith("residual")
        beta = max(*(par.d + model.drift_d + par.gamma + residual), 1 / model.lam)
        C = C + np.sum(beta**2 * par.phi + par.e**2 * par.psi) / 2
        V += np.sum((0.3 - beta) ** 2 / par.tau + (0.2 - par.e) ** 2 / par.epsilon) / 2
        slowest = min(*(par.phi * par.tau), *(par.psi * par.epsilon))
    steady = ((math.sqrt(W) + math.sqrt(W + a * C)) / a) ** 2
    eta, S, t = math.sqrt(W / steady), 2 * p_max / model.lam, np.array([0.0, 1.0, 50.0])
    rate = min(a - eta, slowest)
    floor = (C + W / eta) / rate

    certificate = cg.certify(model.table, protocol)
    found = (certificate.a, certificate.rate, certificate.guaranteed, certificate.guaranteed_mean)
    assert found == pytest.approx((a, rate, S * floor, S * steady))
    envelope = S * (floor + (V - floor) * np.exp(-rate * t))
    assert certificate.envelope(t, model.x0) == pytest.approx(envelope)
    assert certificate.paper == {}
    assert all("without a leader" in reason for reason in certificate.failed.values())


@pytest.mark.parametrize(
    ("protocol", "guaranteed"),
    [
        # S = 1, a = 2, N = 2, κ = 1/2 and β = 1/2. The adaptive rate is φτ = 1/2.
        *((name, 1 / 8) for name in ("static", "static-ideal", "shielded", "residual-static")),
        ("static-printed", 1 / 2),
        ("sliding", 0.0),
        ("linear", 0.0),
        ("adaptive", 2 * (1 / 4 + 0.05 / 4)),
        ("adaptive-bounded", 2 * (1 / 4 + 0.05 / 4)),
        ("adaptive-bounded-printed", 2 * (1 + 0.05 / 4)),
    ],
)
def test_each_law_on_two_integrators(protocol, guaranteed):
    certificate = cg.certify(integrators(), protocol)
    assert certificate.guaranteed == pytest.approx(guaranteed)
    assert certificate.target == pytest.approx(1 / 8)
    assert json.loads(json.dumps(certificate.to_dict()))["guaranteed"] == certificate.guaranteed


def test_the_envelope_of_the_linear_law_is_attained():
    run = cg.simulate(integrators(), "linear")
    assert run.certificate.envelope(run.t, run.x[0]) == pytest.approx(2 * np.exp(-2 * run.t))
    assert run.envelope == pytest.approx(2 * np.exp(-2 * run.t), rel=2e-5)


def any_number(t):
    return 0.0


BROKEN = [
    ("static", {"protocol": {"c": 0.4999}}, "c = 0.4999 is too small"),
    ("shielded", {"protocol": {"c": 0.0}}, "c = 0 is too small"),
    ("linear", {"protocol": {"c": 0.1}}, "too small"),
    ("static", {"leader": LEADER, "protocol": {"c2": 0.9}}, "c2 = 0.9 is too small"),
    ("static", {"uncertainty": PUSH, "protocol": {"d": [1.0, 0.9]}}, "d = 0.9 .* agent 1 need 1"),
    ("adaptive", {"uncertainty": SPRING, "protocol": {"e": 1.9}}, "e = 1.9 is understated"),
    ("static", {"uncertainty": PUSH, "protocol": {"d": 0.0, "e": 1e9}}, "d = 0 is understated"),
    ("adaptive", {"leader": LEADER, "protocol": {"gamma": 0.5}}, "gamma = 0.5 is understated"),
    ("static", {"disturbance": PUSH, "protocol": {"upsilon": 0.0}}, "upsilon = 0 is understated"),
    ("static", {"leader": {"pinned": 0, "input": SPRING}, "protocol": {"gamma": 9}}, "grows"),
    ("static", {"uncertainty": any_number}, "State protocol.d"),
    ("static", {"disturbance": any_number}, "State protocol.upsilon"),
    ("adaptive", {"leader": {"pinned": 0, "input": any_number}}, "State protocol.gamma"),
    ("linear", {"uncertainty": PUSH}, "needs f_i = 0"),
    ("linear", {"leader": LEADER}, "u_0 = 0"),
    ("linear", {"plant": {"A": -1.0, "B": 1.0}, "formation": {"offsets": [0, 1]}}, "offsets"),
    ("adaptive-bounded", {"uncertainty": SPRING}, "Remark 5 needs a bounded"),
    ("static", {"graph": {"edges": [[0, 1]], "directed": True}}, "directed"),
    ("adaptive", {"graph": {"edges": [[0, 1, 1], [1, 0, 2]], "directed": True}}, "directed"),
    ("shielded", {"graph": {"dwell": 0.1, "sequence": [{"edges": [[0, 1]]}] * 2}}, "switches"),
    ("static", {"links": {"loss": 0.1}}, "packet loss"),
    ("static", {"links": {"delay": 0.1}}, "delay"),
    ("adaptive", {"links": {"noise": 0.1}}, "noise"),
]


@pytest.mark.parametrize(("protocol", "changes", "words"), BROKEN)
def test_a_failed_assumption_is_named_and_withholds_every_bound(protocol, changes, words):
    certificate = cg.certify(integrators(**changes), protocol)
    assert not certificate.valid
    assert (certificate.guaranteed, certificate.guaranteed_mean, certificate.rate) == (None,) * 3
    assert certificate.paper == certificate.rates == {}
    assert set(certificate.failed.values()) <= set(certificate.problems)
    with pytest.raises(cg.UsageError, match=f"no envelope.*{words}"):
        certificate.envelope(0.0, [[1.0], [0.0]])


@pytest.mark.parametrize(
    ("protocol", "changes"),
    [
        ("static", {"protocol": {"c": 0.5}}),
        ("adaptive", {"leader": LEADER, "protocol": {"c": 0.0, "c2": 0.0}}),
        ("static", {"graph": {"edges": [[0, 1], [1, 0]], "directed": True}}),
        ("linear", {"leader": {"pinned": 0}, "formation": {"offsets": [0, 1]}}),
    ],
)
def test_what_only_looks_like_a_failure(protocol, changes):
    assert cg.certify(integrators(**changes), protocol).valid


@pytest.mark.parametrize(
    ("changes", "kept", "lost", "words"),
    [
        ({"protocol": {"phi": [0.05, 0.2]}}, ["D2"], ["D3"], "ϱ = 2 ≥ α = 2"),
        ({"protocol": {"psi": 1.0}, "leader": LEADER}, ["D5"], ["D6"], "ϱ = 10 ≥ α"),
        ({"protocol": {"decay": 1.5}, "disturbance": PUSH}, ["D8"], ["D9"], "ε − 1 = 0.5"),
        ({"protocol": {"decay": 2.5}, "disturbance": PUSH}, [], ["D8", "D9"], "only ε = 2"),
        ({"protocol": {"P": [[4.0]]}, "disturbance": PUSH}, [], ["D8", "D9"], "need ε > 1"),
    ],
)
def test_a_set_whose_own_condition_fails_is_withheld_alone(changes, kept, lost, words):
    certificate = cg.certify(integrators(**changes), "adaptive")
    assert (list(certificate.paper), list(certificate.failed)) == (kept, lost)
    assert words in certificate.failed[lost[0]]
    assert certificate.guaranteed > 0


def fresh(agents, **top):
    graph = {"kind": "random", "fresh": True, "agents": agents}
    return cg.load_scenario(integrators(range(agents), graph=graph, **top))


@pytest.mark.parametrize("agents", [2, 3, 4, 5, 6])
def test_the_spectrum_claimed_for_fresh_graphs_is_the_worst_of_all(agents):
    graphs = [g for g in nx.graph_atlas_g()[1:209] if len(g) == agents and nx.is_connected(g)]
    L = np.array([nx.laplacian_matrix(g).toarray() for g in graphs], dtype=float)
    free = np.linalg.eigvalsh(L)[:, 1:]
    pinned = np.array([np.linalg.eigvalsh(L + np.diag(pin)) for pin in np.eye(agents)])
    for spectra, top in ((free, {}), (pinned, {"leader": {"pinned": 0}})):
        certificate = cg.certify(fresh(agents, **top))
        assert certificate.lam == pytest.approx(spectra.min())
        assert certificate.lam_max >= spectra.max() - 1e-12
    everyone = cg.certify(fresh(agents, leader={"pinned": list(range(agents))}))
    assert everyone.lam_max >= free.max() + 1 - 1e-12


def test_each_fresh_graph_has_its_own_target_and_envelope():
    scenario = fresh(7, uncertainty={"kind": "sine", "amplitude": {"low": -1, "high": 1}})
    runs = [cg.simulate(scenario, episode=k) for k in range(5)]
    assert len({round(run.target, 9) for run in runs}) == 5
    for run in runs:
        lam = np.linalg.eigvalsh(run.graph.laplacian().toarray())[1]
        assert run.target == pytest.approx((2 / lam) * (7 * 0.5 / 4) / 2)
        assert run.target == pytest.approx(run.certificate.guaranteed)
        assert run.target <= cg.certify(scenario).guaranteed
        assert (run.squared_error <= run.envelope).all()
    with pytest.raises(cg.UsageError, match="pass certify `graph`"):
        cg.certify(scenario).envelope(0.0, runs[0].x[0])


def test_a_graph_that_could_not_be_drawn_gets_no_certificate():
    scenario = fresh(4)
    assert cg.certify(scenario, graph=nx.path_graph(4)).valid
    assert not cg.certify(scenario, graph=[[0, 1, 0.1], [1, 2, 1], [2, 3, 1], [1, 3, 1]]).valid
    for graph in (cg.Graph.generate("ring", 4, directed=True), cg.Graph.generate("ring", 5)):
        with pytest.raises(cg.UsageError, match="could draw"):
            cg.certify(scenario, graph=graph)
    with pytest.raises(cg.UsageError, match="disconnected"):
        cg.certify(scenario, graph=cg.Graph.from_edges([[0, 1], [2, 3]]))


def test_bad_arguments():
    with pytest.raises(cg.UsageError, match="Did you mean 'adaptive'"):
        cg.certify(integrators(), "adaptiv")
    certificate = cg.certify("MassSpringLeader-v0")
    with pytest.raises(cg.UsageError, match="pass it as `leader`"):
        certificate.envelope(0.0, np.zeros((6, 2)))
    with pytest.raises(cg.UsageError, match="t must be 0 or more"):
        certificate.envelope(-1.0, np.zeros((6, 2)), [0.0, 0.0])
    with pytest.raises(cg.UsageError, match="shape"):
        certificate.envelope(0.0, np.zeros((5, 2)), [0.0, 0.0])
