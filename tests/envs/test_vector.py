"""The native vector environments, held against single ones."""

from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecCheckNan, VecFrameStack, VecNormalize
from support.fronts import CUSTOM, INFO_KEYS, Single, integrators, random_actions, short

import consensus_gym as cg

# Under random actions its rows diverge at different steps, or time out.
RAGGED = integrators(pole=7.5)


def flat_actions(scenario, steps, rows):
    return random_actions(scenario, steps, rows).reshape(steps, rows, -1)


def visible(infos):
    """A vector's infos without the entries that its masks hide."""
    return {
        key: visible(value) if isinstance(value, dict) else list(value[infos[f"_{key}"]])
        for key, value in infos.items()
        if not key.startswith("_")
    } | {key: mask for key, mask in infos.items() if key.startswith("_")}


def assert_alike(ours, theirs):
    np.testing.assert_equal(ours[:-1], theirs[:-1])
    assert [part.dtype for part in ours[:-1]] == [part.dtype for part in theirs[:-1]]
    np.testing.assert_equal(visible(ours[-1]), visible(theirs[-1]))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("task", "size"),
    # A held input runs rows side by side, from 12 rows on and more widely from 128.
    [
        *product(("lossy", "leader", "switching", "ragged"), (2, 11, 12, 17, 127, 128, 130)),
        ("shielded", 13),
    ],
)
def test_a_row_is_a_single_environment(task, size, threads):
    scenario = {
        "lossy": short("MassSpringLossy-v0"),
        "leader": short("Platoon-v0"),
        "switching": short("MassSpringSwitching-v0"),
        "shielded": short(),
        "ragged": RAGGED,
    }[task]
    options = {"control": "shielded" if task == "shielded" else None}
    envs = gym.make_vec(
        CUSTOM, size, scenario=scenario, threads=threads, autoreset_mode="same-step", **options
    )
    venv = cg.sb3_vec_env(scenario, size, seed=7, threads=threads, **options)
    singles = {row: Single(scenario, **options) for row in (0, size // 2, size - 1)}
    first = envs.reset(seed=7)[0]
    np.testing.assert_array_equal(venv.reset().reshape(size, -1), first)
    for row, single in singles.items():
        np.testing.assert_array_equal(single.reset(7 + row).ravel(), first[row])
    for actions in flat_actions(scenario, 12, size):
        observations, rewards, terminated, truncated, infos = envs.step(actions)
        shared = venv.step(actions.reshape(venv.num_envs, -1))
        np.testing.assert_array_equal(shared[0].reshape(size, -1), observations)
        np.testing.assert_allclose(shared[1].reshape(size, -1).sum(axis=1), rewards, rtol=1e-6)
        np.testing.assert_array_equal(shared[2], (terminated | truncated).repeat(scenario.agents))
        for row, single in singles.items():
            step = single.step(actions[row])
            assert (rewards[row], terminated[row], truncated[row]) == step[1:4]
            expected = step.observation
            if step.terminated or step.truncated:
                np.testing.assert_array_equal(infos["final_obs"][row], expected.ravel())
                expected = single.reset()
            np.testing.assert_array_equal(observations[row], expected.ravel())


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("task", ["ragged", "limited", "fresh graphs", "own reward"])
def test_autoreset_is_gymnasiums(mode, task):
    options = {
        "ragged": {"scenario": RAGGED},
        "limited": {"scenario": short(), "max_episode_steps": 5},
        "fresh graphs": {"scenario": short().replace(graph=cg.RandomGraphs(6, probability=0.5))},
        "own reward": {"scenario": RAGGED, "reward": lambda step: step.t + step.states[:, 0]},
    }[task]
    ours = gym.make_vec(CUSTOM, 13, autoreset_mode=mode, **options)
    theirs = gym.make_vec(CUSTOM, 13, "sync", {"autoreset_mode": mode}, **options)
    assert ours.metadata == theirs.metadata
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space
    assert_alike(ours.reset(seed=3), theirs.reset(seed=3))
    ends = np.zeros(2)
    for actions in flat_actions(options["scenario"], 24, 13):
        result = ours.step(actions)
        assert_alike(result, theirs.step(actions))
        ends += result[2].sum(), result[3].sum()
        if mode is AutoresetMode.DISABLED and (mask := result[2] | result[3]).any():
            with pytest.raises(gym.error.ResetNeeded):
                ours.step(actions)
            assert_alike(*(envs.reset(options={"reset_mask": mask}) for envs in (ours, theirs)))
    assert ends[1] > 0
    assert (ends[0] > 0) == (options["scenario"] is RAGGED)


def test_rows_differ_unless_their_seeds_are_equal():
    envs = gym.make_vec("consensus_gym/MassSpringLossy-v0", 20)
    for seed, distinct in ((None, 20), (0, 20), (np.int64(0), 20), ([4] * 20, 1), (None, 1)):
        envs.reset(seed=seed)
        assert len(np.unique(envs.step(np.zeros((20, 6)))[0], axis=0)) == distinct


def test_states_for_each_row_and_for_some():
    envs = gym.make_vec(CUSTOM, 4, scenario=integrators(leader=True), observation="full")
    states, leader = np.arange(12.0).reshape(4, 3, 1), np.arange(4.0)[:, None]
    seen = envs.reset(options={"states": states, "leader": leader})[0]
    np.testing.assert_array_equal(seen[:, 3::4], states[..., 0])
    mask = np.array([False, True, False, True])
    seen, infos = envs.reset(options={"states": -states, "leader": -leader, "reset_mask": mask})
    np.testing.assert_array_equal(seen[:, 3::4], np.where(mask[:, None], -1, 1) * states[..., 0])
    np.testing.assert_allclose(infos["squared_error"], ((states[..., 0] - leader) ** 2).sum(axis=1))

    venv = cg.sb3_vec_env(integrators(), 4, observation="full")
    venv.set_options([{"states": own} for own in states])
    np.testing.assert_array_equal(venv.reset()[:, -1], states.ravel())


def test_gymnasiums_vector_wrappers():
    def wrapped(mode):
        envs = gym.make_vec(CUSTOM, 3, mode, scenario=short())
        for wrapper in (
            wrappers.RecordEpisodeStatistics,
            wrappers.NormalizeObservation,
            wrappers.NormalizeReward,
            wrappers.ClipAction,
            wrappers.DictInfoToList,
        ):
            envs = wrapper(envs)
        envs.reset(seed=0)
        return envs

    ours, theirs, costs = wrapped("vector_entry_point"), wrapped("sync"), 0.0
    for actions in flat_actions(short(), 8, 3):
        *result, infos = ours.step(actions)
        np.testing.assert_equal(result, list(theirs.step(actions)[:4]))
        costs += infos[2]["cost"]
    assert infos[2]["episode"]["l"] == 8
    assert infos[2]["episode"]["r"] == pytest.approx(-costs)


def test_the_centralised_sb3_form_is_a_dummy_vec_env():
    ours = cg.sb3_vec_env(RAGGED, 5, shared=False, seed=3)
    theirs = make_vec_env(lambda: gym.make(CUSTOM, scenario=RAGGED), 5, seed=3)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    flags = set()
    for actions in flat_actions(RAGGED, 24, 5):
        (*result, infos), (*expected, their_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(result, expected)
        for info, other in zip(infos, their_infos, strict=True):
            if "episode" in other:
                episode, theirs_episode = info.pop("episode"), other.pop("episode")
                assert episode["l"] == theirs_episode["l"]
                assert episode["r"] == pytest.approx(theirs_episode["r"])
                flags.add(info["TimeLimit.truncated"])
            np.testing.assert_equal(info, other)
        for key in INFO_KEYS:
            assert [i[key] for i in ours.reset_infos] == [i[key] for i in theirs.reset_infos]
    assert flags == {False, True}


@pytest.mark.filterwarnings("error")
def test_sb3s_wrappers():
    venv = VecFrameStack(VecNormalize(VecCheckNan(cg.sb3_vec_env(short(), 2, seed=0))), 3)
    assert venv.reset().shape == (12, 12)
    for actions in random_actions(short(), 8, 2):
        _, _, dones, infos = venv.step(actions.reshape(12, 1))
    assert dones.all()
    assert infos[7]["terminal_observation"].shape == (12,)
    assert venv.get_attr("control", [0, 7]) == ["direct"] * 2
    assert not venv.has_attr("action_masks")


def test_an_sb3_seed_waits_for_the_next_reset():
    venv, plain = (cg.sb3_vec_env(short(), 2, seed=0) for _ in range(2))
    first = venv.reset()
    plain.reset()
    assert venv.seed(0) == [0] * 6 + [1] * 6
    for actions in random_actions(short(), 10, 2).reshape(10, 12, 1):
        np.testing.assert_array_equal(venv.step(actions)[0], plain.step(actions)[0])
    np.testing.assert_array_equal(venv.reset(), first)


@pytest.mark.parametrize("front", ["vector", "shared", "centralised"])
def test_results_belong_to_the_caller(front):
    if front == "vector":
        env = gym.make_vec(CUSTOM, 2, scenario=short())
        actions = np.zeros(env.action_space.shape)
    else:
        env = cg.sb3_vec_env(short(), 2, shared=front == "shared")
        actions = np.zeros((env.num_envs, *env.action_space.shape))
    env.reset()
    arrays = []
    for _ in range(2):
        *result, infos = env.step(actions)
        arrays += [*result, *(infos.values() if front == "vector" else ())]
    for k, array in enumerate(arrays):
        assert not any(np.shares_memory(array, other) for other in arrays[:k])
