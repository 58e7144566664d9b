"""Where the law that runs is not the stated one, the output says so, and its advice works."""

import ast
import re

import numpy as np
import pytest
from scipy.linalg import expm

import consensus_gym as cg
from consensus_gym.notes import shown

RING = cg.Graph.generate("ring", 4)
L = 2 * np.eye(4) - RING.adjacency.toarray()
SIGNS = np.array([[1.0], [-1.0], [1.0], [-1.0]])


def single(c, size=1.0, **more):
    settings = {"initial": size * SIGNS, "dt": 0.1, "duration": 1.0} | more
    return cg.Scenario(([[0]], [[1]]), RING, protocol={"K": [[-1]], "c": c}, **settings)


def advised_gain(notes):
    return ast.literal_eval(re.search(r"gain = (\[\[.*?\]\])", " ".join(notes))[1])


def test_a_cut_gain_is_shown_and_the_advice_runs_it_uncut():
    task = single(6.0, 0.1, duration=0.4)
    run, certificate = cg.simulate(task, "linear", held=True), cg.certify(task, "linear", held=True)
    cut = 6 / (1 + 0.1 * 2 * 6)
    assert run.u[0] == pytest.approx(-cut * L @ task.initial)
    assert certificate.c_applied == pytest.approx([cut, cut])
    for view in (run, certificate, cg.evaluate(task, "linear", episodes=1)):
        assert "2.727" in str(view)
    written = task.replace(sampled={"gain": advised_gain(run.notes)})
    assert cg.simulate(written, "sampled").x[-1] == pytest.approx((-1.4) ** 4 * task.initial)
    assert "1.4" in cg.certify(written, "sampled").problems[0]


@pytest.mark.parametrize("control", ["shielded", "shielded-sampled"])
def test_a_gain_is_cut_behind_a_shield_too(control):
    run = cg.simulate(single(6.0, 0.01), "linear", held=True, control=control)
    assert run.u[0] == pytest.approx(-6 / 2.2 * L @ SIGNS * 0.01)
    assert "applied as 2.727" in str(run)
    assert "cut" not in " ".join(cg.certify(single(6.0), control, held=True).notes)


def test_the_applied_gain_covers_every_graph_that_can_be_drawn():
    task = single(6.0).replace(graph=cg.RandomGraphs(4, probability=0.5))
    # An agent has one to three neighbours.
    assert cg.certify(task, "linear", held=True).c_applied == pytest.approx([6 / 2.8, 6 / 1.6])


def test_a_rescaled_gain_is_shown_and_both_pieces_of_advice_work():
    g = np.array([1, 1, 1, 0.1])
    task = single(1.0, input_gain=g, action_limit=100.0)
    run = cg.simulate(task, "linear")
    assert "applied as 1 to 10" in str(cg.certify(task, "linear"))
    law = eval(re.search(r"cg\.Law\(.*?@ s\)", " ".join(run.notes))[0])
    assert cg.simulate(task, law).x[-1] == pytest.approx(expm(-g[:, None] * L) @ SIGNS, abs=1e-5)
    held = cg.simulate(task.replace(sampled={"gain": advised_gain(run.notes)}), "sampled")
    steps = np.linalg.matrix_power(np.eye(4) - 0.1 * g[:, None] * L, 10)
    assert held.x[-1] == pytest.approx(steps @ SIGNS, abs=1e-6)


def test_the_ideal_protocol_that_a_cut_points_to_has_nothing_to_confess():
    task = single(6.0)
    assert "'static-ideal' runs it" in " ".join(cg.simulate(task, "static", held=True).notes)
    run = cg.simulate(task, "static-ideal")
    assert run.u[0] == pytest.approx(-6 * L @ SIGNS)
    assert "as written" not in " ".join(run.notes)


@pytest.mark.parametrize("protocol", ["adaptive", "sampled"])
def test_a_stated_c_that_a_protocol_ignores_is_pointed_out(protocol):
    assert "ignores" in str(cg.certify(single(1.0), protocol))


def test_advice_on_a_gain_is_not_logged_where_no_gain_would_be_certified(caplog):
    protocol = {"K": [-1.5, -1.01], "c": 1}
    task = cg.Scenario(([[0, 1], [0, 0]], [0, 1]), RING, protocol=protocol, links={"loss": 0.1})
    assert "fits a P" not in str(cg.certify(task)) + caplog.text
    assert "fits a P" in cg.certify(task.replace(links={"loss": 0.0})).problems[0]


def test_a_clip_at_the_action_limit_is_shown_and_the_advice_lifts_it():
    links = {"delay": 0.05}
    task = cg.Scenario(([[-1]], [[1]]), RING, initial=0.0, input_limit=100.0, links=links)
    law = cg.Law(lambda s, x, z, t: 60 - s)
    run = cg.simulate(task, law)
    assert run.x[-1] == pytest.approx(10, abs=1e-3)
    assert "clipped at action_limit = 10" in str(run)
    limit = float(re.search(r"raise action_limit to input_limit, (\d+)", " ".join(run.notes))[1])
    lifted = cg.simulate(task.replace(action_limit=limit), law)
    assert lifted.x[-1] == pytest.approx(60, abs=1e-3)
    assert "as written" not in " ".join(lifted.notes)


def test_a_function_that_is_clipped_is_told_and_the_advice_lifts_it():
    def run(limit):
        task = cg.Scenario(([[-1]], [[1]]), RING, initial=0.0, action_limit=limit)
        return cg.simulate(task, lambda seen: np.full(4, 60 / limit))

    clipped, lifted = run(10.0), run(100.0)
    assert (clipped.x[-1, 0, 0], lifted.x[-1, 0, 0]) == pytest.approx((10, 60), abs=1e-3)
    assert "clipped at action_limit = 10" in str(clipped)
    assert "clipped" not in str(lifted)


@pytest.mark.parametrize("stamped", [False, True])
def test_the_note_on_the_frame_comes_exactly_when_the_frame_matters(stamped):
    def run(speed):
        initial = np.hstack([SIGNS, np.full((4, 1), speed)])
        task = cg.Scenario(
            ([[0, 1], [0, 0]], [0, 1]),
            RING,
            initial=initial,
            leader={"pinned": [0], "state": [0, speed]},
            links={"delay": 0.1, "stamped": stamped},
            duration=2.0,
        )
        return cg.simulate(task, "linear", held=True)

    still, moving = run(0.0), run(5.0)
    assert np.allclose(still.squared_error, moving.squared_error, rtol=1e-4) == stamped
    assert any("links.stamped" in note for note in shown(still.notes, False)) != stamped


@pytest.mark.parametrize("preset", ["MassSpringLossy-v0", "MassSpringSwitching-v0"])
def test_on_other_networks_the_only_advice_is_the_theorem_that_takes_them(preset):
    task = cg.load_scenario(preset).replace(duration=0.5, dt=0.25, links={"delay": 0.0})
    task = task.replace(input_gain=cg.Uniform(0.2, 1.0))
    notes = " ".join(cg.simulate(task, "static", held=True).notes)
    assert "need not be safe" in notes
    assert not re.search("state_bound|dt_for", notes)
    assert "'sampled'" in notes
    assert cg.certify(preset, "sampled").valid
