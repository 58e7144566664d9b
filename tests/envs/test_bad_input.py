"""A mistake gives a clear error, and the episode goes on as if it had not been made."""

import subprocess
import sys
from contextlib import contextmanager

import gymnasium as gym
import numpy as np
import pytest
from support.fronts import (
    CUSTOM,
    FRONTS,
    Parallel,
    Shared,
    Turns,
    Vector,
    assert_same,
    integrators,
    random_actions,
    short,
)

import consensus_gym as cg

every_front = pytest.mark.parametrize("front", FRONTS)
NOISY = short("MassSpringLossy-v0")
ACTIONS = random_actions(NOISY, 8)


@contextmanager
def refused(front, match, scenario=NOISY):
    """Yield a driver in mid-episode, on which the body must raise and change nothing."""
    driver, untouched = front(scenario), front(scenario)
    actions = random_actions(scenario, 8)
    for env in (driver, untouched):
        env.reset(1)
        env.play(actions[:3])
    with pytest.raises(cg.UsageError, match=match):
        yield driver
    assert_same(driver.play(actions[3:]), untouched.play(actions[3:]))
    np.testing.assert_array_equal(driver.reset(), untouched.reset())


@every_front
def test_an_action_of_the_wrong_shape(front):
    with refused(front, r"has shape \(.*must have shape \(") as driver:
        driver.step(np.zeros((6, 2)))


@every_front
@pytest.mark.parametrize("value", [None, "1", 1j])
def test_an_action_that_is_no_real_number(front, value):
    with refused(front, "must be real numbers") as driver:
        driver.step(np.full((6, 1), value))


@pytest.mark.parametrize("front", [front for front in FRONTS if front is not Turns])
@pytest.mark.parametrize("name", ["MassSpringLossy-v0", "Chua-v0"])
def test_a_nan_action(front, name):
    with refused(front, "agent.4.* is NaN", short(name)) as driver:
        driver.step([[0], [0], [0], [0], [np.nan], [0]])


@pytest.mark.parametrize("threads", [1, 2])
def test_a_nan_in_the_last_row_stops_every_row(threads):
    envs, untouched = (gym.make_vec(CUSTOM, 40, scenario=NOISY, threads=threads) for _ in range(2))
    actions = np.zeros((40, 6))
    for env in (envs, untouched):
        env.reset(seed=0)
    with pytest.raises(cg.UsageError, match="environment 39 is NaN"):
        envs.step(np.vstack([actions[1:], np.full(6, np.nan)]))
    np.testing.assert_equal(envs.step(actions), untouched.step(actions))


@every_front
def test_infinite_actions_are_clipped(front):
    driver, limited = front(NOISY), front(NOISY)
    for env in (driver, limited):
        env.reset(0)
    assert_same(driver.play(ACTIONS * np.inf), limited.play(np.sign(ACTIONS)))


def test_missing_and_unknown_agents():
    actions = {f"agent_{i}": np.zeros(1) for i in range(6)}
    with refused(Parallel, "no action for agent_5") as driver:
        driver.send({name: actions[name] for name in driver.names[:5]})
    with refused(Parallel, "Unknown agent 'agent_6'") as driver:
        driver.send(actions | {"agent_6": np.zeros(1)})
    with refused(Parallel, "agent_2 has shape") as driver:
        driver.send(actions | {"agent_2": np.zeros(3)})
    with refused(Parallel, "dict by agent") as driver:
        driver.send(np.zeros((6, 1)))
    with refused(Parallel, "Unknown agent 'leader'") as driver:
        driver.env.action_space("leader")
    with refused(Turns, "Unknown agent 'leader'") as driver:
        driver.env.observe("leader")


def test_a_bad_turn_can_be_taken_again():
    driver, parallel = Turns(NOISY), Parallel(NOISY)
    for env in (driver, parallel):
        env.reset(0)
    for actions in ACTIONS:
        driver.send(actions[:2])
        with pytest.raises(cg.UsageError, match="agent_2 is NaN"):
            driver.env.step([np.nan])
        assert_same([driver.send(actions[2:])], [parallel.step(actions)])
    with pytest.raises(cg.UsageError, match="must be None"):
        driver.env.step([0.0])
    for _ in driver.env.agent_iter():
        driver.env.step(None)
    assert driver.env.agents == []


@every_front
def test_a_step_before_reset(front):
    driver, fresh = front(NOISY), front(NOISY)
    with pytest.raises(gym.error.ResetNeeded, match=r"reset\(\) first"):
        driver.step(ACTIONS[0])
    np.testing.assert_array_equal(driver.reset(0), fresh.reset(0))
    assert_same(driver.play(ACTIONS), fresh.play(ACTIONS))


@pytest.mark.parametrize("front", FRONTS[:3])
def test_a_step_after_the_end(front):
    driver = front(NOISY)
    driver.reset(0)
    driver.play(ACTIONS)
    with pytest.raises(gym.error.ResetNeeded, match="after an episode ends"):
        driver.step(ACTIONS[0])


def test_other_calls_before_reset():
    env, envs = cg.aec_env(NOISY, render_mode="rgb_array"), gym.make_vec(CUSTOM, 2, scenario=NOISY)
    envs.reset(options={"reset_mask": np.array([True, False])})
    others = lambda: env.observe("agent_0"), lambda: envs.step(np.zeros((2, 6)))
    for call in (env.state, env.last, env.agent_iter, env.render, *others):
        with pytest.raises(gym.error.ResetNeeded):
            call()


@every_front
@pytest.mark.parametrize(
    ("seed", "options", "match"),
    [
        (-1, None, "seed must be a whole number"),
        (1.5, None, "seed must be a whole number"),
        (0, "states", "must be a dict"),
        (0, {"states": np.zeros((5, 2))}, r"states has shape \(5, 2\)"),
        (0, {"states": [np.nan, 0]}, "NaN"),
        (0, {"states": [1e300, 0]}, "limit of divergence"),
        (0, {"states": [0, 0], "leader": [0, 0]}, "has no leader"),
        (0, {"state": [0, 0]}, "Did you mean 'states'"),
        (0, {"initial_states": [0, 0]}, "Did you mean 'states'"),
    ],
)
def test_a_bad_reset(front, seed, options, match):
    with refused(front, match) as driver:
        driver.reset(seed, options)


def test_bad_arguments_for_a_batch():
    with refused(Vector, "2 seeds for 1 environments") as driver:
        driver.reset([1, 2])
    with refused(Vector, "reset_mask must be 1 booleans") as driver:
        driver.reset(0, {"reset_mask": [0]})
    with refused(Shared, "6 options for 1 networks") as driver:
        driver.env.set_options([{}] * 6)
    with refused(Shared, "acts on all") as driver:
        driver.env.env_method("reset", indices=[0])


def test_one_bad_start_resets_no_sb3_network():
    venv, untouched = (cg.sb3_vec_env(NOISY, 2, seed=0) for _ in range(2))
    with pytest.raises(cg.UsageError, match="states has shape"):
        venv.set_options([{"states": [1, 1]}, {"states": [1, 1, 1]}])
    np.testing.assert_array_equal(venv.reset(), untouched.reset())


@every_front
@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"control": "shield"}, "Did you mean 'shielded'"),
        ({"observation": "ful"}, "Did you mean 'full'"),
        ({"reward": 1.0}, "reward must be a function"),
        ({"reward": lambda: 0.0}, r"takes \(\), and it is called with one argument"),
        ({"reward": lambda x, u: 0.0}, r"takes \(x, u\).*def reward\(step\)"),
        ({"dt": 0.1}, r"belongs to the scenario.*replace\(dt=\.\.\.\)"),
        ({"contrl": "direct"}, "Unknown option 'contrl'. Did you mean 'control'"),
        ({"render_mode": "rgb"}, "Choose from: human, rgb_array"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not in the possible render_modes")
def test_bad_options(front, options, match):
    with pytest.raises(cg.UsageError, match=match):
        front(short(), **options)


@every_front
@pytest.mark.parametrize(
    ("value", "match"), [(None, "one number"), ([1, 2], "each of the 3"), (np.nan, "NaN")]
)
def test_a_bad_reward(front, value, match):
    driver = front(integrators(), reward=lambda step: value)
    driver.reset(0)
    with pytest.raises(cg.UsageError, match=match):
        driver.step(np.zeros((3, 1)))


def test_options_of_another_front_and_text_for_a_flag():
    with pytest.raises(cg.UsageError, match="needs parallel_env"):
        gym.make_vec(CUSTOM, 2, scenario=NOISY, adversary=0.25)
    with pytest.raises(cg.UsageError, match=r"reset\(seed"):
        cg.parallel_env(NOISY, seed=0)
    with pytest.raises(cg.UsageError, match="shared must be true or false"):
        cg.sb3_vec_env(NOISY, shared="False")


@pytest.mark.parametrize("threads", [1, 2])
def test_nan_is_ignored_where_the_action_is(threads):
    options = {"scenario": integrators(pole=7.5, duration=2.0)}
    ours = gym.make_vec(CUSTOM, 40, threads=threads, **options)
    theirs = gym.make_vec(CUSTOM, 40, "sync", **options)
    ours.reset(seed=0), theirs.reset(seed=0)
    ended, mixed = np.zeros(40, dtype=bool), False
    for actions in random_actions(options["scenario"], 24, 40)[..., 0]:
        actions[ended] = np.nan
        result = ours.step(actions)
        np.testing.assert_equal(result[:4], theirs.step(actions)[:4])
        mixed |= 0 < ended.sum() < 40
        ended = result[2] | result[3]
    assert mixed


TOO_MANY = """
import resource, gymnasium as gym, consensus_gym as cg
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
name = "consensus_gym/MassSpring-v0"
for make in (gym.make_vec, cg.sb3_vec_env):
    for size, mode in ((10**7, None), (10**5, "rgb_array")):
        try:
            make(name, size, render_mode=mode)
        except cg.UsageError as error:
            print(error)
try:
    cg.sb3_vec_env(name, 500_000)
except cg.UsageError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_too_many_environments_are_refused_under_a_cap_on_memory():
    printed = subprocess.check_output([sys.executable, "-c", TOO_MANY], text=True).splitlines()
    assert ["limit of 1,000,000" in line for line in printed] == [True, False, True, False, False]
    assert all("fewer environments" in printed[k] for k in (1, 3, 4))


def test_without_the_train_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(ImportError, match=r'stable-baselines3.*pip install "\.\[train\]"'):
        cg.sb3_vec_env("MassSpring-v0")
