import pickle

import numpy as np
import pytest
from support.cases import integrators, random_case

import consensus_gym as cg


def test_a_run_has_the_documented_shapes():
    run = cg.simulate(random_case(0, inputs=2, leader=True), "adaptive")
    assert run.t == pytest.approx(np.arange(11) / 10)
    assert (run.x.shape, run.leader.shape, run.u.shape) == ((11, 4, 3), (11, 3), (11, 4, 2))
    assert (run.d.shape, run.e.shape, run.envelope.shape) == ((11, 4), (11, 4), (11,))
    assert np.array_equal(pickle.loads(pickle.dumps(run)).envelope, run.envelope)
    plain = cg.simulate(integrators())
    assert plain.leader is plain.d is plain.e is None


def test_given_states_replace_only_what_they_name():
    scenario = cg.load_scenario("MassSpringLeader-v0").replace(duration=1.0)
    drawn, states = cg.simulate(scenario, seed=2), np.arange(12.0).reshape(6, 2)
    placed = cg.simulate(scenario, seed=2, states=states)
    assert np.array_equal(placed.x[0], states)
    assert placed.leader == pytest.approx(drawn.leader, abs=1e-4)
    led = cg.simulate(scenario, seed=2, leader=[5.0, 0.0])
    assert np.array_equal(led.x[0], drawn.x[0])
    assert led.envelope[0] >= led.squared_error[0] > 6 * 2**2


@pytest.mark.parametrize("control", ["direct", "residual-static", "residual-adaptive"])
def test_held_means_held_in_every_mode(control):
    for law in ("static", "adaptive"):
        assert cg.simulate(integrators(control=control), law).control == "continuous"
        run = cg.simulate(integrators(control=control), law, held=True)
        assert run.x[1:] == pytest.approx(run.x[:-1] + 0.1 * run.u[:-1])
        assert (run.control, run.certified) == ("direct", law == "static")
        if law == "static":
            held = cg.certify(run.scenario, law, held=True)
            assert run.certificate.rate == held.rate != cg.certify(run.scenario, law).rate
        else:
            assert run.envelope is None
            assert "when held" in run.notes[0]


def test_open_loop_is_zero_input_in_every_mode():
    for control in ("residual-adaptive", "shielded"):
        assert not cg.simulate(integrators(control=control), "open-loop").u.any()


def test_the_sliding_law_says_what_it_leaves_open():
    assert "leaves open" in cg.simulate(integrators(), "sliding").notes[-1]
    led = cg.simulate(integrators(leader={"pinned": 0}), "sliding")
    assert not any("leaves open" in note for note in led.notes)


@pytest.mark.parametrize(
    ("scenario", "options", "words"),
    [
        ("MassSpringLossy-v0", {}, "held=True"),
        ("MassSpringLossy-v0", {"policy": "static-ideal"}, "cannot have packet loss"),
        ("MassSpringLossy-v0", {"policy": cg.Controller(abs, control="shielded")}, "cannot have"),
        ("MassSpring-v0", {"policy": "static-ideal", "held": True}, "cannot be held"),
        ("MassSpring-v0", {"policy": "adaptiv"}, "Did you mean 'adaptive'"),
        ("MassSpring-v0", {"leader": [0, 0]}, "no leader"),
        ("MassSpring-v0", {"states": np.zeros((2, 6))}, "shape"),
        ("MassSpring-v0", {"states": [np.inf, 0]}, "finite"),
        ("MassSpring-v0", {"seed": -1}, "seed must be a whole number"),
        ("MassSpring-v0", {"episode": 0.5}, "episode must be a whole number"),
    ],
)
def test_refusals(scenario, options, words):
    with pytest.raises(cg.UsageError, match=words):
        cg.simulate(scenario, **options)


def test_progress_rises_to_one():
    shares = []
    cg.simulate("MassSpring-v0", progress=shares.append)
    assert shares == sorted(shares)
    assert 0 < shares[0] < shares[-1] == 1.0
