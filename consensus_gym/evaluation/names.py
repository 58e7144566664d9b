"""The names under which policies are reported."""

from collections.abc import Container, Mapping
from typing import Any

from consensus_gym.errors import UsageError
from consensus_gym.policies.resolve import policy_name


def policies_by_name(policies: Any) -> dict[str, Any]:
    """One policy, a list or a dict of them, as a dict whose keys are text."""
    named: dict[str, Any] = {}
    if isinstance(policies, Mapping):
        for key, policy in policies.items():
            if str(key) in named:
                raise UsageError(
                    f"Two policies are named {str(key)!r} once their keys are text. Rename one."
                )
            named[str(key)] = policy
    else:
        for policy in policies if isinstance(policies, list | tuple) else [policies]:
            named[unused_name(policy_name(policy), named)] = policy
    if not named:
        raise UsageError("There is no policy to evaluate. Name one, or leave `policies` out.")
    return named


def unused_name(name: str, taken: Container[str]) -> str:
    """The name itself, or else "name (2)", "name (3)" and so on."""
    count = 1
    while (unused := name if count == 1 else f"{name} ({count})") in taken:
        count += 1
    return unused
