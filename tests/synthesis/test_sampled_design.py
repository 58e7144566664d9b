"""The design of the sampled protocol's gain, and what the shipped designs achieve."""

import logging
import math

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.synthesis import progress
from consensus_gym.synthesis.sampled import design, loop, search
from consensus_gym.synthesis.sampled.design import sampled_design
from consensus_gym.worst_case.worst import DEFAULT_STRENGTH

SHIELD = "shielded-sampled"
RING = cg.Graph.generate("ring", 6)


def follower(**changes):
    """One integrator behind a leader. With β = 0, a force F leaves it an error of F/|gain|."""
    sampled = {"force": 2.0, "band": 1.0, "cancel": 0.0}
    graph, leader = cg.Graph.from_adjacency([[0.0]]), {"pinned": [0]}
    return cg.Scenario(([[0]], [[1]]), graph, leader=leader, sampled=sampled, dt=0.1, **changes)


@pytest.mark.parametrize("name", cg.preset_names())
def test_a_preset_ships_its_design_whatever_its_name_duration_or_round_off(name, monkeypatch):
    monkeypatch.delattr(design, "design_gain")
    task = cg.load_scenario(name)
    plant = task.plant.A * (1 + 1e-14) + 1e-18, task.plant.B
    other = task.replace(name="mine", duration=2 * task.duration, plant=plant)
    assert np.array_equal(sampled_design(other).gain, sampled_design(task).gain)
    if name != "Chua-v0":  # Its own forces make it unstable.
        within = (cg.certify(task, "sampled").settled_input <= task.action_limits).all()
        assert within == (name != "Platoon-v0")


@pytest.mark.parametrize(
    ("target", "gain"),
    [
        (1.0, 3 / math.sqrt(0.9)),  # The shield meets it.
        (0.06, 2 / math.sqrt(0.9 * 0.06)),  # Only the protocol does.
        (0.01, 10.0),  # Neither does, and the deadbeat gain has the least bound.
    ],
)
def test_it_is_the_gentlest_gain_that_meets_the_target_or_else_the_least_bound(target, gain):
    found = sampled_design(follower(target=target))
    assert (found.gain.item(), found.cancel) == (pytest.approx(-gain, rel=0.03), 0.0)


def test_a_design_that_needs_more_than_the_limit_says_so():
    proof = cg.certify(follower(target=1.0, action_limit=1.0), "sampled")
    assert proof.settled_input[0] >= 2.0
    assert "settled-saturation" in [note.code for note in proof.notes]


def test_it_passes_the_limit_only_for_a_far_lower_bound_and_says_so():
    """Within its brakes Platoon-v0's least bound is about 3,000."""
    task = cg.load_scenario("Platoon-v0")
    proof = cg.certify(task.replace(sampled={"force": 1.4}), "sampled")
    assert proof.guaranteed < 75
    assert "settled-saturation" in [note.code for note in proof.notes]
    results = cg.evaluate(task, ["static", "sampled"], episodes=8)
    assert results["sampled"].certified
    assert results["sampled"].cost.mean < results["static"].cost.mean


def test_it_shows_progress(monkeypatch, caplog):
    monkeypatch.setattr(progress, "FIRST", 0.0)
    with caplog.at_level(logging.WARNING, "consensus_gym"):
        sampled_design(follower(target=0.777))
    assert "trial 1 of at most" in caplog.text


@pytest.mark.parametrize(
    "changes",
    [
        {"links": {"delay": 163 * 0.05}},
        {"graph": cg.Switching([RING, cg.Graph.generate("star", 6)], 1540 * 0.05)},
    ],
)
def test_a_long_design_gives_its_total_and_a_way_out_before_its_first_trial(
    changes, monkeypatch, caplog
):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "LoopBound", interrupt)
    task = cg.load_scenario("MassSpring-v0").replace(duration=200.0, target=1.0, **changes)
    with caplog.at_level(logging.WARNING, "consensus_gym"), pytest.raises(KeyboardInterrupt):
        sampled_design(task)
    assert "trial 1 of at most 176" in caplog.text
    assert "state sampled.gain" in caplog.text


@pytest.mark.parametrize(
    ("changes", "left"),
    [
        ({"leader": {"input": cg.Sine(4.0)}, "sampled": {"follow": 0.5}}, 3 + 4 * 0.5),
        ({"sensors": {"error": 0.2, "gain": [[1.0]]}}, 3),
        ({"messages": {"threshold": 0.1}}, 3),
    ],
)
def test_the_design_allows_for_follow_sensors_and_messages(changes, left):
    """A force and band of 3, and half of a leader's input of 4, leave an error of left/|gain|.

    A reading that is off by 0.2 adds 0.2, and so do two messages that are off by 0.1.
    """
    found = sampled_design(follower(target=4.0, action_limit=30.0).replace(**changes))
    room = math.sqrt(0.9 * 4.0) - (0.0 if "leader" in changes else 0.2)
    assert found.gain.item() == pytest.approx(-left / room, rel=0.03)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"sampled": {"follow": 1.0}}, "follow"), ({"sensors": {"gain": [[2.5]]}}, "estimator")],
)
def test_what_no_gain_makes_stable_still_gets_a_gain_and_is_named(changes, cause):
    """Without a leader, a push that is copied in full goes round for ever."""
    pair = cg.Scenario(([[0]], [[1]]), cg.Graph.generate("path", 2), target=1.0, **changes)
    (problem,) = cg.certify(pair, "sampled").problems
    assert problem.code == f"unstable-{cause}"


def test_a_large_ring_is_designed_through_its_modes():
    task = cg.load_scenario("MassSpring-v0").replace(graph=cg.Graph.generate("ring", 16))
    proof = cg.certify(
        task.replace(target=400.0, action_limit=80.0, sampled={"force": 5.0}), SHIELD
    )
    assert 0.7 * 400 <= proof.guaranteed <= 400
    assert proof.settled_input[0] <= 80


def test_a_plant_that_this_dt_cannot_stabilise_is_refused():
    swing = [[0, 1], [-((2 * math.pi) ** 2), 0]], [0, 1]
    for dt in (0.5, 1.0):
        with pytest.raises(cg.DesignError, match=f"No gain stabilises this plant at dt = {dt:g} s"):
            cg.certify(cg.Scenario(swing, cg.Graph.generate("ring", 3), dt=dt), "sampled")


def test_a_network_that_no_gain_stabilises_is_refused():
    """|e^(a·dt) − kλ| < 1 for λ = 1 and λ = 4 needs e^(a·dt) < 5/3."""
    task = cg.Scenario(([[1.0]], [[1.0]]), cg.Graph.generate("star", 4), dt=1.0)
    with pytest.raises(cg.DesignError, match=r"No gain was found.*Shorten dt"):
        sampled_design(task)
    assert cg.certify(task.replace(dt=0.25), "sampled").valid


def test_the_default_force_covers_what_stress_allows():
    assert loop.STRESS == DEFAULT_STRENGTH
    assert cg.certify("MassSpring-v0", "sampled").force == 5.0
    assert cg.certify("Convoy-v0", "sampled").force == 0.4


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("MassSpring-v0", 1.02),
        ("MassSpringLossy-v0", 1.05),
        ("MassSpringSwitching-v0", 1.05),
        ("MassSpringLeader-v0", 1.05),
    ],
)
def test_the_shield_costs_the_shipped_policy_little(name, most):
    alone, shielded = (
        cg.evaluate(name, "gradient", episodes=48, control=control)["gradient"]
        for control in ("direct", SHIELD)
    )
    assert shielded.certified
    assert shielded.cost.mean <= most * alone.cost.mean


def test_on_example_1_the_shield_proves_the_target_within_the_limit():
    proof = cg.certify("MassSpring-v0", SHIELD)
    assert proof.guaranteed <= proof.guaranteed_tail <= 2.22
    assert proof.settled_input[0] <= 20


def test_following_keeps_a_convoys_gaps_small_and_cheap_within_its_brakes():
    convoy = cg.load_scenario("Convoy-v0")
    sound = convoy.replace(links={"loss": 0.0})
    found = sampled_design(sound.replace(sampled={"follow": 0.8}))
    law = {"gain": found.gain, "cancel": found.cancel, "follow": 0.8}
    proof = cg.certify(sound.replace(sampled=law), "sampled")
    assert max(proof.link_errors[i, i - 1 if i else 6][0] for i in range(6)) < 0.8
    assert cg.certify(sound.replace(sampled=law, input_gain=1.0), "sampled").settled_input < 5.4
    for weak in range(6):
        draw = np.where(np.arange(6) == weak, 0.9, 1.1)
        assert cg.certify(sound.replace(sampled=law, input_gain=draw), "sampled").settled_input <= 6
    assert cg.evaluate(convoy.replace(sampled=law), "sampled", episodes=8)["sampled"].cost.mean < 9
