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


def test_the_implicit_tableau_has_its_orders():
    from consensus_gym.simulation.kernel.implicit import EMBEDDED, NODES, TABLEAU

    A, c = TABLEAU, NODES
    third = {1: c**0, 1 / 2: c, 1 / 3: c**2, 1 / 6: A @ c}
    fourth = {1 / 4: c**3, 1 / 8: c * (A @ c), 1 / 12: A @ c**2, 1 / 24: A @ A @ c}
    for weights, trees in ((A[-1], third | fourth), (EMBEDDED, third)):
        assert [weights @ tree for tree in trees.values()] == pytest.approx(list(trees), abs=1e-13)


def test_the_adaptive_loop_is_resolved_far_from_the_origin():
    # There ē answers w as stiffly as x does.
    scenario = cg.load_scenario("MassSpringLeader-v0").replace(solver={"budget": 20_000})
    start = {"leader": [1e3, 0.0], "states": [1e3 + 1, 0.0]}
    adaptive = cg.simulate(scenario, "adaptive", **start)
    # With w_i held near zero, an error well above the layer decays at the rate K_1/K_2.
    decay = np.log(adaptive.squared_error[40] / adaptive.squared_error[160]) / 6
    assert decay == pytest.approx(2 * 0.6693 / 2.4595, rel=1e-2)
