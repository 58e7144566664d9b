"""From the error that a user can tolerate to the κ, or the sampling period, that guarantees it."""

import math
from functools import cache

from consensus_gym.certificates import continuous
from consensus_gym.certificates.actuator import too_weak
from consensus_gym.certificates.held.theorem import HELD_LAWS, faults, prove_at
from consensus_gym.errors import DesignError, UsageError
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.static import ROUND_OFF, STATIC
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import MOST_STEPS, Scenario
from consensus_gym.synthesis.constants import LoopConstants, constants_of
from consensus_gym.synthesis.verification import steady_level
from consensus_gym.values import number

MOST_REDESIGNS = 12
# A period is within this factor of one that fails.
PRECISION = 1.02


def kappa_for(scenario: ScenarioLike, error: float) -> float:
    """The κ with which the static protocol makes ‖err‖² settle below `error`.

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
    scenario = load_scenario(scenario)
    error = number(error, "The error")
    constants = constants_of(scenario)
    problems = continuous.faults(scenario, constants, STATIC)
    if problems := problems or too_weak(scenario, constants, False, error):
        raise DesignError(f"No κ guarantees anything here. {' '.join(problems)}")
    kappa = _largest(constants, error)
    if kappa <= 0:
        least = constants.S * steady_level(constants.design.a, 0.0, constants.W)
        raise DesignError(
            f"No κ guarantees {error:g}: with this P the non-matching disturbances alone allow "
            f"{least:.4g}.",
            remedy="Ask for more than that, or design with a higher gain.",
        )
    if scenario.protocol.P is not None or not constants.W:
        return kappa
    for _ in range(MOST_REDESIGNS):
        allowed = _largest(constants_of(scenario.replace(protocol={"kappa": kappa})), error)
        if kappa <= allowed:
            return kappa
        kappa = max(0.99 * allowed, kappa / 4)
    raise DesignError(
        f"P is designed anew for each κ, and none of those tried guarantees {error:g}.",
        remedy="Fix it first: scenario.replace(protocol={'P': certify(scenario).P}).",
    )


def _largest(constants: LoopConstants, error: float) -> float:
    """The κ at which S·V∞ = `error`, where V∞ solves aV = 2√(VW) + Nκ/4. It may be negative."""
    level = error * (1 - 1e-12) / constants.S
    return 4 * (constants.design.a * level - 2 * math.sqrt(level * constants.W)) / constants.agents


def dt_for(scenario: ScenarioLike, error: float, protocol: str = "static") -> float:
    """A sampling period with which a held protocol makes ‖err‖² settle below `error`.

    It divides the scenario's duration, and is within 2%, or one step of the episode, of the
    longest that the certificate allows. Like the certificate, it assumes that no input is clipped.

    Args:
        scenario: a `Scenario`, a preset's name or a path. Where the uncertainty grows with the
            state, it needs `protocol.state_bound`.
        error: the ‖err‖² to guarantee at the sampling instants.
        protocol: "static" or "linear".

    Returns:
        The period in seconds, for `scenario.replace(dt=...)`.

    Raises:
        DesignError: An assumption fails, or no period is short enough. The message says which.

    Examples:
        >>> scenario = cg.load_scenario("MassSpring-v0").replace(uncertainty=[], protocol={"d": 2})
        >>> dt = cg.dt_for(scenario, 5.0)
        >>> round(dt, 2), cg.certify(scenario.replace(dt=dt), held=True).guaranteed <= 5.0
        (0.02, True)
    """
    task = load_scenario(scenario)
    error = number(error, "The error")
    law = next((law for law in HELD_LAWS if law.name == protocol), None)
    if law is None:
        raise UsageError(
            f"A period is found only for 'static' and 'linear', not {protocol!r}.",
            remedy="For 'sampled', state the scenario's target, at which its design aims.",
        )
    constants = constants_of(task)

    def refuse(problems: list[str]) -> None:
        if problems:
            raise DesignError(f"No sampling period guarantees anything here. {' '.join(problems)}")

    refuse(faults(task, constants, law) or too_weak(task, constants, True, error))

    @cache
    def bound(steps: int) -> float:
        found = prove_at(task, constants, law, task.duration / steps)
        return math.inf if found is None else found.limit

    # `enough` steps in an episode guarantee the error, and `too_few` do not.
    too_few, enough = 0, task.steps
    most = MOST_STEPS - 1
    while bound(enough) > error:
        if enough >= most:
            raise _out_of_reach(task, law, error, bound(enough), enough)
        too_few, enough = enough, min(30 * enough, most)
    while enough > max(too_few + 1, too_few * PRECISION):
        middle = max(round(math.sqrt(too_few * enough)) or enough // 4, too_few + 1)
        if bound(middle) <= error:
            enough = middle
        else:
            too_few = middle
    refuse(too_weak(task, constants, True, bound(enough)))
    return task.duration / enough


def _out_of_reach(
    task: Scenario, law: BuiltInLaw, error: float, least: float, steps: int
) -> DesignError:
    constants = constants_of(task)
    start = (
        f"No sampling period guarantees {error:g}: even with dt = {task.duration / steps:.2g} s,"
    )
    if math.isinf(least):
        weak = constants.c * constants.lam < 1 - ROUND_OFF
        remedy = "Raise protocol.c, or leave it out." if weak else ""
        return DesignError(f"{start} no certificate is found.", remedy=remedy)
    remedy = "state smaller bounds on the forces"
    continuous_limit = continuous.ContinuousProof(task, constants, law).limit
    if law == STATIC and continuous_limit > error and _largest(constants, error) > 0:
        remedy = "first lower the bound in continuous time: kappa_for gives a κ for a smaller error"
    elif constants.bounds.e.any():
        remedy += ", or a smaller state_bound"
    return DesignError(
        f"{start} the bound is {least:.4g}.", remedy=f"Ask for more than that, or {remedy}."
    )
