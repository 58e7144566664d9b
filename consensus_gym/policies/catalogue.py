"""Policies by name or path."""

import copy
import os
from typing import Any

from consensus_gym.design.laws import LAWS
from consensus_gym.errors import UsageError
from consensus_gym.files import PathLike
from consensus_gym.policies.base import AgentPolicy, ZeroPolicy
from consensus_gym.policies.protocol import ProtocolPolicy
from consensus_gym.policies.shipped import load_file, locate
from consensus_gym.scenario.file import load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import feature_count

OPEN_LOOP = "open-loop"
IDEAL = {f"{name}-ideal": law for name, law in LAWS.items()}


def policy_names() -> list[str]:
    return [OPEN_LOOP, *LAWS, *IDEAL]


def default_policies(scenario: Scenario) -> list[str]:
    """Open loop, and the paper's two protocols in each form that the scenario allows."""
    names = [OPEN_LOOP, "static", "adaptive"]
    return names if scenario.links.faults else [*names, "static-ideal", "adaptive-ideal"]


def is_file(policy: Any) -> bool:
    """Whether it is a path, or a name that is not built in."""
    if isinstance(policy, str):
        return policy not in policy_names()
    return isinstance(policy, os.PathLike)


def load_named(source: PathLike, scenario: Scenario) -> Any:
    """What a shipped name or a path holds; see `load_file`."""
    return load_file(locate(source, scenario, policy_names()), scenario)


def make_policy(name: PathLike, env: Any, *, agent: int | str | None = None) -> Any:
    """A policy with stable-baselines3's `predict`, for `env`'s mode and observation.

    Args:
        name: "open-loop" or a protocol. In its own residual mode a protocol is the zero action.
            Or a shipped policy such as "ppo"; or the path of a saved policy, a training run's
            folder or a stable-baselines3 .zip file, which runs code as it loads.
        env: an environment of any front, wrapped or not; or a scenario.
        agent: the one agent that it steers, as 3 or "agent_3". This matters only where agents
            have parameters of their own.
    """
    scenario, control, observation = describe(env)
    if is_file(name):
        loaded = load_named(name, scenario)
        return _fitted(loaded, f"The policy {os.fspath(name)!r}", env, _position(agent, scenario))
    if not isinstance(name, str):
        raise UsageError(f"make_policy takes a name or a path, not {name!r:.60}.")
    if name == OPEN_LOOP and control != "direct":
        raise UsageError(
            f"No action gives u = 0 under control={control!r}, which adds an input of its own. "
            "Make the environment with control='direct'."
        )
    if name == OPEN_LOOP or control == f"residual-{name.removesuffix('-ideal')}":
        return ZeroPolicy(scenario, control, observation)
    if name in IDEAL:
        law = IDEAL[name].name
        mode = f" or control='residual-{law}'" if law in ("static", "adaptive") else ""
        raise UsageError(
            f"{name!r} runs in continuous time, which a held action cannot do. Use {law!r} here; "
            f"or `simulate`, `evaluate`{mode}."
        )
    return ProtocolPolicy(scenario, LAWS[name], control, observation, _position(agent, scenario))


def _fitted(loaded: Any, what: str, env: Any, agent: int | None) -> Any:
    """A loaded policy, made to read `env`'s observations. A bare scenario imposes nothing."""
    policy = loaded if hasattr(loaded, "predict") else loaded.policy
    if policy is None:
        raise UsageError(
            f"{what} is a protocol in continuous time here, which a held action cannot do. Run it "
            "with `simulate` or `evaluate`."
        )
    if not isinstance(policy, AgentPolicy):
        return policy
    scenario, control, observation = describe(env)
    if not hasattr(env, "reset"):
        control, observation = policy.control, policy.observation
    # The shield takes any proposal of an input.
    if control != policy.control and (policy.control, control) != ("direct", "shielded"):
        raise UsageError(
            f"{what} is for control={policy.control!r}, and the environment has {control!r}. "
            f"Make the environment with control={policy.control!r}."
        )
    if policy.observation == "full" and observation != "full":
        raise UsageError(f"{what} reads the states. Make the environment with observation='full'.")
    if isinstance(policy, ProtocolPolicy):
        return ProtocolPolicy(policy.scenario, policy.law, control, observation, agent)
    policy = copy.copy(policy)
    policy.control, policy.observation = control, observation
    policy.features = feature_count(scenario, observation)
    return policy


def describe(env: Any) -> tuple[Scenario, str, str]:
    """The scenario, control mode and observation of an environment or a scenario."""
    if not hasattr(env, "reset"):
        scenario = load_scenario(env)
        return scenario, scenario.control, "local"
    names = ("scenario", "control", "observation_mode")
    inner = getattr(env, "unwrapped", env)
    try:
        if hasattr(inner, "batch"):
            scenario, control, observation = (getattr(inner, name) for name in names)
        else:  # Someone else's vector of single environments.
            scenario, control, observation = (inner.get_attr(name)[0] for name in names)
    except AttributeError:
        raise UsageError(f"{env!r:.60} is not an environment of consensus-gym.") from None
    return scenario, control, observation


def _position(agent: int | str | None, scenario: Scenario) -> int | None:
    if agent is None:
        return None
    digits = str(agent).removeprefix("agent_")
    if not digits.isdecimal() or int(digits) >= scenario.agents:
        raise UsageError(f"There is no agent {agent!r}. They run from 0 to {scenario.agents - 1}.")
    return int(digits)
