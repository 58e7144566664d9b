"""The JAX environment under gymnax's and JaxMARL's own wrappers. Run with `make test-gymnax`."""

import jax
import numpy as np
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
