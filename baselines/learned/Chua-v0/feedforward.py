"""The warm start of `certified`: each circuit pushes against the strongest f_i that it may have."""

import consensus_gym as cg
from consensus_gym.simulation.observation import ObservationSpec

SLOPE, ACTION_LIMIT = 50.0, 200.0  # The circuits' own slopes reach 47.25.


def push_back(seen):
    return -SLOPE * ObservationSpec("full", 3).state(seen)[:, :1] / ACTION_LIMIT


policy = cg.Controller(push_back, shared=True, batched=True, observation="full")
