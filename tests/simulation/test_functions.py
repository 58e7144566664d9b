"""A user's own functions as terms and bounds."""

import math
import re
from fractions import Fraction

import numpy as np
import pytest
from support.cases import integrators, random_case, with_protocol
from support.model import Model

import consensus_gym as cg

interpreted = pytest.mark.filterwarnings("ignore::consensus_gym.errors.SlowFunctionWarning")


class Opaque:
    """A function of (x, t, i) that Numba cannot compile, which spares the time that it takes."""

    def __init__(self, function):
        self.function = function

    def __call__(self, x, t, i):
        return self.function(x, t, i)


def test_compiled_functions_of_each_signature_agree_with_scipy():
    def friction(x, t, i):
        return -0.3 * (i + 1) * math.tanh(x[0])

    def wind(x, t):
        return np.array([0.1 * math.cos(3 * t + x[1]), 0.05])

    def steering(t):
        return math.sin(2 * t)

    table = random_case(0, leader=True, duration=0.5)
    table = with_protocol(table, d=1.2, e=0.0, gamma=1.0, upsilon=0.12)

    def using(f, omega, u0):
        leader = table["leader"] | {"input": [u0]}
        return table | {"uncertainty": [f], "disturbance": [omega], "leader": leader}

    run = cg.simulate(using(friction, wind, steering), "static")
    model = Model(using(friction, lambda x, t, i: wind(x, t), lambda x, t, i: steering(t)))
    expected = model.run("static")
    assert run.x == pytest.approx(expected.x, abs=1e-3)
    assert run.leader == pytest.approx(expected.leader, abs=1e-3)
    assert run.certified
    assert "slow-function" not in [note.code for note in run.notes]


def test_a_function_that_numba_cannot_compile_runs_with_a_note():
    def exact_half(t):
        return float(Fraction(1, 2)) * t

    with pytest.warns(cg.SlowFunctionWarning, match="exact_half"):
        run = cg.simulate(integrators(uncertainty=exact_half), "open-loop")
    assert run.x[:, 0, 0] == pytest.approx(1 + run.t**2 / 4)
    assert any("exact_half" in note and "slower" in note for note in run.notes)


@interpreted
def test_each_agent_can_have_its_own_function_by_label():
    graph = {"edges": [["Ann", "a"], ["a", "A"]], "agents": ["Ann", "a", "A"]}
    functions = {"Ann": Opaque(lambda x, t, i: 2.0), "a": Opaque(lambda x, t, i: -x[0] * i)}
    table = integrators((1.0, 1.0, 1.0), graph=graph, uncertainty=functions)
    run = cg.simulate(table, "open-loop")
    assert run.x[-1, :, 0] == pytest.approx([3.0, math.exp(-1), 1.0], rel=1e-4)


@interpreted
@pytest.mark.parametrize("policy", ["open-loop", "static"])
def test_what_a_function_raises_reaches_the_caller(policy):
    def lookup(x, t, i):
        if t > 0.35:
            raise LookupError("no data that late")
        return 0.0

    scenario = cg.load_scenario(integrators(uncertainty=Opaque(lookup)))
    for _ in range(2):
        with pytest.raises(LookupError, match="no data that late"):
            cg.simulate(scenario, policy)


def test_a_compiled_function_that_fails_is_named():
    def root(t):
        return np.sqrt(0.35 - t)

    scenario = cg.load_scenario(integrators(uncertainty=root))
    for policy in ("open-loop", "static"):
        with pytest.raises(cg.SimulationError, match=r"t = 0\.35.*root"):
            cg.simulate(scenario, policy)


@interpreted
@pytest.mark.parametrize(
    ("channel", "key", "words"),
    [
        ("uncertainty", "d", "the uncertainty of agent 1"),
        ("disturbance", "upsilon", "the disturbance of agent 1"),
        ("leader", "gamma", "the leader's input"),
    ],
)
def test_exceeding_a_stated_bound_voids_the_certificate_and_says_where(channel, key, words):
    ramp = Opaque(lambda x, t, i: t * (i == 1 or channel == "leader"))
    part = {"pinned": [0], "input": ramp} if channel == "leader" else ramp
    scenario = cg.load_scenario(integrators(protocol={key: 0.45}, **{channel: part}))
    assert cg.certify(scenario).valid
    assert cg.simulate(scenario.replace(duration=0.4)).certified

    run = cg.simulate(scenario)
    assert run.certificate is None
    assert run.envelope is None
    when = re.search(rf"void: at t = (\S+) s {words} reached .* bound of 0.45", run.notes[0])
    assert 0.45 <= float(when[1]) <= 0.55

    result = cg.evaluate(scenario, "static-ideal", episodes=2)["static-ideal"]
    assert result.bounds == {}
    assert "exceeded in 2 of the episodes" in result.notes[0]


@interpreted
def test_max_step_finds_a_brief_feature():
    bump = Opaque(lambda x, t, i: math.exp(-(((t - 0.0617) / 1e-3) ** 2)) / 1e-3)
    table = integrators(disturbance=bump, duration=0.1, solver={"max_step": 1e-3})
    run = cg.simulate(table, "open-loop")
    assert run.x[-1, 0, 0] == pytest.approx(1 + math.sqrt(math.pi), rel=1e-3)


@interpreted
@pytest.mark.parametrize("control", ["residual-static", "shielded"])
def test_rho_replaces_d_and_e(control):
    cubic = Opaque(lambda x, t, i: 0.2 * x[0] ** 3)
    rho = Opaque(lambda x, t, i: 0.2 * abs(x[0]) ** 3 + 0.1 * i * t)
    table = random_case(1, uncertainty=[cubic], duration=0.4)
    table = with_protocol(table, d=None, e=None, rho=rho)
    run = cg.simulate(table, cg.Controller(lambda seen: np.zeros(4), control=control))
    assert run.x == pytest.approx(Model(table).run(control).x, abs=1e-3)
    assert (run.squared_error <= run.envelope).all()
    assert not cg.certify(table, "adaptive").valid


@interpreted
def test_a_rho_that_the_terms_exceed_voids_the_certificate():
    push = {"kind": "constant", "amplitude": 1.0}
    table = integrators(uncertainty=push, protocol={"rho": Opaque(lambda x, t, i: 1.5 - t)})
    assert "void" in cg.simulate(table, "static").notes[0]
    assert cg.simulate(table, "adaptive").certified
