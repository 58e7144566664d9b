"""The libraries' own checks, and what their other users rely on."""

import copy
import json
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from pettingzoo import test as zoo
from stable_baselines3.common.env_checker import check_env as check_sb3
from support.fronts import (
    CUSTOM,
    FRONTS,
    INFO_KEYS,
    assert_same,
    presets_and_controls,
    random_actions,
    short,
)

import consensus_gym as cg

pytestmark = pytest.mark.filterwarnings("error")
TASKS = [(name, control, "local") for name, control in presets_and_controls()]
TASKS += [(name, "shielded-budget", "links") for name, mode, _ in TASKS if mode == "shielded"]
TASKS += [("MassSpringLossy-v0", "direct", "links")]
every_task = pytest.mark.parametrize(("name", "control", "observation"), dict.fromkeys(TASKS))


@every_task
def test_gymnasium_and_sb3_checkers(name, control, observation):
    env = gym.make(f"consensus_gym/{name}", control=control, observation=observation)
    check_env(env.unwrapped, skip_render_check=control != env.unwrapped.scenario.control)
    check_sb3(env)


@every_task
def test_pettingzoo_checkers(name, control, observation):
    options = {"control": control, "observation": observation}
    parallel = partial(cg.parallel_env, short(name, 4), **options)
    turns = partial(cg.aec_env, short(name, 4), **options)
    zoo.parallel_api_test(parallel(), num_cycles=10)
    zoo.parallel_seed_test(parallel, num_cycles=3)
    zoo.api_test(turns(), num_cycles=5)
    zoo.seed_test(turns, num_cycles=3)
    zoo.state_test(turns(), parallel(), num_cycles=3)


def test_pettingzoo_render_checker():
    zoo.render_test(partial(cg.aec_env, "MassSpringLeader-v0"))


@pytest.mark.skipif(not hasattr(pettingzoo, "make"), reason="this PettingZoo has no registry")
def test_pettingzoo_registry():
    for name in cg.preset_names():
        env = pettingzoo.make("parallel", f"consensus_gym/{name}", max_cycles=3)
        assert (env.scenario.name, env.max_cycles) == (name, 3)
    env = pettingzoo.make("aec", CUSTOM, scenario=short(), control="shielded")
    assert (env.scenario, env.control) == (short(), "shielded")
    with pytest.raises(cg.UsageError, match="needs a scenario"):
        pettingzoo.make("aec", CUSTOM)


@pytest.mark.parametrize("front", FRONTS[2:4])
@pytest.mark.parametrize("assigned", [False, True])
def test_max_cycles_truncates(front, assigned):
    driver = front(short()) if assigned else front(short(), max_cycles=3)
    if assigned:
        driver.env.max_cycles = 3
    for _ in range(2):
        driver.reset(0)
        steps = driver.play(random_actions(short(), 3))
        assert [step[2:4] for step in steps] == [(False, False)] * 2 + [(False, True)]


def test_specs_survive_json():
    env = gym.make("consensus_gym/MassSpring-v0", control="shielded", observation="full")
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.control == "shielded"
    np.testing.assert_array_equal(again.reset(seed=1)[0], env.reset(seed=1)[0])

    envs = gym.make_vec("consensus_gym/MassSpring-v0", 3, autoreset_mode="same-step")
    again = gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))
    assert again.metadata["autoreset_mode"] is gym.vector.AutoresetMode.SAME_STEP
    np.testing.assert_array_equal(again.reset(seed=1)[0], envs.reset(seed=1)[0])


def test_rllib_may_write_into_the_dicts():
    env, untouched = cg.parallel_env(short()), cg.parallel_env(short())
    results = env.reset(seed=0)
    untouched.reset(seed=0)
    for actions in random_actions(short(), 8):
        for result in results:
            result["__all__"] = True
        actions = dict(zip(env.possible_agents, actions, strict=True))
        results = env.step(actions)
        np.testing.assert_equal(results, untouched.step(actions))
    assert env.agents == []


def test_torchrl_finds_the_same_numeric_infos_at_reset_and_step():
    env = cg.parallel_env(short(), control="shielded")
    infos = env.reset(seed=0)[1]
    kinds = {key: type(value) for key, value in infos["agent_0"].items()}
    assert kinds == dict.fromkeys(INFO_KEYS, float) | {"certified": bool}
    while env.agents:
        infos = env.step({agent: np.zeros(1) for agent in env.agents})[-1]
        assert list(infos) == [f"agent_{i}" for i in range(6)]
        assert all({k: type(v) for k, v in info.items()} == kinds for info in infos.values())
    assert json.loads(json.dumps(infos)) == infos


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("task", ["gains", "messages", "graphs"])
def test_a_copy_carries_on_by_itself(front, clone, task):
    scenario = {
        "gains": short("Chua-v0"),
        "messages": short("MassSpringLossy-v0"),
        "graphs": short().replace(graph=cg.RandomGraphs(6, probability=0.5)),
    }[task]
    driver, actions = front(scenario), random_actions(scenario, 8)
    driver.reset(3)
    driver.play(actions[:3])
    twin = clone(driver)
    assert_same(twin.play(actions[3:]), driver.play(actions[3:]))
    np.testing.assert_array_equal(twin.reset(), driver.reset())
