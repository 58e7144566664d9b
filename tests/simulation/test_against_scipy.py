"""Every protocol, mode, term and network against an independent model."""

import numpy as np
import pytest
from support.cases import random_case, replay, with_protocol
from support.model import Model

import consensus_gym as cg
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.simulator import Simulator

KINDS = {
    "plain": {},
    "leader": {"leader": True, "inputs": 2},
    "formation": {"offsets": True, "disturbed": True, "inputs": 2},
    "everything": {"leader": True, "offsets": True, "disturbed": True},
    "unequal": {"leader": True, "inputs": 2, "input_gain": {"low": 0.5, "high": 2.0}},
}
MODES = ("direct", "residual-static", "residual-adaptive", "shielded", "shielded-budget")


def assert_close(actual, expected, share, what):
    gap = np.abs(actual - expected).max() / np.abs(expected).max()
    assert gap <= share, f"{what} is off by {gap:.2g} of its largest value"


def drawn_gains(scenario):
    simulator = Simulator(scenario, 1, ClosedLoop())
    simulator.reset(0, 0, 0)
    return simulator.drawn()["input_gain"][0]


def compare(table, loop, *, euler=None, states=1e-3, integrals=5e-3):
    model, policy, actions = Model(table), loop, None
    if loop in MODES:
        # Some lie beyond ±1, and must be clipped.
        shape = (round(table["duration"] / table["dt"]), model.N, model.p)
        actions = np.random.default_rng(0).uniform(-1.3, 1.3, shape)
        policy = cg.Controller(replay(actions), control=loop)
    run = cg.simulate(table, policy)
    model.g = drawn_gains(run.scenario)
    expected = model.run(loop, actions, euler)
    if loop == "shielded-budget":
        assert_close(run.budget, np.maximum(expected.d, 0.0), 2 * states, "the budget")
    assert_close(run.x, expected.x, states, "x")
    assert_close(run.squared_error, expected.squared_error, 2 * states, "the error")
    if "leader" in table:
        assert_close(run.leader, expected.leader, states, "the leader")
    if "adaptive" in loop:
        assert_close(run.d, expected.d, 2 * states, "d̄")
    if loop.endswith("adaptive"):
        assert_close(run.e, expected.e, 2 * states, "ē")
    assert run.u[0] == pytest.approx(expected.u[0], rel=1e-9, abs=1e-12)
    assert run.scores["cost"] == pytest.approx(expected.cost, rel=integrals)
    assert run.scores["effort"] == pytest.approx(expected.effort, rel=integrals)
    correction = expected.intervention if loop.startswith("shielded") else 0.0
    assert run.scores["shield_intervention"] == pytest.approx(correction, rel=integrals)
    return run, expected


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loop", ["static", "adaptive", *MODES])
def test_protocols_and_control_modes(loop, kind):
    run, expected = compare(random_case(1, duration=0.6, **KINDS[kind]), loop)
    assert_close(run.u[:-1], expected.u, 5e-3, "u")


@pytest.mark.parametrize("loop", ["static", "adaptive", *MODES])
def test_each_input_saturates_at_its_own_limit(loop):
    limits = {"input_limit": [1.5, 2.5], "action_limit": [3.0, 2.0], "input_gain": 1.3}
    # The model's budget is not reset to zero while a saturated shield overdraws it.
    table = with_protocol(random_case(3, inputs=2, duration=0.6, **limits), credit=50.0)
    run, _ = compare(table, loop)
    assert np.abs(run.u[..., 0]).max() == 1.5
    assert np.abs(run.u[..., 1]).max() <= 2.5


@pytest.mark.parametrize("loop", ["linear", "adaptive-bounded"])
def test_simplified_protocols(loop):
    compare(random_case(2, leader=True, inputs=2), loop)


@pytest.mark.parametrize("loop", ["sliding", "static-printed", "adaptive-bounded-printed"])
def test_discontinuous_protocols(loop):
    # A wide layer, so that the printed and the continuous law part ways.
    table = with_protocol(random_case(3, leader=True, duration=0.5), kappa=8.0, c2=2.0)
    table["solver"] = {"fixed_step": 1e-4}
    run, _ = compare(table, loop, euler=600, states=2e-3, integrals=2e-2)
    assert any("fixed step" in note for note in run.notes)
    smooth = cg.simulate(table, "adaptive-bounded" if "adaptive" in loop else "static")
    assert np.abs(run.x - smooth.x).max() > 1e-2 * np.abs(run.x).max()


@pytest.mark.parametrize("loop", ["static", "adaptive", "shielded"])
def test_stated_gains(loop):
    table = random_case(4, leader=True, duration=0.5)
    compare(with_protocol(table, c=3.0, c2=2.5, d0=[0.0, 1.0, 2.0, 3.0], e0=0.5), loop)


def term_of(kind, rng, agents, size, n):
    if kind in ("linear", "saturation", "deadzone"):
        return {"kind": kind, "gain": rng.uniform(-2, 2, (agents, size, n))}
    timing = {
        "constant": {},
        "sine": {"frequency": (1, 9), "phase": (0, 6)},
        "pulse": {"period": (0.2, 0.3), "width": (0.05, 0.15), "start": (0.0, 0.3)},
    }[kind]
    drawn = {key: rng.uniform(*span, agents) for key, span in timing.items()}
    return {"kind": kind, "amplitude": rng.uniform(-2, 2, (agents, size)), **drawn}


@pytest.mark.parametrize("loop", ["direct", "static"])
@pytest.mark.parametrize("kind", ["linear", "saturation", "deadzone", "constant", "sine", "pulse"])
def test_each_kind_of_term_in_each_channel(kind, loop):
    rng, table = np.random.default_rng(5), random_case(5, inputs=2, leader=True, duration=0.5)
    table["uncertainty"] = [term_of(kind, rng, 4, 2, 3)]
    table["leader"] |= {"state": [1.5, -0.5, -2.0], "input": [term_of(kind, rng, 1, 2, 3)]}
    if kind not in ("linear", "deadzone"):
        table["disturbance"] = [term_of(kind, rng, 4, 3, 3)]
    compare(table, loop)


GRAPHS = {
    "directed": {"directed": True, "edges": [[0, 1, 2.0], [1, 2, 0.5], [2, 3, 1.0], [3, 1, 1.5]]},
    "switching": {
        "agents": 4,
        "dwell": 0.2,
        "sequence": [{"edges": [[0, 1], [2, 3]]}, {"edges": [[1, 2, 2.0], [0, 3, 0.5]]}],
    },
}


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(("loop", "leader"), [("static", 0), ("adaptive", 1), ("shielded", 1)])
def test_networks_that_no_theorem_covers(loop, leader, graph):
    run, _ = compare(random_case(6, leader=leader, graph=GRAPHS[graph], duration=0.6), loop)
    assert not run.certified
    assert graph[:6] in run.notes[0]


@pytest.mark.parametrize("loop", ["static", "adaptive", "residual-static", "shielded"])
def test_a_stiff_loop_on_a_small_network(loop):
    # Inside the layer the fastest mode is beyond 1e5 rad/s.
    table = with_protocol(random_case(7, leader=True, duration=0.6), kappa=0.002, d0=4.0, d=4.0)
    compare(table, loop)


def test_a_stiff_loop_with_two_inputs():
    compare(with_protocol(random_case(8, inputs=2, duration=0.8), kappa=0.002, d=4.0), "static")


@pytest.mark.parametrize("loop", ["static", "adaptive"])
def test_a_stiff_loop_on_a_large_network(loop):
    rng, N = np.random.default_rng(9), 120
    table = random_case(9, leader=True, duration=0.2)
    table["graph"] = {"edges": [[i, (i + 1) % N] for i in range(N)]}
    table["leader"]["pinned"] = list(range(0, N, 2))
    # Starting in the layer spares the SciPy model 120 separate entries into it.
    table["initial"] = {"states": table["leader"]["state"] + rng.uniform(-1e-4, 1e-4, (N, 2))}
    table["uncertainty"] = [term_of(kind, rng, N, 1, 2) for kind in ("linear", "sine")]
    table = with_protocol(table, kappa=0.01, d=5.0, e=3.0, d0=8.0, tau=2, epsilon=2, phi=1, psi=1)
    run, expected = cg.simulate(table, loop), Model(table).run(loop)
    assert_close(run.x, expected.x, 1e-4, "x")
    assert_close(run.squared_error, expected.squared_error, 2e-2, "the error")
    assert run.scores["effort"] == pytest.approx(expected.effort, rel=5e-3)
