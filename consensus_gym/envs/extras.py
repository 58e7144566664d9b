"""The fronts that need an optional package."""

from typing import TYPE_CHECKING

from consensus_gym.envs.batch import RewardFunction
from consensus_gym.envs.front import make_batch
from consensus_gym.errors import require
from consensus_gym.scenario.file import ScenarioLike

if TYPE_CHECKING:
    from consensus_gym.envs.sb3 import ConsensusSB3Env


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
) -> "ConsensusSB3Env":
    """A stable-baselines3 `VecEnv` of `num_envs` networks.

    If `shared`, it has a row for each agent, so that one policy serves them all, on any graph.
    If not, it has a row for each network. The other options are those of `gym.make_vec`.
    """
    require("stable_baselines3", extra="train")
    from consensus_gym.envs.sb3 import ConsensusSB3Env

    batch = make_batch(scenario, num_envs, control, observation, reward, render_mode, threads)
    env = ConsensusSB3Env(batch, shared)
    if seed is not None:
        env.seed(seed)
    return env
