import numpy as np
import pytest

import consensus_gym as cg

RNG = np.random.default_rng(0)


def with_uncertainty(function):
    return cg.Scenario(([[0.0]], [[1.0]]), cg.Graph.generate("ring", 4), uncertainty=function)


@pytest.mark.parametrize(
    "function", [lambda x: np.sin(x), lambda t, x: np.sin(x), np.sin, lambda: 0.0]
)
def test_arguments_that_would_be_misread_are_refused(function):
    with pytest.raises(cg.ScenarioError, match=r"must take \(t\), \(x, t\) or \(x, t, i\)"):
        with_uncertainty(function)


def test_a_function_that_draws_random_numbers_is_refused():
    with pytest.raises(cg.ScenarioError, match="two values for the same arguments"):
        with_uncertainty(lambda x, t: RNG.normal())


def test_a_table_too_short_for_the_agents_fails_at_once():
    springs = np.ones(3)
    with pytest.raises(IndexError):
        with_uncertainty(lambda x, t, i: -springs[i] * x[0])
