"""From the error that a user wants to a sampling period that guarantees it."""

import math
from functools import cache

from consensus_gym.certificates.continuous import ContinuousProof
from consensus_gym.certificates.held.theorem import HELD_LAWS, faults, prove_at
from consensus_gym.errors import DesignError, UsageError
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.timing import MOST_STEPS
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import number

# The answer is within this factor of a period that fails.
PRECISION = 1.02


def dt_for(scenario: ScenarioLike, error: float, protocol: str = "static") -> float:
    """A sampling period with which a held protocol guarantees ‖err‖² ≤ `error` in the limit.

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
    task, error = load_scenario(scenario), number(error, "The error")
    law = next((law for law in HELD_LAWS if law.name == protocol), None)
    if law is None:
        raise UsageError(
            f"Only 'static' and 'linear' have a certificate when held, not {protocol!r}."
        )
    constants = constants_of(task)
    if problems := faults(task, constants, law):
        raise DesignError(f"No sampling period guarantees anything here. {' '.join(problems)}")

    @cache
    def bound(steps: int) -> float:
        found = prove_at(task, constants, law, task.duration / steps)
        return math.inf if found is None else found.limit

    # `enough` steps in an episode guarantee the error, and `too_few` do not.
    too_few, enough, most = 0, task.steps, MOST_STEPS - 1
    while bound(enough) > error:
        if enough >= most:
            ideal = ContinuousProof(task, constants, law).limit
            raise DesignError(_out_of_reach(error, bound(enough), task.duration / enough, ideal))
        too_few, enough = enough, min(30 * enough, most)
    while enough > max(too_few + 1, too_few * PRECISION):
        middle = max(round(math.sqrt(too_few * enough)) or enough // 4, too_few + 1)
        too_few, enough = (too_few, middle) if bound(middle) <= error else (middle, enough)
    return task.duration / enough


def _out_of_reach(error: float, least: float, dt: float, continuous: float) -> str:
    start = f"No sampling period guarantees {error:g}: even with dt = {dt:.2g} s,"
    if math.isinf(least):
        return f"{start} no certificate is found. If c is below 1/λ, raise it."
    if continuous > error:
        remedy = "first lower the bound in continuous time: kappa_for gives a κ for it"
    else:
        remedy = "state smaller bounds on the uncertainty, or a smaller state_bound"
    return f"{start} the bound is {least:.4g}. Ask for more than that, or {remedy}."
