"""The shield: the least change to a policy's action v_i that keeps the static protocol's proof.

That proof needs one thing of the input, which each agent can check by itself:

    g_i w_iᵀu_i ≥ b_i = c‖w_i‖² + (ρ_i + γ)‖w_i‖ − κ/4
"""

from dataclasses import dataclass

from consensus_gym.protocols.static import STATIC, Static


def demand(w_norm: float, R: float, c: float, kappa: float) -> float:
    """b_i, where R bounds all that acts against the agent."""
    return (c * w_norm + R) * w_norm - kappa / 4


def worst_gain(b: float, g_low: float, g_high: float) -> float:
    """The input gain with which b is hardest to meet."""
    return g_low if b > 0.0 else g_high


def gain(w_norm: float, needed: float, offered: float) -> float:
    """The least k ≥ 0 for which u = v + k w has wᵀu ≥ `needed`, where `offered` is wᵀv."""
    return 0.0 if needed <= offered else (needed - offered) / (w_norm * w_norm)


@dataclass(frozen=True)
class Shield(Static):
    """Its assumptions and its certificate are the static protocol's."""

    kind = "shield"
    shields = True


SHIELD = Shield("shielded", STATIC.source, guards=True)
