"""Every preset keeps its cost under every protocol and shipped policy of release 24a989e."""

import json

import pytest
from promises.surface import RELEASE

import consensus_gym as cg

COSTS = json.loads((RELEASE / "costs.json").read_text())
# The solver allows 1e-6 in a step. At 1e-8, the release's own costs moved by up to 1.9e-5.
TOLERANCE = 1e-4


@pytest.mark.parametrize("case", COSTS)
def test_the_first_episode_costs_what_it_did(case):
    preset, policy = case.split()
    cost = cg.evaluate(preset, [policy], episodes=1)[policy].cost.mean
    assert cost == pytest.approx(COSTS[case], rel=TOLERANCE)
