"""The best P for a given K or under a gain limit, and the solvers behind them."""

import re

import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.optimize import minimize

from consensus_gym.errors import DesignError
from consensus_gym.synthesis import lmi, search
from consensus_gym.synthesis.gains import design_gains
from consensus_gym.synthesis.verification import Forcing

pytestmark = pytest.mark.filterwarnings("error")

A, B = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[0.0], [0.4]])
K = np.array([[-0.6693, -2.4595]])
LOAD = Forcing(6 * 0.5 / 4, 0.0)


def guaranteed(A, B, P, load=LOAD):
    """The static bound at λ = 1, from its definition."""
    spectrum = np.linalg.eigvalsh(P)
    a = -eigh(A @ P + P @ A.T - 2 * B @ B.T, P)[0][-1] if spectrum[0] > 0 else 0
    W = load.disturbance / spectrum[0]
    return 2 * spectrum[-1] * ((W**0.5 + (W + a * load.C) ** 0.5) / a) ** 2 if a > 0 else 1e30


def test_example_1_from_its_gain():
    design = design_gains(A, B, load=LOAD, K=K)
    assert guaranteed(A, B, design.P) == pytest.approx(2.22, abs=1e-3)
    np.testing.assert_allclose(-B.T @ np.linalg.inv(design.P), K, rtol=1e-12)
    np.testing.assert_array_equal(design.K, K)
    assert "Clarabel" in design.method


def test_example_2_from_its_gain():
    A, B = np.array([[-2.25, 9, 0], [1, -1, 1], [0, -18, 0]]), np.eye(3)[:, :1]
    K = -np.array([[16.9070, 16.5791, 1.8297]])
    design = design_gains(A, B, load=LOAD, K=K)
    np.testing.assert_allclose(-B.T @ np.linalg.inv(design.P), K, rtol=1e-11)
    assert guaranteed(A, B, design.P) < 0.073


def test_a_given_gain_honours_decay_where_it_can():
    assert design_gains(A, B, load=LOAD, K=K, decay=0.4).a >= 0.4
    assert design_gains(A, B, load=LOAD, K=K, decay=4.0).a < 1


def test_gains_that_fix_p_or_repeat_an_input():
    design = design_gains(A, np.eye(2), load=LOAD, K=-np.diag([2.0, 4.0]))
    np.testing.assert_allclose(design.P, np.diag([0.5, 0.25]), atol=1e-14)
    B, K = np.array([[0, 0, 0], [1, 1, 0]]), np.array([[-1, -2], [-1, -2], [0, 0]])
    design = design_gains(A, B, load=LOAD, K=K)
    np.testing.assert_allclose(-B.T @ np.linalg.inv(design.P), K, atol=1e-12)


@pytest.mark.parametrize(
    ("B", "K", "cause"),
    [
        (B, -K, "sign looks flipped"),
        (B, [[1, -1]], "not stable"),
        (np.eye(2), [[-2, -1], [0, -2]], "symmetric"),
        (B, [[-10, -1]], "no P with"),  # the LMI needs 0.4·k_2² > k_1
    ],
)
def test_a_gain_that_fits_no_p(B, K, cause):
    with pytest.raises(DesignError, match=f"K fits no P.*{cause}.*gain_limit"):
        design_gains(A, B, load=LOAD, K=K)


@pytest.mark.parametrize("load", [LOAD, Forcing(0.75, 0.2)])
def test_a_gain_limit_reaches_the_optimum_of_a_direct_search(load):
    def cost(point):
        angle, corner = point
        row = 2.549 / 0.4 * np.array([np.cos(angle), np.sin(angle)])
        return guaranteed(A, B, np.linalg.inv([[corner, row[0]], row]), load)

    grid = [(angle, corner) for angle in np.linspace(1, 1.5, 9) for corner in range(1, 9)]
    best = minimize(cost, min(grid, key=cost), method="Nelder-Mead", tol=1e-9).fun
    design = design_gains(A, B, load=load, gain_limit=2.549)
    assert np.linalg.norm(design.K, 2) <= 2.549
    assert guaranteed(A, B, design.P, load) == pytest.approx(best, rel=1e-4)
    assert load.disturbance or best < 1.33


def test_the_least_stabilising_gain_of_a_scalar_plant():
    assert design_gains([[1]], [[1]], load=LOAD, gain_limit=1.001).a == pytest.approx(0.002)
    with pytest.raises(DesignError, match=r"too low to stabilise.* is 1\. Raise"):
        design_gains([[1]], [[1]], load=LOAD, gain_limit=0.9)


def test_both_remedies_for_an_unreachable_decay_work():
    with pytest.raises(DesignError, match="too low to reach decay") as error:
        design_gains(A, B, load=LOAD, gain_limit=2.549, decay=1.5)
    more, slower = map(float, re.findall(r"to (\d+\.\d+)", str(error.value)))
    for limit, decay in ((more, 1.5), (2.549, slower)):
        design = design_gains(A, B, load=LOAD, gain_limit=limit, decay=decay)
        assert design.a >= decay
        assert np.linalg.norm(design.K, 2) <= limit


def test_a_stiff_plant_designs_in_every_way_with_the_solver_for_large_plants(monkeypatch):
    monkeypatch.setattr(lmi, "MOST_STATES_FOR_CLARABEL", 0)
    rng = np.random.default_rng(0)
    A = np.diag(-np.geomspace(0.3, 500, 5)) + rng.normal(size=(5, 5)) / 2
    units = np.geomspace(0.03, 30, 5)
    A, B = A * units / units[:, None], rng.normal(size=(5, 2)) / units[:, None]
    default = design_gains(A, B, load=LOAD)
    fitted = design_gains(A, B, load=LOAD, K=default.K)
    limited = design_gains(A, B, load=LOAD, gain_limit=np.linalg.norm(default.K, 2))
    # Each search has the previous answer among its candidates.
    assert guaranteed(A, B, limited.P) < guaranteed(A, B, fitted.P) < guaranteed(A, B, default.P)
    assert "interior-point" in limited.method


def test_plants_too_large_for_an_lmi(monkeypatch):
    monkeypatch.setattr(search, "MOST_STATES", 1)
    design = design_gains(A, B, load=LOAD, gain_limit=2.549)
    assert np.linalg.norm(design.K, 2) <= 2.549
    assert "Riccati" in design.method
    with pytest.raises(DesignError, match="up to 1 states"):
        design_gains(A, B, load=LOAD, K=K)


@pytest.mark.parametrize("solve", [lmi.clarabel, lmi.interior_point])
def test_solvers_find_extreme_eigenvalues(solve):
    M = lmi.symmetric(np.random.default_rng(0).normal(size=(6, 6)))
    identity, zero = np.eye(6), np.zeros((6, 6))
    blocks = [np.stack([M, -identity, zero]), np.stack([-M, zero, identity])]
    y = solve(np.array([-1.0, 1.0]), blocks)
    np.testing.assert_allclose(y, np.linalg.eigvalsh(M)[[0, -1]], atol=1e-5)
