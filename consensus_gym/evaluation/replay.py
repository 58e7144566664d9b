"""What replays a case: the closed loop, and what to say of the outcome."""

import math
from dataclasses import replace
from typing import Any

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.case import Case
from consensus_gym.evaluation.names import Seeds, policies_by_name
from consensus_gym.policies.controller import Controller
from consensus_gym.policies.resolve import IDEAL, policy_name, policy_names, resolve
from consensus_gym.policies.saved import PlainPolicy, SavedPolicy
from consensus_gym.policies.shipped import SHIPPED
from consensus_gym.protocols.layer import Layer
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.user import Law
from consensus_gym.scenario.model import Scenario


def one_policy(policy: Any, refusal: str) -> tuple[str, Any]:
    """A policy's name and the policy, which may be the one entry of a dict."""
    (named, *others) = policies_by_name(policy).items()
    if others or isinstance(named[1], Seeds):
        raise UsageError(refusal)
    return named


def built_in_name(policy: Any) -> str | None:
    """The package's own name for this policy, if it has one. Such a name opens no user's file."""
    source = policy.policy if isinstance(policy, Controller) else policy
    return source if isinstance(source, str) and source in (*policy_names(), *SHIPPED) else None


def own_policy(case: Case) -> str:
    """The policy that the case was found for. A file must not choose what else is opened or run."""
    if not (case.built_in and built_in_name(case.source)):
        raise UsageError(
            f"The case was found for {case.policy!r:.60}, a policy of your own. Give it again, "
            "or any other policy."
        )
    return case.source


def replay_loop(
    case: Case, scenario: Scenario, policy: Any, held: bool, control: str | None
) -> tuple[ClosedLoop, str]:
    """The loop and its name. The case's own policy runs as it did, unless told otherwise."""
    policy = own_policy(case) if policy is None else policy
    asked = policy if isinstance(policy, Controller) else Controller(policy)
    name = policy_name(asked)
    if held and isinstance(asked.policy, Law) and control is None:
        control = "direct"
    own = name in (case.policy, case.source)
    loop = resolve(asked, scenario, control, case.observation if own else None)
    if own and loop.control != case.control and not (held or control or asked.control):
        if case.control != ClosedLoop(held=False).control:
            loop = resolve(replace(asked, control=case.control), scenario, None, case.observation)
        elif f"{built_in_name(asked)}-ideal" in IDEAL:  # It ran in its own residual mode.
            loop = resolve(f"{name}-ideal", scenario)
    if held and not loop.held:
        raise UsageError(f"{name!r} runs in continuous time here. Leave `held` out.")
    if case.mean_plant and isinstance(loop.policy, SavedPolicy):  # The case has format 1.
        loop = replace(loop, policy=PlainPolicy(loop.policy))
    return loop, name


def replay_notes(case: Case, name: str, loop: ClosedLoop, scores: dict[str, float]) -> list[str]:
    """Whether this is the run that the search reported."""
    if name not in (case.policy, case.source) or loop.control != case.control:
        return [
            f"The case was found for {case.policy!r} ({case.control}), with a tail error of "
            f"{case.tail_error:.4g}. Another policy has its own worst case."
        ]
    if math.isclose(scores["tail_error"], case.tail_error, rel_tol=1e-6):
        return []
    return [
        f"The tail error was {case.tail_error:.6g} when the case was found. The policy or the "
        "protocol's parameters have changed since, or the loop amplifies round-off, which "
        "differs between machines."
    ]


def outside_assumptions(case: Case, loop: ClosedLoop) -> str:
    """The linear protocol is certified where there is no f_i, and a case may bring one."""
    linear = loop.feedback is not None and loop.feedback.layer == Layer.ABSENT
    if linear and case.uncertainty is not None and case.uncertainty.any() and case.strength != 0:
        return "No certificate: the linear protocol needs f_i = 0, and this case has an f_i."
    return ""
