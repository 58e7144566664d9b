"""What stands of a certificate after a run."""

import subprocess
import sys

import numpy as np
import pytest
from support.cases import integrators, random_case, with_protocol
from support.model import Model

import consensus_gym as cg
from consensus_gym.certificates.held import search

PUSHED = [{"kind": "constant", "amplitude": [[0.5], [-0.5]]}]


def test_the_envelope_starts_afresh_after_the_last_clipped_step():
    # x = 10 − t while u = −x is clipped at 1, which ends at t = 9.05 from x(0) = 10.05.
    run = cg.simulate(integrators((10.05, -10.05), input_limit=1.0, duration=14.0), "linear")
    assert np.isnan(run.envelope[:91]).all()
    exact = 2 * np.exp(-2 * (run.t[91:] - 9.05))
    assert run.envelope[91:] == pytest.approx(exact, rel=0.01)
    assert (run.squared_error[91:] <= run.envelope[91:]).all()
    assert any("last time at t = 9.1 s" in note for note in run.notes)
    assert "input_limit" in cg.certify(run.scenario, "linear").notes[0]


def test_a_limit_met_in_the_scored_tail_leaves_no_certificate():
    table = integrators((10.05, -10.05), input_limit=1.0, duration=12.0)
    result = cg.evaluate(table, "linear-ideal", episodes=2)["linear-ideal"]
    assert not result.certified
    assert "still at its limit after t = 9 s" in result.notes[0]


@pytest.mark.parametrize("mode", ["residual-adaptive", "shielded-budget"])
def test_the_fresh_envelope_counts_the_law_s_own_states(mode):
    table = integrators((8.0, -8.0), input_limit=2.0, duration=12.0, uncertainty=PUSHED)
    run = cg.simulate(table, cg.Controller(lambda seen: np.zeros(2), control=mode))
    k = np.isnan(run.envelope).sum()
    if mode == "shielded-budget":
        own = run.budget[k].sum()
    else:
        own = np.sum((run.d[k] - 10.5) ** 2 + run.e[k] ** 2) / 20
    assert k > 10
    assert run.envelope[k] == pytest.approx(run.squared_error[k] + own)
    # The budget meets its envelope exactly here, so the solver's tolerance shows.
    assert (run.squared_error[k:] <= run.envelope[k:] * (1 + 1e-6)).all()


def test_agents_that_overflow_in_agreement_are_not_certified():
    table = integrators((2.0, 1.0), plant={"A": [[0.9]], "B": [[1.0]]}, duration=200.0)
    run = cg.simulate(table, "linear")
    assert cg.certify(table, "linear").valid
    assert (run.diverged, run.certified, run.envelope) == (True, False, None)
    assert "No certificate is shown" in run.notes[0]


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("centre", [0.0, 1e9])
def test_an_envelope_that_tends_to_zero_stops_at_what_the_solver_resolves(centre, held):
    run = cg.simulate(integrators((centre + 1, centre - 1), duration=60.0), "linear", held=held)
    assert run.certificate.guaranteed == 0
    assert (run.squared_error <= run.envelope).all()
    assert run.envelope[-1] < 1e-8
    assert any("round-off" in note for note in run.notes)


def test_a_held_certificate_is_shown_only_where_its_conditions_held():
    springs = [{"kind": "linear", "gain": [[-0.1]]}]
    table = integrators((3.0, -3.0), uncertainty=springs, duration=8.0)

    def result(table):
        return cg.evaluate(table, "static", episodes=2)["static"]

    within = with_protocol(table, state_bound=3.0)
    assert result(within).bounds["guaranteed"] == cg.certify(within, held=True).guaranteed
    assert "reached 3." in result(with_protocol(table, state_bound=2.9)).notes[0]
    assert "state protocol.state_bound" in result(table).notes[0]
    assert "still at its limit" in result(within | {"action_limit": 0.05}).notes[0]


def test_a_failed_search_costs_no_result(monkeypatch):
    monkeypatch.setattr(search._Search, "run", lambda self: 1 / 0)
    run = cg.simulate(integrators(), held=True)
    assert (run.certified, len(run.t)) == (False, 11)
    assert run.notes[0].code == "search-failed"


def test_a_preset_s_certificates_load_no_more_than_they_need():
    program = (
        "import sys, consensus_gym as cg; cg.certify('MassSpring-v0', held=True);"
        "assert 'clarabel' not in sys.modules; assert cg.certify('Spacecraft-v0', held=True).valid;"
        "assert 'cvxpy' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize("loop", ["static", "adaptive", "shielded", "residual-static"])
@pytest.mark.parametrize("leader", [False, True])
def test_unequal_gains_keep_the_lyapunov_inequality(loop, leader):
    rng, g = np.random.default_rng(1), np.array([0.3, 2.0, 0.3, 2.0])
    table = random_case(3, inputs=2, leader=leader, duration=1e-6, dt=1e-6)
    table = with_protocol(table, d0=rng.uniform(0, 9, 4), e0=rng.uniform(0, 2, 4))
    model, scenario = Model(table), cg.load_scenario(table).replace(input_gain=cg.Uniform(0.3, 2))
    par, X = model.par, np.linalg.inv(model.par.P)
    S, beta = 2 * np.linalg.eigvalsh(par.P)[-1] / model.lam, max(*par.d + par.gamma, 1 / model.lam)
    policy = loop
    if loop not in ("static", "adaptive"):
        policy = cg.Controller(lambda seen: rng.choice([-1, 1], 8), control=loop)
    for spread in np.geomspace(1e-3, 10, 9):
        x, centre = spread * rng.normal(size=(4, 3)), np.zeros(3)
        run = cg.simulate(scenario, policy, states=x, leader=centre if leader else None)
        err, r = model.error(x, centre), np.linalg.norm(x, axis=1)
        pull = model.H @ err @ X
        y = np.linalg.norm(pull @ model.B, axis=1)
        V = np.sum(pull * err) / 2
        rate = np.sum(pull * (err @ model.A.T + g[:, None] * run.u[0] @ model.B.T))
        rate += y @ (par.d + par.e * r + par.gamma)
        if loop == "adaptive":
            d, e = run.d[0], run.e[0]
            V += g @ ((d - beta / g) ** 2 / par.tau + (e - par.e / g) ** 2 / par.epsilon) / 2
            rate += (g * d - beta) @ (y**2 + y - par.phi * d)
            rate += (g * e - par.e) @ (y * r - par.psi * e)
        assert run.envelope[0] * (1 + 1e-9) >= S * V
        assert S * rate <= run.certificate.rate * (run.certificate.guaranteed - S * V) + 1e-9


def test_with_unequal_gains_only_the_static_sets_of_the_paper_stand():
    equal = cg.load_scenario("MassSpring-v0")
    unequal = equal.replace(input_gain=cg.Uniform(0.5, 2.0))
    assert cg.certify(unequal).paper == cg.certify(equal).paper
    adaptive = cg.certify(unequal, "adaptive")
    assert (adaptive.valid, adaptive.paper) == (True, {})
    assert "input gains of 1" in adaptive.failed["D2"]


def test_the_budget_keeps_the_rate_at_which_it_fades_on_a_drawn_graph():
    preset = cg.load_scenario("MassSpringDisturbed-v0")
    scenario = preset.replace(graph=cg.RandomGraphs(6, probability=0.5))
    static, budget = (
        cg.certify(scenario, name, graph=preset.graph) for name in ("static", "shielded-budget")
    )
    assert budget.rate == cg.certify(scenario).rate < static.rate
    assert (budget.credit, static.credit) == (4.0, None)
    assert "measures its own state exactly" in budget.notes[-1]


@pytest.mark.parametrize("held", [False, True])
def test_a_gain_that_fits_no_p_shows_neither_a_bound_nor_a_p(held):
    plant = ([[0, 1], [0, 0]], [[0], [1]])
    scenario = cg.Scenario(plant, [[0, 1], [1, 0]], protocol={"K": [[-1.5, -1.0]], "c": 1.0})
    certificate = cg.certify(scenario, held=held)
    assert (certificate.guaranteed, certificate.P, certificate.a) == (None, None, None)
    assert certificate.paper == {}
    assert "decay of P" not in str(certificate)
