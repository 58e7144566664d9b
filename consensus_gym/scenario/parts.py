"""The optional sections of a scenario: leader, protocols, links and solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.draws import Frozen, Value, ValueLike, as_value
from consensus_gym.scenario.functions import SIGNATURES, Function
from consensus_gym.scenario.terms import AnyTerm, as_terms
from consensus_gym.values import (
    Array,
    bounded_array,
    check_count,
    check_flag,
    check_sign,
    number,
    whole_number,
)

MOST_EVALUATIONS = 2**63 - 1


@dataclass(frozen=True, eq=False)
class Leader(Frozen):
    """An agent that the others must follow, and that hears nobody: x_0' = A x_0 + B u_0.

    Args:
        pinned: the labels of the followers that hear the leader, with weight 1; or a dict from
            labels to positive weights. A list is no mask: for the first of six agents write [0],
            not [1, 0, 0, 0, 0, 0].
        state: x_0(0), shape (n,), or a `Uniform`.
        input: the terms that add up to u_0, which no follower knows.

    Raises:
        ScenarioError: No follower is pinned, or a value is malformed.

    Examples:
        >>> leader = cg.Leader(pinned=[0, 3], state=[1.0, 0.0], input=cg.Sine(0.5))
        >>> cg.load_scenario("MassSpring-v0").replace(leader=leader).pins
        (0, 3)
    """

    pinned: tuple[int | str, ...] | Mapping[int | str, float]
    state: Value | float = 0.0
    input: tuple[AnyTerm, ...] = ()

    if TYPE_CHECKING:  # The constructor takes more than the attributes hold.

        def __init__(self, pinned: Any, state: ValueLike = 0.0, input: Any = ()) -> None: ...

    def __post_init__(self) -> None:
        if isinstance(self.pinned, range):
            check_count(len(self.pinned[: 2**62]), "leader.pinned")
        pinned: Any = self.pinned.tolist() if isinstance(self.pinned, np.ndarray) else self.pinned
        if isinstance(pinned, Mapping):
            name = "The weight of {!r:.60} in leader.pinned".format
            pinned = MappingProxyType({k: number(v, name(k)) for k, v in pinned.items()})
        elif isinstance(pinned, set) and any(isinstance(label, str) for label in pinned):
            pinned = tuple(sorted(pinned, key=str))  # Else each process has another order.
        else:
            pinned = tuple(pinned) if isinstance(pinned, list | tuple | range | set) else (pinned,)
        if not pinned:
            raise ScenarioError(
                "leader.pinned is empty.", remedy="Name a follower that hears the leader."
            )
        self._set(
            pinned=pinned,
            state=as_value(self.state, "leader.state"),
            input=as_terms(self.input, "leader.input"),
        )


_RATES = ("tau", "epsilon", "phi", "psi")
PER_AGENT = (*_RATES, "d0", "e0", "d", "e", "upsilon")


@dataclass(frozen=True, eq=False, kw_only=True)
class Protocol(Frozen):
    """The parameters of the paper's protocols. The defaults are those of its Example 1.

    Args:
        kappa: κ, the width of the boundary layer.
        c: the coupling gain; 1/λ by default.
        c2: the gain against the leader's input; γ by default.
        tau: τ_i, how fast the adaptive gain d̄_i grows. Like every argument with an index i, it
            is one number or one for each agent.
        epsilon: ε_i, how fast ē_i grows.
        phi: φ_i, how much d̄_i leaks.
        psi: ψ_i, how much ē_i leaks.
        d0: d̄_i at t = 0.
        e0: ē_i at t = 0.
        P: (n, n), a solution of AP + PAᵀ − 2BBᵀ ≺ 0, which gives K = −BᵀP⁻¹. Give at most one
            of P, K and gain_limit; with none, a moderate gain is designed.
        K: (p, n), the gain itself. One that stabilises but fits no P runs without a certificate.
        gain_limit: design the K with the best guarantee among those with ‖K‖ up to this.
        decay: ε > 1 of Theorems 5 and 6.
        d: d_i in ‖f_i‖ ≤ d_i + e_i‖x_i‖. Each bound is derived from the terms unless stated.
        e: e_i in that bound.
        gamma: γ in ‖u_0‖ ≤ γ.
        upsilon: υ_i in ‖ω_i‖ ≤ υ_i.
        rho: a function that bounds ‖f_i‖ for the static protocols, in place of d and e.
        credit: θ, what each agent's budget starts with under "shielded-budget"; 4 by default.
        state_bound: the ‖x_i‖ up to which a held input's certificate is to hold.

    Raises:
        ScenarioError: A value is out of range, or more than one argument decides K.

    Examples:
        >>> task = cg.load_scenario("MassSpring-v0")
        >>> narrow = task.replace(protocol=cg.Protocol(kappa=0.05, P=task.protocol.P))
        >>> round(cg.certify(task).guaranteed / cg.certify(narrow).guaranteed)
        10
    """

    kappa: float = 0.5
    c: float | None = None
    c2: float | None = None
    tau: float | Array = 10.0
    epsilon: float | Array = 10.0
    phi: float | Array = 0.05
    psi: float | Array = 0.05
    d0: float | Array = 0.0
    e0: float | Array = 0.0
    P: Array | None = None
    K: Array | None = None
    gain_limit: float | None = None
    decay: float | None = None
    d: float | Array | None = None
    e: float | Array | None = None
    gamma: float | None = None
    upsilon: float | Array | None = None
    rho: Function | None = None
    credit: float | None = None
    state_bound: float | None = None

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            kappa: float = 0.5,
            c: float | None = None,
            c2: float | None = None,
            tau: ArrayLike = 10.0,
            epsilon: ArrayLike = 10.0,
            phi: ArrayLike = 0.05,
            psi: ArrayLike = 0.05,
            d0: ArrayLike = 0.0,
            e0: ArrayLike = 0.0,
            P: ArrayLike | None = None,
            K: ArrayLike | None = None,
            gain_limit: float | None = None,
            decay: float | None = None,
            d: ArrayLike | None = None,
            e: ArrayLike | None = None,
            gamma: float | None = None,
            upsilon: ArrayLike | None = None,
            rho: Callable[..., Any] | None = None,
            credit: float | None = None,
            state_bound: float | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        for key, value in self._fields().items():
            if value is not None or getattr(Protocol, key) is not None:
                self._set(**{key: _protocol_value(key, value)})
        given = [key for key in ("P", "K", "gain_limit") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ScenarioError(
                f"The protocol has {' and '.join(given)}, and each decides K.",
                remedy="Keep only one.",
            )
        if self.decay is not None and self.decay <= 1:
            raise ScenarioError(
                f"protocol.decay is {self.decay:g}, but Theorems 5 and 6 need it above 1.",
                remedy="Raise it, or leave it out.",
            )


def _protocol_value(key: str, value: Any) -> Any:
    name = f"protocol.{key}"
    if key == "rho":
        if not callable(value):
            raise ScenarioError(
                f"{name} must be a function of {SIGNATURES}.", remedy="Or state d and e."
            )
        return value if isinstance(value, Function) else Function(value)
    if key in ("P", "K"):
        return bounded_array(value, name)
    if key in PER_AGENT:
        array = bounded_array(value, name)
        check_sign(array, name, positive=key in _RATES)
        return array if array.ndim else float(array)
    return number(value, name, positive=key not in ("c", "c2", "gamma", "credit"))


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampled(Frozen):
    """The parameters of the protocol "sampled", and of the control mode "shielded-sampled".

    Once in each step the protocol asks for K_s s_i − β f̂_i + α ā_i. f̂_i is the force that the
    agent felt in the last step, and ā_i its neighbours' mean push: their input plus their felt
    force. The shield keeps a policy's input near that.

    Args:
        gain: K_s, shape (p, n), applied exactly as written. By default it is designed.
        cancel: β, from 0 to 1. By default it is designed with the gain, or 0 if that is stated.
        force: the largest ‖f_i‖ that the certificate assumes. By default d where e = 0, and else
            no less than what `stress` allows by default.
        band: how far a policy's input may always stay from the protocol's, in the input's units.
            By default 5% of the limit.
        reserve: the impulse that a policy may spend beyond the band, in those units times seconds.
        follow: α, from 0 to 1: the share of the neighbours' push that an agent copies.

    Raises:
        ScenarioError: A value is negative, or `cancel` or `follow` is above 1.

    Examples:
        >>> mine = cg.Sampled(gain=[[-10, -9]], cancel=0.8)
        >>> cg.load_scenario("MassSpring-v0").replace(sampled=mine).sampled.cancel
        0.8
    """

    gain: Array | None = None
    cancel: float | None = None
    force: float | None = None
    band: float | None = None
    reserve: float | None = None
    follow: float = 0.0

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            gain: ArrayLike | None = None,
            cancel: float | None = None,
            force: float | None = None,
            band: float | None = None,
            reserve: float | None = None,
            follow: float = 0.0,
        ) -> None: ...

    def __post_init__(self) -> None:
        if self.gain is not None:
            self._set(gain=bounded_array(self.gain, "sampled.gain"))
        _check_share(self.cancel, "cancel", "the force to cancel")
        _check_share(self.follow, "follow", "the neighbours' push to copy")
        self._set(follow=number(self.follow, "sampled.follow", positive=False))
        for key in ("cancel", "force", "band", "reserve"):
            if getattr(self, key) is not None:
                self._set(**{key: number(getattr(self, key), f"sampled.{key}", positive=False)})

    def _stated(self) -> dict[str, Any]:
        stated = super()._stated()
        if not self.follow:
            del stated["follow"]
        return stated


def _check_share(value: Any, key: str, of_what: str) -> None:
    share = bounded_array(0.0 if value is None else value, f"sampled.{key}")
    if ((share < 0) | (share > 1)).any():
        raise ScenarioError(
            f"sampled.{key} is the share of {of_what}, so it must lie between 0 and 1, not {value}."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Links(Frozen):
    """The messages in which agents send their state, once in each step, and their faults.

    Args:
        loss: the chance that a message is lost. Without `keep`, its link is silent for that step.
        delay: the age of a message in seconds, a multiple of dt.
        noise: the standard deviation of the Gaussian noise on each number in a message.
        stamped: the receiver subtracts a message from its own state of the same age, and not
            from its present one.
        keep: a link whose message is lost goes on giving its last difference.

    Raises:
        ScenarioError: A value is negative, or `loss` is 1 or more.

    Examples:
        >>> task = cg.load_scenario("MassSpring-v0").replace(links=cg.Links(loss=0.2, delay=0.1))
        >>> task.links.faults, task.delay_steps
        (['packet loss', 'delay'], 2)
    """

    loss: float = 0.0
    delay: float = 0.0
    noise: float = 0.0
    stamped: bool = False
    keep: bool = False

    def __post_init__(self) -> None:
        for key in ("loss", "delay", "noise"):
            self._set(**{key: number(getattr(self, key), f"links.{key}", positive=False)})
        for key in ("stamped", "keep"):
            self._set(**{key: check_flag(getattr(self, key), f"links.{key}")})
        if self.loss >= 1:
            raise ScenarioError(
                f"links.loss is a chance, so it must be below 1, not {self.loss:g}."
            )

    @property
    def faults(self) -> list[str]:
        """The names of the faults that are present."""
        names = {"loss": "packet loss", "delay": "delay", "noise": "measurement noise"}
        return [text for key, text in names.items() if getattr(self, key)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Solver(Frozen):
    """Settings of the integrator.

    Args:
        tolerance: the error allowed in one solver step, relative to the states.
        max_step: the longest solver step in seconds, for a function with brief features.
        fixed_step: the step for discontinuous laws; derived from the scenario by default.
        budget: the most evaluations of the dynamics in one step of dt; by default two million,
            and fewer in a large network.

    Raises:
        ScenarioError: A value is out of range. `tolerance` lies between 1e-13 and 0.01.

    Examples:
        >>> task = cg.load_scenario("MassSpring-v0").replace(solver=cg.Solver(tolerance=1e-9))
    """

    tolerance: float = 1e-6
    max_step: float | None = None
    fixed_step: float | None = None
    budget: int | None = None

    def __post_init__(self) -> None:
        for key in ("max_step", "fixed_step"):
            if getattr(self, key) is not None:
                self._set(**{key: number(getattr(self, key), f"solver.{key}")})
        if self.budget is not None:
            self._set(budget=whole_number(self.budget, "solver.budget", 10, MOST_EVALUATIONS))
        self._set(tolerance=number(self.tolerance, "solver.tolerance"))
        if not 1e-13 <= self.tolerance <= 1e-2:
            raise ScenarioError(
                f"solver.tolerance must lie between 1e-13 and 0.01, not {self.tolerance:g}."
            )
