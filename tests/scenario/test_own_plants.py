"""Agents with their own (A, B): how they are given, split, certified and simulated."""

import json
import pickle
import re

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.io import savemat
from scipy.linalg import expm

import consensus_gym as cg
from consensus_gym.scenario.bounds import derive_bounds
from consensus_gym.scenario.file import to_table

MASSES, SPRINGS = np.array([1.0, 2.0, 4.0]), np.array([0.5, 3.0, 1.0])
CARTS = [
    (np.array([[0, 1], [-k / m, -0.1]]), np.array([[0], [1 / m]]))
    for m, k in zip(MASSES, SPRINGS, strict=True)
]
As, Bs = (np.array(stack) for stack in zip(*CARTS, strict=True))
RING = cg.Graph.generate("ring", 3)
START = np.array([[1.0, 0.0], [-1.0, 0.5], [0.3, -0.7]])


def changed(agent, matrix, row, column, value):
    plants = [[A.copy(), B.copy()] for A, B in CARTS]
    plants[agent]["AB".index(matrix)][row, column] = value
    return plants


def test_every_form_gives_the_same_plants(tmp_path):
    for k, (A, B) in enumerate(CARTS):
        savemat(tmp_path / f"{k}.mat", {"A": A, "B": B})
    np.savez(tmp_path / "all.npz", A=As, B=Bs)
    savemat(tmp_path / "all.mat", {"A": As.transpose(1, 2, 0), "B": Bs.transpose(1, 2, 0)})
    forms = [
        (As, Bs),
        (As.tolist(), Bs[:, :, 0].tolist()),
        [cg.Plant(*pair) for pair in CARTS],
        [control.ss(A, B, np.eye(2), 0) for A, B in CARTS],
        [tmp_path / f"{k}.mat" for k in range(3)],
        tmp_path / "all.npz",
        tmp_path / "all.mat",
    ]
    expected = cg.Scenario(CARTS, RING).plant
    assert expected != cg.Plant(expected.A, expected.B)
    for form in forms:
        assert cg.Scenario(form, RING).plant == expected
    files = "".join(f'[[plant]]\nfile = "{k}.mat"\n' for k in range(3))
    (tmp_path / "s.toml").write_text(files + '[graph]\nkind = "ring"\nagents = 3')
    assert cg.load_scenario(tmp_path / "s.toml").plant == expected


def test_two_agents_are_told_from_one_pair():
    path, one = cg.Graph.generate("path", 2), np.eye(2)
    for form in (CARTS[:2], tuple(CARTS[:2]), (As[:2], Bs[:2]), (list(As[:2]), list(Bs[:2]))):
        np.testing.assert_array_equal(cg.Scenario(form, path).plant.own_B, Bs[:2])
    square = cg.Scenario([(one, 2 * one), (3 * one, 4 * one)], path)
    np.testing.assert_array_equal(square.plant.own_A, [one, 3 * one])
    assert cg.Scenario([[[0, 1], [0, 0]], [[1, 0], [0, 1]]], path).plant.p == 2
    with pytest.raises(cg.ScenarioError, match="could be two pairs"):
        cg.Scenario([[one, 2 * one], [3 * one, 4 * one]], path)


def test_they_survive_saving_pickling_and_replacing(tmp_path):
    task = cg.Scenario(CARTS, RING, uncertainty=cg.Sine(0.5), input_gain=cg.Uniform(0.8, 1.1))
    cg.save_scenario(task, tmp_path / "s.toml")
    copies = [
        cg.load_scenario(tmp_path / "s.toml"),
        cg.load_scenario(json.loads(json.dumps(to_table(task)))),
        pickle.loads(pickle.dumps(task)),
        task.replace(dt=0.1).replace(dt=0.05),
    ]
    for again in copies:
        assert to_table(again) == to_table(task)
        gains = 1 / MASSES / np.mean(1 / MASSES)
        np.testing.assert_allclose(again.input_gain_range, [0.8 * gains, 1.1 * gains])
        np.testing.assert_allclose(derive_bounds(again).d, 0.5 * gains)


def test_stated_bounds_are_about_the_uncertainty_as_it_was_given():
    task = cg.Scenario(CARTS, RING, uncertainty=lambda t: 2.0, protocol={"d": 2.0, "e": 0.5})
    gains = 1 / MASSES / np.mean(1 / MASSES)
    growth = abs(SPRINGS / MASSES - np.mean(SPRINGS / MASSES)) / np.mean(1 / MASSES)
    bounds = derive_bounds(task)
    np.testing.assert_allclose([bounds.d, bounds.e], [2 * gains, 0.5 * gains + growth])
    assert not bounds.faults
    task = task.replace(protocol={"rho": lambda t: 2.0}).replace(dt=0.1)
    x = np.array([3.0, 4.0])
    assert task.protocol.rho(x, 0.0, 1, 1) == pytest.approx(2 * gains[1] + 5 * growth[1])
    assert task.replace(plant=CARTS[0]).protocol.rho(x, 0.0, 1, 1) == 2.0


def test_matching_does_not_depend_on_the_coordinates():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
        T = np.diag(10 ** rng.uniform(-2, 2, 4)) @ rng.normal(size=(4, 4))
        own = [(A + B @ rng.normal(size=(2, 4)), rng.uniform(0.1, 9) * B) for _ in range(3)]
        own = [(T @ A @ np.linalg.inv(T), T @ B) for A, B in own]
        assert cg.Scenario(own, RING).unmatched is None


@pytest.mark.parametrize(
    ("plants", "entry"),
    [
        (changed(1, "A", 0, 1, 1.3), r"agent 1 .* A\[0, 1\] is 1.3,"),
        (changed(2, "A", 0, 0, 1e-8), r"agent 2 .* A\[0, 0\] is 1e-08,"),
        (changed(2, "B", 0, 0, 0.2), r"agent 2 .* B\[0, 0\] is 0.2,"),
        (changed(0, "B", 1, 0, -0.75), r"agent 0 .* B\[1, 0\] is -0.75,"),
        (changed(1, "B", 1, 0, 0.0), r"agent 1 .* B\[1, 0\] is 0,"),
    ],
)
def test_plants_that_do_not_match_have_no_certificate(plants, entry):
    certificate = cg.certify(cg.Scenario(plants, RING))
    assert certificate.guaranteed is None
    assert re.search(entry, " ".join(certificate.problems))


@pytest.mark.parametrize(
    ("plants", "certified"),
    [(CARTS, True), (changed(1, "A", 0, 1, 1.3), False), (changed(2, "B", 0, 0, 0.2), False)],
)
def test_a_run_follows_each_agents_own_model(plants, certified):
    gains = np.array([0.9, 1.0, 1.2])
    task = cg.Scenario(
        plants,
        RING,
        initial=START,
        uncertainty=[cg.Sine(0.5, 2.0), cg.Linear([[-0.3, 0.1]]), lambda x, t, i: 0.1 * i],
        input_gain=gains,
        protocol={"d": 0.7, "e": 0.4},
        duration=1.0,
        dt=0.1,
        solver={"tolerance": 1e-10},
    )
    run = cg.simulate(task, "static", held=True)
    assert abs(run.u).max() > 0.1
    for i, (A, B) in enumerate(plants):
        x = START[i]
        for k in range(task.steps):

            def rate(t, x, u=run.u[k, i], A=A, B=B, i=i):
                f = 0.5 * np.sin(2 * t) - 0.3 * x[0] + 0.1 * x[1] + 0.1 * i
                return A @ x + B @ (gains[i] * u + f)

            x = solve_ivp(rate, (0.1 * k, 0.1 * k + 0.1), x, rtol=1e-11, atol=1e-12).y[:, -1]
        np.testing.assert_allclose(run.x[-1, i], x, atol=1e-7)
    run = cg.simulate(task, "static")
    assert run.certified == certified
    assert not certified or (run.squared_error <= run.envelope).all()


@pytest.mark.parametrize(
    ("plants", "words"),
    [
        ([*CARTS[:2], (np.eye(3), np.ones(3))], r"plant\[2\] has 3 state.*plant\[0\] has 2"),
        ([*CARTS[:2], (As[0], np.eye(2))], r"plant\[2\] has 2 state\(s\) and 2 input"),
        (([*As[:2], np.eye(3)], [*Bs[:2], np.ones((3, 1))]), "agents 0 and 2 .*same sizes"),
        (CARTS[:2], r"2 plant\(s\) for 3 agents"),
        ([CARTS[0], (np.eye(3), np.ones(3))], r"plant\[1\] has 3 state"),
        ((As, Bs[:2]), r"\(3, 2, 2\) and its B \(2, 2, 1\)"),
        ((np.zeros((3, 3, 3)), np.eye(3)), "could be one B"),
        ([*CARTS[:2], (As[0], [0, np.nan])], r"In plant\[2\].*finite"),
    ],
)
def test_plants_that_do_not_fit_give_one_message(plants, words):
    with pytest.raises(cg.ScenarioError, match=words):
        cg.Scenario(plants, RING)


@pytest.mark.parametrize("plants", [CARTS, changed(1, "A", 0, 1, 1.3), changed(2, "B", 0, 0, 0.2)])
def test_a_held_step_without_terms_is_each_agents_own_exponential(plants):
    run = cg.simulate(cg.Scenario(plants, RING, initial=START, duration=0.05), "static", held=True)
    for i, (A, B) in enumerate(plants):
        step = expm(0.05 * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
        np.testing.assert_allclose(run.x[1, i], step @ [*START[i], *run.u[0, i]], atol=1e-6)
