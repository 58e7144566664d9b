"""Sensors, messages and `follow`, against closed forms; and the same numbers in any batch."""

import copy
import pickle

import numba
import numpy as np
import pytest
from support.cases import integrators, random_case
from support.model import Model

import consensus_gym as cg
from consensus_gym.evaluation.rollout import play, simulator_for
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.sampled import SAMPLED
from consensus_gym.simulation.kernel import random
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import RUNNING

CARTS = {"A": [[0.0, 1.0], [0.0, 0.0]], "B": [[0.0], [1.0]]}
ROUGH = {"loss": 0.4, "delay": 0.2, "noise": 0.05}
RING = [[0, 1, 0.7], [1, 2, 1.3], [2, 3, 1.0], [3, 0, 0.5]]
TURNS = {"sequence": [{"edges": RING[::2]}, {"edges": RING[1:]}], "dwell": 0.3}


def started(table, loop=None, size=1):
    simulator = simulator_for(cg.load_scenario(table), loop or ClosedLoop(), size, record=True)
    simulator.reset(np.arange(size), 0, np.arange(size))
    return simulator


def finished(table, loop=None, action=None):
    simulator = started(table, loop)
    if action is not None:
        simulator.actions[:] = action
    play(simulator, loop or ClosedLoop())
    return simulator


def sending_times(simulator):
    return [np.flatnonzero(column).tolist() for column in simulator.trajectory().sent.T]


def drifting(**messages):
    """Agent 0 moves by 0.1 in each step, and agent 1 rests at 5."""
    force = [{"kind": "constant", "amplitude": [[1.0], [0.0]]}]
    return integrators((0.0, 5.0), uncertainty=force, messages=messages, action_limit=1.0)


def coasting(**top):
    """Two carts that nothing acts on."""
    table = {"duration": 1.0, "dt": 0.1, "plant": CARTS, "graph": {"edges": [[0, 1]]}}
    protocol = {"P": [[2.0, -1.0], [-1.0, 1.0]]}
    return table | {"initial": {"states": [[0.0, 1.0], [3.0, -2.0]]}, "protocol": protocol} | top


def test_a_deadbeat_estimator_knows_state_and_force_after_three_readings():
    # This gain puts every pole of the error at 0, for dt = 0.1.
    sensors = {"measured": [0], "gain": [[1.0], [15.0], [100.0]]}
    force = [{"kind": "constant", "amplitude": [[0.7], [-0.4]]}]
    sampled = {"gain": [[-0.5, -1.0]], "cancel": 0.5}
    table = coasting(sensors=sensors, uncertainty=force, sampled=sampled)
    trace = finished(table, ClosedLoop(law=SAMPLED)).trajectory()
    assert trace.estimates[2:] == pytest.approx(trace.x[2:], abs=1e-9)
    assert trace.own["felt_force"][2:, :, 0] == pytest.approx(np.tile([0.7, -0.4], (9, 1)))
    assert not trace.own["felt_force"][0].any()


def test_the_first_estimate_is_the_reading_and_the_middle_of_the_range():
    table = coasting(
        initial={"states": {"low": [-1.0, 2.0], "high": [1.0, 6.0]}},
        sensors={"measured": [0], "error": 0.1},
    )
    simulator = started(table)
    reading = simulator.states[0, :, 0] + simulator.sensor_draws()[0, :, 0]
    assert simulator.estimates[0] == pytest.approx(np.column_stack([reading, [4.0, 4.0]]))


def test_readings_have_their_stated_errors_and_scores_use_the_true_state():
    sensors = {"error": [0.3, 0.0], "noise": [0.0, 0.2], "gain": np.eye(2)}
    simulator = finished(coasting(sensors=sensors, duration=200.0, divergence_limit=1e9))
    trace = simulator.trajectory()
    errors = trace.estimates - trace.x
    assert errors == pytest.approx(simulator.sensor_draws(), abs=1e-11)
    assert 0.299 < np.abs(errors[..., 0]).max() <= 0.3
    assert errors.std(axis=(0, 1)) == pytest.approx([0.3 / np.sqrt(3), 0.2], rel=0.04)
    assert abs(np.corrcoef(errors[:, 0, 1], errors[:, 1, 1])[0, 1]) < 0.07
    blind = finished(coasting(duration=200.0, divergence_limit=1e9))
    assert simulator.scores["cost"] == blind.scores["cost"]


def test_an_observation_holds_the_estimates():
    table = coasting(sensors={"measured": [0], "noise": 0.1})
    simulator = started(table, ClosedLoop(observation="full"))
    simulator.step(3)
    x, seen = simulator.estimates[0], simulator.observations[0]
    expected = np.column_stack([x - x[::-1], np.linalg.norm(x, axis=1), [1, 1], x])
    assert seen == pytest.approx(expected, rel=1e-6)
    assert np.abs(x - simulator.states[0]).min() > 1e-4


def test_an_unstable_estimator_runs_to_the_end():
    table = integrators(sensors={"error": 0.1, "gain": [[1e3]]}, duration=20.0, action_limit=1.0)
    table["sampled"] = {"gain": [[-1.0]]}
    trace = finished(table, ClosedLoop(law=SAMPLED)).trajectory()
    assert len(trace.t) == 201
    assert np.isfinite([trace.estimates, trace.x]).all()


@pytest.mark.parametrize(
    ("messages", "times"),
    [
        ({"threshold": 0.25}, [0, 3, 6, 9]),
        ({}, list(range(10))),
        # 0.05 + e^(−0.3k) is first below 0.1k at k = 4, below 0.1(k − 4) at 7, and then at 9.
        ({"threshold": 0.05, "fading": 1.0, "rate": 3.0}, [0, 4, 7, 9]),
        # |s| is 5 until the second message, and then 4.6.
        ({"relative": 0.063}, [0, 4, 7]),
    ],
)
def test_an_agent_sends_once_it_has_drifted_too_far(messages, times):
    simulator = finished(drifting(**messages))
    assert sending_times(simulator) == [times, [0]]
    assert simulator.scores["messages"] == pytest.approx((len(times) + 1) / 20)


def test_a_predicted_message_is_never_out_of_date():
    predicted = finished(coasting(messages={"threshold": 0.25}))
    assert sending_times(predicted) == [[0], [0]]
    assert predicted.observations[0, 0, :2] == pytest.approx([1.0 - 1.0, 3.0], abs=1e-6)
    unchanged = finished(coasting(messages={"threshold": 0.25, "predict": False}))
    assert sending_times(unchanged) == [[0, 3, 6, 9], [0, 2, 4, 6, 8]]


def test_both_sides_of_a_difference_are_pictures_of_one_age():
    simulator = started(drifting(threshold=0.25) | {"links": {"delay": 0.2}})
    seen = []
    for _ in range(9):
        seen.append(simulator.observations[0, :, 0].copy())
        simulator.step()
    apart = 5.0 - np.array([0, 0, 0, 0, 0, 0.3, 0.3, 0.3, 0.6])
    assert np.array(seen) == pytest.approx(np.column_stack([-apart, apart]))


def test_a_lost_message_is_not_sent_again():
    table = drifting(threshold=0.25) | {"links": {"loss": 0.5}, "duration": 4.0}
    simulator = started(table)
    arrived, picture = simulator.link_draws()[0][:, 1], None
    assert 0 < arrived[::3].sum() < 14
    for k in range(40):
        if k % 3 == 0 and arrived[k]:
            picture = 0.1 * k
        expected = [0.0, 0.0] if picture is None else [5.0 - picture, 1.0]
        assert simulator.observations[0, 1, [0, 2]] == pytest.approx(expected)
        simulator.step()


def test_a_node_sends_so_that_its_message_meets_a_link_that_comes_up():
    sequence = [{"edges": [[0, 1]]}, {"edges": [[1, 0]]}]
    graph = {"directed": True, "dwell": 0.3, "sequence": sequence}
    table = integrators(graph=graph, links={"delay": 0.1}, messages={"threshold": 9.0})
    assert sending_times(finished(table)) == [[0, 5], [0, 2, 8]]


def test_a_message_is_paid_for_in_the_step_that_it_begins():
    free, priced = (started(drifting(threshold=0.25, price=price)) for price in (0.0, 3.0))
    assert not priced.senders.any()
    assert priced.sent_share == 0.0
    for senders in ([1, 1], [0, 0], [0, 0], [1, 0], [0, 0]):
        free.step()
        priced.step()
        assert free.rewards[0] - priced.rewards[0] == pytest.approx(1.5 * np.array(senders))
        assert priced.senders[0].tolist() == senders
        assert priced.sent_share[0] == np.mean(senders)


def test_to_diverge_saves_no_messages():
    costs = [
        finished(drifting(price=price) | {"divergence_limit": 2.0}).scores["cost"][0]
        for price in (0.0, 3.0)
    ]
    assert costs[1] - costs[0] == pytest.approx(10 * 3.0)


@pytest.mark.parametrize(("choice", "period"), [(7.0, 5), (1.0, 5), (0.0, 3), (-1.0, 1)])
def test_an_action_chooses_its_share_of_the_threshold(choice, period):
    simulator = finished(drifting(threshold=0.45, chosen=True), action=[0.0, choice])
    assert sending_times(simulator) == [list(range(0, 10, period)), [0]]


def test_a_protocol_keeps_the_whole_threshold():
    table = drifting(threshold=0.45, chosen=True) | {"sampled": {"gain": [[-1e-9]]}}
    simulator = finished(table, ClosedLoop(law=SAMPLED), action=[0.0, -1.0])
    assert sending_times(simulator) == [[0, 5], [0]]


@pytest.mark.parametrize("delay", [0, 2])
def test_a_push_travels_down_a_string(delay):
    leader = {"pinned": [0], "state": [0.0], "input": [{"kind": "constant", "amplitude": [1.0]}]}
    table = integrators(
        (0.0, 0.0),
        graph={"edges": [[0, 1, 3.0]], "directed": True},
        leader=leader,
        links={"delay": 0.1 * delay},
        sampled={"gain": [[-1e-12]], "follow": 0.5},
        action_limit=5.0,
    )
    u = finished(table, ClosedLoop(law=SAMPLED)).trajectory().u[:-1, :, 0]
    k = np.arange(10)
    expected = np.column_stack([0.5 * (k >= delay + 1), 0.25 * (k >= 2 * (delay + 1))])
    assert u == pytest.approx(expected, abs=1e-9)


def test_a_law_reads_its_estimate_and_the_states_that_came_with_a_message():
    def link(dx, dz, q, weight, t):
        return dz

    def agent(m, x, z, t):
        return 0.0 * x, np.array([1.0, m[0], x[0]])

    table = drifting(threshold=0.25) | {"sensors": {"gain": [[0.0]]}}
    law = cg.Law(agent, states=3, link=link)
    trace = finished(table, ClosedLoop(law=law)).trajectory()
    # An estimator that ignores its readings sees no drift, and stays at its first value.
    assert not trace.sent[1:].any()
    assert trace.z[-1] == pytest.approx(np.array([[1.0, 0.0, 0.0], [1.0, 0.0, 5.0]]))

    trace = finished(drifting(threshold=0.25), ClosedLoop(law=law)).trajectory()
    last_sent = 0.1 * (np.arange(10) // 3 * 3)
    assert trace.z[-1, :, 1] == pytest.approx(0.1 * last_sent.sum() * np.array([1, -1]))


def test_gaussian_draws_in_the_kernel_are_box_and_mullers():
    table = integrators((0.0, 0.0), links={"noise": 1.0}, messages={"predict": False})
    simulator = started(table, size=200)
    keys = simulator.episodes["key"]
    with np.errstate(over="ignore"):
        streams = random.derive(random.derive(keys, random.NOISE_STREAM), 0)
        expected = random.normal(streams, 1)
    pictures = simulator.arrays["link_memory"][:, 0, :16].ravel()[:200]
    assert pictures == pytest.approx(expected, rel=0, abs=1e-14)


def test_their_logarithm_is_exact_as_far_into_the_tails_as_a_draw_can_fall():
    halvings = 2.0 ** -np.arange(54)
    shares = np.concatenate([halvings, 1.0 - halvings[1:], np.geomspace(2.0**-53, 1.0, 1000)])
    log = numba.njit(lambda share: random._log(share))
    assert [log(share) for share in shares] == pytest.approx(np.log(shares), rel=1e-15, abs=0)


def busy(name):
    table = random_case(3, leader=True, offsets=True, links=ROUGH | {"keep": True})
    table["sampled"] = {"gain": Model(table).K / 2, "cancel": 0.7, "follow": 0.4, "band": 0.3}
    table["sensors"] = {"measured": [1], "error": 0.02, "noise": 0.01}
    if name == "sound":
        table["links"] = {"delay": 0.2}
        del table["sampled"]["follow"]
    if name == "released":
        del table["sensors"], table["sampled"]["follow"]
    if name not in ("kept", "released"):
        table["messages"] = {"threshold": 0.3, "fading": 0.5, "relative": 0.05, "chosen": True}
    if name in ("turns", "released"):
        table["graph"] = TURNS
    scenario = cg.load_scenario(table)
    if name == "drawn":
        scenario = scenario.replace(graph=cg.RandomGraphs(4, probability=0.55))
    return scenario


def step_with_feedback(simulator):
    simulator.actions[:] = np.sin(7.0 * simulator.observations[..., : simulator.actions.shape[2]])
    simulator.step()


def readings(simulator, row):
    arrays = simulator.observations, simulator.rewards, simulator.states, simulator.wanted
    return np.concatenate([*(a[row].ravel() for a in arrays), [simulator.scores["messages"][row]]])


@pytest.mark.parametrize("name", ["fixed", "sound", "kept", "turns", "drawn", "released"])
def test_an_episode_is_the_same_in_a_batch_that_is_reset_in_parts_and_copied(name):
    scenario = busy(name)
    loop = ClosedLoop.of(scenario, "shielded-sampled", "full" if name == "sound" else "links")
    alone, expected = Simulator(scenario, 1, loop), {}
    for number in (2, 17, 30, 31):
        alone.reset(0, 5, number)
        expected[number] = [readings(alone, 0)]
        while alone.status[0] == RUNNING:
            step_with_feedback(alone)
            expected[number].append(readings(alone, 0))

    batch = Simulator(scenario, 20, loop, threads=2)
    batch.reset(np.arange(20), 5, np.arange(20))
    numbers = {2: 2, 17: 17}
    for k in range(16):
        if k in (1, 4):
            batch.reset(k + 2, 5, 30 + k // 4)
            numbers[k + 2] = 30 + k // 4
        if k == 5:
            batch.reset([8, 9, 10, 11], 6, np.arange(100, 104))
            batch = pickle.loads(pickle.dumps(batch))
        if k == 7:
            batch = copy.deepcopy(batch)
        for row, number in numbers.items():
            found, wanted = readings(batch, row), expected[number][batch.episodes["step"][row]]
            assert np.array_equal(found, wanted), (k, row)
        step_with_feedback(batch)
    assert batch.episodes["step"].min() == scenario.steps


@pytest.mark.parametrize("name", ["sound", "turns", "drawn"])
def test_episodes_that_have_diverged_stay_as_they_ended_and_disturb_no_other(name):
    scenario = busy(name).replace(divergence_limit=4.0)
    loop = ClosedLoop.of(scenario, "shielded-sampled", "links")
    starts = np.random.default_rng(0).uniform(-3.9, 3.9, (16, 4, 2))
    batch = Simulator(scenario, 16, loop, scoring=True)
    batch.reset(np.arange(16), 5, np.arange(16), states=starts)
    while (batch.status == RUNNING).any():
        batch.actions[:] = np.where(batch.status == RUNNING, 0.5, np.nan)[:, None, None]
        batch.step()
    assert len(set(batch.episodes["step"])) > 2

    alone = Simulator(scenario, 1, loop, scoring=True)
    alone.actions[:] = 0.5
    for row, start in enumerate(starts):
        alone.reset(0, 5, row, states=start)
        alone.step(scenario.steps)
        assert np.array_equal(batch.observations[row], alone.observations[0])
        for score in ("cost", "messages"):
            assert batch.scores[score][row] == alone.scores[score][0]


def test_sampled_needs_few_messages_on_the_ring_of_masses():
    def scores(scenario):
        simulator = started(scenario, ClosedLoop(law=SAMPLED), 100)
        simulator.step(scenario.steps)
        return simulator.scores

    task = cg.load_scenario("MassSpring-v0")
    quiet = scores(task.replace(messages={"threshold": 0.1}, sampled=stated_design(task)))
    assert quiet["messages"].mean() <= 0.15
    assert quiet["cost"].mean() <= 1.04 * scores(task)["cost"].mean()


def stated_design(task):
    values = SAMPLED.parameters(task)
    return {"gain": values["gain"], "cancel": values["cancel"]}
