"""The fronts that need an optional package."""

from typing import TYPE_CHECKING, Any

from consensus_gym.envs.arguments import refuse_unknown
from consensus_gym.envs.front import make_batch
from consensus_gym.envs.transition import RewardFunction
from consensus_gym.errors import require
from consensus_gym.scenario.file import ScenarioLike
from consensus_gym.values import check_flag, check_memory

if TYPE_CHECKING:
    from consensus_gym.envs.sb3 import ConsensusSB3Env

# stable-baselines3 keeps several dicts for each row.
_BYTES_A_ROW = 1000
_MOST_BYTES = 16e9


def sb3_vec_env(
    scenario: ScenarioLike,
    num_envs: int = 1,
    *,
    shared: bool = True,
    seed: int | None = None,
    control: str | None = None,
    observation: str = "local",
    reward: RewardFunction | None = None,
    render_mode: str | None = None,
    threads: int = 1,
    **unknown: Any,
) -> "ConsensusSB3Env":
    """A stable-baselines3 `VecEnv` of `num_envs` networks, stepped in one compiled call.

    Args:
        scenario: a preset's name, a path, or a `Scenario`.
        num_envs: how many networks.
        shared: give each agent a row, so that one policy serves them all, on any graph. If not,
            each network has a row, and its policy is centralised.
        seed: from the first reset, network e meets the episodes of seed + e.
        control, observation, reward, render_mode: as for `gym.make`.
        threads: how many cores share the batch. The results do not depend on it.

    Returns:
        An environment that resets in the step that ends an episode, as stable-baselines3 expects.

    Raises:
        UsageError: An option is unknown or has a bad value, or the batch does not fit in memory.
        MissingExtraError: stable-baselines3 is not installed.

    Examples:
        >>> cg.sb3_vec_env("MassSpring-v0", num_envs=4, seed=0).reset().shape
        (24, 4)
    """
    refuse_unknown(unknown, sb3_vec_env)
    shared = check_flag(shared, "shared")
    # Mistakes are found first, since importing torch takes seconds.
    batch = make_batch(scenario, num_envs, control, observation, reward, render_mode, threads)
    rows = batch.size * (batch.scenario.agents if shared else 1)
    check_memory(rows * _BYTES_A_ROW, _MOST_BYTES, "Use fewer environments.")
    require("stable_baselines3", extra="train")
    from consensus_gym.envs.sb3 import ConsensusSB3Env

    env = ConsensusSB3Env(batch, shared)
    if seed is not None:
        env.seed(seed)
    return env
