"""The policies that are asked for: their names, and the training seeds that share one."""

import os
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from consensus_gym.errors import UsageError
from consensus_gym.policies.controller import Controller
from consensus_gym.policies.hostile import HostilePolicy
from consensus_gym.policies.resolve import policy_name, resolve
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.sampled import SAMPLED
from consensus_gym.scenario.model import Scenario


@dataclass(frozen=True)
class Seeds:
    """Several training seeds of one policy, which `evaluate` scores as one row.

    Each meets the same episodes. The row's scores are means over the seeds, and their intervals
    include the spread between the seeds. With few seeds, that takes their scores to be roughly
    normal. The row is certified only if every seed is.

    Args:
        policies: one for each seed, each in any form that `evaluate` takes. They must agree in
            control mode, in observation, and in whether they are centralised.

    Raises:
        UsageError: `policies` is not a list of policies, or is empty.

    Examples:
        >>> learners = cg.Seeds(["ppo", "sac"])  # or the folders of your training runs
        >>> result = cg.evaluate("MassSpring-v0", {"learned": learners}, episodes=2)["learned"]
        >>> result.seeds["cost"].shape
        (2,)
    """

    policies: Iterable[Any]

    def __post_init__(self) -> None:
        given = self.policies
        listed = isinstance(given, Iterable) and not isinstance(given, str | os.PathLike | Mapping)
        object.__setattr__(self, "policies", tuple(given) if listed else ())
        if not self.policies or any(isinstance(policy, Seeds) for policy in self.policies):
            raise UsageError(
                f'Seeds takes a list of policies, such as ["runs/0", "runs/1"], not {given!r:.60}.'
            )


def seed_loops(
    name: str, policy: Any, scenario: Scenario, control: str | None, observation: str | None = None
) -> list[ClosedLoop]:
    """How to run each of a policy's seeds. Any other policy has one loop."""
    if isinstance(policy, Controller) and isinstance(policy.policy, Seeds):
        policy = Seeds([replace(policy, policy=seed) for seed in policy.policy.policies])
    seeds = list(policy.policies) if isinstance(policy, Seeds) else [policy]
    loops = [resolve(seed, scenario, control, observation) for seed in seeds]
    for what, labels in {
        "control mode": [loop.control for loop in loops],
        "observation": [loop.observation for loop in loops],
        "what they steer": ["the network" if loop.centralised else "one agent" for loop in loops],
    }.items():
        for seed, label in zip(seeds, labels, strict=True):
            if label != labels[0]:
                raise UsageError(
                    f"The seeds of {name!r} differ in {what}: {labels[0]!r} for "
                    f"{policy_name(seeds[0])}, and {label!r} for {policy_name(seed)}.",
                    remedy="Give these names of their own.",
                )
    return loops


def describe(loop: ClosedLoop, scenario: Scenario) -> str:
    """What runs, in a few words for a table."""
    if loop.law is None and loop.policy is None:
        what = "no control"
    elif isinstance(loop.policy, HostilePolicy):
        what = "hostile"
    elif loop.law is None or loop.user_law:
        what = "learned" if isinstance(loop.policy, SavedPolicy) else "yours"
    elif loop.law == SAMPLED:
        what = "our protocol"
    else:
        what = "the paper's" if loop.tuned is None else "tuned"
    if loop.guard is not None:
        return f"{what}, {'shielded' if loop.shielded else 'residual'}"
    if not loop.held:
        return f"{what}, continuous"
    return what if loop.law is None else f"{what}, at {1 / scenario.dt:.3g} Hz"


def policies_by_name(policies: Any) -> dict[str, Any]:
    """One policy, a list or a dict of them, as a dict whose keys are text."""
    named: dict[str, Any] = {}
    if isinstance(policies, Mapping):
        for key, policy in policies.items():
            if str(key) in named:
                raise UsageError(
                    f"Two policies are named {str(key)!r} once their keys are text.",
                    remedy="Rename one.",
                )
            named[str(key)] = policy
    else:
        for policy in policies if isinstance(policies, list | tuple) else [policies]:
            named[unused_name(policy_name(policy), named)] = policy
    if not named:
        raise UsageError(
            "There is no policy to evaluate.", remedy="Name one, or leave `policies` out."
        )
    return named


def unused_name(name: str, taken: Container[str]) -> str:
    """The name itself, or else "name (2)", "name (3)" and so on."""
    count = 1
    while (unused := name if count == 1 else f"{name} ({count})") in taken:
        count += 1
    return unused
