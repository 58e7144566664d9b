"""Whether the sampled loop is stable, and the cause if it is not."""

import itertools
import math

import numpy as np
import pytest
from support.linear import held

import consensus_gym as cg
from consensus_gym.synthesis.sampled import growth
from consensus_gym.synthesis.sampled.verdict import verdict_of

CAR = [[0, 1, 0], [0, 0, 1], [0, 0, -2]], [[0], [0], [2]]
INTEGRATOR = [[0]], [[1]]
RING = cg.Graph.generate("ring", 4)


def string(agents, plant=CAR, gain=(-1, -2, -1), **changes):
    """Each hears the one ahead."""
    graph = cg.Graph.from_adjacency([[0.0]])
    if agents > 1:
        graph = cg.Graph.generate("path", agents, directed=True)
    task = cg.Scenario(plant, graph, leader={"pinned": [0]}, dt=0.1, target=1.0)
    return task.replace(sampled={"gain": gain}).replace(**changes)


def follower(gain, **changes):
    """e⁺ = (1 + 0.1·gain)·e."""
    return string(1, INTEGRATOR, gain, **changes)


def mean_square_growth(outcomes):
    """Of ξ⁺ = Mξ, where each M is drawn with its probability."""
    second_moment = sum(chance * np.kron(M, M) for chance, M in outcomes)
    return math.sqrt(abs(np.linalg.eigvals(second_moment)).max())


@pytest.mark.parametrize(
    ("cars", "loss", "keep", "rounded"),
    [
        (30, 0.8, False, 0.98797),
        (10, 0.8, True, 0.99929),
        (10, 0.5, False, 0.96786),
        (1000, 0.0, False, 0.94245),
    ],
)
def test_a_string_that_magnifies_errors_is_as_stable_as_one_car(cars, loss, keep, rounded):
    Phi, G = held(*map(np.array, CAR), 0.1)
    K = np.array([[-1.0, -2, -1]])
    # The last state is the input that the link remembers.
    arrives = np.block([[Phi + G @ K, 0 * G], [K, 0]])
    lost = np.block([[Phi, keep * G], [0 * K, keep]])
    expected = mean_square_growth([(1 - loss, arrives), (loss, lost)])
    assert expected == pytest.approx(rounded, abs=1e-5)
    task = string(cars, links={"loss": loss, "keep": keep})
    assert verdict_of(task) == (True, pytest.approx(expected, abs=1e-7), None)
    proof = cg.certify(task, "sampled")
    assert proof.stable
    assert {problem.code for problem in proof.problems} <= {"stable-without-bound", "too-large"}


@pytest.mark.parametrize("written_out", [0, 1e9])
@pytest.mark.parametrize("gain", [-3.0, -9.0])
def test_lossy_switching_links_have_the_growth_of_all_their_outcomes(
    gain, written_out, monkeypatch
):
    monkeypatch.setattr(growth, "MOST_WRITTEN_OUT", written_out)
    graphs = np.array([[[0, 0, 2], [1, 0, 0], [0, 0, 0]], [[0, 1, 0], [0, 0, 0], [0, 3, 0]]])
    over_period = np.eye(9)
    for weights in graphs:
        links = [*zip(*np.nonzero(weights), strict=True), (0, 3)]
        step = np.zeros((9, 9))
        for arrived in itertools.product([0, 1], repeat=len(links)):
            heard = np.zeros((3, 4))
            for link, up in zip(links, arrived, strict=True):
                heard[link] = up * np.c_[weights, [1, 0, 0]][link]
            M = np.eye(3) + 0.1 * gain * (np.diag(heard.sum(axis=1)) - heard[:, :3])
            step += np.prod(np.where(arrived, 0.7, 0.3)) * np.kron(M, M)
        over_period = step @ step @ over_period
    expected = abs(np.linalg.eigvals(over_period)).max() ** (1 / 8)
    turns = [cg.Graph.from_adjacency(a, directed=True, convention="paper") for a in graphs]
    task = string(3, INTEGRATOR, gain, graph=cg.Switching(turns, 0.2), links={"loss": 0.3})
    assert verdict_of(task)[:2] == (expected < 1, pytest.approx(expected, rel=1e-6))


@pytest.mark.parametrize("gain", [-4.0, -5.1])
def test_a_ring_too_large_for_a_bound_has_the_growth_of_its_modes(gain):
    task = cg.Scenario(INTEGRATOR, cg.Graph.generate("ring", 600), sampled={"gain": gain}, dt=0.1)
    modes = 2 - 2 * np.cos(2 * np.pi * np.arange(1, 600) / 600)
    expected = abs(1 + 0.1 * gain * modes).max()
    assert verdict_of(task)[:2] == (expected < 1, pytest.approx(expected, abs=1e-9))


@pytest.mark.parametrize(
    ("task", "cause", "factor"),
    [
        (follower(4.0), "sign", 1.4),
        (follower(-24.0), "dt", 1.4),
        (follower(-12.0, links={"delay": 0.1}), "delay", math.sqrt(1.2)),
        (follower(-19.0, links={"loss": 0.6, "keep": True}), "loss", None),
        (follower(-15.0, input_gain=cg.Uniform(0.5, 1.5)), "input-gain", 1.25),
        (follower(-1.0, sensors={"gain": [[2.5]]}), "estimator", 1.5),
        (follower(-1.0, input_gain=3.0, sampled={"cancel": 1.0}), "cancel", None),
        (string(4, INTEGRATOR, -4.0, graph=RING, sampled={"follow": 0.9}), "follow", None),
        (string(3, gain=[-10, -1, 0]), "gain", None),
        # e⁺ = (e^(a·dt) + gain·(e^(a·dt) − 1)/a)·e, where f = a·x.
        (follower(-2.0, uncertainty=cg.Linear(cg.Uniform(-1.0, 4.0))), "own-forces", 1.245912),
        (follower(-2.0, uncertainty=lambda x, t: 4 * x, protocol={"e": 4}), "own-forces", 1.245912),
        (cg.load_scenario("Chua-v0"), "own-forces", None),
    ],
)
def test_an_unstable_loop_names_its_cause_and_has_no_bound(task, cause, factor):
    verdict = verdict_of(task)
    assert (verdict.stable, verdict.cause.code) == (False, f"unstable-{cause}")
    assert verdict.growth > 1
    assert factor is None or verdict.growth == pytest.approx(factor, rel=1e-6)
    proof = cg.certify(task, "sampled")
    assert (proof.valid, proof.stable, proof.problems) == (False, False, (verdict.cause,))


def test_own_forces_that_do_not_double_a_state_in_an_episode_leave_the_bound_with_a_warning():
    """They multiply it by 1.001108 in a step, and so double it in 62.6 s."""
    task = follower(-2.0, uncertainty=cg.Linear(2.01), duration=60.0)
    assert verdict_of(task)[:2] == (False, pytest.approx(1.001108, rel=1e-6))
    proof = cg.certify(task, "sampled")
    assert (proof.valid, proof.stable) == (True, False)
    assert "force" in proof.conditions
    assert {"code": "unstable-own-forces", "severity": "warning"} in proof.to_dict()["note_codes"]
    assert not cg.certify(task.replace(duration=65.0), "sampled").valid


def test_own_forces_that_are_too_many_to_try_leave_the_verdict_open():
    """Each force pushes its agent away, so the mean state grows whatever the protocol does."""
    slopes = np.linspace(1.0, 2.0, 600).reshape(-1, 1, 1)
    ring = cg.Graph.generate("ring", 600)
    task = cg.Scenario(INTEGRATOR, ring, uncertainty=cg.Linear(slopes), sampled={"gain": -4.0})
    verdict = verdict_of(task)
    assert (verdict.stable, verdict.cause.code) == (None, "too-large")


def test_own_forces_count_however_they_are_given():
    springs = cg.load_scenario("MassSpring-v0").replace(sampled={"gain": [-5, -6], "cancel": 0.8})

    def with_force(force):
        return springs.replace(uncertainty=force, protocol={"d": 1.0, "e": 3.0})

    linear = verdict_of(with_force(cg.Linear([[3.0, 0.0]])))
    assert linear.stable is False
    assert verdict_of(with_force(lambda x, t: 3 * x[0] + np.sin(x[1]))).growth == pytest.approx(
        linear.growth
    )
    assert cg.certify(with_force(lambda x, t: -3 * x[0] + np.sin(x[1])), "sampled").valid
    unclear = cg.certify(with_force(lambda x, t: 3 * x[0] * np.cos(t)), "sampled")
    assert "own-forces-unchecked" in [note.code for note in unclear.notes]
    unequal = [([[a]], [[1]]) for a in (3, -3, -3, -3)]
    assert verdict_of(cg.Scenario(unequal, RING, sampled={"gain": -0.5})).stable is False
    assert verdict_of(follower(-2.0, uncertainty=cg.Linear(cg.Uniform(-1.0, 1.9)))).stable


def test_a_window_of_unstable_input_gains_between_stable_ones_is_found():
    """s³ + (1 + g)s² + (1 + g)s + 8g is unstable where (1 + g)² < 8g: for g from 0.17 to 5.8."""
    plant = [[0, 1, 0], [0, 0, 1], [0, -1, -1]], [0, 0, 1]
    task = string(1, plant, [-8, -1, -1], dt=0.01, input_gain=cg.Uniform(0.1, 30.0))
    assert all(verdict_of(task.replace(input_gain=g)).stable for g in (0.1, 15.05, 30.0))
    assert verdict_of(task).stable is False


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"messages": {"relative": 0.1}}, "relative-threshold"),
        ({"messages": {"threshold": 0.1}, "links": {"loss": 0.1}}, "messages-on-faulty-links"),
        ({"messages": {"threshold": 0.1}, "links": {"noise": 0.1}}, "messages-on-faulty-links"),
        ({"graph": cg.RandomGraphs(6, degree=3)}, "fresh-graph"),
    ],
)
def test_where_nothing_is_proved_it_says_why(changes, code):
    task = cg.load_scenario("MassSpring-v0").replace(sampled={"gain": [-5, -6]}, **changes)
    proof = cg.certify(task, "sampled")
    assert (proof.stable, [problem.code for problem in proof.problems]) == (None, [code])
