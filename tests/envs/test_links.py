"""The observation "links", named fields and `state`, against the definitions."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from support.fronts import CUSTOM, FRONTS, random_actions, short

import consensus_gym as cg
from consensus_gym.envs.fields import observation_fields

N, STEPS = 4, 12
# Entry (i, j) is the weight with which i hears j.
UNDIRECTED = np.array([[0, 2, 0.5, 1], [2, 0, 3, 0], [0.5, 3, 0, 0], [1, 0, 0, 0]])
DIRECTED = np.tril(UNDIRECTED)
HALVES = [UNDIRECTED * (UNDIRECTED > 1), UNDIRECTED * (UNDIRECTED <= 1)]
OFFSETS = np.array([[1.0, 0], [2, 0], [-3, 0], [5, 0]])


def graph_of(weights):
    directed = (weights != weights.T).any()
    pairs = np.argwhere(weights if directed else np.triu(weights)).tolist()
    edges = [[j, i, weights[i, j]] for i, j in pairs]
    return cg.Graph.from_edges(edges, agents=N, directed=bool(directed))


def task(graph=None, pinned=(), steps=STEPS, **changes):
    return cg.Scenario(
        ([[0, 1], [0, 0]], [0, 1]),
        graph or graph_of(UNDIRECTED),
        leader={"pinned": list(pinned), "state": [1.0, 0.5]} if pinned else None,
        protocol={"P": [[3.0, -1.0], [-1.0, 0.75]]},
        duration=0.1 * steps,
        dt=0.1,
        **changes,
    )


def sent(nodes, offsets, weights, neighbours, delay):
    """What each slot would hold at the last of `nodes`, with nothing lost and no noise."""
    now, then = nodes[-1].copy(), nodes[max(len(nodes) - 1 - delay, 0)].copy()
    now[:N] -= offsets
    then[:N] -= offsets
    slots = np.zeros((*neighbours.shape, 3))
    for (i, slot), j in np.ndenumerate(neighbours):
        if j >= 0 and weights[i, j]:
            slots[i, slot] = weights[i, j], *(now[i] - then[j])
    return slots


def with_pins(weights, pinned):
    return np.column_stack([weights, np.isin(range(N), pinned)])


CASES = {
    "weighted": ([UNDIRECTED], {}),
    "directed, with a leader": ([DIRECTED], {"pinned": [0, 2]}),
    "late, in formation": ([UNDIRECTED], {"pinned": [3], "offsets": OFFSETS, "delay": 3}),
    "switching and late": (HALVES, {"pinned": [1], "delay": 1}),
}


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("case", CASES)
def test_each_slot_holds_its_neighbours_message(front, case):
    turns, given = CASES[case]
    pinned, delay = given.get("pinned", []), given.get("delay", 0)
    graphs = [graph_of(weights) for weights in turns]
    graph = cg.Switching(graphs, dwell=0.2) if len(graphs) > 1 else graphs[0]
    scenario = task(graph, pinned, offsets=given.get("offsets"), links={"delay": 0.1 * delay})
    driver = front(scenario, observation="links")
    seen, env, nodes = driver.reset(0), driver.env, []
    heard = [np.flatnonzero(row).tolist() for row in with_pins(sum(turns), pinned)]
    width = max(map(len, heard))
    assert env.neighbours.tolist() == [row + [-1] * (width - len(row)) for row in heard]
    for step, actions in enumerate(random_actions(scenario, STEPS)):
        nodes.append(np.atleast_2d(env.state())[0].reshape(-1, 2).astype(float))
        weights = with_pins(turns[step // 2 % len(turns)], pinned)
        slots = sent(nodes, given.get("offsets", 0.0), weights, env.neighbours, delay)
        fields = env.fields(seen)
        np.testing.assert_array_equal(fields.link_weights, slots[..., 0])
        np.testing.assert_allclose(fields.link_differences, slots[..., 1:], atol=1e-5)
        s = (slots[..., :1] * slots[..., 1:]).sum(axis=1)
        np.testing.assert_allclose(fields.disagreement, s, atol=1e-4)
        np.testing.assert_allclose(fields.degree, weights.sum(axis=1))
        np.testing.assert_allclose(fields.state_norm, np.hypot(*nodes[-1][:N].T), atol=1e-5)
        seen = driver.step(actions).observation


def test_messages_are_lost_and_noisy_as_stated_and_add_up_to_the_local_observation():
    scenario, rows = task(pinned=[3], links={"delay": 0.2, "loss": 0.3, "noise": 0.05}), 100
    envs = gym.make_vec(CUSTOM, rows, scenario=scenario, observation="links")
    local = gym.make_vec(CUSTOM, rows, scenario=scenario)
    seen, plain = envs.reset(seed=0)[0], local.reset(seed=0)[0]
    weights, nodes, arrivals, noise = with_pins(UNDIRECTED, [3]), [], [], []
    for actions in random_actions(scenario, STEPS, rows).reshape(STEPS, rows, -1):
        nodes.append(envs.state().reshape(rows, -1, 2).astype(float))
        histories = np.swapaxes(nodes, 0, 1)
        slots = np.array([sent(past, 0.0, weights, envs.neighbours, 2) for past in histories])
        fields = envs.fields(seen)
        arrived = fields.link_weights > 0
        np.testing.assert_array_equal(fields.link_weights, slots[..., 0] * arrived)
        assert not fields.link_differences[~arrived].any()
        total = (fields.link_weights[..., None] * fields.link_differences).sum(axis=2)
        np.testing.assert_allclose(total, fields.disagreement, atol=1e-4)
        np.testing.assert_equal(fields[:3], local.fields(plain)[:3])
        arrivals.append(arrived[:, envs.neighbours >= 0])
        noise.append((fields.link_differences - slots[..., 1:])[arrived])
        seen, plain = envs.step(actions)[0], local.step(actions)[0]
    # Each bound is about four standard errors.
    arrivals, noise = np.concatenate(arrivals), np.concatenate(noise)
    np.testing.assert_allclose(arrivals.mean(axis=0), 0.7, atol=0.055)
    np.testing.assert_allclose(np.corrcoef(arrivals.T), np.eye(9), atol=0.12)
    np.testing.assert_allclose(noise.mean(axis=0), 0.0, atol=0.0025)
    np.testing.assert_allclose(np.cov(noise.T), 0.05**2 * np.eye(2), atol=1.7e-4)


def test_each_episode_of_a_fresh_graph_has_its_own_neighbours():
    scenario = task(cg.RandomGraphs(N, probability=0.5), pinned=[2], steps=1)
    envs = gym.make_vec(CUSTOM, 3, scenario=scenario, observation="links")
    single = cg.parallel_env(scenario, observation="links")
    with pytest.raises(gym.error.ResetNeeded):
        _ = envs.neighbours
    tables = set()
    for episode in range(3):
        fields = envs.fields(envs.reset(seed=None if episode else 0)[0])
        single.reset(seed=None if episode else 0)
        np.testing.assert_array_equal(single.neighbours, envs.neighbours[0])
        for row, neighbours in enumerate(envs.neighbours):
            graph = cg.simulate(scenario, "open-loop", seed=row, episode=episode).graph
            weights = with_pins(graph.adjacency.toarray(), [2])
            slots = sent([envs.state()[row].reshape(-1, 2)], 0.0, weights, neighbours, 0)
            np.testing.assert_array_equal(slots[..., 0].sum(axis=1), weights.sum(axis=1))
            np.testing.assert_array_equal(fields.link_weights[row], slots[..., 0])
            np.testing.assert_allclose(fields.link_differences[row], slots[..., 1:], atol=1e-5)
            tables.add(neighbours.tobytes())
    assert len(tables) > 3


def test_the_vector_fronts_give_each_rows_state():
    scenario = short("MassSpringLeader-v0")
    runs = [cg.simulate(scenario, "open-loop", seed=seed) for seed in (5, 6)]
    expected = np.array([np.append(run.x[1], run.leader[1]) for run in runs])
    envs = gym.make_vec(CUSTOM, 2, scenario=scenario)
    with pytest.raises(gym.error.ResetNeeded):
        envs.state()
    envs.reset(seed=5)
    envs.step(np.zeros((2, 6)))
    np.testing.assert_allclose(envs.state(), expected, rtol=1e-6)
    assert envs.state() in envs.state_space
    assert envs.state()[0] in envs.single_state_space
    for shared, repeats in ((True, 6), (False, 1)):
        venv = cg.sb3_vec_env(scenario, 2, shared=shared, seed=5)
        venv.reset()
        venv.step(np.zeros((venv.num_envs, 6 // repeats)))
        np.testing.assert_allclose(venv.state(), expected.repeat(repeats, axis=0), rtol=1e-6)
        assert venv.state()[0] in venv.state_space


@pytest.mark.parametrize("kind", ["local", "full", "links"])
def test_fields_without_an_environment_and_in_torch(kind):
    env = gym.make(CUSTOM, scenario=task(), observation=kind).unwrapped
    seen = env.reset(seed=0)[0]
    fields = env.fields(seen)
    states = env.state().reshape(N, 2)
    np.testing.assert_array_equal(fields.state, states if kind == "full" else states[:, :0])
    assert fields.link_differences.shape == (N, 3 * (kind == "links"), 2)
    alone = observation_fields(torch.from_numpy(seen).reshape(N, -1), n=2)
    np.testing.assert_equal([field.numpy() for field in alone], list(fields))


def test_another_environments_observation_is_refused():
    env = cg.parallel_env(task())
    with pytest.raises(cg.UsageError, match="4 numbers for an agent, or 16"):
        env.fields(np.zeros(13))
    with pytest.raises(cg.UsageError, match="one agent's entry"):
        env.fields(env.reset()[0])
    with pytest.raises(cg.UsageError, match="No agent with 2 states"):
        observation_fields(np.zeros(5), n=2)
