"""The integrator: closed forms, convergence, brief features and bounded work."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import expm
from support.cases import integrators, random_case, replay, with_protocol
from support.model import Model

import consensus_gym as cg
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.simulator import Simulator


def test_the_linear_protocol_follows_the_matrix_exponential():
    table = random_case(0, inputs=2, uncertainty=[], duration=3.0)
    model, run = Model(table), cg.simulate(table, "linear")
    loop = np.kron(np.eye(4), model.A) + np.kron(model.H / model.lam, model.B @ model.K)
    exact = np.array([expm(loop * t) @ model.x0.ravel() for t in run.t])
    assert run.x.reshape(exact.shape) == pytest.approx(exact, abs=2e-4 * np.abs(exact).max())


def test_a_held_input_follows_the_exact_discretisation():
    table = random_case(1, inputs=2, uncertainty=[])
    actions, model = np.random.default_rng(1).uniform(-1, 1, (10, 4, 2)), Model(table)
    run, x = cg.simulate(table, replay(actions)), model.x0
    step = expm(0.1 * np.block([[model.A, model.B], [np.zeros((2, 5))]]))[:3]
    for k, action in enumerate(actions):
        x = np.hstack([x, 3.0 * action]) @ step.T
        assert run.x[k + 1] == pytest.approx(x, abs=1e-5)


def test_the_cost_of_two_integrators():
    # x = ±e^(−t) and u = −x.
    run = cg.simulate(integrators(effort_weight=0.5, duration=2.0), "linear")
    assert run.squared_error == pytest.approx(2 * np.exp(-2 * run.t), rel=1e-4)
    assert run.scores["effort"] == pytest.approx((1 - np.exp(-4)) / 2, rel=1e-4)
    assert run.scores["cost"] == pytest.approx(1.5 * (1 - np.exp(-4)) / 2, rel=1e-4)


@pytest.mark.parametrize("kappa", [0.5, 1e-3, 1e-6])
def test_a_constant_push_settles_where_the_layer_balances_it(kappa):
    push = {"kind": "constant", "amplitude": [1.0, -1.0]}
    table = integrators(uncertainty=[push], protocol={"kappa": kappa, "d": 2.0}, duration=4.0)
    run = cg.simulate(table, "static")
    # (c + d²/κ) · 2x = 1
    assert run.x[-1, 0, 0] == pytest.approx(0.5 / (0.5 + 4 / kappa), rel=1e-3)
    assert run.u[-1, :, 0] == pytest.approx([-1.0, 1.0], rel=1e-3)


def test_the_sliding_law_agrees_in_finite_time():
    run = cg.simulate(integrators(protocol={"d": 1.0}), "sliding")
    # x' = −x − 1 until x = 0, at t = ln 2.
    assert run.x[:, 0, 0] == pytest.approx(np.maximum(2 * np.exp(-run.t) - 1, 0), abs=1e-3)


def test_gains_leak_away_when_the_agents_agree():
    protocol = {"d0": 2.0, "e0": 3.0, "tau": 2.0, "phi": 0.5, "epsilon": 4.0, "psi": 0.5}
    run = cg.simulate(integrators((1.0, 1.0), protocol=protocol), "adaptive")
    assert run.d[:, 0] == pytest.approx(2 * np.exp(-run.t), rel=1e-3)
    assert run.e[:, 1] == pytest.approx(3 * np.exp(-2 * run.t), rel=1e-3)


def observed_orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def test_a_held_input_converges_at_fourth_order():
    plant = {"A": [[-1.0]], "B": [[1.0]]}
    wave = {"kind": "sine", "amplitude": 1.0, "frequency": 1.0}
    exact, errors = 1.5 * np.exp(-2) + (np.sin(2) - np.cos(2)) / 2, []
    for step in (0.25, 0.125, 0.0625):
        solver = {"max_step": step, "tolerance": 1e-2}
        table = integrators(plant=plant, uncertainty=[wave], duration=2.0, dt=2.0, solver=solver)
        errors.append(abs(cg.simulate(table, "open-loop").x[-1, 0, 0] - exact))
    assert observed_orders(errors) == pytest.approx([4, 4], abs=0.4)


def test_a_fixed_step_converges_at_second_order():
    errors = []
    for step in (0.05, 0.025, 0.0125):
        table = integrators(protocol={"d": 1.0}, duration=0.5, solver={"fixed_step": step})
        errors.append(abs(cg.simulate(table, "sliding").x[-1, 0, 0] - (2 * np.exp(-0.5) - 1)))
    assert observed_orders(errors) == pytest.approx([2, 2], abs=0.2)


def stiff_wave(kappa, **top):
    """Within the layer, x' = −g x + sin 3t, which starts on its periodic solution."""
    g, wave = 1 + 8 / kappa, {"kind": "sine", "amplitude": [1.0, -1.0], "frequency": 3.0}
    start = -3 / (g * g + 9)
    protocol = {"kappa": kappa, "d": 2.0}
    table = integrators((start, -start), uncertainty=[wave], protocol=protocol, **top)
    run = cg.simulate(table, "static")
    exact = (g * np.sin(3 * run.t) - 3 * np.cos(3 * run.t)) / (g * g + 9)
    return run, np.abs(run.x[:, 0, 0] - exact).max() / np.abs(exact).max()


@pytest.mark.parametrize("kappa", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
def test_the_error_follows_the_tolerance(tolerance, kappa):
    assert stiff_wave(kappa, solver={"tolerance": tolerance})[1] < 20 * tolerance


@pytest.mark.parametrize("dt", [0.05, 1.0])
def test_the_effort_of_a_stiff_loop_does_not_depend_on_dt(dt):
    # The input all but cancels sin 3t.
    run, _ = stiff_wave(1e-4, dt=dt, duration=2.0)
    assert run.scores["effort"] == pytest.approx(1 - np.sin(12) / 12, rel=5e-3)


@pytest.mark.parametrize("policy", ["open-loop", "linear", "static", "adaptive"])
@pytest.mark.parametrize("width", [1e-3, 1e-7])
def test_a_pulse_shorter_than_a_step_is_not_missed(width, policy):
    # Both agents get the same three kicks of area 1, so no protocol resists them.
    kick = {"kind": "pulse", "amplitude": 1 / width, "width": width, "period": 0.3, "start": 0.137}
    run = cg.simulate(integrators((0.0, 0.0), disturbance=[kick]), policy)
    assert run.x[:, 0, 0] == pytest.approx([0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3], abs=1e-6)


def test_a_wave_whose_period_divides_dt_is_not_aliased():
    wave = {"kind": "sine", "amplitude": 1.0, "frequency": 120 * np.pi, "phase": np.pi / 2}
    run = cg.simulate(integrators(disturbance=[wave]), "open-loop")
    assert run.x[:, 0, 0] == pytest.approx(1.0, abs=1e-4)


@pytest.mark.parametrize("policy", ["static", "open-loop"])
def test_too_much_work_is_an_error_that_names_the_remedy(policy):
    fast = {"kind": "sine", "amplitude": [1.0, -1.0], "frequency": 1e5}
    table = integrators(uncertainty=[fast], solver={"budget": 1000, "max_step": 1e-5})
    with pytest.raises(cg.SimulationError, match=r"cannot resolve.*t = .*solver\.budget"):
        cg.simulate(table, policy)


def test_a_hopelessly_stiff_loop_is_solved_or_refused_but_never_wrong():
    push = {"kind": "constant", "amplitude": [1.0, -1.0]}
    table = integrators(uncertainty=[push], protocol={"kappa": 1e-18, "d": 2.0}, duration=2.0)
    try:
        run = cg.simulate(table, "static")
    except cg.SimulationError as error:
        message = str(error)
    else:
        # x' = −x − 1 until the layer.
        exact = np.maximum(2 * np.exp(-run.t) - 1, 0)
        assert run.x[:, 0, 0] == pytest.approx(exact, abs=1e-3)
        return
    assert "kappa" in message


def test_an_environment_recovers_from_a_failure_at_the_next_reset():
    fast = {"kind": "sine", "amplitude": 1.0, "frequency": 1e5}
    table = integrators(uncertainty=[fast], solver={"budget": 1000, "max_step": 1e-5})
    env = gym.make("consensus_gym/Custom-v0", scenario=table).unwrapped
    first, _ = env.reset(seed=0)
    with pytest.raises(cg.SimulationError):
        env.step(np.zeros(2))
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(2))
    assert np.array_equal(env.reset(seed=0)[0], first)


def far_away(distance):
    """Double integrators with bounded terms, whose error cannot depend on where they are."""
    table = random_case(2, leader=True, duration=10.0, dt=0.05, action_limit=30.0)
    table["plant"] = {"A": [[0, 1], [0, 0]], "B": [[0], [0.4]]}
    table["uncertainty"] = table["uncertainty"][1:]
    shift = np.array([distance, 0.0])
    table["initial"]["states"] += shift
    table["leader"]["state"] += shift
    return with_protocol(table, P=[[0.4028, -0.1096], [-0.1096, 0.1925]], e=0.0)


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("protocol", ["static", "adaptive-bounded"])
def test_a_leader_far_from_the_origin_is_followed_as_well_as_a_near_one(protocol, held):
    near, far = (cg.simulate(far_away(distance), protocol, held=held) for distance in (0.0, 1e6))
    assert far.squared_error == pytest.approx(near.squared_error, rel=2e-2, abs=1e-5)
    assert far.scores["cost"] == pytest.approx(near.scores["cost"], rel=5e-3)
    assert far.scores["within_target"]


def test_the_adaptive_protocol_follows_a_far_leader_although_it_reads_the_state():
    run = cg.simulate(far_away(100.0) | {"duration": 2.0}, "adaptive")
    assert run.squared_error[-1] < 0.5 * run.squared_error[0]
    assert (run.squared_error <= run.envelope).all()


@pytest.mark.parametrize("episodes", [1, 9])
def test_linear_agents_take_the_exact_step(episodes):
    table = random_case(
        2, inputs=2, leader=True, offsets=True, dt=0.02, duration=0.4, input_gain=0.8
    )
    push = {"kind": "constant", "amplitude": [0.3, -0.5]}
    table["uncertainty"] = [table["uncertainty"][0], push]
    table["disturbance"] = [{"kind": "constant", "amplitude": [0.1, 0.0, -0.2]}]
    table["leader"]["input"] = [push | {"amplitude": [0.1, 0.2]}]
    table = with_protocol(table, d=0.6, upsilon=0.3)
    scenario, model = cg.load_scenario(table), Model(table)
    simulator = Simulator(scenario, episodes, ClosedLoop(), scoring=True)
    simulator.reset(np.arange(episodes), 0, 0)
    actions = np.random.default_rng(0).uniform(-1, 1, (20, 4, 2))
    x = model.x0
    for action in actions:
        simulator.actions[:] = action
        simulator.step()
        # Each agent's own exponential, with the input and the constants as a fourth state.
        forcing = (0.8 * 3.0 * action + push["amplitude"]) @ model.B.T + [0.1, 0.0, -0.2]
        M = np.zeros((4, 4, 4))
        M[:, :3, :3], M[:, :3, 3] = model.A + model.B @ table["uncertainty"][0]["gain"], forcing
        x = np.einsum("ijk,ik->ij", expm(0.02 * M), np.column_stack([x, np.ones(4)]))[:, :3]
    assert simulator.scores["evaluations"][-1] == 20
    np.testing.assert_allclose(simulator.states[-1], x, atol=1e-13)
    assert simulator.scores["cost"][-1] == pytest.approx(
        model.run("direct", actions).cost, rel=1e-5
    )
