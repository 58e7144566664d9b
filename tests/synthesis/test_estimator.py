"""The designed estimator, against a Riccati iteration."""

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm

import consensus_gym as cg
from consensus_gym.synthesis.estimator import estimator_of

MASS = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [0.4]])
DT = 0.05


def task_of(plant=MASS, force=2.0, **sensors):
    ring = cg.Graph.generate("ring", 3)
    return cg.Scenario(plant, ring, uncertainty=cg.Sine(force), sensors=sensors, dt=DT)


def by_force(A, B, force):
    """The covariance that the design assumes a force of this size to add in a step."""
    Q = force**2 * DT * quad_vec(lambda t: expm(A * t) @ B @ B.T @ expm(A.T * t), 0, DT)[0]
    return Q + 1e-4 * np.diag(np.diag(Q))


def iterated_gain(F, C, Q, R):
    P = Q
    for _ in range(3000):
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        P = F @ (P - gain @ C @ P) @ F.T + Q
    return gain


@pytest.mark.parametrize("measured", [[0], [0, 1]])
def test_the_gain_is_kalmans_with_the_force_as_a_random_walk(measured):
    A, B = MASS
    F = expm(np.block([[A, B], [np.zeros((1, 3))]]) * DT)
    Q = block_diag(by_force(A, B, 0.2), 0.2**2)
    R = (0.03**2 / 3 + 0.01**2) * np.eye(len(measured))
    C = np.eye(3)[measured]
    gain = iterated_gain(F, C, Q, R)
    found = estimator_of(task_of(measured=measured, error=0.03, noise=0.01))
    assert found.gain == pytest.approx(gain, rel=1e-5)
    assert found.growth() == pytest.approx(abs(np.linalg.eigvals(F - gain @ C @ F)).max(), rel=1e-6)


def test_a_force_that_the_outputs_cannot_tell_is_left_out():
    """A steady force moves a damped spring, but not its speed."""
    A, B = np.array([[0.0, 1], [-4, -1]]), MASS[1]
    found = estimator_of(task_of((A, B), measured=[1], noise=0.01))
    gain = iterated_gain(expm(A * DT), np.eye(2)[1:], by_force(A, B, 2.0), 1e-4 * np.eye(1))
    assert not found.estimates_force
    assert found.gain == pytest.approx(np.vstack([gain, 0]), rel=1e-4, abs=1e-7)
    assert found.growth() < 1


def test_the_gain_scales_with_the_units():
    """From metres, metres a second and newtons to millimetres, km/h and kilonewtons."""
    units = np.diag([1000, 3.6])
    A, B = MASS
    plant = units @ A @ np.linalg.inv(units), units @ B * 1000
    plain = estimator_of(task_of(measured=[0], error=0.01))
    scaled = estimator_of(task_of(plant, 0.002, measured=[0], error=10.0))
    assert scaled.gain == pytest.approx(block_diag(units, 1e-3) @ plain.gain / 1000, rel=1e-6)


@pytest.mark.parametrize("measured", [[0], [0, 1]])
def test_exact_sensors_give_a_stable_estimator(measured):
    assert estimator_of(task_of(measured=measured)).growth() < 0.9


def test_a_force_that_a_stated_gain_never_corrects_is_no_lasting_error():
    plant = np.zeros((2, 2)), np.eye(2)
    gain = [[1, 0], [0, 0.5], [1 / DT, 0], [0, 0]]
    found = estimator_of(task_of(plant, [1.0, 1.0], gain=gain))
    assert found.growth() == pytest.approx(0.5)
