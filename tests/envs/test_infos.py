"""What an info says of the certificate and of the budgets."""

import gymnasium as gym
import numpy as np
import pytest
from support.fronts import CUSTOM, FRONTS, integrators, short

import consensus_gym as cg

every_front = pytest.mark.parametrize("front", FRONTS)


@every_front
def test_certified_ends_once_an_input_meets_its_limit(front):
    # The agents agree and move together, so the shield is idle and u = 2·action.
    driver = front(integrators().replace(input_limit=1.0), control="shielded-budget")
    for _ in range(2):
        driver.reset(0, {"states": [0.0]})
        steps = driver.play(np.array([0.4, 0.4, 0.6, 0.0, 0.0])[:, None, None] * np.ones((3, 1)))
        assert [step.info["certified"] for step in steps] == [True, True, False, False, False]


@every_front
@pytest.mark.parametrize("end", ["diverged", "overflowed"])
def test_an_episode_that_terminates_is_not_certified(front, end):
    scenario, states = {
        "diverged": (integrators().replace(divergence_limit=0.01), [[-9.0], [0.0], [9.0]]),
        "overflowed": (integrators(pole=7.5, duration=4.0), [1.0]),
    }[end]
    driver = front(scenario, control="shielded")
    driver.reset(0, {"states": states})
    steps = driver.play(np.zeros((40, 3, 1)))
    assert driver.env.certificate is not None
    assert steps[-1].terminated
    assert [step.info["certified"] for step in steps] == [not step.terminated for step in steps]


def test_the_first_budgets_are_the_credit():
    env = gym.make(CUSTOM, scenario=integrators(), control="shielded-budget")
    info = env.reset(options={"states": [[0.0], [1.0], [4.0]]})[1]
    # credit·s_i²/(4 H_ii), with a credit of 4, P = 1, s = (−1, −2, 3) and H_ii = (1, 2, 1).
    assert (info["budget"], info["least_budget"]) == pytest.approx((1 + 2 + 9, 1))


def test_every_front_and_a_reward_see_the_budgets_of_the_run():
    scenario, options = short(), {"control": "shielded-budget"}
    budgets = cg.simulate(scenario, lambda seen: np.full(6, 0.5), seed=1, **options).budget
    envs = gym.make_vec(CUSTOM, 2, scenario=scenario, **options)
    venv = cg.sb3_vec_env(scenario, 2, seed=0, **options)
    team = cg.parallel_env(scenario, reward=lambda step: step.budget, **options)
    envs.reset(seed=0), venv.reset(), team.reset(seed=1)
    for budget in budgets[1:]:
        infos = envs.step(np.full((2, 6), 0.5))[-1]
        _, rewards, *_, by_agent = team.step(dict.fromkeys(team.agents, (0.5,)))
        by_row = venv.step(np.full((12, 1), 0.5))[-1]
        np.testing.assert_allclose([*rewards.values()], budget)
        for key, value in (("budget", budget.sum()), ("least_budget", budget.min())):
            found = infos[key][1], by_row[6][key], by_agent["agent_3"][key]
            np.testing.assert_allclose(found, value)
            assert infos[f"_{key}"].all()
