"""The form that all the paper's protocols share, u_i = k_i w_i with w_i = K s_i, and its held form.

    u_i = c_i w_i + R_i² w_i / max(R_i‖w_i‖, κ)

That is linear feedback, plus a push of size R_i which fades inside a boundary layer about w = 0.
"""

from enum import IntEnum


class Layer(IntEnum):
    """The push near w = 0."""

    CONTINUOUS = 0  # R² w / κ
    PRINTED = 1  # R w / κ, as the paper prints g, g̃ and r̄; it jumps at the layer's edge
    NONE = 2  # R w / ‖w‖ throughout
    ABSENT = 3  # R = 0


# The most that one agent's boundary layer adds to V', in units of κ.
SLACK = {Layer.CONTINUOUS: 0.25, Layer.PRINTED: 1.0, Layer.NONE: 0.0, Layer.ABSENT: 0.0}


def law_gain(c: float, R: float, switch: float, w_norm: float, kappa: float, layer: int) -> float:
    """The k for which u_i = k w_i.

    The printed layer switches on `switch`·‖w‖, where `switch` is R with γ in place of c_2.
    """
    if layer == Layer.CONTINUOUS:
        return c + R * R / max(R * w_norm, kappa)
    if layer == Layer.PRINTED:
        return c + R / (w_norm if switch * w_norm > kappa else kappa)
    if layer == Layer.NONE and w_norm > 0.0:
        return c + R / w_norm
    return c


def held_gain(k: float, reach: float) -> float:
    """The gain to hold for dt in place of k, where `reach` is dt ‖KB‖ H_ii g_i⁺.

    Sampled as it stands, the stiff loop overshoots. This does not, and tends to k as dt → 0.
    """
    return k / (1.0 + reach * k)
