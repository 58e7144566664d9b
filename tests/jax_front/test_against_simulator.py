"""The JAX environment beside the simulator, with the same draws and the same actions."""

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.kernel import random
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED, RUNNING

jax = pytest.importorskip("jax")
from consensus_gym.jax import make  # noqa: E402

KEY = jax.random.key(0)
DIRECT = [name for name in cg.preset_names() if cg.load_scenario(name).control == "direct"]
MASSES = cg.load_scenario("MassSpring-v0").replace(duration=2.0)


@np.errstate(over="ignore")  # The generator's integers wrap around.
def with_faults(env, state, simulator):
    """The state, with the losses and the noise that the simulator's streams give in this step."""
    links, n, episode = env.scenario.links, env.scenario.plant.n, simulator.episodes[0]
    numbers = env.network.hearers * len(state.x) + env.network.speakers

    def stream(name):
        return np.uint64(
            random.derive(np.uint64(random.derive(episode["key"], name)), episode["step"])
        )

    if links.loss:
        draws = [random.uniform(stream(random.LOSS_STREAM), link) for link in numbers]
        state = state._replace(lost=np.array(draws) < links.loss)
    if links.noise:
        noise = stream(random.NOISE_STREAM)
        draws = [[random.normal(noise, link * n + k) for k in range(n)] for link in numbers]
        state = state._replace(noise=links.noise * np.array(draws))
    return state


def compare(scenario, observation="local", steer=True):
    """Play one episode in both, and return the simulator and the last info."""
    env = make(scenario, observation=observation)
    simulator = Simulator(scenario, 1, ClosedLoop.of(scenario, "direct", observation))
    simulator.reset(0, 3, 0)
    drawn = {name: value[0] for name, value in simulator.drawn().items()}
    if env.network.random:
        drawn["adjacency"] = simulator.graph().adjacency.toarray()
    _, state = env.reset(KEY, drawn=drawn)
    policy, memory = cg.make_policy("static", scenario), None
    observe, noise = jax.jit(env.observe), np.random.default_rng(0)
    while simulator.status[0] == RUNNING:
        seen = simulator.observations[0]
        ours = observe(with_faults(env, state, simulator))
        assert np.asarray(ours) == pytest.approx(seen, rel=1e-3, abs=1e-3)
        action, memory = policy.predict(seen[:, : policy.features], memory)
        action = steer * (action + noise.normal(0, 0.2, action.shape))
        simulator.actions[0] = action
        simulator.step()
        _, state, reward, done, info = env.step_env(KEY, state, action.ravel())
        assert np.asarray(state.x) == pytest.approx(simulator.node_states[0], rel=1e-3, abs=1e-3)
        expected, shares = simulator.outcomes["reward"][0], simulator.rewards[0]
        assert float(reward) == pytest.approx(expected, rel=1e-3)
        assert np.asarray(info["rewards"]) == pytest.approx(shares, abs=-1e-3 * expected)
        assert bool(done) == (simulator.status[0] != RUNNING)
    return simulator, info


@pytest.mark.parametrize("preset", DIRECT)
def test_every_direct_preset(preset):
    faulty = preset in ("MassSpringLossy-v0", "MassSpringSwitching-v0", "Platoon-v0")
    _, info = compare(cg.load_scenario(preset), "links" if faulty else "full")
    assert info["truncated"]
    assert not info["terminated"]


def test_unequal_agents_with_limits_and_brief_pulses_on_a_fresh_graph():
    pulse = cg.Pulse(cg.Uniform(20.0, 40.0), 0.13, cg.Uniform(0.004, 0.03), cg.Uniform(0.0, 0.5))
    A, B = [[0, 1], [-1, -0.2]], np.array([[0.1, 0], [0.4, 0.3]])
    scenario = cg.Scenario(
        plant=cg.Plant(A, B),
        graph=cg.RandomGraphs(5, probability=0.5),
        leader={"pinned": [1], "state": cg.Uniform(-1.0, 1.0)},
        uncertainty=pulse,
        input_gain=cg.Uniform(0.5, 2.0),
        action_limit=[8.0, 3.0],
        input_limit=[2.0, 5.0],
        duration=2.0,
    )
    simulator, _ = compare(scenario, "links")
    assert simulator.graph().adjacency.nnz < 20


def test_agents_with_plants_of_their_own():
    plants = [cg.Plant([[-0.1 * k, 1], [0, -0.1 * k]], [[0.02 * k], [0.4]]) for k in range(6)]
    scenario = MASSES.replace(plant=plants, protocol=cg.Protocol())
    assert np.any(scenario.unmatched[0])
    assert np.any(scenario.unmatched[1])
    compare(scenario)


def test_unstable_circuits_diverge_in_the_same_step_at_the_same_cost():
    simulator, info = compare(cg.load_scenario("Chua-v0"), steer=False)
    assert simulator.status[0] == DIVERGED
    assert info["terminated"]
    assert not info["truncated"]
