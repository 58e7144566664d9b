"""The whole controller: what it computes at each sample, and what acts in continuous time."""

from importlib.metadata import version
from typing import Any

import numpy as np

from consensus_gym.certificates.covering import certificate_for
from consensus_gym.certificates.parameters import law_parameters
from consensus_gym.errors import UsageError
from consensus_gym.export.episode import episode_of, graphs_of
from consensus_gym.policies.resolve import policy_name, resolve
from consensus_gym.policies.saved import Saved, SavedPolicy
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import constants_of

FORMAT = 1


def describe(
    task: Scenario, policy: Any, control: str | None = None, seed: int = 0, episode: int = 0
) -> dict[str, Any]:
    """The content of an exported file, as nested dicts and lists of text, numbers and arrays.

    `policy` and `control` mean what they mean in `evaluate`. What does not apply has no key.
    """
    loop = resolve(policy, task, control)
    data: dict[str, Any] = {
        "format": FORMAT,
        "version": version("consensus-gym"),
        "scenario": task.name,
        "policy": policy_name(policy),
        "control": loop.control,
        "state_names": list(task.state_labels),
        "input_names": list(task.input_labels),
        "agent_names": [str(label) for label in task.graphs[0].labels],
        "dt": task.dt,
        "A": task.plant.A,
        "B": task.plant.B,
        "offsets": task.formation,
        "action_limit": task.action_limits,
    }
    if task.input_limit is not None:
        data["input_limit"] = task.input_limits
    if loop.policy is not None or loop.user_law:
        data["held"] = _held(loop, data["policy"])
    if loop.feedback is not None:
        data["continuous"] = _law(loop.parameters(task), loop.feedback)
    certificate, notes = certificate_for(task, loop)
    if certificate is not None:
        data["certificate"] = {"guaranteed": certificate.guaranteed, "rate": certificate.rate}
        notes = list(certificate.notes)
    drawn, why_not = episode_of(task, seed, episode)
    return data | graphs_of(task) | drawn | {"notes": notes + why_not}


def _held(loop: ClosedLoop, name: str) -> dict[str, Any]:
    if isinstance(loop.policy, SavedPolicy):
        return _network(loop.policy.saved)
    if isinstance(loop.law, BuiltInLaw):
        return _law(loop.policy.scenario, loop.law)
    raise UsageError(
        f"{name!r} is code, and only numbers can be exported. Name a protocol, 'tuned', or a "
        "policy that `train` saved."
    )


def _law(scenario: Scenario, law: BuiltInLaw) -> dict[str, Any]:
    if law.reads_state(scenario):
        raise UsageError(
            "This law calls the function protocol.rho, and only numbers can be exported. State "
            "protocol.d and protocol.e in its place."
        )
    if law.shields:
        kind = "budget" if law.states else "shield"
    else:
        kind = "static" if law.knows_bounds else "adaptive"
    return {"kind": kind, "name": law.name} | law_parameters(scenario, constants_of(scenario), law)


def _network(saved: Saved) -> dict[str, Any]:
    features = saved.features
    return {
        "kind": "network",
        **{key: saved.metadata[key] for key in ("observation", "shared", "odd", "output")},
        **{key: getattr(features, key) for key in ("scale", "low", "high", "mirror")},
        "history": np.array(features.history, dtype=float),
        "weights": [weights for weights, _ in saved.layers],
        "biases": [bias for _, bias in saved.layers],
    }
