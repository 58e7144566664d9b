"""From the error that a user wants to the κ that guarantees it."""

import math

from consensus_gym.certificates import continuous
from consensus_gym.errors import DesignError
from consensus_gym.protocols.static import STATIC
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.synthesis.constants import LoopConstants, constants_of
from consensus_gym.synthesis.levels import steady_level
from consensus_gym.values import number

MOST_REDESIGNS = 12


def kappa_for(scenario: ScenarioLike, error: float) -> float:
    """The κ with which the static protocol guarantees ‖err‖² ≤ `error` in the limit.

    It is the largest for the scenario's present P. Against a disturbance, a P that is designed
    and not given moves with κ; the answer is then lowered until it holds for the new P too.

    Args:
        scenario: a `Scenario`, a preset's name or a path.
        error: the ‖err‖² to guarantee, in continuous time. For a held input, see `dt_for`.

    Returns:
        κ, for `protocol.kappa`.

    Raises:
        DesignError: An assumption of the theorem fails, or the disturbances alone allow more.

    Examples:
        >>> kappa = cg.kappa_for("MassSpring-v0", 0.1)
        >>> scenario = cg.load_scenario("MassSpring-v0").replace(protocol={"kappa": kappa})
        >>> round(kappa, 4), round(cg.certify(scenario).guaranteed, 6)
        (0.0225, 0.1)
    """
    scenario, error = load_scenario(scenario), number(error, "The error")
    constants = constants_of(scenario)
    if problems := continuous.faults(scenario, constants, STATIC):
        raise DesignError(f"No κ guarantees anything here. {' '.join(problems)}")
    kappa = _largest(constants, error)
    if kappa <= 0:
        least = constants.S * steady_level(constants.design.a, 0.0, constants.W)
        raise DesignError(
            f"No κ guarantees {error:g}: with this P the non-matching disturbances alone allow "
            f"{least:.4g}. Ask for more than that, or design with a higher gain."
        )
    if scenario.protocol.P is not None or not constants.W:
        return kappa
    for _ in range(MOST_REDESIGNS):
        allowed = _largest(constants_of(scenario.replace(protocol={"kappa": kappa})), error)
        if kappa <= allowed:
            return kappa
        kappa = max(0.99 * allowed, kappa / 4)
    raise DesignError(
        f"P is designed anew for each κ, and none of those tried guarantees {error:g}. Fix it "
        "first: scenario.replace(protocol={'P': certify(scenario).P})."
    )


def _largest(constants: LoopConstants, error: float) -> float:
    """The κ at which S·V∞ = `error`, where V∞ solves aV = 2√(VW) + Nκ/4. It may be negative."""
    level = error * (1 - 1e-12) / constants.S
    return 4 * (constants.design.a * level - 2 * math.sqrt(level * constants.W)) / constants.agents
