"""A policy by name or path, as an object that acts in an environment."""

import copy
import os
import warnings
from typing import Any

from consensus_gym.errors import UsageError
from consensus_gym.files import PathLike
from consensus_gym.policies.base import AgentPolicy, ZeroPolicy
from consensus_gym.policies.hostile import HOSTILE, hostile_policy
from consensus_gym.policies.names import IDEAL, OPEN_LOOP
from consensus_gym.policies.protocol import LawPolicy, ProtocolPolicy, SampledPolicy
from consensus_gym.policies.resolve import load
from consensus_gym.policies.sb3_file import for_environment
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.names import PROTOCOLS, UNDERLYING
from consensus_gym.protocols.user import Law
from consensus_gym.scenario.file import load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import observation_spec
from consensus_gym.synthesis.constants import constants_of


def make_policy(name: PathLike, env: Any, *, agent: int | str | None = None) -> Any:
    """A policy with stable-baselines3's `predict`, for `env`'s mode and observation.

    Args:
        name: "open-loop", "hostile" or a protocol. In its own residual mode a protocol is the
            zero action. "sampled" needs observation="full" to feel the force or to undo a delay,
            and cannot `follow`.
            Or a shipped policy such as "ppo"; or the path of a saved policy, a training run's
            folder or a stable-baselines3 .zip file, which runs code as it loads.
        env: an environment of any front, wrapped or not; or a scenario.
        agent: the one agent that it steers, as 3 or "agent_3". This matters only where agents
            have parameters of their own.

    Returns:
        An object whose `predict(observation, state)` gives the action and the next state.

    Raises:
        UsageError: The name is unknown, or the policy cannot act in this environment.

    Examples:
        >>> env = gym.make("consensus_gym/MassSpring-v0")
        >>> action, state = cg.make_policy("adaptive", env).predict(env.reset(seed=0)[0])
        >>> action.shape
        (6,)
    """
    scenario = describe(env)[0]
    if isinstance(name, Law):
        raise _runs_inside("A Law")
    if not isinstance(name, str | os.PathLike):
        raise UsageError(f"make_policy takes a name or a path, not {name!r:.60}.")
    loaded = load(name, scenario).policy
    position = _position(agent, scenario)
    if isinstance(loaded, str):
        return for_environment(_built_in(loaded, env, position), env)
    return for_environment(_fitted(loaded, f"The policy {os.fspath(name)!r}", env, position), env)


def _runs_inside(what: str) -> UsageError:
    return UsageError(
        f"{what} runs inside the simulator, in continuous time or on its neighbours' states, "
        "which an action cannot do.",
        remedy="Run it with `simulate` or `evaluate`.",
    )


def _built_in(name: str, env: Any, agent: int | None) -> AgentPolicy:
    scenario, control, observation = describe(env)
    here = ClosedLoop.of(scenario, control, observation)
    if name == OPEN_LOOP and not here.direct:
        raise UsageError(
            f"No action gives u = 0 under control={control!r}, which adds an input of its own.",
            remedy="Make the environment with control='direct'.",
        )
    if name == HOSTILE:
        return hostile_policy(scenario, control, observation)
    law = (PROTOCOLS | IDEAL).get(name)
    if law is None or law == here.residual_of:
        return ZeroPolicy(scenario, control, observation)
    if name in IDEAL:
        modes = [f" or control={g.name!r}" for g, own in UNDERLYING.items() if g and own == law]
        raise UsageError(
            f"{name!r} runs in continuous time, which a held action cannot do.",
            remedy=f"Use {law.name!r} here; or `simulate`, `evaluate`{''.join(modes)}.",
        )
    if law.sampled and not hasattr(env, "reset"):  # A bare scenario imposes nothing.
        observation = "full"
    kind = SampledPolicy if law.sampled else ProtocolPolicy
    return kind(scenario, law, control, observation, agent)


def _fitted(loaded: Any, what: str, env: Any, agent: int | None) -> Any:
    """A loaded policy, made to read `env`'s observations. A bare scenario imposes nothing."""
    policy = loaded.policy if isinstance(loaded, ClosedLoop) else loaded
    if policy is None or isinstance(policy, Law):
        raise _runs_inside(what)
    if not isinstance(policy, AgentPolicy):
        return policy
    scenario, control, observation = describe(env)
    if not hasattr(env, "reset"):
        control, observation = policy.control, policy.observation
    if not ClosedLoop.of(scenario, control).accepts(ClosedLoop.of(scenario, policy.control)):
        raise UsageError(
            f"{what} is for control={policy.control!r}, and the environment has {control!r}.",
            remedy=f"Make the environment with control={policy.control!r}.",
        )
    if policy.observation not in ("local", observation):
        raise UsageError(
            f"{what} reads the {'states' if policy.observation == 'full' else 'links'}.",
            remedy=f"Make the environment with observation={policy.observation!r}.",
        )
    credit = getattr(policy, "credit", None)
    has = constants_of(scenario).credit
    budgeted = hasattr(env, "reset") and ClosedLoop.of(scenario, control).guard == BUDGET
    if budgeted and credit not in (None, has):
        warnings.warn(
            f"{what} was made for a credit of {credit:g}, and this environment gives {has:g}. To "
            f"match it, use scenario.replace(protocol={{'credit': {credit:g}}}).",
            stacklevel=3,
        )
    if isinstance(policy, LawPolicy):
        return type(policy)(policy.scenario, policy.law, control, observation, agent)
    policy = copy.copy(policy)
    policy.control = control
    policy.observation = observation
    policy.spec = observation_spec(scenario, observation)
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
