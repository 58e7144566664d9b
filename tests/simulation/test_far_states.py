import numpy as np
import pytest

import consensus_gym as cg


def test_the_divergence_limit_follows_given_states():
    run = cg.simulate("MassSpringLeader-v0", "static", leader=[1e4, 0.0])
    assert not run.diverged
    assert run.squared_error[0] > 5e8
    assert (run.squared_error <= run.envelope).all()


@pytest.mark.parametrize("shift", [1e2, 1e4, 1e6])
def test_differences_stay_accurate_far_from_the_origin(shift):
    # With a bounded uncertainty the loop is the same wherever the agents are.
    scenario = cg.load_scenario("MassSpring-v0").replace(
        uncertainty=cg.Sine(cg.Uniform(-3, 3), cg.Uniform(1, 3)), protocol={"kappa": 1e-3}
    )
    near = cg.simulate(scenario, "static")
    far = cg.simulate(scenario, "static", states=near.x[0] + [shift, 0.0])
    np.testing.assert_allclose(np.sqrt(far.squared_error), np.sqrt(near.squared_error), atol=2e-3)
    assert far.scores["cost"] == pytest.approx(near.scores["cost"], rel=1e-3)


def test_the_adaptive_loop_is_resolved_far_from_the_origin():
    # There ē answers w as stiffly as x does.
    scenario = cg.load_scenario("MassSpringLeader-v0").replace(solver={"budget": 20_000})
    start = {"leader": [1e3, 0.0], "states": [1e3 + 1, 0.0]}
    adaptive = cg.simulate(scenario, "adaptive", **start)
    # With w_i held near zero, an error well above the layer decays at the rate K_1/K_2.
    decay = np.log(adaptive.squared_error[40] / adaptive.squared_error[160]) / 6
    assert decay == pytest.approx(2 * 0.6693 / 2.4595, rel=1e-2)


INTEGRATORS = ([[0.0, 1.0], [0.0, 0.0]], [0.0, 1.0])
RING = cg.Graph.generate("ring", 6)
START = np.random.default_rng(0).uniform(-1, 1, (6, 2))
POSITION = np.array([1.0, 0.0])
SCORES = ("cost", "effort", "peak_input", "tail_error")
FAR = "cannot resolve their differences"


def same_scores(run, other, rel, factors=(1, 1, 1, 1)):
    for score, factor in zip(SCORES, factors, strict=True):
        expected = pytest.approx(factor * other.scores[score], rel=rel, abs=1e-9 * factor)
        assert run.scores[score] == expected, score


@pytest.mark.parametrize("policy", ["static", "linear-ideal", "static-ideal"])
def test_a_fast_plant_scores_the_same_anywhere(policy):
    # A (c, c) = 0, so this shift changes nothing.
    scenario = cg.Scenario(([[-60.0, 60.0], [0.0, 0.0]], [0.0, 1.0]), RING, duration=2.0)
    asked = cg.Controller(policy, control="direct")
    near, far = (cg.simulate(scenario, asked, states=START + c) for c in (0.0, 1e6))
    same_scores(far, near, 1e-4)


@pytest.mark.parametrize("control", [None, "direct", "shielded", "shielded-budget"])
def test_a_thin_layer_is_resolved_at_a_billion(control):
    wave = cg.Sine(cg.Uniform(-1, 1), cg.Uniform(1, 3))
    scenario = cg.Scenario(
        INTEGRATORS, RING, uncertainty=wave, protocol={"kappa": 1e-3}, duration=5
    )
    near, far = (
        cg.simulate(scenario, control=control, states=START + c * POSITION) for c in (0, 1e9)
    )
    same_scores(far, near, 2e-3)
    assert FAR not in " ".join(near.notes)


@pytest.mark.parametrize("held", [True, False])
def test_what_doubles_cannot_resolve_is_said(held):
    scenario = cg.Scenario(
        INTEGRATORS, RING, uncertainty=cg.Sine(1.0), initial=START + 1e14 * POSITION
    )
    assert FAR in " ".join(cg.simulate(scenario, held=held).notes)


@pytest.mark.parametrize("control", [None, "direct", "shielded-budget"])
@pytest.mark.parametrize("unit", [1e-12, 1e6])
def test_the_scores_follow_the_unit_of_length(unit, control):
    def run(s):
        scenario = cg.Scenario(
            INTEGRATORS,
            RING,
            initial=s * START,
            uncertainty=cg.Sine(s * START[:, 0], 2.0),
            protocol={"kappa": 0.05 * s * s},
            action_limit=5 * s,
            duration=4.0,
        )
        return cg.simulate(scenario, control=control)

    same_scores(run(unit), run(1.0), 1e-3, (unit**2, unit**2, unit, unit**2))


@pytest.mark.parametrize("dt", [0.05, 2.0, 10.0])
def test_the_cost_of_a_held_input_has_its_closed_form(dt):
    run = cg.simulate(cg.Scenario(INTEGRATORS, RING, dt=dt, initial=START), held=True)
    # Within a step each error is a polynomial in time.
    x, u = (a[:-1] - a[:-1].mean(axis=1, keepdims=True) for a in (run.x, run.u))
    p, v, a = x[..., 0], x[..., 1], u[..., 0]
    powers = [p * p + v * v, 2 * v * (p + a), v * v + a * a + p * a, v * a, a * a / 4]
    error = sum(c.sum() * dt ** (k + 1) / (k + 1) for k, c in enumerate(powers))
    assert not run.diverged
    expected = (error + 0.01 * dt * np.sum(run.u[:-1] ** 2)) / 6
    assert run.scores["cost"] == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("agents", [6, 60])
@pytest.mark.parametrize("policy", ["linear", "static", "adaptive"])
def test_a_continuous_cost_does_not_depend_on_dt(policy, agents):
    graph = cg.Graph.generate("random", agents, degree=4)
    scenario = cg.load_scenario("MassSpring-v0").replace(graph=graph, duration=8.0)
    short, long = (cg.simulate(scenario.replace(dt=dt), policy).scores for dt in (0.01, 8.0))
    for score in ("cost", "effort"):
        assert long[score] == pytest.approx(short[score], rel=3e-4)


def test_a_run_under_its_envelope_never_counts_as_diverged():
    plant = ([[-1.0, 1e6], [0.0, -1.0]], [0.0, 1e-5])
    run = cg.simulate(cg.Scenario(plant, RING, leader={"pinned": [0]}))
    assert run.squared_error.max() > 1e7
    assert run.certified
    assert not run.diverged
    assert (run.squared_error <= run.envelope).all()


def test_nor_does_a_held_one():
    push = cg.Constant([1e5, 1e5, 1e5, -1e5, -1e5, -1e5])
    run = cg.simulate(cg.Scenario(INTEGRATORS, RING, uncertainty=push, action_limit=1e9), held=True)
    assert run.squared_error.max() > 1e9
    assert (run.certified, run.diverged) == (True, False)


def test_a_limit_of_divergence_that_the_origin_moved_is_pointed_out():
    unstable = cg.Scenario(([[0.0, 1.0], [0.0, 0.5]], [0.0, 1.0]), RING)
    starts = (START, START + 1e3 * POSITION)
    near, far = (cg.simulate(unstable.replace(initial=x), "open-loop") for x in starts)
    assert (near.diverged, far.diverged) == (True, False)
    assert ["from the origin" in " ".join(run.notes) for run in (near, far)] == [False, True]
