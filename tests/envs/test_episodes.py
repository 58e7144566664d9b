"""What holds in every front: one trajectory, its seeding, its rewards and its ends."""

import random

import gymnasium as gym
import numpy as np
import pytest
from support.fronts import (
    CUSTOM,
    FRONTS,
    Parallel,
    Single,
    assert_same,
    integrators,
    presets_and_controls,
    random_actions,
    short,
)

import consensus_gym as cg

every_front = pytest.mark.parametrize("front", FRONTS)
START = np.array([[1.0], [0.0], [-4.0]])
PUSH = np.array([[0.5], [-3.0], [0.25]])


@pytest.mark.parametrize(("name", "control"), presets_and_controls())
def test_all_fronts_give_one_trajectory(name, control):
    scenario = short(name)
    actions, single = random_actions(scenario, 8), Single(scenario, control=control)
    first, expected = single.reset(5), single.play(actions)
    # Chua's circuits are too unstable for a random held input.
    diverges = (name, control) == ("Chua-v0", "direct")
    assert (expected[-1].terminated, expected[-1].truncated) == (diverges, not diverges)
    assert diverges or len(expected) == 8
    for front in FRONTS[1:]:
        driver = front(scenario, control=control)
        np.testing.assert_array_equal(driver.reset(5), first)
        assert_same(driver.play(actions), expected)


@every_front
def test_a_step_matches_the_closed_form(front):
    driver = front(integrators(), observation="full")
    first = driver.reset(0, {"states": START})
    np.testing.assert_array_equal(first, [[1, 1, 1, 1], [3, 0, 2, 0], [-4, 4, 1, -4]])
    step = driver.step(PUSH)
    u, dt = np.array([1.0, -2.0, 0.5]), 0.1
    e, slope = START[:, 0] - START.mean(), u - u.mean()
    cost = (e @ e * dt + e @ slope * dt**2 + slope @ slope * dt**3 / 3 + 0.01 * u @ u * dt) / 3
    np.testing.assert_allclose(step.observation[:, -1], START[:, 0] + u * dt, rtol=1e-6)
    assert step.reward == pytest.approx(-cost, rel=1e-6)
    assert step.info == {
        "squared_error": pytest.approx(np.sum((e + slope * dt) ** 2)),
        "target": pytest.approx(2 * (3 * 0.5 / 4) / 2),  # S·C/a, where P = λ = 1 and a = 2
        "cost": pytest.approx(cost),
        "shield_intervention": 0.0,
        "certified": False,
    }


def test_each_agent_is_charged_its_own_part():
    team, venv = cg.parallel_env(integrators()), cg.sb3_vec_env(integrators())
    team.reset(options={"states": START})
    venv.set_options({"states": START})
    venv.reset()
    own = -((START[:, 0] - START.mean()) ** 2) * 0.1 / 3
    rewards = team.step(dict.fromkeys(team.agents, np.zeros(1)))[1]
    np.testing.assert_allclose(list(rewards.values()), own)
    np.testing.assert_allclose(venv.step(np.zeros((3, 1)))[1], own, rtol=1e-6)


def test_state_holds_the_agents_and_then_the_leader():
    env = cg.parallel_env(integrators(leader=True))
    env.reset(options={"states": START, "leader": [7.0]})
    np.testing.assert_array_equal(env.state(), [1, 0, -4, 7])
    assert env.state() in env.state_space


@every_front
def test_info_reports_the_shield(front):
    scenario = short("MassSpring-v0", 20)
    driver = front(scenario, control="shielded")
    driver.reset(2)
    infos = [step.info for step in driver.play(np.zeros((20, 6, 1)))]
    idle = cg.Controller(lambda observation: np.zeros(6), control="shielded")
    scores = cg.simulate(scenario, idle, seed=2).scores
    shares = [info["shield_intervention"] for info in infos]
    assert all(info["certified"] for info in infos)
    assert min(shares) > 0
    assert np.mean(shares) == pytest.approx(scores["shield_intervention"])
    assert sum(info["cost"] for info in infos) == pytest.approx(scores["cost"])
    assert driver.env.certificate.guaranteed == pytest.approx(infos[0]["target"])


@pytest.mark.parametrize("name", ["MassSpring-v0", "MassSpringSwitching-v0"])
@pytest.mark.parametrize("control", ["direct", "shielded", "residual-static"])
def test_only_what_a_theorem_covers_is_certified(name, control):
    env = gym.make(f"consensus_gym/{name}", control=control)
    covered = name == "MassSpring-v0" and control != "direct"
    assert env.reset(seed=0)[1]["certified"] is covered
    assert (env.unwrapped.certificate is not None) is covered


@every_front
def test_a_seed_repeats_a_noisy_episode_and_leaves_the_global_state(front):
    scenario = short("MassSpringLossy-v0")
    actions, runs = random_actions(scenario, 8), []
    before = np.random.get_state(), random.getstate()  # noqa: NPY002
    for seed in (1, 1, 2, None, None):
        driver = front(scenario)
        driver.reset(seed)
        runs.append(driver.play(actions))
    assert_same(runs[0], runs[1])
    assert len({run[-1].reward for run in runs}) == 4
    np.testing.assert_equal((np.random.get_state(), random.getstate()), before)  # noqa: NPY002


@every_front
@pytest.mark.parametrize("name", ["Chua-v0", "MassSpringLossy-v0", "MassSpringSwitching-v0"])
def test_a_used_environment_agrees_with_a_fresh_one(front, name):
    used, fresh, actions = front(short(name)), front(short(name)), random_actions(short(name), 8)
    used.reset(9, {"states": np.full(short(name).plant.n, 2.0)})
    used.play(-actions[:7])
    np.testing.assert_array_equal(used.reset(4), fresh.reset(4))
    assert_same(used.play(actions), fresh.play(actions))


def test_draws_do_not_depend_on_the_policy():
    # The second state feels only the disturbance, so its path shows what was drawn.
    wave = cg.Sine(amplitude=cg.Uniform([0, 1], [0, 2]), frequency=cg.Uniform(1, 5))
    scenario = cg.Scenario(
        (np.diag([0.0, -1.0]), [[1.0], [0.0]]),
        cg.Graph.generate("path", 3),
        disturbance=[wave],
        protocol={"P": np.eye(2)},
        duration=0.4,
    )
    paths, starts = [], []
    for seed, steps in ((0, 8), (1, 3)):
        driver = Single(scenario, observation="full")
        driver.reset(6)
        driver.play(random_actions(scenario, steps, seed=seed))
        starts.append(driver.reset())
        played = driver.play(random_actions(scenario, 8, seed=seed))
        paths.append(np.array([step.observation[:, -2:] for step in played]))
    np.testing.assert_array_equal(*starts)
    np.testing.assert_allclose(paths[0][..., 1], paths[1][..., 1], atol=1e-4)
    assert np.abs(paths[0][..., 0] - paths[1][..., 0]).max() > 0.1
    assert np.abs(paths[0][-1, :, 1] - starts[0][:, -1] * np.exp(-0.4)).min() > 0.01


@every_front
def test_given_states_serve_one_episode_and_change_no_other_draw(front):
    scenario = short("MassSpringLeader-v0")
    driver, plain = (front(scenario, observation="full") for _ in range(2))
    run, idle = cg.simulate(scenario, "open-loop", seed=1), np.zeros((3, 6, 1))
    driver.reset(1, {"states": run.x[0], "leader": run.leader[0]})
    plain.reset(1)
    assert_same(driver.play(idle), plain.play(idle))
    np.testing.assert_array_equal(driver.reset(1, {"states": [1, 2]})[:, -2:], [[1, 2]] * 6)
    np.testing.assert_array_equal(driver.reset(), plain.reset())


@every_front
@pytest.mark.parametrize("pole", [30.0, 3000.0])
def test_an_unstable_plant_terminates_with_finite_outputs(front, pole):
    driver = front(integrators(pole=pole))
    driver.reset(0, {"states": START})
    for _ in range(9):
        step = driver.step(np.zeros((3, 1)))
        assert np.isfinite([*step.observation.ravel(), step.reward, *step.info.values()]).all()
        if step.terminated:
            break
    assert (step.terminated, step.truncated) == (True, False)
    assert step.observation.ravel() in Single(integrators(pole=pole)).env.observation_space


@every_front
@pytest.mark.parametrize("each", [False, True])
def test_a_users_reward_replaces_only_the_reward(front, each):
    def reward(step):
        own = -np.abs(step.error[:, 0])
        return own if each else own.sum()

    driver, plain = front(integrators(), reward=reward), front(integrators())
    for env in (driver, plain):
        env.reset(0, {"states": START})
    step, x = driver.step(PUSH), np.array([1.1, -0.2, -3.95])
    assert step.reward == pytest.approx(-np.abs(x - x.mean()).sum())
    assert step.info == plain.step(PUSH).info


def test_what_a_reward_function_sees():
    seen = []
    driver = Parallel(integrators(leader=True), reward=lambda step: seen.append(step) or [1, 2, 3])
    driver.reset(0, {"states": START})
    observations, rewards, _, _, infos = driver.env.step(driver.raw(PUSH))
    driver.step(-PUSH)  # must leave the first transition alone
    step, info = seen[0], infos["agent_0"]
    assert rewards == {"agent_0": 1.0, "agent_1": 2.0, "agent_2": 3.0}
    assert (step.t, step.target, step.diverged) == (0.1, info["target"], False)
    np.testing.assert_allclose(step.states[:, 0], [1.1, -0.2, -3.95])
    np.testing.assert_allclose(step.error, step.states - 1)
    np.testing.assert_array_equal(step.leader, [1.0])
    np.testing.assert_array_equal(step.action[:, 0], [0.5, -1, 0.25])
    np.testing.assert_array_equal(step.input, 2 * step.action)
    np.testing.assert_array_equal(step.observation, driver.stack(observations))
    assert step.reward.sum() == pytest.approx(-info["cost"])


def test_a_reward_function_sees_the_error_from_the_formation():
    env = gym.make(CUSTOM, scenario="Platoon-v0", reward=lambda step: np.sum(step.error**2))
    env.reset(seed=0)
    _, reward, _, _, info = env.step(np.zeros(5, dtype=np.float32))
    assert reward == pytest.approx(info["squared_error"])


def test_certified_turns_false_once_a_stated_bound_is_exceeded():
    scenario = integrators().replace(uncertainty=[lambda t: t], protocol={"d": 0.35, "e": 0.0})
    for front in FRONTS:
        driver = front(scenario, control="shielded")
        for _ in range(2):
            driver.reset(0)
            steps = driver.play(np.zeros((6, 3, 1)))
            assert [step.info["certified"] for step in steps] == [True] * 3 + [False] * 3
