"""Gymnasium's random generator and its specs."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from support.fronts import CUSTOM, integrators, short

import consensus_gym as cg

ID = "consensus_gym/MassSpring-v0"
# Pendulum shows that each test asks for what Gymnasium's own environments do.
like_pendulum = pytest.mark.parametrize(
    "make",
    [partial(gym.make, "Pendulum-v1"), partial(gym.make, ID), partial(gym.make_vec, ID, 3)],
    ids=["pendulum", "single", "vector"],
)


def starts(env, seed=None):
    return [env.reset(seed=None if k else seed)[0].tobytes() for k in range(3)]


@like_pendulum
@pytest.mark.parametrize("asked_first", [False, True])
def test_unseeded_episodes_replay_from_np_random_seed(make, asked_first):
    env = make()
    early = env.np_random_seed if asked_first else None
    played = starts(env)
    assert early in (None, env.np_random_seed)
    assert played == starts(make(), env.np_random_seed) != starts(make())


@like_pendulum
def test_an_assigned_generator_decides_the_episodes(make):
    env, other = make(), make()
    env.reset(seed=99)
    env.np_random, other.np_random = np.random.default_rng(5), np.random.default_rng(5)
    played = starts(env)
    assert played == starts(other)
    assert len(set(played)) == 3
    assert played[0] == starts(make(), 5)[0]

    other.np_random = copy.deepcopy(env.np_random)
    saved = env.np_random.bit_generator.state
    later = starts(env)
    env.np_random.bit_generator.state = saved
    assert starts(env) == starts(other) == later != played
    assert starts(env, 7) == starts(make(), 7)


def test_a_draw_from_np_random_leaves_a_seeds_episodes_alone():
    env = gym.make(ID)
    env.reset(seed=3)
    assert env.np_random.random() == np.random.default_rng(3).random()
    env.reset()
    expected = cg.simulate(short(), "open-loop", seed=3, episode=1).x[0]
    np.testing.assert_allclose(env.unwrapped.state(), expected.ravel(), rtol=1e-6)


@pytest.mark.parametrize("seed", [2**63 - 2, 2**64 - 2, 2**100])
def test_rows_count_on_from_a_large_seed(seed):
    expected = [gym.make(ID).reset(seed=seed + row)[0] for row in range(3)]
    np.testing.assert_array_equal(gym.make_vec(ID, 3).reset(seed=seed)[0], expected)


@pytest.mark.parametrize("name", cg.preset_names())
def test_a_spec_with_a_scenario_object_survives_json(name):
    scenario = short(name)
    env = gym.make(CUSTOM, scenario=scenario, max_episode_steps=5)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert env.unwrapped.spec.kwargs["scenario"] is scenario
    assert again.spec.max_episode_steps == 5
    np.testing.assert_equal(again.reset(seed=1), env.reset(seed=1))
    action = env.action_space.sample()
    np.testing.assert_equal(again.step(action), env.step(action))


def test_a_spec_with_a_path_an_enum_or_arrays_survives_json(tmp_path):
    cg.save_scenario(integrators(), tmp_path / "mine.toml")
    table = {"plant": {"A": np.zeros((1, 1)), "B": np.eye(1)}, "graph": {"edges": [[0, 1]]}}
    for scenario in (tmp_path / "mine.toml", table | {"protocol": {"P": np.eye(1)}}):
        envs = gym.make_vec(
            CUSTOM, np.int64(2), scenario=scenario, autoreset_mode=AutoresetMode.SAME_STEP
        )
        again = gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))
        assert again.autoreset_mode is AutoresetMode.SAME_STEP
        np.testing.assert_equal(again.reset(seed=1), envs.reset(seed=1))


def test_a_spec_with_a_function_says_why_it_is_no_json():
    with pytest.raises(TypeError, match="its reward is a function") as error:
        gym.make(ID, reward=lambda step: 0.0).spec.to_json()
    assert isinstance(error.value, cg.UsageError)
