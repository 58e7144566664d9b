"""A user's own stable-baselines3 files."""

import zipfile

import gymnasium as gym
import numpy as np
import pytest

import consensus_gym as cg

sb3 = pytest.importorskip("stable_baselines3")
TASK = cg.load_scenario("MassSpring-v0").replace(duration=0.5)


@pytest.mark.parametrize("name", ["PPO", "A2C", "SAC", "TD3"])
def test_a_zip_file_scores_as_its_model_does(tmp_path, name):
    env = gym.make("consensus_gym/Custom-v0", scenario=TASK, observation="full")
    env = cg.sb3_vec_env(TASK, num_envs=1) if name == "PPO" else env
    small = {"buffer_size": 10} if name in ("SAC", "TD3") else {}
    model = getattr(sb3, name)("MlpPolicy", env, seed=1, policy_kwargs={"net_arch": [4]}, **small)
    model.save(tmp_path / "model")
    np.random.seed(5)  # noqa: NPY002
    results = cg.evaluate(TASK, {"model": model, "file": tmp_path / "model"}, episodes=2)
    assert np.random.rand() == np.random.RandomState(5).rand()  # noqa: NPY002
    assert results["file"].cost == results["model"].cost
    assert results["file"].observation == ("local" if name == "PPO" else "full")


@pytest.mark.parametrize(
    ("entry", "message"), [("notes.txt", "not a model saved by"), ("data", "not from PPO")]
)
def test_another_zip_file_is_refused(tmp_path, entry, message):
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as archive:
        archive.writestr(entry, "{}")
    with pytest.raises(cg.UsageError, match=message):
        cg.evaluate(TASK, tmp_path / "other.zip")
