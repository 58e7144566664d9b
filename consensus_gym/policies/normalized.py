"""Moved to `sb3_file`."""

from typing import Any

from consensus_gym.policies import sb3_file
from consensus_gym.scenario.file import load_scenario

for_environment, statistics_notes = sb3_file.for_environment, sb3_file.model_notes


def with_statistics(policy: Any) -> Any:
    return sb3_file.as_trained(policy, load_scenario("MassSpring-v0"))
