"""How a policy is to be run: its control mode, its observation, and the form of its calls."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from consensus_gym.design.laws import LAWS, Law
from consensus_gym.errors import UsageError
from consensus_gym.policies.base import AgentPolicy, ZeroPolicy
from consensus_gym.policies.catalogue import IDEAL, OPEN_LOOP, is_file, load_named
from consensus_gym.policies.protocol import ProtocolPolicy, needs_state
from consensus_gym.policies.saved import SavedPolicy, check_sizes
from consensus_gym.scenario.model import CONTROLS, Scenario
from consensus_gym.simulation.simulator import OBSERVATIONS, feature_count


@dataclass(frozen=True)
class Controller:
    """A policy with the way to run it, where the default will not do.

    Args:
        policy: a name, a path, an object with `predict`, or a function from observation to action.
        control: the control mode; else the policy's own, or the scenario's.
        observation: "local" or "full"; else the policy's own, or what its space implies.
        shared: it steers one agent, not the whole network; else what its space implies.
        batched: it takes many observations at once, along a first axis. The default is true
            for a policy with an `observation_space`. Others meet one episode after another.
    """

    policy: Any
    _: KW_ONLY
    control: str | None = None
    observation: str | None = None
    shared: bool | None = None
    batched: bool | None = None


@dataclass(frozen=True)
class Plan:
    """A controller with every choice made. Without a `policy` the action is zero."""

    policy: Any = None
    control: str = "direct"
    observation: str = "local"
    law: Law | None = None  # runs in continuous time, in place of the control mode
    shared: bool = True
    batched: bool = True
    # Runs in place of the task: the same episodes and target, with other protocol parameters.
    scenario: Scenario | None = None

    @property
    def loop(self) -> str:
        """The protocol or control mode whose certificate would cover it."""
        return self.law.name if self.law else self.control

    @property
    def mode(self) -> str:
        return "continuous" if self.law else self.control


def plan_for(
    policy: Any, scenario: Scenario, control: str | None = None, observation: str | None = None
) -> Plan:
    """Settle how to run `policy`. `control` and `observation` serve where it does not say."""
    asked = policy if isinstance(policy, Controller) else Controller(policy)
    policy = load_named(asked.policy, scenario) if is_file(asked.policy) else asked.policy
    if isinstance(policy, Plan):
        return _tuned(policy, scenario, asked.control, control or scenario.control)
    own = _own(policy, "control", CONTROLS)
    # The shield takes any held input, so asking for it is never in vain.
    own = None if (own, control) == ("direct", "shielded") else own
    control = asked.control or own or control or scenario.control
    observation = asked.observation or _own(policy, "observation", OBSERVATIONS) or observation
    scenario.check_control(control)
    feature_count(scenario, observation or "local")
    if isinstance(policy, str):
        return _named(policy, scenario, control, forced=asked.control is not None)
    if isinstance(policy, AgentPolicy):
        _check_fit(policy, scenario)
        acting = None if isinstance(policy, ZeroPolicy) else policy
        return Plan(acting, control, policy.observation)
    if not (hasattr(policy, "predict") or callable(policy)):
        raise UsageError(
            f"A policy is a name, a path, an object with `predict`, or a function; "
            f"not {policy!r:.60}."
        )
    shape = getattr(getattr(policy, "observation_space", None), "shape", None)
    shared = asked.shared
    if shape is not None:
        observation, shared = _implied(shape, scenario, asked)
    batched = shape is not None if asked.batched is None else asked.batched
    return Plan(policy, control, observation or "local", None, bool(shared), batched)


def _own(policy: Any, name: str, choices: tuple[str, ...]) -> str | None:
    value = getattr(policy, name, None)
    return value if isinstance(value, str) and value in choices else None


def _named(name: str, scenario: Scenario, control: str, forced: bool) -> Plan:
    if name == OPEN_LOOP:
        return Plan()
    if name in IDEAL:
        scenario.check_continuous(f"The protocol {name!r}")
        return Plan(law=IDEAL[name])
    law = LAWS[name]
    if control == f"residual-{name}":
        return Plan(law=law)
    # On top of another protocol, it would no longer be what its name says.
    control = control if control == "shielded" or forced else "direct"
    observation = "full" if needs_state(scenario, law) else "local"
    return Plan(ProtocolPolicy(scenario, law, control, observation), control, observation)


def _tuned(plan: Plan, scenario: Scenario, forced: str | None, offered: str | None) -> Plan:
    """Like a protocol by name, a held one takes the shield if offered, and any mode if forced."""
    if plan.law is not None or plan.policy is None:
        return plan
    shielded = isinstance(plan.policy, ProtocolPolicy) and offered == "shielded"
    control = forced or ("shielded" if shielded else plan.control)
    scenario.check_control(control)
    return replace(plan, control=control)


def _check_fit(policy: AgentPolicy, scenario: Scenario) -> None:
    check_sizes(policy.scenario.plant.n, policy.scenario.plant.p, scenario)
    if isinstance(policy, SavedPolicy) and policy.scenario is not scenario:
        policy.check_fit(scenario)


def _implied(shape: tuple[int, ...], scenario: Scenario, asked: Controller) -> tuple[str, bool]:
    """The observation and sharing that give a policy's observation space its shape."""
    forms = {
        (observation, shared): feature_count(scenario, observation)
        * (1 if shared else scenario.agents)
        for observation in ([asked.observation] if asked.observation else OBSERVATIONS)
        for shared in ((True, False) if asked.shared is None else [asked.shared])
    }
    for form, size in forms.items():
        if tuple(shape) == (size,):
            return form
    offers = "; ".join(
        f"{size} ({observation}, {'one agent' if shared else 'the network'})"
        for (observation, shared), size in forms.items()
    )
    raise UsageError(
        f"The policy reads observations of shape {tuple(shape)}, and this scenario gives {offers}. "
        "A centralised policy fits only the size of network that it was trained on."
    )
