"""The built-in laws by name. A control mode is also listed in `scenario.model.CONTROLS`."""

from consensus_gym.protocols import adaptive, budget, sampled, shield, static
from consensus_gym.protocols.base import BuiltInLaw

PROTOCOLS: dict[str, BuiltInLaw] = {
    law.name: law
    for law in (
        *(static.STATIC, adaptive.ADAPTIVE, static.LINEAR, static.SLIDING, adaptive.BOUNDED),
        *(static.PRINTED, adaptive.PRINTED),
        sampled.SAMPLED,
    )
}
# What each control mode puts between a policy and the actuator. "direct" puts nothing there.
GUARDS: dict[str, BuiltInLaw] = {
    law.name: law
    for law in (
        *(static.RESIDUAL, adaptive.RESIDUAL),
        *(shield.SHIELD, budget.BUDGET, sampled.SAMPLED_SHIELD),
    )
}
# The protocol that the zero action leaves running in a residual mode.
UNDERLYING: dict[BuiltInLaw | None, BuiltInLaw] = {
    static.RESIDUAL: static.STATIC,
    adaptive.RESIDUAL: adaptive.ADAPTIVE,
}
