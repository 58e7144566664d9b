"""From a name, a file or an object to a closed loop. Only this decides what a name means."""

import os
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

from consensus_gym.errors import ScenarioError, UsageError
from consensus_gym.policies.base import AgentPolicy, ZeroPolicy
from consensus_gym.policies.controller import Controller
from consensus_gym.policies.hostile import HOSTILE, hostile_policy
from consensus_gym.policies.names import IDEAL, OPEN_LOOP, policy_names
from consensus_gym.policies.protocol import LawPolicy, SampledPolicy, held_loop
from consensus_gym.policies.saved import SavedPolicy, check_sizes
from consensus_gym.policies.sb3_file import as_trained, warn_if_assumed
from consensus_gym.policies.shipped import holds_policy, load_file, locate
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.protocols.loop import OBSERVATIONS, ClosedLoop
from consensus_gym.protocols.names import PROTOCOLS
from consensus_gym.protocols.user import Law
from consensus_gym.scenario.model import CONTROLS, Scenario
from consensus_gym.simulation.observation import observation_spec

__all__ = [
    "IDEAL",
    "OPEN_LOOP",
    "default_policies",
    "has_continuous_time",
    "load",
    "policy_name",
    "policy_names",
    "resolve",
    "resolve_for_simulate",
]


def has_continuous_time(scenario: Scenario) -> bool:
    """Whether a loop can act continuously, which it cannot on what is sensed or sent in steps."""
    try:
        scenario.check_continuous("A loop")
    except ScenarioError:
        return False
    return True


def default_policies(scenario: Scenario) -> list[str]:
    """Open loop, and the paper's two protocols in each form that the scenario allows."""
    names = [OPEN_LOOP, "static", "adaptive"]
    return [*names, "static-ideal", "adaptive-ideal"] if has_continuous_time(scenario) else names


def policy_name(policy: Any) -> str:
    """What to call a policy that was given no name."""
    policy = policy.policy if isinstance(policy, Controller) else policy
    if isinstance(policy, str | os.PathLike):
        return str(os.fspath(policy))
    if isinstance(policy, Law):
        return policy.name
    return str(getattr(policy, "__name__", type(policy).__name__))


def load(policy: Any, scenario: Scenario) -> Controller:
    """A controller whose policy is a built-in name or an object, and no longer a file."""
    asked = policy if isinstance(policy, Controller) else Controller(policy)
    source = asked.policy
    if isinstance(source, os.PathLike | str) and not _is_built_in(source):
        source = load_file(locate(source, scenario, policy_names()), scenario)
    if not isinstance(source, Controller):
        return replace(asked, policy=as_trained(source, scenario, asked.rescale))
    # What the caller says comes before what the file says.
    said = {f.name: getattr(asked, f.name) for f in fields(asked)[1:]}
    return load(replace(source, **{k: v for k, v in said.items() if v is not None}), scenario)


def _is_built_in(source: os.PathLike[str] | str) -> bool:
    # Before release 0.4.0 "hostile" could only be a path, so a policy there still comes first.
    if source == HOSTILE:
        return not holds_policy(HOSTILE)
    return source in policy_names()


def resolve(
    policy: Any, scenario: Scenario, control: str | None = None, observation: str | None = None
) -> ClosedLoop:
    """Settle how to run `policy`. `control` and `observation` serve where it does not say."""
    asked = load(policy, scenario)
    policy = asked.policy
    offered = ClosedLoop.of(scenario, control, observation or "local")
    if asked.control is not None:
        offered = offered.under(scenario, asked.control)
    forced = asked.control is not None
    if isinstance(policy, ClosedLoop):
        protocol = policy.direct and isinstance(policy.law, BuiltInLaw)
        return _placed(policy, scenario, offered, forced) if protocol else policy
    if isinstance(policy, str):
        return _named(policy, scenario, offered, forced)
    if isinstance(policy, Law):
        _try_once(policy, scenario)
        held = forced or control is not None or not has_continuous_time(scenario)
        return ClosedLoop(law=policy, held=held, guard=offered.guard if held else None)
    if not (hasattr(policy, "predict") or callable(policy)):
        raise UsageError(
            f"A policy is a name, a path, a Law, an object with `predict`, or a function; "
            f"not {policy!r:.60}."
        )
    warn_if_assumed(policy)
    own = ClosedLoop.of(scenario, _own(policy, "control", CONTROLS) or offered.control)
    takes_offer = forced or (control is not None and offered.accepts(own))
    loop = ClosedLoop(policy, guard=(offered if takes_offer else own).guard)
    if isinstance(policy, AgentPolicy):
        return _with_agent_policy(loop, scenario)
    kind = asked.observation or _own(policy, "observation", OBSERVATIONS) or offered.observation
    shape = getattr(getattr(policy, "observation_space", None), "shape", None)
    shared = asked.shared
    if shape is not None:
        kind, shared = _implied(shape, scenario, asked, kind)
    batched = shape is not None if asked.batched is None else asked.batched
    centralised = not shared and scenario.agents > 1
    return replace(
        loop, observation=kind, shared=bool(shared), batched=batched, centralised=centralised
    )


def resolve_for_simulate(
    policy: Any, scenario: Scenario, held: bool, control: str | None
) -> tuple[ClosedLoop, str]:
    """`simulate`'s loop and its name. There a bare name means the paper's continuous form."""
    asked = policy if isinstance(policy, Controller) else Controller(policy)
    name = policy_name(asked)
    loaded = load(asked, scenario)
    bare = isinstance(loaded.policy, str) and f"{loaded.policy}-ideal" in IDEAL
    bare = bare and not loaded.control
    if held and (bare or isinstance(loaded.policy, Law)) and control is None:
        # In its own residual mode a protocol would be the zero action, and so continuous.
        control = scenario.control if ClosedLoop.of(scenario).shielded else "direct"
    elif bare and control is None:
        name = f"{loaded.policy}-ideal"
        loaded = replace(loaded, policy=name)
    loop = resolve(loaded, scenario, control)
    if held and not loop.held:
        raise UsageError(
            f"{name!r} runs in continuous time here, so it cannot be held.",
            remedy="Name a protocol such as 'static', or leave `held` out.",
        )
    return loop, name


def _own(policy: Any, name: str, choices: tuple[str, ...]) -> str | None:
    value = getattr(policy, name, None)
    return value if isinstance(value, str) and value in choices else None


def _named(name: str, scenario: Scenario, offered: ClosedLoop, forced: bool) -> ClosedLoop:
    if name == OPEN_LOOP:
        return ClosedLoop()
    if name == HOSTILE:
        return ClosedLoop(hostile_policy(scenario, offered.control), guard=offered.guard)
    if name in IDEAL:
        scenario.check_continuous(f"The protocol {name!r}")
        return ClosedLoop(law=IDEAL[name], held=False)
    if offered.residual_of == PROTOCOLS[name]:
        return ClosedLoop(law=PROTOCOLS[name], held=False)
    return _placed(held_loop(scenario, PROTOCOLS[name]), scenario, offered, forced)


def _placed(loop: ClosedLoop, task: Scenario, offered: ClosedLoop, forced: bool) -> ClosedLoop:
    """A held protocol takes a shield. On top of another protocol it would not be what it says."""
    if offered.direct or not (forced or offered.shielded):
        return loop
    # Only behind its own shield can the simulator go on computing the sampled protocol's action.
    if loop.sampled and (loop.tuned or not offered.sampled):
        policy = SampledPolicy(loop.parameters(task), loop.sampled, "direct", "full")
        loop = replace(loop, policy=policy, observation="full")
    return replace(loop, guard=offered.guard, tuned=None)  # A guard has the task's parameters.


def _with_agent_policy(loop: ClosedLoop, scenario: Scenario) -> ClosedLoop:
    policy = loop.policy
    check_sizes(policy.scenario.plant.n, policy.scenario.plant.p, scenario)
    loop = replace(loop, observation=policy.observation)
    if isinstance(policy, ZeroPolicy):
        return replace(loop, policy=None)
    if isinstance(policy, LawPolicy) and policy.scenario is scenario and policy.steers_all:
        loop = replace(loop, law=policy.law)
        return replace(loop, policy=None) if policy.law.sampled and loop.sampled else loop
    if isinstance(policy, SavedPolicy):
        if policy.scenario is not scenario:
            policy.check_fit(scenario)
        if loop.guard == BUDGET and policy.credit is not None and scenario.protocol.credit is None:
            loop = replace(loop, tuned=_with_credit(scenario, policy.credit))
        return replace(loop, centralised=not policy.metadata["shared"])
    return loop


@lru_cache(maxsize=8)
def _try_once(law: Law, scenario: Scenario) -> None:
    """A mistake in a law shows here, before any policy has run."""
    law.parts(scenario)


@lru_cache(maxsize=8)
def _with_credit(scenario: Scenario, credit: float) -> Scenario:
    return scenario.replace(protocol={"credit": credit})


def _implied(
    shape: tuple[int, ...], scenario: Scenario, asked: Controller, preferred: str
) -> tuple[str, bool]:
    """The observation and sharing that give a policy's observation space its shape."""
    kinds = [asked.observation] if asked.observation else OBSERVATIONS
    forms = {
        (kind, shared): observation_spec(scenario, kind).size * (1 if shared else scenario.agents)
        for kind in sorted(kinds, key=lambda kind: kind != preferred)
        for shared in ((True, False) if asked.shared is None else [asked.shared])
    }
    for form, size in forms.items():
        if tuple(shape) == (size,):
            return form
    offers = "; ".join(
        f"{size} ({kind}, {'one agent' if shared else 'the network'})"
        for (kind, shared), size in forms.items()
    )
    raise UsageError(
        f"The policy reads observations of shape {tuple(shape)}, and this scenario gives {offers}.",
        remedy="A centralised policy fits only the size of network that it was trained on.",
    )
