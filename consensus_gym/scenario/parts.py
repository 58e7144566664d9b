"""The optional sections of a scenario: leader, protocol, links and solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.draws import Frozen, as_value
from consensus_gym.scenario.functions import SIGNATURES, Function
from consensus_gym.scenario.terms import as_terms
from consensus_gym.values import check_sign, finite_array, number, whole_number


@dataclass(frozen=True, eq=False)
class Leader(Frozen):
    """x_0' = A x_0 + B u_0.

    Args:
        pinned: the labels of the followers that hear the leader, with weight 1.
        state: x_0(0), shape (n,), or a `Uniform`.
        input: the terms that add up to u_0, which no follower knows.
    """

    pinned: Any
    state: Any = 0.0
    input: Any = ()

    def __post_init__(self) -> None:
        pinned = self.pinned.tolist() if isinstance(self.pinned, np.ndarray) else self.pinned
        pinned = tuple(pinned) if isinstance(pinned, list | tuple | range | set) else (pinned,)
        if not pinned:
            raise ScenarioError("leader.pinned is empty. Name a follower that hears the leader.")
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
        c, c2: the coupling gains; 1/λ and γ by default.
        tau, epsilon, phi, psi: τ_i, ε_i, φ_i and ψ_i of the adaptive laws.
        d0, e0: the adaptive gains at t = 0.
        P, K, gain_limit: at most one; how K = −BᵀP⁻¹ is found.
        decay: ε > 1 of Theorems 5 and 6.
        d, e, gamma, upsilon: ‖f_i‖ ≤ d_i + e_i‖x_i‖, ‖u_0‖ ≤ γ and ‖ω_i‖ ≤ υ_i. Each is derived
            from the terms unless stated.
        rho: a function that bounds ‖f_i‖ for the static protocols, in place of d and e.
        credit: θ, what each agent's budget starts with under "shielded-budget"; 4 by default.
        state_bound: the ‖x_i‖ up to which a held input's certificate is to hold.
    """

    kappa: float = 0.5
    c: float | None = None
    c2: float | None = None
    tau: Any = 10.0
    epsilon: Any = 10.0
    phi: Any = 0.05
    psi: Any = 0.05
    d0: Any = 0.0
    e0: Any = 0.0
    P: Any = None
    K: Any = None
    gain_limit: float | None = None
    decay: float | None = None
    d: Any = None
    e: Any = None
    gamma: float | None = None
    upsilon: Any = None
    rho: Any = None
    credit: float | None = None
    state_bound: float | None = None

    def __post_init__(self) -> None:
        for key, value in self._fields().items():
            if value is not None or getattr(Protocol, key) is not None:
                self._set(**{key: _protocol_value(key, value)})
        given = [key for key in ("P", "K", "gain_limit") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ScenarioError(
                f"The protocol has {' and '.join(given)}, and each decides K. Keep only one."
            )
        if self.decay is not None and self.decay <= 1:
            raise ScenarioError(
                f"protocol.decay is {self.decay:g}, but Theorems 5 and 6 need it above 1. "
                "Raise it, or leave it out."
            )


def _protocol_value(key: str, value: Any) -> Any:
    name = f"protocol.{key}"
    if key == "rho":
        if not callable(value):
            raise ScenarioError(f"{name} must be a function of {SIGNATURES}. Or state d and e.")
        return value if isinstance(value, Function) else Function(value)
    if key in ("P", "K"):
        return finite_array(value, name)
    if key in PER_AGENT:
        array = finite_array(value, name)
        check_sign(array, name, positive=key in _RATES)
        return array if array.ndim else float(array)
    return number(value, name, positive=key not in ("c", "c2", "gamma", "credit"))


@dataclass(frozen=True, eq=False, kw_only=True)
class Links(Frozen):
    """Faults of the messages in which agents send their state, once in each step.

    Args:
        loss: the chance that a message is lost. Its link is then silent for that step.
        delay: the age of a message in seconds, a multiple of dt.
        noise: the standard deviation of the Gaussian noise on each number in a message.
    """

    loss: float = 0.0
    delay: float = 0.0
    noise: float = 0.0

    def __post_init__(self) -> None:
        self._set(**{k: number(v, f"links.{k}", positive=False) for k, v in self._fields().items()})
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
            self._set(budget=whole_number(self.budget, "solver.budget", 10))
        self._set(tolerance=number(self.tolerance, "solver.tolerance"))
        if not 1e-13 <= self.tolerance <= 1e-2:
            raise ScenarioError(
                f"solver.tolerance must lie between 1e-13 and 0.01, not {self.tolerance:g}."
            )
