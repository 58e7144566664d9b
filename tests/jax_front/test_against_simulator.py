"""The JAX environment beside the simulator, with the same draws and the same actions."""

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.kernel import random
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED, RUNNING
from consensus_gym.synthesis.sampled.design import sampled_design

jax = pytest.importorskip("jax")
from consensus_gym.jax import make  # noqa: E402

KEY = jax.random.key(0)
PRESETS = {name: cg.load_scenario(name) for name in cg.preset_names()}
# Round-off can move a message by a step, so test_sensing.py has short episodes with sensors.
DIRECT = [name for name, task in PRESETS.items() if task.control == "direct" and not task.sensors]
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


def compare(scenario, observation="local", steer=True, control="direct"):
    """Play one episode in both, and return the simulator and the last info.

    The actions are noise, plus the static protocol's if `steer`; or zero if `steer` is None.
    """
    env = make(scenario, observation=observation, control=control)
    simulator = Simulator(scenario, 1, ClosedLoop.of(scenario, control, observation))
    simulator.reset(0, 3, 0)
    drawn = {name: value[0] for name, value in simulator.drawn().items()}
    if env.network.random:
        drawn["adjacency"] = simulator.graph().adjacency.toarray()
    _, state = env.reset(KEY, drawn)
    policy, memory = cg.make_policy("static", scenario) if steer else None, None
    noise, shape = np.random.default_rng(0), simulator.actions[0].shape
    both = jax.jit(lambda state, action: (env.observe(state), env.step_env(KEY, state, action)))
    while simulator.status[0] == RUNNING:
        seen, action = simulator.observations[0].copy(), np.zeros(shape)
        if steer:
            action, memory = policy.predict(seen[:, : policy.features], memory)
        if steer is not None:
            action = action + noise.normal(0, 0.2 if steer else 0.7, shape)
        ours, (_, state, reward, done, info) = both(
            with_faults(env, state, simulator), action.ravel()
        )
        simulator.actions[0] = action
        simulator.step()
        size = 1.0 if steer else max(1.0, np.abs(simulator.node_states[0]).max())
        assert np.allclose(ours, seen, rtol=1e-3, atol=1e-3 * size)
        assert np.allclose(state.x, simulator.node_states[0], rtol=1e-3, atol=1e-3 * size)
        expected, shares = simulator.outcomes["reward"][0], simulator.rewards[0]
        assert float(reward) == pytest.approx(expected, rel=1e-3)
        assert np.allclose(info["rewards"], shares, rtol=0, atol=-1e-3 * expected)
        assert bool(done) == (simulator.status[0] != RUNNING)
    return simulator, info


def random_scenario(seed):
    """Each feature with even chances, dt from 1 ms to 3 s, and B from 1e-3 to 1e3."""
    rng = np.random.default_rng(seed)

    def coin():
        return bool(rng.integers(2))

    def about(size, *shape):
        low = size * rng.uniform(-1, 1, shape)
        return cg.Uniform(low, low + size * rng.uniform(0, 0.5, shape))

    def terms(size, rows, strength, bounded=False):
        """Some kinds of term. `strength` is what moves a state by 1 in a step."""
        gain = strength * rng.uniform(0.02, 0.3) / n
        kinds = [
            cg.Saturation(about(gain, size, n)),
            cg.Constant(about(strength / 3, rows, size)),
            cg.Sine(about(strength, rows, size), cg.Uniform(0.1 / dt, 3 / dt), about(3, rows)),
            cg.Pulse(about(strength, rows, size), *(dt * rng.uniform([1.5, 0.1, 0], [6, 1.4, 3]))),
            cg.Linear(about(gain, size, n)),
            cg.Deadzone(about(gain, size, n)),
        ]
        return [term for term in kinds[: 4 if bounded else 6] if rng.random() < 0.3]

    def graph():
        weights = np.roll(np.eye(N), 1, axis=1) + (rng.random((N, N)) < 1 / N) * (1 - np.eye(N))
        weights *= rng.uniform(0.5, 1.5, (N, N))
        directed = coin()
        both_ways = (weights + weights.T) / 2
        return cg.Graph.from_adjacency(weights if directed else both_ways, directed=directed)

    (n, p), N = [(1, 1), (2, 1), (3, 2), (4, 1), (7, 2), (7, 7)][seed % 6], rng.choice([3, 5, 35])
    dt, b = float(f"{10 ** rng.uniform(-3, 0.5):.1g}"), 10 ** rng.uniform(-3, 3)
    A = np.eye(n, k=1) * min(1.0, 0.5 / dt) if coin() else np.eye(n, k=1) * 0.3 / dt
    A += coin() * (rng.uniform(-1, 1, (n, n)) / n - 0.7 * np.eye(n)) * rng.uniform(0, 2) / dt
    B, push = b * (np.eye(n)[:, n - p :] + coin() * rng.uniform(-0.2, 0.2, (n, p))), 1 / (b * dt)
    unequal = [
        (A - rng.uniform(0, 0.1 / dt) * np.eye(n), B * rng.uniform(0.8, 1.2, B.shape))
        for _ in range(N)
    ]
    leader = {
        "pinned": {0: rng.uniform(0.5, 2), 2: 1.0},
        "state": about(1, n),
        "input": terms(p, 1, push),
    }
    faults = {"loss": 0.4 * coin(), "delay": 2 * dt * coin(), "noise": 0.1 * coin()}
    graphs = [
        graph(),
        cg.Switching([graph(), graph()], 3 * dt),
        cg.RandomGraphs(N, probability=0.7 if N < 9 else 0.1),
    ]
    scenario = cg.Scenario(
        plant=unequal if coin() else (A, B),
        graph=graphs[rng.integers(3)],
        initial=cg.Uniform(-2.0, 2.0),
        uncertainty=terms(p, N, push),
        disturbance=terms(n, N, 1 / dt, bounded=True),
        leader=leader if (led := coin()) else None,
        offsets=rng.uniform(-1, 1, (N, n)) if coin() else None,
        links=faults | {"stamped": coin(), "keep": coin()},
        sampled={
            "gain": -0.1 * push * rng.random((p, n)),
            "cancel": rng.random(),
            "band": 0.1 * push,
            "reserve": push * dt * rng.random(),
        },
        protocol={"gamma": 1.0} if led else {},
        dt=dt,
        duration=12 * dt,
        action_limit=push * rng.uniform(0.5, 2, p),
        input_limit=push * rng.uniform(0.3, 1, p) if coin() else None,
        input_gain=cg.Uniform(0.7, 1.3) if coin() else None,
        effort_weight=coin() * 0.01 / push**2,
    )
    control = "shielded-sampled" if coin() else "direct"
    return scenario, ("local", "full", "links")[rng.integers(3)], control


@pytest.mark.parametrize("seed", range(9))
def test_random_scenarios(seed):
    scenario, observation, control = random_scenario(seed)
    compare(scenario, observation, steer=False, control=control)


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
    simulator, info = compare(cg.load_scenario("Chua-v0"), steer=None)
    assert simulator.status[0] == DIVERGED
    assert info["terminated"]
    assert not info["truncated"]


def test_the_sampled_shield_with_a_shipped_design():
    compare(cg.load_scenario("MassSpringLossy-v0"), steer=False, control="shielded-sampled")


def test_the_sampled_shield_on_stamped_and_kept_links():
    convoy = cg.load_scenario("Convoy-v0")
    # Later the errors are too small for 32-bit positions of 200 m to give three digits of them.
    sampled = {"gain": sampled_design(convoy).gain, "cancel": 0.8}
    compare(convoy.replace(duration=10.0, sampled=sampled), steer=False, control="shielded-sampled")


def test_brief_and_strong_pulses_get_the_substeps_that_their_cost_needs():
    pulse = cg.Pulse([[100.0], [-100.0], [50.0], [-30.0]], 1.37, 0.02, 0.2)
    ring = cg.Graph.generate("ring", 4)
    compare(cg.Scenario(([[0]], [[1]]), ring, uncertainty=pulse, dt=1.0, duration=4.0), steer=None)
