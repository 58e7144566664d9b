"""Seeded property tests: what a certificate promises holds on random plants and graphs."""

import itertools

import numpy as np
import pytest
from support.cases import random_case, with_protocol
from support.model import Model, norms

import consensus_gym as cg

each_kind = pytest.mark.parametrize(
    ("seed", "inputs", "leader", "disturbed"),
    [(k, *kind) for k, kind in enumerate(itertools.product((1, 3), (False, True), (False, True)))],
)


def scaled_level(model, loop, x, leader, d=None, e=None):
    """S·V, or S·V_2 with the gains: what the envelope bounds, and at least ‖err‖²."""
    par, err = model.par, model.error(x, leader)
    V = np.sum((model.H @ err) * (err @ np.linalg.inv(par.P)), axis=(-2, -1)) / 2
    if d is not None:
        V = V + np.sum((d - beta(model, loop)) ** 2 / par.tau, axis=-1) / 2
    if e is not None:
        V = V + np.sum((e - par.e) ** 2 / par.epsilon, axis=-1) / 2
    return 2 * np.linalg.eigvalsh(par.P)[-1] / model.lam * V


def beta(model, loop):
    residual = model.table["action_limit"] * np.sqrt(model.p) * (loop == "residual-adaptive")
    return max(*(model.par.d + model.drift_d + model.par.gamma + residual), 1 / model.lam)


def worst_rate(model, loop, run):
    """The derivative of `scaled_level` at the run's start, under the worst f, u_0 and ω."""
    par, x, X = model.par, run.x[0], np.linalg.inv(model.par.P)
    err = model.error(x, run.leader[0] if model.leader else None)
    pull, size = model.H @ err @ X, norms(model.H @ err @ model.K.T)
    rate = np.sum(pull * ((err + model.h) @ model.A.T + run.u[0] @ model.B.T))
    rate += size @ (par.d + par.e * norms(x)) + np.sum(norms(pull) * par.upsilon)
    rate += par.gamma * norms(pull.sum(axis=0) @ model.B)
    if "adaptive" in loop:
        d, e = run.d[0], run.e[0]
        rate += (d - beta(model, loop)) @ (size**2 + size - par.phi * d)
        rate += (e - par.e) @ (size * norms(x) - par.psi * e)
    return 2 * np.linalg.eigvalsh(par.P)[-1] / model.lam * rate


@each_kind
def test_the_lyapunov_inequality_under_the_worst_terms(seed, inputs, leader, disturbed):
    rng = np.random.default_rng(seed)
    kind = {"inputs": inputs, "leader": leader, "disturbed": disturbed, "offsets": seed % 3 == 0}
    table = random_case(seed, duration=1e-6, dt=1e-6, **kind)
    table = with_protocol(table, d0=rng.uniform(0, 4, 4), e0=rng.uniform(0, 2, 4))
    model, scenario = Model(table), cg.load_scenario(table)
    modes = ("shielded", "residual-static", "residual-adaptive")
    for loop in ("static", "static-printed", "sliding", "adaptive", *modes):
        policy = loop
        if loop in modes:
            policy = cg.Controller(lambda seen: rng.choice([-1, 1], 4 * inputs), control=loop)
        for spread in np.geomspace(1e-3, 10, 9):
            centre = rng.normal(size=model.n)
            states = centre + model.h + spread * rng.normal(size=model.x0.shape)
            run = cg.simulate(scenario, policy, states=states, leader=centre if leader else None)
            gains = (run.d[0], run.e[0]) if "adaptive" in loop else ()
            level = scaled_level(model, loop, states, centre, *gains)
            assert run.envelope[0] == pytest.approx(level, rel=1e-6)
            allowed = run.certificate.rate * (run.certificate.guaranteed - level)
            assert worst_rate(model, loop, run) <= allowed + 1e-9 * abs(allowed), loop


def assert_under_envelope(model, loop, run):
    assert not run.diverged
    level = scaled_level(model, loop, run.x, run.leader, run.d, run.e)
    assert (run.squared_error <= level * (1 + 1e-9)).all()
    assert (level <= run.envelope * (1 + 1e-9)).all()


@each_kind
def test_the_protocols_stay_under_their_envelopes(seed, inputs, leader, disturbed):
    kind = {"inputs": inputs, "leader": leader, "disturbed": disturbed, "offsets": seed % 3 == 0}
    table = random_case(10 + seed, duration=8.0, **kind)
    bounded = with_protocol(table | {"uncertainty": table["uncertainty"][1:]}, e=0.0)
    for case, loop in ((table, "static"), (table, "adaptive"), (bounded, "adaptive-bounded")):
        assert_under_envelope(Model(case), loop, cg.simulate(case, loop))


def hostile_case(seed, inputs, leader, disturbed):
    """A task that needs control: its envelope falls well below what the terms do unopposed."""
    kind = {"inputs": inputs, "leader": leader, "disturbed": disturbed}
    table = with_protocol(random_case(20 + seed, duration=10.0, rate=1.0, **kind), kappa=0.02)
    if disturbed:
        table["disturbance"][0]["amplitude"] /= 20
        table["protocol"]["upsilon"] /= 20
    return table


def reckless(name, model, control):
    rng = np.random.default_rng(0)
    policies = {
        "idle": lambda seen: np.zeros((4, model.p)),
        "random": lambda seen: rng.uniform(-1, 1, (4, model.p)),
        "wrong-way": lambda seen: -np.sign(seen[:, : model.n] @ model.K.T),
    }
    return cg.Controller(policies[name], control=control, shared=True, batched=True)


@each_kind
@pytest.mark.parametrize("policy", ["idle", "random", "wrong-way"])
def test_the_shield_holds_an_envelope_that_the_policy_breaks(
    policy, seed, inputs, leader, disturbed
):
    table = hostile_case(seed, inputs, leader, disturbed)
    model, scenario = Model(table), cg.load_scenario(table)
    shielded = cg.simulate(scenario, reckless(policy, model, "shielded"))
    assert_under_envelope(model, "shielded", shielded)
    assert shielded.certificate.guaranteed == cg.certify(scenario, "static").guaranteed
    assert shielded.scores["shield_intervention"] > 0

    bare = cg.simulate(scenario, reckless(policy, model, "direct"))
    assert not bare.certified
    assert (bare.squared_error > shielded.envelope[: len(bare.t)]).any()


@each_kind
@pytest.mark.parametrize("control", ["residual-static", "residual-adaptive"])
def test_the_residual_modes_hold_their_envelopes(control, seed, inputs, leader, disturbed):
    table = hostile_case(seed, inputs, leader, disturbed) | {"duration": 5.0}
    model, scenario = Model(table), cg.load_scenario(table)
    for policy in ("random", "wrong-way"):
        run = cg.simulate(scenario, reckless(policy, model, control))
        assert_under_envelope(model, control, run)
    idle = cg.simulate(scenario, reckless("idle", model, control))
    assert np.array_equal(idle.x, cg.simulate(scenario, control.removeprefix("residual-")).x)


def test_the_shield_moves_an_input_only_as_far_as_the_half_space():
    table, rng = random_case(0, inputs=3, leader=True, dt=0.02), np.random.default_rng(0)
    model, proposals = Model(table), []

    def propose(seen):
        proposals.append(3.0 * rng.uniform(-1, 1, (4, 3)))
        return proposals[-1] / 3.0

    run = cg.simulate(table | {"duration": 4.0}, cg.Controller(propose, control="shielded"))
    par, x, u, v = model.par, run.x[:-1], run.u[:-1], np.array(proposals)
    w = model.H @ model.error(x, run.leader[:-1]) @ model.K.T
    b = par.c * norms(w) ** 2 + (par.d + par.e * norms(x) + par.gamma) * norms(w) - par.kappa / 4
    safe = np.sum(w * v, axis=2) >= b
    assert 0.05 < safe.mean() < 0.95
    assert u[safe] == pytest.approx(v[safe], rel=1e-12)
    assert np.sum(w * u, axis=2)[~safe] == pytest.approx(b[~safe], abs=1e-9)
    assert np.abs(np.cross(u - v, w)).max() < 1e-9
    assert np.abs(u).max() > table["action_limit"]
