"""A plant or a gain that works is never refused because a search failed."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import consensus_gym as cg
from consensus_gym.synthesis import progress
from consensus_gym.synthesis.constants import constants_of

RING = cg.Graph.generate("ring", 6)
KITE = cg.Graph.from_edges([(0, 1), (0, 2), (0, 3), (1, 2), (2, 3)])
A, B = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[0.0], [1.0]])


def skewed(seed, decades, units=0):
    """A stable plant with rates over seven decades, in coordinates of this condition."""
    rng = np.random.default_rng(seed)
    modes = block_diag(-5e4, -500, [[-0.5, 22], [-22, -0.5]], [[-0.005, 0.1], [-0.1, -0.005]])
    U, V = (np.linalg.qr(rng.normal(size=(6, 6)))[0] for _ in range(2))
    T = 10 ** rng.uniform(-units, units, (6, 1)) * U * np.logspace(0, decades, 6) @ V
    return T @ modes @ np.linalg.inv(T), rng.normal(size=6)


def exactly_definite(M):
    """Gaussian elimination in rational numbers."""
    while len(M) and M[0, 0] > 0:
        M = M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) / M[0, 0]
    return not len(M)


@pytest.mark.parametrize(
    "plant",
    [Path(__file__).with_name("stable_plant.npz"), skewed(0, 3), skewed(1, 3), skewed(2, 1, 6)],
)
def test_a_badly_scaled_stable_plant_is_certified(plant):
    task = cg.Scenario(plant, RING)
    assert cg.certify(task).valid
    design, exact = constants_of(task).design, np.vectorize(Fraction)
    A, B, P = exact(task.plant.A), exact(task.plant.B), exact(design.P)
    assert exactly_definite(P)
    assert exactly_definite(2 * B @ B.T - A @ P - P @ A.T - Fraction(design.a) * P)
    assert ("loose" in design.note) == ("Lyapunov" in design.method)


def test_a_stable_plant_beyond_double_precision_still_runs():
    task = cg.Scenario(skewed(0, 4.5), RING)
    assert "double precision" in cg.certify(task).problems[0]
    K = constants_of(task).design.K
    assert np.linalg.eigvals(task.plant.A + task.plant.B @ K).real.max() < 0


@pytest.mark.parametrize("protocol", [{}, {"gain_limit": 1.0}])
def test_a_long_beam_is_certified_and_says_that_it_is_at_work(protocol, caplog):
    rng = np.random.default_rng(0)
    shapes = np.linalg.qr(rng.normal(size=(174, 174)))[0]
    stiffness, one = shapes * (0.01 * np.arange(1, 175) ** 3) @ shapes.T, np.eye(174)
    beam = np.block([[0 * one, one], [-stiffness, -0.01 * (one + stiffness)]])
    task = cg.Scenario((beam, np.r_[np.zeros(174), rng.normal(size=174)]), RING, protocol=protocol)
    assert cg.certify(task).valid
    assert "Designing the gain" in caplog.text


def test_a_search_reports_its_steps_once_it_is_slow(monkeypatch, caplog):
    monkeypatch.setattr(progress, "FIRST", 0.0)
    monkeypatch.setattr(progress, "BETWEEN", 0.0)
    cg.certify(cg.Scenario((A, B), RING, protocol={"gain_limit": 2.0}))
    assert "step 2 of at most 60" in caplog.text


def test_a_stabilising_gain_runs_and_is_told_the_scaling_that_certifies():
    K = np.array([[-1.5, -1.0]])
    task = cg.Scenario((A, B), KITE, protocol={"K": K, "c": 1}, duration=2.0)
    certificate = cg.certify(task)
    assert certificate.guaranteed is None
    assert "1.8 K with c = 1/1.8" in certificate.problems[0]

    run, links = cg.simulate(task, "static"), KITE.adjacency.toarray()
    closed = np.kron(np.eye(4), A) + np.kron(np.diag(links.sum(axis=1)) - links, B @ K)
    np.testing.assert_allclose(run.x[-1].ravel(), expm(2 * closed) @ run.x[0].ravel(), atol=1e-5)
    assert not run.certified

    task = task.replace(uncertainty=cg.Sine(0.5))
    scaled = task.replace(protocol={"K": 1.8 * K, "c": 1 / 1.8, "kappa": 0.9})
    same = cg.simulate(scaled, "static")
    assert same.certified
    np.testing.assert_allclose(same.x, cg.simulate(task, "static").x, atol=1e-4)


def test_a_rounded_gain_with_several_inputs_runs():
    task = cg.Scenario((A, [[0.3, 1.1], [0.7, -0.2]]), RING, duration=2.0)
    K = cg.certify(task).K.round(3)
    run = cg.simulate(task.replace(protocol={"K": K}), "static")
    assert not run.certified
    assert "symmetric" in " ".join(run.notes)
    np.testing.assert_allclose(run.x, cg.simulate(task, "static").x, atol=2e-3)


def test_a_gain_that_stabilises_nothing_is_still_refused():
    with pytest.raises(cg.DesignError, match="sign looks flipped"):
        cg.certify(cg.Scenario((A, B), KITE, protocol={"K": [1.5, 1.0]}))
