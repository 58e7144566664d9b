"""The sampled protocol and its shield, which act once in each step and on any network.

`SampledDesign` states the law and holds its numbers, and `kernel/sampled.py` runs it. Its states
are discrete, so no integrator sees them.
"""

from dataclasses import asdict, dataclass
from typing import Any

from consensus_gym.protocols.base import BuiltInLaw, LawState
from consensus_gym.protocols.layer import Layer
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.sampled.design import sampled_design


def wanted(feedback: Any, felt: Any, followed: Any, cancel: float, follow: float) -> Any:
    """b_i before its limit, from gain · s_i, f̂_i and the mean push of those that i hears."""
    return feedback - cancel * felt + follow * followed


@dataclass(frozen=True)
class SampledProtocol(BuiltInLaw):
    """Linear feedback, less a share of the force that the agent felt in the last step."""

    kind = "sampled"
    sampled = True
    knows_bounds = False

    def parameters(self, scenario: Scenario) -> dict[str, Any]:
        unshielded = {} if self.shields else {"band": 0.0, "reserve": 0.0}
        return asdict(sampled_design(scenario)) | unshielded


@dataclass(frozen=True)
class SampledShield(SampledProtocol):
    """Keeps a policy's input within a band of the protocol's, beyond which it spends a reserve."""

    shields = True


_SOURCE = "the sampled bound"
_FELT = {"felt_force": LawState("felt force", per_input=True)}
_RESERVE = {"reserve": LawState("reserve", first="reserve", lowest=0.0)}
SAMPLED = SampledProtocol("sampled", _SOURCE, Layer.ABSENT, _FELT)
SAMPLED_SHIELD = SampledShield("shielded-sampled", _SOURCE, Layer.ABSENT, _FELT | _RESERVE, True)
