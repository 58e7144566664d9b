"""The sampled loop's bound, against a model that shares no code with the package."""

import math
import re

import numpy as np
import pytest
from support.linear import play, random_case, scenario_of, worst_signals

import consensus_gym as cg

SHIELD = "shielded-sampled"


@pytest.mark.parametrize("seed", range(24))
def test_the_worst_signals_stay_inside_the_bound_and_come_near_it(seed):
    case = random_case(seed, sensing=seed >= 18)
    proof = cg.certify(scenario_of(case), SHIELD)
    assert (proof.valid, proof.sense) == (True, "samples")
    g = np.where(np.random.default_rng(seed).random(case.N) < 0.5, case.low, case.high)
    both = zip(*worst_signals(case, g, 400 - seed % 4), strict=True)
    errors, wanted = play(case, [np.stack([a, -a, b, -b], axis=1) for a, b in both], g)
    worst = (errors**2).sum(axis=(2, 3)).max()
    assert max(worst, proof.attained) <= proof.guaranteed
    assert (abs(wanted).max(axis=(0, 1, 2)) <= proof.settled_input).all()
    if not case.offsets.any() and (case.low == case.high).all():
        assert proof.guaranteed <= 2 * worst
        # The signals aim at one step of a period of switching.
        assert proof.settled_input.max() <= 1.15 * abs(wanted).max() or len(case.graphs) > 1
        assert case.threshold or proof.attained == pytest.approx(worst, rel=0.25)


@pytest.mark.parametrize("seed", range(100, 114))
def test_under_loss_the_mean_of_many_runs_stays_inside_the_envelope(seed):
    case = random_case(seed, faulty=True, sensing=seed >= 108)
    rng, steps, runs = np.random.default_rng(seed), 120, 200
    proof = cg.certify(scenario_of(case), SHIELD)
    assert (proof.valid, proof.sense) == (True, "mean square")
    error, hardest = (
        [np.repeat(part[:, None], runs, axis=1) for part in signals]
        for signals in worst_signals(case, case.high, steps)
    )
    wanted = play(case, hardest, case.high, rng=rng)[1]
    assert (np.sqrt((wanted**2).mean(axis=1)).max(axis=(0, 1)) <= proof.settled_input).all()
    start = rng.normal(size=(case.N + 1, case.n)) * 100 ** (seed % 2)
    errors = play(case, error, case.high, start, rng)[0]
    squares = (errors**2).sum(axis=(2, 3)).mean(axis=1)
    leader = start[-1] if case.pinning.any() else None
    envelope = proof.envelope(np.arange(steps) * case.dt, start[:-1] + case.offsets, leader)
    assert (squares <= envelope).all()
    assert proof.attained <= proof.guaranteed
    inside = np.vstack([case.middle + case.half - case.offsets, -case.leader_half])
    errors = play(case, error, case.high, inside, rng)[0]
    assert (np.sqrt((errors**2).mean(axis=1)).max(axis=0) <= proof.peak_errors).all()


@pytest.mark.parametrize("seed", range(200, 216))
def test_a_hostile_run_stays_inside_its_envelope_from_the_last_clip_on(seed):
    case = random_case(seed, sensing=seed >= 208)
    rng, p = np.random.default_rng(seed), case.p
    limit = 3 * cg.certify(scenario_of(case), SHIELD).settled_input.max()
    # It varies within a step, and passes the stated force.
    terms = [cg.Sine([0.9 * case.force] * p, 40.0), cg.Linear(rng.normal(size=(p, case.n)) / 200)]
    changes = {"uncertainty": terms, "protocol": {"d": None}, "action_limit": limit}
    task = scenario_of(case, initial=cg.Uniform(-3 * limit, 3 * limit), **changes)
    away = cg.Controller(lambda seen: -np.sign(case.gain @ seen[: case.n]), shared=True)
    run = cg.simulate(task, away, control=SHIELD, seed=seed)
    covered = ~np.isnan(run.envelope)
    assert covered[-30:].all()
    assert (run.squared_error[covered] <= run.envelope[covered]).all()
    result = cg.evaluate(task, away, control=SHIELD, seed=seed, episodes=1)
    assert run.scores["tail_error"] <= next(iter(result.values())).tail_bound


def follower(gain, **changes):
    """One integrator behind a leader: e⁺ = (1 + θ·gain·dt)·e + dt·f, with dt = 0.1."""
    sampled = {"gain": gain, "force": 2.0}
    graph, leader = cg.Graph.from_adjacency([[0.0]]), {"pinned": [0]}
    return cg.Scenario(([[0]], [[1]]), graph, leader=leader, sampled=sampled, dt=0.1, **changes)


def test_one_follower_has_its_closed_form():
    proof = cg.certify(follower(-4.0), "sampled")
    assert proof.attained == pytest.approx(0.5**2, rel=1e-6)
    assert 0.5**2 <= proof.guaranteed <= 1.02 * 0.5**2
    assert proof.settled_input == pytest.approx([2.0], rel=0.01)
    expected = (math.sqrt(proof.guaranteed) + 3 * 0.6 ** np.arange(5)) ** 2
    assert proof.envelope(np.arange(5) / 10, [[3.0]]) == pytest.approx(expected)
    assert proof.envelope(1e12, [[3.0]]) == pytest.approx(proof.guaranteed)


def test_the_simulator_reaches_the_attained_error():
    task = follower(-4.0, uncertainty=cg.Constant(2.0))
    error = cg.simulate(task, "sampled").squared_error[-1]
    assert error == pytest.approx(cg.certify(task, "sampled").attained)


def test_noise_and_loss_have_their_exact_second_moment():
    task = follower(-4.0, links={"loss": 0.3, "noise": 0.5}).replace(sampled={"force": 0.0})
    exact = 0.7 * (0.4 * 0.5) ** 2 / (1 - 0.3 - 0.7 * 0.6**2)
    assert exact <= cg.certify(task, "sampled").guaranteed <= 1.01 * exact


@pytest.mark.parametrize(
    ("gain", "links", "growth"),
    [
        (-24.0, {}, 1.4),
        (-12.0, {"delay": 0.1}, math.sqrt(1.2)),
        (-25.0, {"loss": 0.5}, math.sqrt(0.5 + 0.5 * 1.5**2)),  # Its mean is stable.
    ],
)
def test_an_unstable_gain_runs_and_is_told_by_how_much(gain, links, growth):
    task = follower(gain, links=links)
    (problem,) = cg.certify(task, "sampled").problems
    assert float(re.search(r"factor of ([\d.]+)", problem)[1]) == pytest.approx(growth, rel=1e-3)
    assert ("in mean square" in problem) == ("loss" in links)
    assert cg.simulate(task, "sampled").certificate is None


@pytest.mark.parametrize("leader", [None, {"pinned": [0]}])
def test_a_long_chain_has_the_spectral_radius_of_one_link(leader):
    chain = cg.Graph.generate("path", 40, directed=True)
    task = cg.Scenario(([[0]], [[1]]), chain, leader=leader, dt=0.1, target=1.0)
    stable, unstable = (
        cg.certify(task.replace(sampled={"gain": gain}), "sampled") for gain in (-4.0, -21.0)
    )
    assert stable.to_dict()["spectral_radius"] == pytest.approx(0.6)
    assert "a factor of 1.1 in each step" in unstable.problems[0]


@pytest.mark.parametrize("gain", [-19.8, -19.85, -19.95])
def test_a_loop_at_the_edge_of_stability_in_mean_square_has_its_second_moment(gain):
    task = follower(gain, links={"loss": 0.5, "noise": 0.1}).replace(sampled={"force": 0.0})
    exact = 0.5 * (0.01 * gain) ** 2 / (0.5 - 0.5 * (1 + 0.1 * gain) ** 2)
    proof = cg.certify(task, SHIELD)
    assert math.isfinite(proof.guaranteed_tail)
    assert exact <= cg.certify(task, "sampled").guaranteed <= 1.01 * exact


@pytest.mark.parametrize("apart", [0.0, 1e-12, 1e-9, 1e-7])
def test_two_inputs_that_act_almost_alike_have_the_bound_of_one(apart):
    A, b, ring = [[0, 1], [-1, -1]], np.array([[0.3], [0.7]]), cg.Graph.generate("ring", 4)
    law = {"cancel": 0.8, "force": 1.0}
    one, two = (
        cg.Scenario((A, B), ring, target=1.0, sampled=law | {"gain": -0.1 * B.T})
        for B in (5 * b, np.hstack([3 * b, 4 * b + [[apart], [0]]]))
    )
    expected = cg.certify(one, "sampled").guaranteed
    assert cg.certify(two, "sampled").guaranteed == pytest.approx(expected, rel=1e-4)


def test_a_gain_that_only_some_draws_make_unstable_has_no_certificate():
    task = follower(-15.0, input_gain=cg.Uniform(0.5, 1.5))
    assert "highest: errors grow by a factor of 1.25" in cg.certify(task, "sampled").problems[0]


def test_a_wide_range_of_gains_falls_back_on_the_limit_and_says_so():
    wide = cg.Uniform(0.2, 1.8)
    task = cg.load_scenario("MassSpring-v0").replace(input_gain=wide, sampled={"gain": [-10, -9]})
    same = task.replace(input_gain=None, sampled={"force": 5 + 0.8 * 20})
    proof = cg.certify(task, "sampled")
    assert proof.guaranteed == pytest.approx(cg.certify(same, "sampled").guaranteed, rel=0.01)
    assert "wide-input-gain" in [note.code for note in proof.notes]


DIRECTED = {"graph": cg.Graph.generate("ring", 6, directed=True)}


@pytest.mark.parametrize(
    ("name", "changes", "gain", "alone", "shielded"),
    [
        ("MassSpring-v0", {}, [10, 9], (0.90, 0.34), (2.04, 0.91)),
        ("MassSpring-v0", DIRECTED, [13.2, 16.3], (2.03, 1.29), (4.42, 3.00)),
        ("MassSpringLossy-v0", {}, [5.4, 6.2], (3.98, 1.0), (11.8, 3.48)),
        ("MassSpringSwitching-v0", {}, [4.2, 7.2], (9.54, 6.60), (33.0, 23.5)),
        ("MassSpringLeader-v0", {}, [13.7, 11.5], (17.8, 11.4), (30.2, 20.1)),
    ],
)
def test_the_masses_beat_the_bound_with_geometric_weights(name, changes, gain, alone, shielded):
    """The figures are that bound and an attained error, from a separate program."""
    task = cg.load_scenario(name).replace(sampled={"gain": np.negative(gain), "cancel": 0.8})
    for law, (bound, attained) in (("sampled", alone), (SHIELD, shielded)):
        proof = cg.certify(task.replace(**changes), law)
        assert proof.attained == pytest.approx(attained, rel=0.03)
        assert proof.attained <= proof.guaranteed <= bound


def test_a_fresh_graph_is_certified_once_it_is_drawn():
    task = cg.load_scenario("MassSpring-v0").replace(sampled={"gain": [-10, -9]})
    fresh, graph = task.replace(graph=cg.RandomGraphs(6, degree=3)), cg.Graph.generate("star", 6)
    assert "draws its own graph" in cg.certify(fresh, "sampled").problems[0]
    fixed = cg.certify(task.replace(graph=graph), "sampled")
    assert cg.certify(fresh, "sampled", graph=graph).guaranteed == pytest.approx(fixed.guaranteed)


def test_a_loop_above_the_largest_runs_with_a_stated_gain_and_no_certificate():
    task = cg.load_scenario("MassSpring-v0").replace(graph=cg.Graph.generate("ring", 334))
    with pytest.raises(cg.DesignError, match=r"1,002 states.*at most 1,000.*State sampled\.gain"):
        cg.simulate(task, "sampled")
    run = cg.simulate(task.replace(duration=0.5, sampled={"gain": [-10, -9]}), "sampled")
    assert run.certificate is None
    assert "too-large" in [note.code for note in run.notes]


def test_stress_keeps_a_hostile_policy_inside_the_bound_or_it_reads_as_uncertified():
    pump = cg.Controller(lambda seen: np.sign(seen[:, 1:2]), shared=True, batched=True)
    sound, poor = (
        cg.stress(name, pump, control=SHIELD, budget=100)
        for name in ("MassSpring-v0", "MassSpringSwitching-v0")
    )
    assert 0.5 < sound.tail_error <= sound.bound <= 2.22
    assert poor.tail_error > cg.certify("MassSpringSwitching-v0", SHIELD).guaranteed
    assert poor.bound is poor.run.certificate is None


def test_an_integrator_in_skewed_coordinates_is_certified():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    skew = turn @ np.diag([1, 0.01]) @ turn
    back, leader = np.linalg.inv(skew), cg.Leader([0], input=cg.Constant(0.1))
    plant, ring = (skew @ [[0, 1], [0, 0]] @ back, skew @ [0, 1]), cg.Graph.generate("ring", 4)
    task = cg.Scenario(plant, ring, leader=leader, sampled={"gain": [[-1, -2]] @ back})
    run = cg.simulate(task, "sampled", states=[0.0, 0.0])
    assert 0 < run.squared_error.max() <= cg.certify(task, "sampled").guaranteed


def test_the_force_is_a_condition_where_the_scenario_can_pass_it():
    springs = cg.load_scenario("MassSpring-v0").replace(sampled={"gain": [[-10, -9]], "force": 5})
    pushed = springs.replace(uncertainty=cg.Constant(cg.Uniform(-5.0, 5.0)))
    assert "force" in cg.certify(springs, "sampled").conditions
    assert "force" not in cg.certify(pushed, "sampled").conditions
