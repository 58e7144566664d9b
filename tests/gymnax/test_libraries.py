"""The JAX environment under gymnax's and JaxMARL's own wrappers. Run with `make test-gymnax`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from gymnax.environments.environment import Environment
from gymnax.wrappers import FlattenObservationWrapper, LogWrapper
from gymnax.wrappers.compat import LegacyStepAPIWrapper
from jaxmarl.environments.multi_agent_env import MultiAgentEnv
from jaxmarl.wrappers import baselines

import consensus_gym as cg
from consensus_gym.jax import make, to_gymnax, to_jaxmarl

KEY, STEPS = jax.random.key(0), 4
ENV = make(cg.load_scenario("MassSpringLeader-v0").replace(duration=STEPS * 0.05))
ACTION = np.linspace(-1, 1, 6)


def rewards_from(state):
    """Each agent's reward in each step of the episode, from the plain functions."""
    rewards = []
    for _ in range(STEPS):
        _, state, _, _, info = ENV.step_env(KEY, state, ACTION)
        rewards.append(info["rewards"])
    return np.array(rewards)


def test_gymnax_logs_the_episodes_return_and_restarts():
    plain = to_gymnax(ENV)
    assert isinstance(plain, Environment)
    env, params = LogWrapper(FlattenObservationWrapper(plain)), plain.default_params
    observation, state = env.reset(KEY, params)
    assert env.observation_space(params).contains(observation)
    assert env.action_space(params).sample(KEY).shape == (plain.num_actions,)
    expected = rewards_from(state.env_state).sum()
    for step in range(1, STEPS + 1):
        _, state, _, terminated, truncated, info = env.step(KEY, state, ACTION, params)
        assert (bool(terminated), bool(truncated)) == (False, step == STEPS)
    assert float(info["returned_episode_returns"]) == pytest.approx(expected, rel=1e-5)
    assert state.env_state.time == 0


def test_our_step_is_gymnaxs_five_value_step():
    theirs, state = LegacyStepAPIWrapper(to_gymnax(ENV)), ENV.reset(KEY)[1]
    for _ in range(STEPS + 1):
        ours, expected = ENV.step(KEY, state, ACTION), theirs.step(KEY, state, ACTION)
        for one, other in zip(*map(jax.tree.leaves, (ours[:4], expected[:4])), strict=True):
            assert np.asarray(one) == pytest.approx(np.asarray(other), rel=1e-5, abs=1e-6)
        state = ours[1]


def test_both_libraries_have_the_chosen_threshold_and_count_messages():
    rule = {"threshold": 0.1, "chosen": True}
    env = make(ENV.scenario.replace(sensors={"measured": [0]}, messages=rule))
    single = to_gymnax(env)
    assert single.num_actions == 12
    assert single.step(KEY, single.reset(KEY)[1], np.zeros(12))[-1]["messages"] == 1
    team = to_jaxmarl(env)
    assert team.action_spaces["agent_0"].shape == (2,)
    actions = dict.fromkeys(team.agents, jnp.zeros(2))
    assert team.step(KEY, team.reset(KEY)[1], actions)[-1]["messages"].tolist() == [1] * 6


def test_gymnax_passes_gradients_when_asked():
    state = ENV.reset(KEY)[1]

    def slope(env):
        return jax.grad(lambda action: env.step(KEY, state, action)[1].x[0, 1])(np.zeros(6))[0]

    # 20 N on 2.5 kg for 0.05 s.
    assert slope(to_gymnax(ENV).with_transition_gradients()) == pytest.approx(0.4, rel=1e-3)
    assert slope(to_gymnax(ENV)) == 0


def test_jaxmarl_logs_each_agents_return_in_a_batch():
    plain = to_jaxmarl(ENV)
    assert isinstance(plain, MultiAgentEnv)
    env, keys = baselines.LogWrapper(plain), jax.random.split(KEY, 3)
    observations, state = jax.vmap(env.reset)(keys)
    assert all(env.observation_space(a).contains(observations[a][0]) for a in env.agents)
    expected = rewards_from(jax.tree.map(lambda leaf: leaf[1], state.env_state)).sum(axis=0)
    actions = {agent: np.full((3, 1), a) for agent, a in zip(env.agents, ACTION, strict=True)}
    for step in range(1, STEPS + 1):
        observations, state, _, dones, info = jax.vmap(env.step)(keys, state, actions)
        assert dones["__all__"].tolist() == 3 * [step == STEPS]
    assert np.asarray(info["returned_episode_returns"][1]) == pytest.approx(expected, rel=1e-5)
    assert {value.shape for value in info.values()} == {(3, 6)}
    restarted = jax.vmap(plain.get_obs)(state.env_state)
    assert np.asarray(restarted["agent_2"]) == pytest.approx(np.asarray(observations["agent_2"]))


@pytest.mark.parametrize("most", [2, 10, 400])
def test_diverging_costs_the_time_left_to_gymnaxs_own_limit(most):
    pair, start = cg.Graph.generate("path", 2), [[1.0], [-1.0]]
    # err_i = ±exp(t) passes 5 in the 33rd step, long after the scenario's own ten.
    task = cg.Scenario(([[1]], [[1]]), pair, initial=start, duration=0.5, divergence_limit=5.0)
    env = to_gymnax(make(task))
    params, done, steps = env.default_params.replace(max_steps_in_episode=most), False, 0
    state, total = env.reset(KEY, params)[1], 0.0
    while not done:
        _, state, reward, terminated, truncated, _ = env.step(KEY, state, np.zeros(2), params)
        done, steps, total = terminated or truncated, steps + 1, total + float(reward)
    penalty = (most - 32) * 0.05 * (5.0**2 + 0.01 * 10.0**2) if most > 33 else 0.0
    assert steps == min(most, 33)
    assert -total == pytest.approx((np.exp(0.1 * steps) - 1) / 2 + penalty, rel=1e-4)


def test_both_libraries_run_behind_the_sampled_shield():
    stated = {"gain": [[-1.0]], "band": 0.5, "reserve": 0.0}
    pair = cg.Graph.generate("path", 2)
    task = cg.Scenario(([[0]], [[1]]), pair, initial=[[1], [0]], sampled=stated)
    shielded = make(task, control="shielded-sampled")
    one, many = to_gymnax(shielded), to_jaxmarl(shielded)
    # The protocol asks for (−1, 1), and the policy gets the band more.
    for env, action in ((one, np.ones(2)), (many, dict.fromkeys(many.agents, np.ones(1)))):
        state = env.step(KEY, env.reset(KEY)[1], action)[1]
        assert np.ravel(state.x) == pytest.approx([1 - 0.05 * 0.5, 0.05 * 1.5])


def test_a_ppo_loop_in_the_style_of_purejaxrl_learns():
    task = cg.Scenario(([[0]], [[1]]), cg.Graph.generate("path", 2), duration=1.0, action_limit=2)
    env = LegacyStepAPIWrapper(LogWrapper(to_gymnax(make(task))))
    params, adam, envs = env.default_params, optax.adam(0.05), 64

    def log_chance(weights, seen, action):
        return -0.5 * jnp.sum(((action - seen @ weights) / 0.3) ** 2, axis=-1)

    def update(carry, key):
        weights, moments, seen, state = carry

        def act(carry, key):
            seen, state = carry
            noise_key, step_key = jax.random.split(key)
            action = seen @ weights + 0.3 * jax.random.normal(noise_key, (envs, 2))
            after, state, reward, done, info = jax.vmap(env.step, (0, 0, 0, None))(
                jax.random.split(step_key, envs), state, action, params
            )
            return (after, state), (seen, action, reward, done, info)

        (after, state), played = jax.lax.scan(act, (seen, state), jax.random.split(key, 20))
        seen, action, reward, done, info = played
        to_go = jnp.cumsum(reward[::-1], axis=0)[::-1]
        advantage = (to_go - to_go.mean(axis=1, keepdims=True)) / to_go.std()

        def loss(new):
            ratio = jnp.exp(log_chance(new, seen, action) - log_chance(weights, seen, action))
            return -jnp.minimum(ratio * advantage, jnp.clip(ratio, 0.8, 1.2) * advantage).mean()

        change, moments = adam.update(jax.grad(loss)(weights), moments)
        record = info["returned_episode_returns"][-1].mean(), done[-1].all()
        return (weights + change, moments, after, state), record

    weights = jnp.zeros((*env.observation_space(params).shape, *env.action_space(params).shape))
    first = jax.vmap(env.reset, (0, None))(jax.random.split(KEY, envs), params)
    carry = weights, adam.init(weights), *first
    returns, ended = jax.lax.scan(update, carry, jax.random.split(KEY, 60))[1]
    assert ended.all()
    # Doing nothing costs E[err_i²] = 1/6.
    assert returns[-10:].mean() > -1 / 12
