"""The paper's protocols, as settings of one law.

    u_i = c_i w_i + R_i² w_i / max(R_i‖w_i‖, κ),    w_i = K s_i

The law itself is in `simulation.kernel.law`.
"""

from dataclasses import dataclass
from enum import IntEnum


class Layer(IntEnum):
    """The robust term near w = 0."""

    CONTINUOUS = 0  # R² w / κ
    PRINTED = 1  # R w / κ, as the paper prints g, g̃ and r̄; it jumps at the layer's edge
    NONE = 2  # R w / ‖w‖ throughout
    ABSENT = 3  # R = 0


@dataclass(frozen=True)
class Law:
    """`gains` counts the adaptive gains of an agent: none, d̄ alone, or d̄ and ē."""

    name: str
    source: str
    gains: int = 0
    layer: Layer = Layer.CONTINUOUS

    @property
    def discontinuous(self) -> bool:
        return self.layer in (Layer.PRINTED, Layer.NONE)

    @property
    def slack(self) -> float:
        """The most that one agent's boundary layer adds to V', in units of κ."""
        return {Layer.CONTINUOUS: 0.25, Layer.PRINTED: 1.0}.get(self.layer, 0.0)


LAWS = {
    law.name: law
    for law in (
        Law("static", "Theorems 1, 3 and 5"),
        Law("adaptive", "Theorems 2, 4 and 6", gains=2),
        Law("linear", "Remark 1", layer=Layer.ABSENT),
        Law("sliding", "Corollary 1", layer=Layer.NONE),
        Law("adaptive-bounded", "Remark 5", gains=1),
        Law("static-printed", "Theorems 1, 3 and 5, layer as printed", layer=Layer.PRINTED),
        Law("adaptive-bounded-printed", "Remark 5, layer as printed", 1, Layer.PRINTED),
    )
}

# The law whose proof covers each control mode, whatever the policy does.
GUARDS = {
    "residual-static": LAWS["static"],
    "residual-adaptive": LAWS["adaptive"],
    "shielded": LAWS["static"],
}
