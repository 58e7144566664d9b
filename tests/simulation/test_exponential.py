"""The exact step at a long dt, against SciPy's exponential and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov
from support.cases import integrators

import consensus_gym as cg
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.simulator import Simulator

N, STEPS, DT = 3, 4, 0.1
# A mass, pushed through a lag and a lightly damped mode of 2,000 rad/s.
A = np.array([[0, 1, 0, 0], [-1, -0.2, 1, 0], [0, 0, -40, 2e3], [0, 0, -2e3, -40.0]])
B = np.array([[0, 0], [0, 1.0], [0, 0], [2e3, 0]])
RNG = np.random.default_rng(0)
GAIN = RNG.uniform(-0.01, 0.01, (2, 4))
WAVE = {"kind": "sine", "amplitude": [0.5, -1.0], "frequency": 30.0, "phase": {"low": 0, "high": 6}}
PULSE = {"kind": "pulse", "amplitude": [2.0, 1.0], "period": 0.27, "width": 0.13, "start": 0.1}
DRAWN = {"kind": "linear", "gain": {"low": GAIN - 0.005, "high": GAIN + 0.005}}
LEADER = {"pinned": [0], "state": [1.0, 2.0, 0.0, 0.5]}
FORMATION = {"offsets": RNG.uniform(-5, 5, (N, 4))}
PUSH = {"kind": "constant", "amplitude": {"low": -1, "high": 1}}
CASES = {
    "plain": {},
    "gains": {"uncertainty": [{"kind": "linear", "gain": [GAIN, -GAIN, GAIN]}]},
    "drawn": {"uncertainty": [DRAWN, PUSH], "input_gain": {"low": 0.5, "high": 2}},
    "formation": {"uncertainty": [DRAWN], "formation": FORMATION, "disturbance": [PUSH]},
    "leader": {"leader": LEADER | {"input": [PUSH]}, "formation": FORMATION},
    "leader, drawn": {"leader": LEADER | {"input": [WAVE]}, "uncertainty": [DRAWN]},
    "waves": {"uncertainty": [WAVE | {"frequency": {"low": 5, "high": 50}}]},
    "pulses": {"uncertainty": [PULSE, WAVE]},
}


def stiff(**more):
    table = {"plant": {"A": A, "B": B}, "graph": {"edges": [[0, 1], [1, 2]]}, "dt": DT}
    table |= {"duration": STEPS * DT, "action_limit": 1.0, "effort_weight": 0.0}
    return cg.load_scenario(table | {"protocol": {"K": [[0, 0, 0, -1e-3], [-1, -1, 0, 0]]}} | more)


def simulator_of(scenario, episodes=1, **more):
    simulator = Simulator(scenario, episodes, ClosedLoop(), scoring=True, **more)
    simulator.reset(range(episodes), 0, range(episodes))
    return simulator


def node_matrix(scenario, drawn, i, u, t, middle):
    """M of [x, 1, sin, cos]' = M [x, 1, sin, cos] for node i, and the last three at t."""
    M, frequency, phase = block_diag(A, np.zeros((3, 3))), 0.0, 0.0
    if i < N:
        M[:4, 4] = B @ (drawn["input_gain"][i] * u[i])
    for name, channel in scenario.channels.items():
        into = np.eye(4) if name == "disturbance" else B
        for k, (term, ranges) in enumerate(channel.terms):
            if (name == "leader.input") != (i == N):
                continue
            own = {key: drawn[f"{name}[{k}].{key}"][i % N] for key in ranges}
            if term.kind == "linear":
                M[:4, :4] += into @ own["gain"]
            elif term.kind == "sine":
                M[:4, 5], frequency, phase = into @ own["amplitude"], own["frequency"], own["phase"]
            elif term.kind == "constant" or 0.1 <= middle < 0.23 or middle >= 0.37:
                M[:4, 4] += into @ own["amplitude"]
    M[5, 6], M[6, 5] = frequency, -frequency
    return M, [1, np.sin(frequency * t + phase), np.cos(frequency * t + phase)]


def reference_step(scenario, drawn, x, u, start):
    """The next states, and each ∫‖err_i‖² by Gauss's rule on 200 pieces of each stretch."""
    (nodes, weights), costs = np.polynomial.legendre.leggauss(8), np.zeros(N)
    edges = [edge for edge in (0.23, 0.37) if start < edge < start + DT]
    for t, end in pairwise([start, *edges, start + DT]):
        parts = [node_matrix(scenario, drawn, i, u, t, (t + end) / 2) for i in range(len(x))]
        M, h = np.array([M for M, _ in parts]), (end - t) / 200
        z = np.column_stack([x, [rest for _, rest in parts]])[..., None]
        within, across = expm(M * h * (nodes[:, None, None, None] + 1) / 2), expm(M * h)
        for _ in range(200):
            inner = (within @ z)[:, :, :4, 0]
            err = inner[:, :N] - scenario.formation
            err -= inner[:, N:] if scenario.leader else err.mean(axis=1, keepdims=True)
            costs, z = costs + h / 2 * weights @ (err**2).sum(axis=-1), across @ z
        x = z[:, :4, 0]
    return x, costs


@pytest.mark.parametrize("case", CASES)
def test_each_agents_state_and_cost(case):
    scenario = stiff(**CASES[case])
    simulator = simulator_of(scenario, 9)
    simulator.reset(8, 0, 20)  # A second episode must not find the matrices of the first.
    drawn = {name: values[8] for name, values in simulator.drawn().items()}
    x = simulator.node_states[8]
    for step, u in enumerate(np.random.default_rng(1).uniform(-1, 1, (STEPS, N, 2))):
        simulator.actions[:] = u
        simulator.step()
        x, costs = reference_step(scenario, drawn, x, u, step * DT)
        np.testing.assert_allclose(simulator.node_states[8], x, 1e-9, 1e-10)
        np.testing.assert_allclose(-N * simulator.rewards[8], costs, 1e-9)
    assert simulator.scores["evaluations"].max() <= 2 * STEPS


def test_an_episode_is_the_same_after_another_and_in_threads():
    scenario = stiff(**CASES["drawn"])
    alone, batch = simulator_of(scenario), simulator_of(scenario, 9, threads=2)
    batch.step(2)
    batch.reset(5, 0, 0)
    for simulator in (alone, batch):
        simulator.step(STEPS)
    assert batch.scores["cost"][5] == alone.scores["cost"][0]


def beside_the_solver(scenario, prepare, **more):
    """Run it exactly, and by the solver, which `max_step` asks for."""
    runs = []
    for own in (scenario, scenario.replace(solver={"max_step": 1.0, "tolerance": 1e-10})):
        runs.append(simulator_of(own, **{key: make(own) for key, make in more.items()}))
        prepare(runs[-1])
        runs[-1].step(STEPS)
    np.testing.assert_allclose(*(run.node_states for run in runs), 1e-6, 1e-6)
    np.testing.assert_allclose(*(run.scores["cost"] for run in runs), 1e-7)
    return runs[0].scores["evaluations"][0]


def test_agents_with_plants_of_their_own():
    plants = [(A * scale, B + 0.1 * k) for k, scale in enumerate((1.0, 1.1, 0.8))]
    scenario = stiff(uncertainty=[DRAWN, WAVE], formation=FORMATION).replace(plant=plants)
    assert beside_the_solver(scenario, lambda run: run.actions.fill(0.5)) == STEPS


def test_an_adversarys_held_moves():
    def move(run):
        run.alpha[0], run.sigma[0], run.mu[0] = GAIN.T[:N] * 50, FORMATION["offsets"], [0.3, -0.4]

    scenario = stiff(uncertainty=[PUSH], disturbance=[PUSH], leader=LEADER | {"input": [PUSH]})
    assert beside_the_solver(scenario, move, adversary=Adversary) == STEPS


@pytest.mark.parametrize(
    "policy", ["sampled", cg.Law(lambda m, x, z, t: np.array([np.sin(t) - 0.1 * m[0], -m[1]]))]
)
def test_a_law_that_the_kernel_holds(policy):
    scenario = stiff(sampled={"gain": [[0, 0, 0, 0], [-1, -1, 0, 0]]}, uncertainty=[PUSH])
    solved = scenario.replace(solver={"max_step": 1.0, "tolerance": 1e-10})
    runs = [cg.simulate(own, policy, held=True) for own in (scenario, solved)]
    np.testing.assert_allclose(*(run.x for run in runs), 1e-6, 1e-6)
    assert runs[0].scores["cost"] == pytest.approx(runs[1].scores["cost"], 1e-7)


def test_gains_that_a_caller_replaces_are_obeyed():
    def replace(run):
        run.reset(0, 0, 0, drawn={"uncertainty[0].gain": np.array([[GAIN, -GAIN, 2 * GAIN]])})

    beside_the_solver(stiff(uncertainty=[cg.Linear(GAIN)], solver={"tolerance": 1e-9}), replace)


@pytest.mark.parametrize("gain", [-0.001, {"low": -0.002, "high": -0.001}])
def test_a_fast_common_motion_does_not_drown_the_errors(gain):
    """Nothing feels the mass's position or speed, so they can be anything."""
    free, costs = A * (np.arange(4) != 0) + np.diag([0, 0.2, 0, 0]), []
    ends = gain.values() if isinstance(gain, dict) else (gain, gain)
    low, high = (np.outer([1, 0], [0, 0, end, 0]) for end in ends)
    term = {"kind": "linear", "gain": {"low": low, "high": high}}
    for common in ([0, 0, 0, 0], [1e7, 1e7, 0, 0]):
        states = 1e-2 * FORMATION["offsets"] + common
        scenario = stiff(plant={"A": free, "B": B}, uncertainty=[term], initial={"states": states})
        simulator = simulator_of(scenario)
        simulator.step(STEPS)
        assert simulator.scores["evaluations"][0] == STEPS
        costs.append(simulator.scores["cost"][0])
    assert costs[1] == pytest.approx(costs[0], rel=1e-6)


@pytest.mark.parametrize("rate", [1e2, 1e7, 1e13])
def test_any_stiffness(rate):
    table = integrators(plant={"A": [[-rate]], "B": [[rate]]}, effort_weight=0.0)
    assert cg.simulate(table, "open-loop").scores["cost"] == pytest.approx(1 / (2 * rate), 1e-10)


def test_sixty_modes_in_a_basis_that_mixes_them():
    modes = block_diag(*([[-0.02 * w, w], [-w, -0.02 * w]] for w in np.geomspace(2, 4e4, 60)))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(120, 120)))[0]
    mixed, x = turn @ modes @ turn.T, turn[0]
    table = integrators(plant={"A": mixed, "B": turn[:, :1]}, initial={"states": [x, -x]})
    run = cg.simulate(table | {"protocol": {"K": -turn[:, :1].T}}, "open-loop")
    end, W = expm(mixed) @ x, solve_continuous_lyapunov(mixed.T, -np.eye(120))
    np.testing.assert_allclose(run.x[-1, 0], end, atol=1e-9)
    assert run.scores["cost"] == pytest.approx(x @ W @ x - end @ W @ end, 1e-9)


@pytest.mark.parametrize("rate", [30.0, 1e5])
def test_an_explosion_diverges_with_a_finite_cost(rate):
    table = integrators(plant={"A": [[rate]], "B": [[1.0]]}, protocol={"P": [[0.5 / rate]]})
    run = cg.simulate(table, "open-loop")
    assert run.diverged
    assert np.isfinite(run.scores["cost"])


def test_an_overflow_ends_the_run_when_it_happens():
    """e^(230 t) passes the limit of 10⁹ at 0.0901 s, within the first step."""
    plant, states = {"A": [[230.0]], "B": [[1.0]]}, {"states": [[1.0], [-1.0]]}
    table = integrators(plant=plant, protocol={"P": [[1e-3]]}, initial=states, dt=0.1)
    assert cg.simulate(table, "open-loop").t[-1] == pytest.approx(np.log(1e9) / 230, abs=2e-3)


@pytest.mark.parametrize(
    ("rate", "term", "force"),
    [
        (1e7, {"kind": "constant", "amplitude": 0.3}, lambda x: 0.3),
        (4e4, cg.Linear([[0.1, 0.05, 0.1]]), lambda x: np.abs(x @ [0.1, 0.05, 0.1]).max()),
    ],
)
def test_a_fast_actuator_leaves_a_bound_on_the_force(rate, term, force):
    plant = {"A": [[0, 1, 0], [-1, -0.2, 1], [0, 0, -rate]], "B": [[0], [0], [rate]]}
    gains = {"protocol": {"K": [[-1, -1, -0.1]]}, "sampled": {"gain": [[-0.5, -1, 0]]}}
    run = cg.simulate(stiff(plant=plant, uncertainty=[term], dt=0.05, **gains), "sampled")
    assert force(run.x) <= run.largest_force < 10 * force(run.x)
