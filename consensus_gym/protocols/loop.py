"""The closed loop: one value that says what runs."""

from dataclasses import dataclass, replace
from typing import Any

from consensus_gym.errors import UsageError, unknown
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.names import GUARDS, UNDERLYING
from consensus_gym.protocols.user import Law
from consensus_gym.scenario.model import Scenario

OBSERVATIONS = ("local", "full", "links")


@dataclass(frozen=True)
class ClosedLoop:
    """Which law, continuous or held, behind which guard, seeing what.

    `policies.resolve` makes one from a name, a file or an object. The simulator, the certificate,
    the labels of a result and the pictures all read it.

    Attributes:
        policy: what is asked for an action in each step. Without one, the simulator runs `law`;
            or else the action is zero or comes from an environment's user.
        law: the protocol or the user's `Law` that this is, if it is one.
        held: the input is computed once in each dt, and held. If not, `law` runs continuously.
        guard: what stands between a held action and the actuator.
        observation: what the policy reads; one of `OBSERVATIONS`.
        shared: one call of the policy steers one agent, not the whole network.
        batched: the policy takes many observations at once.
        centralised: one policy reads several agents' observations.
        tuned: the task with other protocol parameters, for `law` or `guard`.
    """

    policy: Any = None
    law: BuiltInLaw | Law | None = None
    held: bool = True
    guard: BuiltInLaw | None = None
    observation: str = "local"
    shared: bool = True
    batched: bool = True
    centralised: bool = False
    tuned: Scenario | None = None

    def __post_init__(self) -> None:
        if self.observation not in OBSERVATIONS:
            raise UsageError(unknown("observation", self.observation, OBSERVATIONS))

    @classmethod
    def of(
        cls, scenario: Scenario, control: str | None = None, observation: str = "local"
    ) -> "ClosedLoop":
        """The loop of an environment, whose action comes from outside."""
        return cls(observation=observation).under(scenario, control or scenario.control)

    def under(self, scenario: Scenario, control: str) -> "ClosedLoop":
        """The same, held, in this control mode."""
        scenario.check_control(control)
        return replace(self, held=True, guard=GUARDS.get(control))

    @property
    def control(self) -> str:
        """The label of a result: a control mode, or "continuous"."""
        if not self.held:
            return "continuous"
        return self.guard.name if self.guard else "direct"

    @property
    def feedback(self) -> BuiltInLaw | None:
        """The built-in law that runs in continuous time, whose certificate would cover the loop."""
        law = self.guard if self.held else self.law
        return law if isinstance(law, BuiltInLaw) and not law.sampled else None

    @property
    def sampled(self) -> BuiltInLaw | None:
        """The sampled shield, or else the sampled protocol, if one has the last word on u_i."""
        law = self.guard or self.law
        return law if isinstance(law, BuiltInLaw) and law.sampled else None

    @property
    def user_law(self) -> Law | None:
        return self.law if isinstance(self.law, Law) else None

    @property
    def direct(self) -> bool:
        """Whether the held action is the whole input."""
        return self.held and self.guard is None

    @property
    def held_protocol(self) -> BuiltInLaw | None:
        """The paper's protocol whose held form gives the whole input, if there is one."""
        law = self.law if self.direct else None
        return law if isinstance(law, BuiltInLaw) and not law.sampled else None

    @property
    def shielded(self) -> bool:
        return self.guard is not None and self.guard.shields

    @property
    def residual_of(self) -> BuiltInLaw | None:
        """The protocol to which the action is added, if there is one."""
        return UNDERLYING.get(self.guard)

    def accepts(self, other: "ClosedLoop") -> bool:
        """Whether a policy made for `other` fits here. A shield takes any proposal of an input."""
        return self.guard == other.guard or (self.shielded and (other.direct or other.shielded))

    def parameters(self, task: Scenario) -> Scenario:
        """The scenario whose [protocol] and [sampled] the loop's certificate rests on."""
        return task if self.tuned is None else self.tuned
