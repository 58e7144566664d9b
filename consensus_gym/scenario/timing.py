"""Times in seconds as whole numbers of steps."""

from consensus_gym.errors import ScenarioError

MOST_STEPS = 10**9


def in_steps(seconds: float, dt: float, name: str) -> int:
    """How many steps of `dt` the time under the key `name` is."""
    if seconds / dt > MOST_STEPS:
        raise ScenarioError(f"{name} is over {MOST_STEPS:,} steps of dt. Raise dt.")
    steps = round(seconds / dt)
    if abs(steps * dt - seconds) > 1e-9 * seconds:
        raise ScenarioError(
            f"{name} = {seconds:g} is not a whole number of steps of dt = {dt:g}. "
            f"Use {max(steps, 1) * dt:.12g}, or change dt."
        )
    return steps
