"""Sensors, messages and a chosen threshold, in every front."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import api_test, parallel_api_test
from support.fronts import CUSTOM, FRONTS, Single, assert_same, integrators, random_actions, short

import consensus_gym as cg

every_front = pytest.mark.parametrize("front", FRONTS)
CHOOSING = integrators().replace(messages={"threshold": 0.25, "price": 0.3, "chosen": True})
LAW = {"gain": [[-5.0, -5.0]], "cancel": 0.7}
SENSING = short("MassSpringLeader-v0", 20).replace(
    sensors={"measured": [0], "error": 0.01},
    messages={"threshold": 0.2, "price": 0.01, "chosen": True},
    links={"delay": 0.05},
    sampled=LAW,
)


@every_front
def test_each_agent_chooses_its_threshold_and_pays_for_its_messages(front):
    # All move by 0.1 a step. Their thresholds are 0, 0.125 and 0.25, so their periods 1, 2 and 3.
    driver = front(CHOOSING)
    driver.reset(0, {"states": [0.0]})
    steps = driver.play([[[0.5, -1.0], [0.5, 0.0], [0.5, 7.0]]] * 7)
    senders = np.array([3, 1, 2, 2, 2, 1, 3])
    assert [step.info["messages"] for step in steps] == pytest.approx(senders / 3)
    effort = 0.01 * 0.1
    assert [-step.reward for step in steps] == pytest.approx(effort + 0.3 * senders / 3)


def test_a_message_is_charged_to_its_sender():
    env = cg.parallel_env(CHOOSING)
    assert env.reset(0, {"states": [0.0]})[1]["agent_0"]["messages"] == 0.0
    actions = dict(zip(env.agents, np.array([[0.5, -1], [0.5, 1], [0.5, 1]]), strict=True))
    env.step(actions)
    idle = 0.01 * 0.1 / 3
    assert [*env.step(actions)[1].values()] == pytest.approx([-idle - 0.1, -idle, -idle])


def test_only_a_task_with_messages_counts_them():
    assert "messages" not in gym.make(CUSTOM, scenario=integrators()).reset(seed=0)[1]
    envs = gym.make_vec(CUSTOM, 2, scenario=CHOOSING, max_episode_steps=1)
    assert envs.reset(seed=0)[1]["_messages"].all()
    last, restarted = (envs.step(np.zeros((2, 6)))[-1]["messages"] for _ in range(2))
    assert (last.tolist(), restarted.tolist()) == ([1.0, 1.0], [0.0, 0.0])


@every_front
def test_every_front_plays_the_same_episode_behind_the_shield(front):
    scenario = SENSING.replace(sampled={"follow": 0.3}, links={"loss": 0.2})
    actions = random_actions(scenario, 20)
    episodes = []
    for driver in (kind(scenario, control="shielded-sampled") for kind in (front, Single)):
        driver.reset(4)
        episodes.append(driver.play(actions))
    assert_same(*episodes)


@every_front
def test_an_action_without_its_threshold_is_refused(front):
    driver = front(CHOOSING)
    driver.reset(0)
    with pytest.raises(cg.UsageError, match=r"With messages\.chosen"):
        driver.step(np.zeros((3, 1)))


def test_the_libraries_own_checks_pass():
    check_env(gym.make(CUSTOM, scenario=SENSING).unwrapped, skip_render_check=True)
    parallel_api_test(cg.parallel_env(SENSING), 30)
    api_test(cg.aec_env(SENSING), 30)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("sampled", {}),
        ("sampled", {"messages": None, "sensors": {"measured": [0, 1]}}),
        ("sampled", {"sensors": None, "offsets": np.outer(range(6), [1.0, 0.0])}),
        ("static", {}),
        ("adaptive", {}),
        ("open-loop", {}),
    ],
)
def test_a_protocol_in_an_environment_is_the_one_that_is_evaluated(name, changes):
    scenario = SENSING.replace(**changes)
    env = gym.make(CUSTOM, scenario=scenario, observation="full")
    policy = cg.make_policy(name, env)
    seen, _ = env.reset(seed=0)
    state = None
    cost = 0.0
    for _ in range(scenario.steps):
        action, state = policy.predict(seen, state)
        seen, reward, *_ = env.step(action)
        cost -= reward
    assert cost == pytest.approx(cg.simulate(scenario, name, held=True).scores["cost"], rel=1e-4)
    if scenario.messages:
        assert (action[1::2] == 1).all()


def test_the_protocol_follows_in_an_environment_only_as_its_shield():
    scenario = SENSING.replace(sampled={"follow": 0.3, "band": 0.0, "reserve": 0.0})
    env = gym.make(CUSTOM, scenario=scenario, observation="full", control="shielded-sampled")
    with pytest.raises(cg.UsageError, match="cannot follow"):
        cg.make_policy("sampled", env)
    env.reset(seed=0)
    cost = -sum(env.step(np.ones(12))[1] for _ in range(scenario.steps))
    assert cost == pytest.approx(cg.simulate(scenario, "sampled").scores["cost"])


def test_a_saved_policy_without_a_threshold_is_refused():
    with pytest.raises(cg.UsageError, match=r"lacks the entry that messages\.chosen adds"):
        cg.make_policy("ppo", SENSING)


def test_workers_meet_the_same_readings_and_messages():
    policies = {
        "sampled": "sampled",
        "hostile": cg.Controller("hostile", control="shielded-sampled"),
    }
    here, there = (cg.evaluate(SENSING, policies, episodes=3, workers=k) for k in (1, 2))
    for name in policies:
        for score in ("cost", "messages"):
            assert np.array_equal(here[name].episodes[score], there[name].episodes[score])
