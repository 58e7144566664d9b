"""No limit is shown without the time and the input that it takes."""

import itertools
import re

import numpy as np
import pytest
from support.cases import integrators

import consensus_gym as cg
from consensus_gym.certificates.amounts import at_most
from consensus_gym.notes import shown

CARS = ([[0, 1], [0, 0]], [0, 1])
RING = cg.Graph.generate("ring", 4)
BIAS = cg.Constant(cg.Uniform(-2.0, 2.0))


def behind(push):
    return {"leader": {"pinned": [0], "input": push}}


@pytest.mark.parametrize(
    ("plant", "changes", "needed"),
    [
        (CARS, {"uncertainty": BIAS}, 2.0),
        (CARS, {"protocol": {"d": 2.0}}, 2.0),
        (CARS, {"uncertainty": cg.Constant([[3.0], [1.0], [1.0], [1.0]])}, 1.0),
        (CARS, {"uncertainty": cg.Sine([[2.0], [-2.0], [0], [0]], 0.2)}, 2.0),
        (CARS, {"uncertainty": cg.Constant(cg.Uniform(-0.4, 0.4)), "input_gain": 0.5}, 0.8),
        (CARS, behind(cg.Constant(1.0)), 1.0),
        (CARS, behind(cg.Pulse(-3.0, period=1000.0, width=5.0)), 3.0),
        (CARS, {"disturbance": cg.Constant(cg.Uniform([0, -2.0], [0, 2.0]))}, 2.0),
        (CARS, {"protocol": {"upsilon": 2.0}}, 2.0),
        (([[0]], [[4]]), {"disturbance": cg.Constant(8.0), **behind([])}, 2.0),
        # Against a drag of 3, it takes an input of 6 to make up a drift of 2 in the position.
        (([[0, 1], [0, -3]], [0, 1]), {"disturbance": cg.Constant([2.0, 0]), **behind([])}, 6.0),
        (([[-1]], [[1]]), {"offsets": [[3.0], [-3.0], [0], [0]]}, 3.0),
    ],
)
def test_too_weak_an_actuator_has_no_certificate_and_the_advised_one_has(plant, changes, needed):
    task = cg.Scenario(plant, RING, input_limit=0.5, **changes)
    (problem,) = cg.certify(task).problems
    advised = float(re.search(r"Raise input_limit to (\S+) or more", problem)[1])
    assert advised == pytest.approx(needed, rel=0.02)
    assert cg.certify(task.replace(input_limit=advised)).valid


@pytest.mark.parametrize(
    "force",
    [
        cg.Constant(5.0),
        cg.Sine(5.0),
        cg.Sine(cg.Uniform(-1.0, 1.0), 100.0),
        cg.Pulse(cg.Uniform(-1.0, 1.0), period=10.0, width=0.05),
    ],
)
def test_a_force_that_is_shared_or_brief_needs_no_stronger_actuator(force):
    assert cg.certify(cg.Scenario(CARS, RING, uncertainty=force, input_limit=0.5)).valid


def test_a_disturbance_that_takes_no_steady_input_needs_no_stronger_actuator():
    drift = cg.Constant([[2.0, 0], [-2.0, 0]] * 2)
    task = cg.Scenario(CARS, RING, disturbance=drift, input_limit=0.5, initial=0.0, duration=200.0)
    assert cg.simulate(task).certified


def test_every_weak_input_is_named():
    force = cg.Constant(cg.Uniform([-1.0, -3.0], [1.0, 3.0]))
    task = cg.Scenario((np.zeros((2, 2)), np.eye(2)), RING, uncertainty=force, input_limit=0.5)
    advised = [float(n) for n in re.findall(r"to (\S+) or", " ".join(cg.certify(task).problems))]
    assert advised == pytest.approx([1, 3], rel=0.02)
    assert cg.certify(task.replace(input_limit=advised)).valid


def test_no_period_kappa_or_sampled_bound_is_given_for_too_weak_an_actuator():
    task = cg.load_scenario("MassSpring-v0").replace(uncertainty=BIAS, input_limit=0.5)
    for find in (cg.dt_for, cg.kappa_for):
        with pytest.raises(cg.DesignError, match="too weak"):
            find(task, 5.0)
    stated = task.replace(sampled={"gain": [[-10, -9]]})
    assert "too weak" in cg.certify(stated, "sampled").problems[0]
    held = task.replace(input_limit=None, action_limit=0.5)
    assert cg.certify(held).valid
    assert "Raise action_limit" in cg.certify(held, held=True).problems[0]


@pytest.mark.parametrize("protocol", ["static", "adaptive", "shielded-budget"])
def test_the_tail_s_bound_covers_every_corner_of_the_initial_ranges(protocol):
    task = cg.Scenario(
        ([[0]], [[1]]),
        cg.Graph.generate("path", 3),
        initial=cg.Uniform(10.0, 30.0),
        leader={"pinned": {0: 0.3, 2: 2.5}, "state": cg.Uniform(-5.0, 0.0)},
        duration=1.0,
    )
    certificate = cg.certify(task, protocol)
    worst = max(
        certificate.envelope([0.75], np.c_[x], [leader])[0]
        for *x, leader in itertools.product(*[(10.0, 30.0)] * 3, (-5.0, 0.0))
    )
    assert 5 * certificate.guaranteed < worst <= certificate.guaranteed_tail < 12 * worst


def test_a_slow_loop_shows_what_holds_in_this_episode():
    # ‖err‖² = 200 e^(−2t), which the envelope follows exactly.
    table = integrators((10.0, -10.0), duration=2.0)
    certificate = cg.certify(table, "linear")
    assert certificate.guaranteed_tail == pytest.approx(200 * np.exp(-3))
    assert "below 9.96 after 1.5 s" in str(certificate)
    assert "9.96" in cg.simulate(table, "linear").details()
    far = cg.simulate(table, "linear", states=[[100.0], [-100.0]])
    assert "996" in far.details()


def test_the_tail_s_bound_is_not_below_what_the_solver_leaves():
    task = cg.Scenario(([[0]], [[1]]), RING, initial=cg.Uniform(99.0, 101.0), duration=100.0)
    result = cg.evaluate(task, "linear-ideal", episodes=4)["linear-ideal"]
    assert cg.certify(task, "linear").guaranteed_tail < result.tail_error.mean
    assert result.tail_error.mean < result.tail_bound < 1e-8


def test_after_a_clip_the_tail_s_bound_starts_from_the_largest_error():
    table = integrators((10.05, -10.05), input_limit=1.0, duration=14.0)
    result = cg.evaluate(table, "linear-ideal", episodes=1)["linear-ideal"]
    bound = 2 * 10.05**2 * np.exp(-2 * (10.5 - 9.1))
    assert result.tail_bound == pytest.approx(bound, rel=1e-3)
    assert "clipped-runs" in [note.code for note in shown(result.notes, False)]


@pytest.mark.parametrize("weights", [{0: 0.05}, {1: 7.0, 3: 0.3}])
@pytest.mark.parametrize("graph", [RING, cg.RandomGraphs(4, probability=0.5)])
def test_the_bounds_hold_for_pinning_weights_other_than_one(weights, graph):
    leader = {"pinned": weights, "input": cg.Constant(0.5)}
    settings = {"uncertainty": BIAS, "leader": leader, "dt": 0.01, "action_limit": 1e4}
    task = cg.Scenario(([[0]], [[1]]), graph, duration=4.0, **settings)
    shielded = cg.Controller(lambda seen: np.ones(4), control="shielded-budget")
    for run in (*(cg.simulate(task, held=h) for h in (False, True)), cg.simulate(task, shielded)):
        a = run.graph.adjacency.toarray()
        H = np.diag(a.sum(axis=1) + [weights.get(i, 0) for i in range(4)]) - a
        assert run.certificate.lam == pytest.approx(np.linalg.eigvalsh(H)[0])
        assert cg.certify(task).lam <= run.certificate.lam
        assert (run.squared_error <= run.envelope * (1 + 1e-6)).all()


SAMPLED = {"gain": [[-10, -9]], "cancel": 0.8, "force": 5.0}


def test_a_larger_force_than_assumed_is_said_with_the_limit_that_then_holds():
    task = cg.load_scenario("MassSpring-v0").replace(
        sampled=SAMPLED, uncertainty=cg.Constant([[8.0], [-8.0]] * 3), initial=0.0
    )
    result = cg.evaluate(task, "sampled", episodes=1)["sampled"]
    larger = cg.certify(task.replace(sampled={"force": 8.0}), "sampled").guaranteed
    assert f"Forces may have reached 8, not 5: for those the bound is {at_most(larger)}." in shown(
        result.notes, False
    )


def test_a_force_too_fast_to_bound_between_samples_is_told_to_shorten_dt():
    settings = {"uncertainty": cg.Linear([[-400.0]]), "sampled": {"gain": [[-1]]}, "duration": 1.0}
    task = cg.Scenario(([[0]], [[1]]), RING, dt=0.1, **settings)
    note = shown(cg.simulate(task, "sampled").notes, False)[0]
    advised = task.dt / int(re.search(r"Divide dt by (\d+)", note)[1])
    assert cg.simulate(task.replace(dt=advised), "sampled").certified


def test_a_sampled_loop_that_is_still_saturated_reads_as_uncertified():
    far = cg.Uniform(-300.0, 300.0)
    task = cg.load_scenario("MassSpring-v0").replace(sampled=SAMPLED, initial=far, duration=1.0)
    for run in (
        cg.simulate(task, "sampled"),
        cg.simulate(task, "static", control="shielded-sampled"),
    ):
        assert (run.certified, run.envelope) == (False, None)
        assert "still saturated" in shown(run.notes, False)[0]


def test_a_bound_in_mean_square_says_so_and_gives_a_run_no_envelope():
    run = cg.simulate("MassSpringLossy-v0", "sampled")
    assert (run.certificate.sense, run.envelope) == ("mean square", None)
    assert all("mean square" in view(run.certificate) for view in (str, repr))


def test_a_tail_error_can_pass_a_bound_in_mean_square_and_the_table_says_so():
    settings = {"links": {"noise": 0.1}, "sampled": {"gain": [[-1]]}, "initial": 0.0}
    results = cg.evaluate(cg.Scenario(([[0]], [[1]]), RING, **settings), "sampled", episodes=10)
    assert results["sampled"].tail_error.mean > results["sampled"].tail_bound
    assert "mean-square" in [note.code for note in shown(results["sampled"].notes, False)]


def test_a_bound_in_mean_square_comes_with_the_share_of_runs_that_clip():
    settings = {"links": {"noise": 0.1}, "sampled": {"gain": [[-1]]}, "action_limit": 2.0}
    task = cg.Scenario(([[0]], [[1]]), RING, duration=2.0, **settings)
    runs = [cg.simulate(task, "sampled", episode=k) for k in range(10)]
    clipped = sum(abs(run.u).max() >= 2.0 - 1e-6 for run in runs)
    notes = cg.evaluate(task, "sampled", episodes=10)["sampled"].notes
    (note,) = (note for note in notes if note.code == "clipped-runs")
    assert 0 < clipped < 10
    assert note.brief.startswith(f"{10 * clipped}% of the runs")
    assert "last clip" not in cg.certify(task, "sampled").details()
