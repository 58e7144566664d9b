"""A given P, the default design, and plants that admit no gain."""

import json
import subprocess
import sys
import tomllib
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import eigh

from consensus_gym.errors import DesignError, ScenarioError
from consensus_gym.synthesis.gains import design_gains
from consensus_gym.synthesis.verification import Forcing

pytestmark = pytest.mark.filterwarnings("error")

REFERENCE = Path(__file__).parents[1] / "reference"
A, B = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[0.0], [0.4]])
LOAD = Forcing(0.75, 0.0)


def exact(M):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(M, dtype=float))


def definite(M):
    """Sylvester's criterion, in rational arithmetic."""
    while M.size and M[0, 0] > 0:
        M = M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) / M[0, 0]
    return not M.size


def in_odd_units(A, B, rng):
    units = 10 ** rng.uniform(-5, 5, len(A))
    return A * units / units[:, None], B / units[:, None]


def test_scalar_closed_form():
    design = design_gains([[1]], [[2]], load=LOAD, P=[[0.5]])
    assert (design.K[0, 0], design.Gamma[0, 0]) == pytest.approx((-4, 16))
    assert 14 - 1e-12 < design.alpha <= design.a <= 14
    assert design.method == "given"
    for matrix in (design.P, design.K, design.Gamma):
        assert not matrix.flags.writeable


@pytest.mark.parametrize("name", ["mass_spring", "chua", "non_matching", "two_inputs_leader"])
def test_given_p_matches_scipy(name):
    case = tomllib.loads((REFERENCE / f"{name}.toml").read_text())
    A, B, P = map(np.array, (case["plant"]["A"], case["plant"]["B"], case["protocol"]["P"]))
    design = design_gains(A, B, load=LOAD, P=P, decay=100.0)  # a missed decay is not refused
    M, spectrum = A @ P + P @ A.T - 2 * B @ B.T, np.linalg.eigvalsh(P)
    assert design.a == pytest.approx(-eigh(M, P)[0][-1], rel=1e-10)
    assert design.alpha == pytest.approx(-eigh(M)[0][-1] / spectrum[-1], rel=1e-10)
    assert (design.p_min, design.p_max) == pytest.approx(spectrum[[0, -1]], rel=1e-12)
    np.testing.assert_allclose(design.K, -B.T @ np.linalg.inv(P), rtol=1e-12)


def test_example_1_reproduces_the_reference_bounds():
    P = tomllib.loads((REFERENCE / "mass_spring.toml").read_text())["protocol"]["P"]
    expected = json.loads((REFERENCE / "mass_spring.json").read_text())["static"]
    design = design_gains(A, B, load=LOAD, P=P)
    assert 2 * design.p_max * 0.75 / design.a == pytest.approx(expected["guaranteed"], rel=1e-11)
    assert 2 * design.p_max * 3 / design.alpha == pytest.approx(expected["paper"]["D1"], rel=1e-11)


def test_light_paths_import_no_solver():
    program = """
import sys
from consensus_gym.synthesis.gains import design_gains
from consensus_gym.synthesis.verification import Forcing
before = set(sys.modules)
design_gains([[0]], [[1]], load=Forcing(1, 0), P=[[1]])
assert not any(name.startswith("scipy") for name in set(sys.modules) - before)
design_gains([[0]], [[1]], load=Forcing(1, 0))
assert "cvxpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("seed", range(8))
def test_nothing_is_overstated_in_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    n = 3 + seed
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, 1))
    if seed % 2:
        A, B = in_odd_units(A, B, rng)
    design = design_gains(A, B, load=LOAD)
    A, B, P, identity = exact(A), exact(B), exact(design.P), exact(np.eye(n))
    slack = 2 * B @ B.T - A @ P - P @ A.T
    assert definite(slack - Fraction(design.a) * P)
    assert not definite(slack - Fraction(1.01 * design.a) * P)
    assert definite(slack - Fraction(design.alpha) * Fraction(design.p_max) * identity)
    assert definite(P - Fraction(design.p_min) * identity)
    assert definite(Fraction(design.p_max) * identity - P)


def test_default_is_moderate_and_repeatable():
    design = design_gains(A, B, load=LOAD)
    # The double integrator's Riccati equation with Q = I and R = I/2, solved by hand.
    plain = np.hypot(np.sqrt(0.5), np.sqrt(0.5 + np.sqrt(0.5) / 0.4))
    assert np.linalg.norm(design.K) <= 2 * plain
    np.testing.assert_array_equal(design.P, design_gains(A, B, load=LOAD).P)
    np.testing.assert_array_equal(design.P, design_gains(A, B, load=Forcing(0.0, 0.0)).P)


def test_default_honours_decay_and_prefers_a_above_one_under_disturbance():
    assert design_gains(A, B, load=LOAD, decay=6.0).a >= 6
    assert design_gains(A, B, load=Forcing(0.75, 0.1)).a > 1
    capped = design_gains(np.diag([1, -0.2]), [[1], [0]], load=Forcing(0.75, 0.1))
    assert 0 < capped.a <= 0.4


@pytest.mark.parametrize("seed", range(6))
def test_stabilisability_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 1))
    A[-1], B[-1] = 0, 0
    Q = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    A[-1, -1] = -0.7
    assert 0 < design_gains(*in_odd_units(Q @ A @ Q.T, Q @ B, rng), load=LOAD).a < 1.401
    A[-1, -1] = 0.7
    with pytest.raises(DesignError, match=r"not stabilisable.* mode at 0\.7,"):
        design_gains(*in_odd_units(Q @ A @ Q.T, Q @ B, rng), load=LOAD)


def test_a_tiny_input_still_reaches_its_mode():
    assert design_gains(np.diag([1, 2]), [[1], [1e-12]], load=LOAD).a > 0


@pytest.mark.parametrize("way", [{}, {"P": np.eye(2)}, {"K": [[-3, 0]]}, {"gain_limit": 5}])
def test_every_way_names_the_unreachable_mode(way):
    with pytest.raises(DesignError, match=r"mode at 0\.6065"):
        design_gains(np.diag([1, 0.6065]), [[1], [0]], load=LOAD, **way)


def test_oscillating_repeated_and_slow_modes_are_named():
    with pytest.raises(DesignError, match="mode at 0 ± 2j"):
        design_gains([[0, 2, 0], [-2, 0, 0], [0, 0, 1]], [[0], [0], [1]], load=LOAD)
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    with pytest.raises(DesignError, match="mode at 0,"):
        design_gains(Q @ np.eye(4, k=1) @ Q.T, Q[:, 1:2], load=LOAD)
    with pytest.raises(DesignError, match=r"mode at -0\.2, which caps the rate at 0\.4"):
        design_gains(np.diag([1, -0.2]), [[1], [0]], load=LOAD, decay=1.5)


@pytest.mark.parametrize(
    ("way", "message"),
    [
        ({"P": np.eye(3)}, r"shape \(2, 2\)"),
        ({"K": [[-1], [-2]]}, r"shape \(1, 2\)"),
        ({"P": [[1, 0.2], [0, 1]]}, "symmetric"),
        ({"P": [[1, 2], [2, 1]]}, "positive definite.* -1"),
        ({"P": np.eye(2)}, "does not meet the LMI"),
        ({"P": [[1, 0], [0, np.nan]]}, "finite"),
        ({"P": np.eye(2), "gain_limit": 1}, "only one"),
        ({"gain_limit": 0}, "above 0"),
        ({"decay": -1}, "0 or more"),
    ],
)
def test_bad_requests(way, message):
    with pytest.raises(ScenarioError, match=message):
        design_gains(A, B, load=LOAD, **way)
