"""The adversary as an agent of the PettingZoo fronts."""

import copy
import math
from functools import partial

import numpy as np
import pytest
from pettingzoo import test as zoo
from support.fronts import integrators, short

import consensus_gym as cg

# x_i' = u_i + f_i + ω_i with |f_i| ≤ 1.5 and |ω_i| ≤ 0.3, behind a leader with |u_0| ≤ 0.7.
BOUNDED = integrators(leader=True).replace(
    protocol={"P": [[1.0]], "d": 1.5, "upsilon": 0.3, "gamma": 0.7}
)


def actions_of(env, adversary, team=0.0):
    return {agent: np.full(1, team) for agent in env.agents} | {"adversary": adversary}


# The checkers would rather have every agent alike, and numbered.
@pytest.mark.filterwarnings("ignore:.*(Agents have different|We recommend agents|Observations are)")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("control", ["direct", "shielded-budget"])
@pytest.mark.parametrize("name", ["MassSpringLeader-v0", "MassSpringDisturbed-v0", "Spacecraft-v0"])
def test_pettingzoo_checkers(name, control):
    options = {"control": control, "adversary": 0.25}
    parallel = partial(cg.parallel_env, short(name, 4), **options)
    turns = partial(cg.aec_env, short(name, 4), **options)
    zoo.parallel_api_test(parallel(), num_cycles=10)
    zoo.parallel_seed_test(parallel, num_cycles=3)
    zoo.api_test(turns(), num_cycles=5)
    zoo.seed_test(turns, num_cycles=3)
    zoo.state_test(turns(), parallel(), num_cycles=3)


@pytest.mark.parametrize(("strength", "push"), [(0, 0.0), (0.25, 0.5), (1, 1.5), (math.inf, 1.5)])
def test_its_action_is_the_signals_and_it_gains_what_the_team_loses(strength, push):
    env = cg.parallel_env(BOUNDED, adversary=strength)
    start, alpha, sigma = np.array([0.0, 1, 3]), np.array([1, -0.5, -7]), np.array([0.5, 2, -1])
    env.reset(seed=0, options={"states": start[:, None]})
    action = env.adversary_action(alpha[:, None], sigma[:, None], [-0.5])
    np.testing.assert_array_equal(action, [*alpha, *sigma, -0.5])
    seen, rewards, *_ = env.step(actions_of(env, action, team=0.25))

    speed = 0.5 + push * alpha.clip(-1, 1) + 0.3 * sigma.clip(-1, 1)
    x, leader = start + 0.1 * speed, 1 - 0.1 * 0.35
    np.testing.assert_allclose(seen["adversary"], [*(x - leader), *x, leader, 0.1], atol=1e-6)
    a, b = start - 1, speed + 0.35
    error = a**2 * 0.1 + a * b * 0.1**2 + b**2 * 0.1**3 / 3
    cost = (error + BOUNDED.effort_weight * 0.5**2 * 0.1) / 3
    np.testing.assert_allclose([*rewards.values()], [*-cost, cost.sum()], rtol=1e-5)


def test_signals_without_a_bound_are_left_out_of_its_action():
    sizes = {"MassSpring-v0": 6, "MassSpringLeader-v0": 6 + 1, "MassSpringDisturbed-v0": 6 + 12}
    for name, size in sizes.items():
        assert cg.parallel_env(name, adversary=0.25).action_space("adversary").shape == (size,)


def test_turns_copies_and_pictures_give_the_same_episode():
    env = cg.parallel_env(BOUNDED, adversary=0.5, render_mode="rgb_array")
    turns = cg.aec_env(BOUNDED, adversary=0.5)
    env.reset(seed=1)
    turns.reset(seed=1)
    for action in np.random.default_rng(0).uniform(-1, 1, (10, 7)):
        env, actions = copy.deepcopy(env), actions_of(env, action, team=0.1)
        seen, rewards, *_ = env.step(actions)
        for _ in actions:
            turns.step(actions[turns.agent_selection])
        np.testing.assert_equal({agent: turns.observe(agent) for agent in seen}, seen)
        assert turns.rewards == rewards
    assert (env.agents, env.render().shape) == ([], (480, 800, 3))


def test_the_shield_keeps_its_envelope_against_it():
    env = cg.parallel_env("MassSpring-v0", control="shielded-budget", adversary=0.25)
    env.reset(seed=0)
    start, errors, apart = env.state().reshape(6, 2), [], np.array([1.0, 1, 1, -1, -1, -1])
    while env.agents:
        info = env.step(actions_of(env, apart))[-1]["adversary"]
        errors.append(info["squared_error"])
        assert info["certified"]
    t = env.scenario.dt * np.arange(1, len(errors) + 1)
    assert (errors <= env.certificate.envelope(t, start)).all()


def test_mistakes_change_nothing():
    env, untouched = (cg.parallel_env(BOUNDED, adversary=0.25) for _ in range(2))
    env.reset(seed=0)
    untouched.reset(seed=0)
    good = actions_of(env, np.ones(7))
    for actions, match in (
        (good | {"adversary": np.ones(3)}, r"adversary's action has shape \(3,\)"),
        (good | {"adversary": np.full(7, np.nan)}, "adversary's action is NaN"),
        ({k: v for k, v in good.items() if k != "adversary"}, "no action for adversary"),
    ):
        with pytest.raises(cg.UsageError, match=match):
            env.step(actions)
    np.testing.assert_equal(env.step(good), untouched.step(good))
    with pytest.raises(cg.UsageError, match=r"uncertainty has shape \(3,\)"):
        env.adversary_action(np.ones(3))
    with pytest.raises(cg.UsageError, match="no adversary"):
        cg.parallel_env(BOUNDED).adversary_action()
    for strength in (-0.1, "0.25", True, math.nan):
        with pytest.raises(cg.UsageError, match="strength"):
            cg.parallel_env(BOUNDED, adversary=strength)
