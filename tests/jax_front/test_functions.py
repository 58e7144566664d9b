"""The JAX environment's conventions, gradients, draws and refusals."""

import json
import subprocess
import sys
from math import factorial

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import consensus_gym as cg

jax = pytest.importorskip("jax")
from consensus_gym.jax import make  # noqa: E402

KEY = jax.random.key(0)
MASSES = cg.load_scenario("MassSpring-v0")
PAIR = cg.Graph.generate("path", 2)


_SLOPES = """
import json, jax, numpy as np, consensus_gym as cg
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
from consensus_gym.jax import make

KEY = jax.random.key(0)
env = make(cg.load_scenario("Platoon-v0").replace(duration=1.0))
_, first = env.reset(KEY)

def cost(values):
    # Of a linear law's three gains, and of the time at which the leader brakes.

    def step(carry, key):
        observation, state = carry
        action = env.spec.disagreement(observation.reshape(5, -1)) @ values[:3]
        observation, state, reward, _, _ = env.step_env(key, state, action)
        return (observation, state), -reward

    state = first._replace(drawn=first.drawn | {"leader.input[0].start": values[3:]})
    carry = env.observe(state).ravel(), state
    return jax.lax.scan(step, carry, jax.random.split(KEY, 20))[1].sum()

both, at = jax.jit(jax.value_and_grad(cost)), np.array([-0.1, -0.2, -0.05, 0.33])
slopes = [(both(at + h)[0] - both(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
print(json.dumps([np.array(slopes).tolist(), both(at)[1].tolist()]))
"""


def test_gradients_through_an_episode_match_finite_differences():
    # JAX cannot change its precision once it has met an array, so this needs a new process.
    slopes, gradient = json.loads(subprocess.check_output([sys.executable, "-c", _SLOPES]))
    assert np.abs(slopes).min() > 1e-3
    assert gradient == pytest.approx(slopes, rel=1e-5)


def test_agents_at_rest_have_a_finite_gradient():
    env = make(MASSES)
    _, state = env.reset(KEY)
    gradient = jax.jit(jax.grad(lambda x: env.observe(state._replace(x=x)).sum()))(np.zeros((6, 2)))
    assert np.array_equal(gradient, np.zeros((6, 2)))  # The rows of a Laplacian sum to zero.


def test_agents_at_rest_have_finite_second_derivatives():
    env = make(cg.Scenario(([[0]], [[1]]), PAIR, initial=[0]))
    _, state = env.reset(KEY)
    seen = jax.jacrev(jax.grad(lambda x: env.observe(state._replace(x=x)).sum()))(np.zeros((2, 1)))
    assert not seen.any()


@pytest.mark.parametrize(("band", "slope"), [(0.0, 0.0), (0.5, 0.05 * 10)])
def test_a_policy_that_agrees_with_the_protocol_has_a_gradient_only_within_a_band(band, slope):
    stated = {"gain": [[-1.0]], "band": band, "reserve": 0.0}
    task = cg.Scenario(([[0]], [[1]]), PAIR, initial=[0], sampled=stated)
    env = make(task, control="shielded-sampled")
    _, state = env.reset(KEY)
    gradient = jax.grad(lambda action: env.step_env(KEY, state, action)[1].x.sum())(np.zeros(2))
    assert np.asarray(gradient) == pytest.approx([slope, slope])


def test_a_restart_forgets_the_links_and_the_shield():
    links = {"loss": 0.5, "delay": 0.05, "keep": True}
    stated = {"gain": [[-1.0]], "cancel": 0.5, "reserve": 0.1}
    task = cg.Scenario(([[0]], [[1]]), PAIR, links=links, sampled=stated, duration=0.3)
    env, ends = make(task, control="shielded-sampled"), []
    for seed in (1, 2):
        state = env.reset(jax.random.key(seed))[1]
        for key in jax.random.split(KEY, task.steps):
            seen, state, *_ = env.step(key, state, np.full(2, seed - 1.5))
        ends.append((seen, state))
    assert jax.tree.all(jax.tree.map(np.array_equal, *ends))
    assert not state.memory.known.any()


def test_a_batch_restarts_where_it_ends_and_draws_what_the_scenario_states():
    scenario = cg.load_scenario("MassSpringLossy-v0").replace(duration=0.1)
    env, keys = make(scenario), jax.random.split(KEY, 500)
    _, first = jax.vmap(env.reset)(keys)
    springs = np.asarray(first.drawn["uncertainty[0].gain"][:, :, 0, 0])
    assert np.quantile(springs, [0, 0.5, 1]) == pytest.approx([-5, -2.75, -0.5], abs=0.15)
    assert first.lost.mean() == pytest.approx(0.3, abs=0.02)
    assert first.noise.std() == pytest.approx(0.05, rel=0.03)
    step, action = jax.vmap(env.step), np.zeros((500, 6))
    observation, state, _, done, info = step(keys, first, action)
    assert not done.any()
    assert np.array_equal(observation, info["final_observation"])
    assert not np.array_equal(state.lost, first.lost)
    observation, state, reward, done, info = step(keys, state, action)
    assert (done & info["truncated"] & (state.time == 0)).all()
    assert (state.x != first.x).all()
    assert not np.array_equal(observation, info["final_observation"])
    assert np.asarray(reward) == pytest.approx(np.asarray(info["rewards"].sum(axis=1)))
    action[0, 0] = np.nan
    assert step(keys, first, action)[4]["terminated"].tolist() == [True] + 499 * [False]


def test_fresh_graphs_are_connected_and_have_the_asked_density():
    network = make(MASSES.replace(graph=cg.RandomGraphs(8, probability=0.4))).network
    graphs = np.asarray(jax.jit(jax.vmap(network.draw_graph))(jax.random.split(KEY, 400)))
    assert all(connected_components(graph)[0] == 1 for graph in graphs)
    assert np.array_equal(graphs, graphs.transpose(0, 2, 1))
    assert graphs.mean(axis=0) == pytest.approx(0.4 * (1 - np.eye(8)), abs=0.09)


def test_a_fast_plant_gets_the_substeps_that_its_closed_form_needs():
    spin = cg.Plant([[0, 40], [-40, 0]], [[0], [1]])
    env = make(cg.Scenario(plant=spin, graph=MASSES.graph, duration=5.0))
    state = first = env.reset(KEY)[1]
    for _ in range(100):
        state = env.step_env(KEY, state, np.zeros(6))[1]
    turn = np.array([[np.cos(200), -np.sin(200)], [np.sin(200), np.cos(200)]])
    assert np.asarray(state.x) == pytest.approx(np.asarray(first.x) @ turn, abs=3e-4)


def first_cost(scenario, action):
    env = make(scenario)
    return float(env.step_env(KEY, env.reset(KEY)[1], np.array(action))[4]["cost"])


@pytest.mark.parametrize("n", [1, 2])
def test_a_disturbance_that_depends_on_the_state_does_not_pass_through_B(n):
    B, start = 0.001 * np.eye(n, 1, 1 - n), np.outer([0.5, -0.5], np.eye(n)[0])
    friction = cg.Saturation(-80.0 * np.eye(n))
    scenario = cg.Scenario((np.eye(n, k=1), B), PAIR, initial=start, disturbance=friction)
    # x = ±0.5 exp(−80 t)
    assert first_cost(scenario, [0, 0]) == pytest.approx(0.25 * (1 - np.exp(-8)) / 160, rel=1e-4)


@pytest.mark.parametrize(("n", "dt"), [(2, 1.0), (2, 100.0), (5, 4.0)])
def test_a_chain_of_integrators_has_its_closed_form_cost_at_any_dt(n, dt):
    chain = np.eye(n, k=1), np.eye(n, 1, 1 - n)
    rest = {"initial": np.zeros(n), "effort_weight": 0.0, "divergence_limit": 1e9}
    scenario = cg.Scenario(chain, PAIR, dt=dt, duration=dt, action_limit=1.0, **rest)
    # The states are ±t^k / k!.
    expected = sum(dt ** (2 * k + 1) / (2 * k + 1) / factorial(k) ** 2 for k in range(1, n + 1))
    assert first_cost(scenario, [1, -1]) == pytest.approx(expected, rel=2e-4)


def test_the_shield_gives_the_band_and_the_reserve_and_no_more():
    stated = {"gain": [[-1.0]], "band": 0.5, "reserve": 0.1}
    scenario = cg.Scenario(
        ([[0]], [[1]]), PAIR, initial=[[1], [0]], sampled=stated, control="shielded-sampled"
    )
    env = make(scenario)
    state = env.step_env(KEY, env.reset(KEY)[1], np.array([1.0, 0.12]))[1]
    # b = (−1, 1). The first asks for 10 and gets b + 0.5 + 0.1 / dt. The second asks for 1.2.
    assert np.ravel(state.x) == pytest.approx([1 + 0.05 * 1.5, 0.05 * 1.2])
    assert np.ravel(state.shield.reserve) == pytest.approx([0, 0.1 * np.exp(-10 / 400)], abs=1e-7)
    with pytest.raises(cg.ScenarioError, match="jax_enable_x64"):
        make(scenario.replace(plant=([[0]], [[1e-6]]), sampled={"cancel": 0.8}))


def test_an_input_gain_that_is_given_may_be_zero():
    env = make(cg.Scenario(([[0]], [[1]]), PAIR, initial=[[1], [0]]))
    state = env.reset(KEY, {"input_gain": np.array([0.0, 2.0])})[1]
    assert np.ravel(env.step_env(KEY, state, np.ones(2))[1].x) == pytest.approx([1, 2 * 10 * 0.05])


def test_diverging_after_the_last_step_still_costs():
    env = make(MASSES)
    state = env.reset(KEY)[1]
    late = state._replace(time=state.time + 1000, x=state.x.at[0, 0].set(1e4))
    _, _, reward, _, info = env.step_env(KEY, late, np.zeros(6))
    assert info["terminated"]
    assert reward < -0.05 * (1e3 * MASSES.scale) ** 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"uncertainty": lambda t: np.sin(t)}, "Python function"),
        ({"uncertainty": cg.Linear([[0.0, -1e5]])}, "too fast"),
        ({"uncertainty": cg.Sine(1.0, 1e5)}, "too fast"),
        ({"uncertainty": cg.Pulse(1.0, 1e-6, 1e-7)}, "too fast"),
        ({"initial": cg.Uniform([1e6, 0], [1e6 + 1, 1])}, "jax_enable_x64"),
    ],
)
def test_what_it_cannot_resolve_is_refused(changes, message):
    with pytest.raises(cg.ScenarioError, match=message):
        make(MASSES.replace(**changes))


def test_wrong_shapes_and_names_are_refused():
    env = make(MASSES)
    with pytest.raises(cg.UsageError, match="Did you mean 'initial'"):
        env.reset(KEY, drawn={"inital": np.zeros((6, 2))})
    with pytest.raises(cg.UsageError, match=r"must have \(6,\)"):
        env.step(KEY, env.reset(KEY)[1], np.zeros((2, 6)))
    with pytest.raises(cg.UsageError, match="Did you mean 'links'"):
        make(MASSES, observation="link")
    with pytest.raises(cg.UsageError, match="continuous time"):
        make(MASSES, control="shielded")
    with pytest.raises(cg.UsageError, match="LegacyStepAPIWrapper"):
        env.reset(KEY, (400,))


def test_it_sets_no_global_option():
    code = """import jax
before = dict(jax.config.values)
from consensus_gym.jax import make
jax.eval_shape(make("MassSpring-v0").reset, jax.random.key(0))
assert jax.config.values == before"""
    subprocess.run([sys.executable, "-c", code], check=True)
