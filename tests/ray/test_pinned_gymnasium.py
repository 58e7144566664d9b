"""The environments on the release of Gymnasium that RLlib pins. Ray is not started."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import consensus_gym as cg

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", cg.preset_names())
def test_the_checker_passes(name):
    check_env(gym.make(f"consensus_gym/{name}").unwrapped, skip_render_check=True)


@pytest.mark.parametrize("name", cg.preset_names())
def test_the_native_batch_agrees_with_single_environments_past_a_reset(name):
    options = {"id": f"consensus_gym/{name}", "num_envs": 3, "max_episode_steps": 4}
    native = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(**options))
    looped = gym.make_vec(**options, vectorization_mode="sync")
    np.testing.assert_array_equal(native.reset(seed=[1, 2, 3])[0], looped.reset(seed=[1, 2, 3])[0])
    native.action_space.seed(0)
    for step in range(1, 8):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), looped.step(actions)
        for own, other in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_allclose(own, other, rtol=1e-6)
        assert ours[3].all() == ("episode" in ours[4]) == (step == 4)
