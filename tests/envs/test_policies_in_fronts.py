"""The reference policies act in every front as `evaluate` runs them."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from support.fronts import CUSTOM, FRONTS, Parallel, Single, Turns, integrators, short

import consensus_gym as cg

TASKS = [
    ("MassSpring-v0", "direct", "open-loop"),
    ("MassSpring-v0", "shielded", "static"),
    ("MassSpringLossy-v0", "direct", "adaptive"),
    ("Spacecraft-v0", "direct", "adaptive"),
    ("Platoon-v0", "direct", "static"),
    ("Chua-v0", "residual-adaptive", "adaptive"),
]


def play(driver, name, seed, options=None):
    """Each step of an episode in which the policy gets the front's own form of observation."""
    policy, state, steps = cg.make_policy(name, driver.env), None, []
    observation = driver.reset(seed, options)
    while not (steps and (steps[-1].terminated or steps[-1].truncated)):
        action, state = policy.predict(driver.raw(observation), state)
        steps.append(driver.send(action))
        observation = steps[-1].observation
    return steps


def costs(scenario, name, control, episodes, seed):
    results = cg.evaluate(scenario, name, control=control, episodes=episodes, seed=seed)
    return results[name].episodes["cost"]


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize(("preset", "control", "name"), TASKS)
def test_the_return_is_minus_the_evaluated_cost(front, preset, control, name):
    scenario = short(preset, 20)
    steps = play(front(scenario, control=control), name, seed=4)
    expected = costs(scenario, name, control, 1, seed=4)[0]
    assert -sum(step.reward for step in steps) == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(("preset", "control", "name"), TASKS)
def test_evaluate_policy(preset, control, name, shared):
    # Two episodes in each row, so the gains must be forgotten between them.
    scenario = short(preset, 20)
    venv = cg.sb3_vec_env(scenario, 2, shared=shared, control=control, seed=4)
    mean, _ = evaluate_policy(cg.make_policy(name, venv), venv, 2 * venv.num_envs)
    expected = np.mean([costs(scenario, name, control, 2, seed) for seed in (4, 5)])
    assert -mean * (scenario.agents if shared else 1) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_policy_forgets_where_an_episode_starts(mode):
    envs = gym.make_vec(CUSTOM, 2, mode, scenario=short())
    policy, state, total = cg.make_policy("adaptive", envs), None, np.zeros(2)
    observations, _ = envs.reset(seed=4)
    ended = starts = np.zeros(2, dtype=bool)
    for _ in range(17):  # two episodes, and the step that resets
        actions, state = policy.predict(observations, state, starts)
        observations, rewards, terminated, truncated, _ = envs.step(actions)
        starts, ended, total = ended, terminated | truncated, total + rewards
    expected = [costs(short(), "adaptive", "direct", 2, seed).sum() for seed in (4, 5)]
    np.testing.assert_allclose(-total, expected, rtol=1e-6)


@pytest.mark.parametrize("front", [Single, Parallel, Turns])
@pytest.mark.parametrize("name", ["static", "adaptive"])
def test_the_protocols_follow_a_leader_far_from_the_origin(front, name):
    scenario = integrators(leader=True, duration=30.0)
    start = {"leader": [500.0], "states": [[497.0], [503.0], [504.0]]}
    last = play(front(scenario, observation="full"), name, 0, start)[-1]
    assert last.truncated
    np.testing.assert_allclose(last.observation[:, -1], 500.0, atol=0.05)


@pytest.mark.parametrize("name", ["static", "ppo"])
def test_an_environment_that_rescales_actions_gives_a_warning(name):
    env = gym.wrappers.RescaleAction(gym.make("consensus_gym/MassSpring-v0"), 0, 1)
    with pytest.warns(UserWarning, match="without the wrapper"):
        cg.make_policy(name, env)
