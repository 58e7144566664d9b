"""Every preset keeps its cost under every protocol and shipped policy of each release."""

import json

import pytest
from promises.surface import RELEASES

import consensus_gym as cg

RECORDS = [json.loads((folder / "costs.json").read_text()) for folder in RELEASES.values()]
# The solver allows 1e-6 in a step. At 1e-8, the release's own costs moved by up to 1.9e-5.
TOLERANCE = 1e-4


@pytest.mark.parametrize("case", sorted(set().union(*RECORDS)))
def test_the_first_episode_costs_what_it_did(case):
    preset, policy, *control = case.split()
    asked = cg.Controller(policy, control=control[0] if control else None)
    cost = cg.evaluate(preset, {policy: asked}, episodes=1)[policy].cost.mean
    for record in RECORDS:
        if case in record:
            assert cost == pytest.approx(record[case], rel=TOLERANCE)
