"""What the agents observe: on sound links, and under loss, delay and noise."""

import numpy as np
import pytest
from scipy import stats
from support.cases import integrators, random_case
from support.model import Model

import consensus_gym as cg


def observed(table, observation="local", action=0.0, **options):
    """The run, and what the agents saw before each step, (steps, N, features)."""
    scenario, seen = cg.load_scenario(table), []

    def watch(numbers):
        seen.append(numbers.reshape(scenario.agents, -1))
        return np.full(scenario.agents * scenario.plant.p, action)

    run = cg.simulate(scenario, cg.Controller(watch, observation=observation), **options)
    return run, np.array(seen, dtype=float)


@pytest.mark.parametrize("leader", [False, True])
def test_an_observation_is_s_the_norm_and_the_degree(leader):
    table = random_case(0, leader=leader, offsets=True)
    model, (run, seen) = Model(table), observed(table, "full")
    assert seen[..., :2] == pytest.approx(model.H @ model.error(run.x, run.leader)[:-1], abs=1e-5)
    assert seen[..., 2] == pytest.approx(np.linalg.norm(run.x[:-1], axis=2))
    assert seen[..., 3] == pytest.approx(np.tile(np.diag(model.H), (10, 1)))
    assert seen[..., 4:] == pytest.approx(run.x[:-1])
    assert np.array_equal(observed(table)[1], seen[..., :4])


def test_observations_follow_a_switching_directed_graph():
    sequence = [{"edges": [[0, 1, 2.0]]}, {"edges": [[1, 0, 3.0]]}]
    graph = {"directed": True, "dwell": 0.2, "sequence": sequence}
    _, seen = observed(integrators(graph=graph, duration=0.6))
    first, second = [[0, 1, 0], [-4, 1, 2]], [[6, 1, 3], [0, 1, 0]]
    assert seen.tolist() == [first, first, second, second, first, first]


def test_a_delayed_message_is_compared_with_the_present_state():
    table = random_case(1, leader=True, offsets=True, links={"delay": 0.3})
    model, (run, seen) = Model(table), observed(table)
    degree, z = np.diag(np.diag(model.H)), run.x - model.h
    for k in range(10):
        sent = max(k - 3, 0)
        s = degree @ z[k] - (degree - model.H) @ z[sent] - np.outer(model.pins, run.leader[sent])
        assert seen[k, :, :2] == pytest.approx(s, abs=1e-5)


def star(**links):
    """Agents at rest. The hub hears 1 with weight 1 and 2 with weight 2."""
    graph = {"edges": [[0, 1, 1.0], [0, 2, 2.0]]}
    return integrators((0.0, 1.0, 5.0), graph=graph, links=links, duration=200.0)


def test_messages_are_lost_independently_and_their_links_fall_silent():
    _, seen = observed(star(loss=0.3))
    degree = seen[..., 2].astype(int)
    arrived = np.array([degree[:, 0] % 2, degree[:, 0] // 2, degree[:, 1], degree[:, 2] // 2])
    s = [-arrived[0] - 10 * arrived[1], arrived[2], 10 * arrived[3]]
    assert np.array_equal(seen[..., 0].T, s)
    for link in arrived:
        assert stats.binomtest(link.sum(), 2000, 0.7).pvalue > 1e-3
    now_and_before = np.vstack([arrived[:, 1:], arrived[:, :-1]])
    assert np.corrcoef(now_and_before) == pytest.approx(np.eye(8), abs=0.08)


def test_noise_is_gaussian_on_each_message_and_leaves_the_states_alone():
    run, seen = observed(star(noise=0.1))
    unit = (seen[..., 0] - [-11, 1, 10]) / (0.1 * np.array([5**0.5, 1, 2]))
    for agent in unit.T:
        assert stats.kstest(agent, "norm").pvalue > 1e-3
    assert np.corrcoef(np.hstack([unit[1:], unit[:-1]]).T) == pytest.approx(np.eye(6), abs=0.08)
    assert (seen[..., 1] == [0, 1, 5]).all()
    assert run.squared_error == pytest.approx(14.0)


def test_faults_depend_on_the_seed_and_episode_but_not_on_the_policy():
    table = star(loss=0.3, noise=0.1) | {"duration": 2.0}
    _, first = observed(table, seed=1)
    assert np.array_equal(observed(table, seed=1)[1], first)
    # A common push moves no difference between the agents.
    assert observed(table, action=0.1, seed=1)[1][..., ::2] == pytest.approx(first[..., ::2])
    for other in ({"seed": 2}, {"seed": 1, "episode": 1}):
        assert not np.array_equal(observed(table, **other)[1][..., 2], first[..., 2])
