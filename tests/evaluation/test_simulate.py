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
            assert "no-theorem" in [note.code for note in run.notes]


def test_open_loop_is_zero_input_in_every_mode():
    for control in ("residual-adaptive", "shielded"):
        assert not cg.simulate(integrators(control=control), "open-loop").u.any()


def test_the_sliding_law_says_what_it_leaves_open():
    for leader, left_open in (({}, True), ({"leader": {"pinned": 0}}, False)):
        notes = cg.simulate(integrators(**leader), "sliding").notes
        assert ("sliding-motion-open" in [note.code for note in notes]) == left_open


def test_a_protocol_acts_once_a_step_where_the_links_have_faults():
    task = cg.load_scenario("Convoy-v0").replace(duration=1.0)
    run = cg.simulate(task)
    assert (run.policy, run.control) == ("static", "direct")
    assert run.scores["cost"] == cg.evaluate(task, "static", episodes=1)["static"].cost.mean


def test_the_printed_peak_input_can_be_compared_with_its_limit():
    task = cg.Scenario(
        (np.zeros((2, 2)), np.eye(2)),
        cg.Graph.generate("path", 2),
        protocol={"P": np.eye(2)},
        input_names=["east (N)", "north (N)"],
        action_limit=8.0,
        duration=1.0,
    )
    run = cg.simulate(task, lambda seen: np.ones(4))
    assert run.scores["peak_input"] == pytest.approx(8 * 2**0.5)
    assert "8.00 N along one axis; at its limit 100% of the time" in str(run)


def test_a_run_measures_each_link_and_the_least_gap():
    # The leader rests at 0, and the places are −10 and −20. The first car gains 0.5 m/s for 4 s.
    task = cg.Scenario(
        ([[0, 1], [0, 0]], [[0], [1]]),
        cg.Graph.from_adjacency([[0, 1], [0, 0]], directed=True),
        leader={"pinned": [0], "state": [0.0, 0.0]},
        offsets=[[-10.0, 0.0], [-20.0, 0.0]],
        state_names=["position (m)", "speed (m/s)"],
        duration=4.0,
    )
    run = cg.simulate(task, "open-loop", states=[[-10.0, 0.5], [-21.0, 0.0]])
    peaks = {link: peak.tolist() for link, peak in run.peak_link_errors.items()}
    assert peaks == {(0, 2): pytest.approx([2, 0.5]), (1, 0): pytest.approx([3, 0.5])}
    assert run.least_gap == pytest.approx(8)
    assert "8.00 m between two agents" in str(run)
    assert "2, 3 m, from the front" in str(run)
    plain = cg.simulate(integrators())
    assert plain.least_gap is plain.estimates is plain.sent is None


@pytest.mark.parametrize(
    ("scenario", "options", "words"),
    [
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
