from math import sqrt

import pytest

from consensus_gym.synthesis.verification import steady_level


def test_closed_forms():
    assert steady_level(2.0, 0.0, 0.0) == 0
    assert steady_level(0.3, 0.75, 0.0) == pytest.approx(0.75 / 0.3)
    assert steady_level(0.5, 0.0, 3.0) == pytest.approx(4 * 3.0 / 0.5**2)


@pytest.mark.parametrize(("a", "C", "W"), [(0.3, 0.75, 0.1), (40.0, 1e-6, 5.0), (1e-3, 9.0, 1e-8)])
def test_the_lyapunov_function_stops_falling_there(a, C, W):
    V = steady_level(a, C, W)
    assert a * V == pytest.approx(2 * sqrt(V * W) + C, rel=1e-12)
