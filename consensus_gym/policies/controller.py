"""A user's word on how a policy is to be run."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from consensus_gym.values import check_flag


@dataclass(frozen=True)
class Controller:
    """A policy with the way to run it, where the default will not do.

    Args:
        policy: a name, a path, a `Law`, an object with `predict`, or a function from observation
            to action.
        control: the control mode; else the policy's own, or the scenario's. A `Law` that is given
            one is held for dt.
        observation: "local", "full" or "links"; else the policy's own, or what its space implies.
        shared: it steers one agent, not the whole network; else what its space implies. A policy
            that is not shared reads every agent's observation, and is labelled centralised.
        batched: it takes many observations at once, along a first axis, and treats each alone.
            The default is true for a policy with an `observation_space`. Others meet one episode
            after another.
        rescale: for a model whose `action_space` is not [−1, 1]. True maps that space onto
            [−1, 1], as `RescaleAction` does in training. False takes its actions as they come,
            and clips them. The default maps them, with a warning.

    Raises:
        UsageError: `shared`, `batched` or `rescale` is neither true nor false.

    Examples:
        >>> def damper(seen):  # one agent's observation starts with s_i
        ...     return [-0.1 * seen[0] - 0.2 * seen[1]]
        >>> results = cg.evaluate("MassSpring-v0", cg.Controller(damper, shared=True), episodes=2)
        >>> results["damper"].within_target
        1.0
    """

    policy: Any
    _: KW_ONLY
    control: str | None = None
    observation: str | None = None
    shared: bool | None = None
    batched: bool | None = None
    rescale: bool | None = None

    def __post_init__(self) -> None:
        for key in ("shared", "batched", "rescale"):
            if getattr(self, key) is not None:
                check_flag(getattr(self, key), key)
