"""The floor, against a closed form and against the simulator."""

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.benchmark.clairvoyant import clairvoyant, replay, solve
from consensus_gym.benchmark.sampled import is_linear


def integrator(**changes):
    """One follower x' = u at 1, and a leader at rest at 0."""
    lone = cg.Graph.from_edges([], agents=1)
    return cg.Scenario(([[0]], [[1]]), lone, initial=1.0, leader={"pinned": [0]}, **changes)


def everything(leader):
    """Each kind of linear term in each channel, two inputs, offsets, and edges within steps."""
    wave = cg.Sine(cg.Uniform(0.2, 1.0), cg.Uniform(1.0, 4.0), cg.Uniform(0.0, 6.0))
    pulse = cg.Pulse(cg.Uniform(1.0, 2.0), cg.Uniform(0.5, 0.9), 0.13, cg.Uniform(0.0, 0.4))
    bias = cg.Constant(cg.Uniform(-1.0, 1.0))
    gain = cg.Linear(cg.Uniform(-np.ones((2, 2)), np.ones((2, 2))))
    return cg.Scenario(
        ([[0, 1], [-1, 0.2]], [[0.3, 0], [1, 0.5]]),
        cg.Graph.generate("path", 3),
        uncertainty=[gain, wave, pulse, bias],
        disturbance=[wave, pulse, bias],
        leader=cg.Leader([0], cg.Uniform(-1, 1), [wave, pulse, bias]) if leader else None,
        offsets=[[1, 0], [0, 2], [-1, 1]],
        duration=2.0,
        dt=0.1,
        solver={"tolerance": 1e-10},
    )


def test_one_step_has_its_closed_form():
    # ∫₀¹ (1 + u t)² + r u² dt = 1 + u + (1/3 + r) u²
    costs, inputs = solve(integrator(duration=1.0, dt=1.0, effort_weight=0.5), 0, 1)
    assert inputs.item() == pytest.approx(-0.6)
    assert costs[0] == pytest.approx(0.7)


def test_short_steps_approach_the_continuous_optimum_from_above():
    (cost,), _ = solve(integrator(duration=1.0, dt=0.01, effort_weight=0.25), 0, 1)
    continuous = 0.5 * np.tanh(2.0)
    assert continuous < cost < continuous * (1 + 1e-4)


@pytest.mark.parametrize("leader", [False, True])
def test_the_simulator_agrees_and_finds_nothing_cheaper_nearby(leader):
    scenario = everything(leader)
    costs, inputs = solve(scenario, 3, 3)
    assert replay(scenario, 3, inputs)["cost"] == pytest.approx(costs, rel=1e-6)
    nudge = 0.1 * np.random.default_rng(0).standard_normal(inputs.shape)
    up, down = (replay(scenario, 3, inputs + sign * nudge)["cost"] - costs for sign in (1, -1))
    # The cost is quadratic in the inputs, so it rises equally both ways only from its minimum.
    assert (up > 0).all()
    assert up == pytest.approx(down, rel=1e-2)


@pytest.mark.parametrize("name", [name for name in cg.preset_names() if name != "Chua-v0"])
def test_no_held_policy_is_below_the_floor(name):
    floor = clairvoyant(cg.load_scenario(name), 0, 2).episodes["cost"]
    for result in cg.evaluate(name, ["static", "tuned"], episodes=2).values():
        assert (floor < result.episodes["cost"]).all()


def test_the_floor_ignores_the_action_limit_and_says_so():
    tight = integrator(duration=1.0, dt=1.0, effort_weight=0.5, action_limit=0.1)
    result = clairvoyant(tight, 0, 1)
    assert result.cost.mean == pytest.approx(0.7)
    assert result.peak_input.mean == pytest.approx(0.6)
    assert "exceeds in 1 of 1 episodes" in result.notes[0]
    assert not result.certified


def test_nonlinear_tasks_have_no_floor():
    assert not is_linear(cg.load_scenario("Chua-v0"))
    assert not is_linear(integrator(uncertainty=cg.Saturation([[1.0]])))
