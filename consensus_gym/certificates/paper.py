"""The residual sets D1 to D9, exactly as Li, Duan and Lewis print them."""

from dataclasses import dataclass, field

from consensus_gym.protocols import budget
from consensus_gym.protocols.base import BuiltInLaw, Leak
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.protocols.layer import Layer
from consensus_gym.protocols.static import ROUND_OFF
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import LoopConstants

MEANING = {
    **dict.fromkeys(("D1", "D4", "D7"), "‖err‖² once settled"),
    **dict.fromkeys(("D2", "D5", "D8"), "the error and the adaptive gains together, once settled"),
    **dict.fromkeys(("D3", "D6", "D9"), "the time average of ‖err‖², not its peak"),
}


@dataclass
class ResidualSets:
    """Each set has either a bound and a rate, or the reason why it has none."""

    bounds: dict[str, float] = field(default_factory=dict)
    rates: dict[str, float] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, bound: float, rate: float) -> None:
        self.bounds[name] = float(bound)
        self.rates[name] = float(rate)


def paper_sets(scenario: Scenario, constants: LoopConstants, law: BuiltInLaw) -> ResidualSets:
    """The sets that the paper states for this law and kind of scenario."""
    sets = ResidualSets()
    leak = law.leak(scenario, constants)
    if law.layer in (Layer.NONE, Layer.ABSENT) or (leak and law.layer == Layer.PRINTED):
        return sets
    disturbed = constants.W > 0 or "upsilon" in constants.bounds.faults
    if not disturbed:
        _matched(sets, constants, leak, leader=scenario.leader is not None)
    if disturbed or scenario.protocol.decay is not None:
        if reason := _why_not_theorem_5(scenario, constants):
            sets.failed.update(dict.fromkeys(("D8", "D9") if leak else ("D7",), reason))
        else:
            # Unless ε is stated, take the largest that P allows.
            _non_matching(sets, constants, leak, scenario.protocol.decay or constants.design.a)
    # A static law is divided by the least input gain, which leaves its proof as it is.
    if leak and any((gains != 1).any() for gains in scenario.input_gain_range):
        reason = (
            "The paper's adaptive sets are for input gains of 1. `guaranteed` allows for yours."
        )
        return ResidualSets(failed=dict.fromkeys([*sets.bounds, *sets.failed], reason))
    if law == BUDGET:
        sets.rates = {name: min(rate, budget.decay(scenario)) for name, rate in sets.rates.items()}
    return sets


def _matched(sets: ResidualSets, constants: LoopConstants, leak: Leak | None, leader: bool) -> None:
    """Theorems 1 and 2, or with a leader 3 and 4. With Σ = Σ_i (β²φ_i + e_i²ψ_i):

    D1 = 2 λ_max(P) Nκ / (αλ)
    D2 = Σ/(2δ) + Nκ/(4δ),        δ = min(α, φ_i τ_i, ψ_i ε_i)
    D3 = λ_max(P) (Σ + Nκ/2) / (λ(α − ϱ))
    """
    static, level, mean = ("D4", "D5", "D6") if leader else ("D1", "D2", "D3")
    layers = constants.agents * constants.kappa
    lam = constants.lam
    alpha = constants.design.alpha
    p_max = constants.design.p_max
    if alpha <= 0:
        reason = "α is lost in round-off, because P is badly conditioned. Rescale the states."
        sets.failed.update(dict.fromkeys((level, mean) if leak else (static,), reason))
        return
    if leak is None:
        sets.add(static, 2 * p_max * layers / (alpha * lam), alpha)
        return
    delta = min(alpha, leak.slowest)
    sets.add(level, leak.load / (2 * delta) + layers / (4 * delta), delta)
    rho = leak.fastest
    if rho < alpha:
        sets.add(mean, p_max / (lam * (alpha - rho)) * (leak.load + layers / 2), rho)
    else:
        sets.failed[mean] = _leak_too_fast(rho, "α", alpha)


def _non_matching(
    sets: ResidualSets, constants: LoopConstants, leak: Leak | None, eps: float
) -> None:
    """Theorems 5 and 6, with Q = P and W = λ_max(L) Σ υ_i² / (2 λ_min(Q)):

    D7 = 2 λ_max(Q) (W + Nκ) / ((ε − 1)λ)
    D8 = Σ/(2σ) + W/σ + Nκ/(4σ),        σ = min(ε − 1, φ_i τ_i, ψ_i ε_i)
    D9 = λ_max(Q) (Σ + 2W + Nκ/2) / (λ(ε − 1 − ϱ))
    """
    layers = constants.agents * constants.kappa
    lam = constants.lam
    W = constants.W
    q_max = constants.design.p_max
    if leak is None:
        sets.add("D7", 2 * q_max / ((eps - 1) * lam) * (W + layers), eps - 1)
        return
    sigma = min(eps - 1, leak.slowest)
    sets.add("D8", leak.load / (2 * sigma) + W / sigma + layers / (4 * sigma), sigma)
    rho = leak.fastest
    if rho < eps - 1:
        sets.add("D9", q_max / (lam * (eps - 1 - rho)) * (leak.load + 2 * W + layers / 2), rho)
    else:
        sets.failed["D9"] = _leak_too_fast(rho, "ε − 1", eps - 1)


def _why_not_theorem_5(scenario: Scenario, constants: LoopConstants) -> str:
    a = constants.design.a
    decay = scenario.protocol.decay
    if scenario.leader is not None:
        return "The paper states Theorems 5 and 6 only without a leader."
    if decay is None and a <= 1:
        return (
            f"Theorems 5 and 6 need ε > 1, and P allows only {a:.4g}. Set protocol.decay above 1, "
            "and leave out P and K."
        )
    if decay is not None and a < decay * (1 - ROUND_OFF):
        return f"P allows only ε = {a:.4g}, below decay = {decay:g}. Leave out P and K."
    return ""


def _leak_too_fast(rho: float, name: str, limit: float) -> str:
    return f"It needs ϱ < {name}, but ϱ = {rho:.4g} ≥ {name} = {limit:.4g}. Lower phi and psi."
