"""The floors, against closed forms, the simulator and another solver."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import consensus_gym as cg
from consensus_gym.benchmark.floors import (
    CLAIRVOYANT,
    LIMITED,
    Floors,
    LinearEpisode,
    Regulator,
    is_linear,
    replay,
    unlimited,
)
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.simulator import Simulator


def solve(scenario, seed, episodes, floor=CLAIRVOYANT):
    return Floors(scenario, seed, episodes).solve(floor)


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
    nudge = 0.1 * np.random.default_rng(0).standard_normal(inputs.shape)
    scenario = unlimited(scenario, 2 * inputs)
    assert replay(scenario, 3, inputs)["cost"] == pytest.approx(costs, rel=1e-6)
    up, down = (replay(scenario, 3, inputs + sign * nudge)["cost"] - costs for sign in (1, -1))
    # The cost is quadratic in the inputs, so it rises equally both ways only from its minimum.
    assert (up > 0).all()
    assert up == pytest.approx(down, rel=1e-2)


@pytest.mark.parametrize("name", [name for name in cg.preset_names() if name != "Chua-v0"])
def test_no_held_policy_is_below_the_floors(name):
    floors = Floors(cg.load_scenario(name), 0, 2)
    limited, free = (floors.result(floor).episodes["cost"] for floor in (LIMITED, CLAIRVOYANT))
    assert (free <= limited).all()
    for result in cg.evaluate(name, ["static", "tuned"], episodes=2).values():
        assert (limited < result.episodes["cost"]).all()


@pytest.mark.parametrize("limit", ["action_limit", "input_limit"])
def test_one_floor_ignores_a_limit_and_the_other_keeps_it(limit):
    limits = {"action_limit": 5.0, limit: 0.1}
    floors = Floors(integrator(duration=1.0, dt=1.0, effort_weight=0.5, **limits), 0, 1)
    free, limited = floors.result(CLAIRVOYANT), floors.result(LIMITED)
    assert (free.cost.mean, free.peak_input.mean) == pytest.approx((0.7, 0.6))
    assert "in 1 of 1 episodes" in free.notes[0]
    assert (limited.cost.mean, limited.peak_input.mean) == pytest.approx((0.9 + 0.05 / 6, 0.1))
    assert free.centralised
    assert limited.centralised


@pytest.mark.parametrize("leader", [False, True])
def test_bounded_least_squares_finds_the_same_limited_inputs(leader):
    scenario, limits = everything(leader), np.tile([0.5, 1.5], 3)
    simulator = Simulator(scenario, 1, ClosedLoop())
    simulator.reset(0, 3, 0)
    episode = LinearEpisode(scenario, {key: value[0] for key, value in simulator.drawn().items()})
    # The cost as one quadratic form in [1, every input], with no recursion.
    pick = np.eye(1 + scenario.steps * 6)
    z, Q = np.outer(episode.start, pick[0]), 0
    for k, step in enumerate(episode.steps()):
        y = np.vstack([z, pick[1 + 6 * k : 7 + 6 * k]])
        z, Q = (step.transition @ y)[: len(z)], Q + y.T @ step.cost @ y
    root, box = np.linalg.cholesky(Q).T, np.tile(limits, scenario.steps)
    other = lsq_linear(root[:, 1:], -root[:, 0], (-box, box), method="bvls", tol=1e-13)
    cost, inputs = Regulator(episode).within(limits)
    assert 10 < np.count_nonzero(other.active_mask) < len(box)
    assert cost == pytest.approx(2 * other.cost, rel=1e-8)
    assert inputs.ravel() == pytest.approx(other.x, abs=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"input_gain": {"low": 0.5, "high": 2.0}, "action_limit": [1.0, 3.0], "input_limit": 2.0},
        {"plant": [([[-k / 9, 1], [-1, k]], [[0.3, 0], [1, 0.5 + k / 4]]) for k in range(3)]},
    ],
    ids=["gains and limits", "own plants"],
)
def test_the_simulator_agrees_on_real_agents(changes):
    scenario = everything(True).replace(**{"action_limit": 2.0} | changes)
    free, inputs = solve(scenario, 1, 2)
    assert replay(unlimited(scenario, inputs), 1, inputs)["cost"] == pytest.approx(free, rel=1e-6)
    limited, inputs = solve(scenario, 1, 2, LIMITED)
    assert replay(scenario, 1, inputs)["cost"] == pytest.approx(limited, rel=1e-6)
    assert (limited > 1.001 * free).all()


def test_the_simulator_agrees_on_plants_that_do_not_match():
    plants = [cg.Plant([[-0.1 * k, 1], [0, -0.1 * k]], [[0.02 * k], [0.4]]) for k in range(6)]
    masses = cg.load_scenario("MassSpring-v0")
    scenario = masses.replace(plant=plants, protocol=cg.Protocol(), duration=2.0)
    assert all(np.any(part) for part in scenario.unmatched)
    costs, inputs = solve(scenario, 0, 2, LIMITED)
    assert replay(scenario, 0, inputs)["cost"] == pytest.approx(costs, rel=1e-5)


def test_nonlinear_tasks_have_no_floor():
    assert not is_linear(cg.load_scenario("Chua-v0"))
    assert not is_linear(integrator(uncertainty=cg.Saturation([[1.0]])))


def test_a_floor_needs_no_sensor_and_pays_for_no_message():
    hidden = {"sensors": {"error": 0.5}, "messages": {"price": 9.0, "chosen": True, "threshold": 1}}
    scenario = integrator(duration=1.0, dt=1.0, effort_weight=0.5, **hidden)
    assert Floors(scenario, 0, 1).result(LIMITED).cost.mean == pytest.approx(0.7)
