"""Every preset keeps its cost under every protocol and shipped policy of each release."""

import pytest
from promises.compare import by_release
from promises.programs import first_cost

import consensus_gym as cg

COSTS = by_release("costs")
# The solver allows 1e-6 in a step. At 1e-8, the release's own costs moved by up to 1.9e-5.
TOLERANCE = 1e-4


@pytest.mark.parametrize("case", COSTS)
def test_the_first_episode_costs_what_it_did(case):
    preset, policy, *control = case.split()
    asked = cg.Controller(policy, control=control[0] if control else None)
    cost = first_cost(preset, asked)
    for release, recorded in COSTS[case].items():
        assert cost == pytest.approx(recorded, rel=TOLERANCE), release
