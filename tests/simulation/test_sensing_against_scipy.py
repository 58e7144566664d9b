"""Sensors, messages and follow, in seeded mixtures, against an independent model."""

import numpy as np
import pytest
from support.mixed import mixed_case
from support.model import Model
from support.radio import Draws

import consensus_gym as cg
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.sampled import SAMPLED
from consensus_gym.simulation.compiler.lanes import LANES
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.synthesis.estimator import estimator_of

SHIELD = "shielded-sampled"
# With the seven mixtures of `mixed_case`, 42 seeds give every pair.
LOOPS = [
    ("sampled", "direct"),
    ("actions", SHIELD),
    ("actions", "direct"),
    ("static", "direct"),
    ("adaptive", "direct"),
    ("static", SHIELD),
]


def case(seed, *, drawn_graph=False):
    table = mixed_case(seed) | {"solver": {"tolerance": 1e-9}}
    scenario = cg.load_scenario(table)
    if drawn_graph:
        scenario = scenario.replace(graph=cg.RandomGraphs(4, probability=0.6))
    return table, scenario


def model_and_draws(table, scenario, seed, episode=0):
    simulator = Simulator(scenario, 1, ClosedLoop.of(scenario, SHIELD))
    simulator.reset(0, seed, episode)
    if simulator.fresh_graphs:
        edges = np.argwhere(np.triu(simulator.graph().adjacency.toarray()))
        table = table | {"graph": {"edges": edges.tolist()}}
    draws = Draws(*simulator.link_draws())
    if "follow" in table["sampled"]:
        draws.push_noise = simulator.push_draws()
    if "sensors" in table:
        draws.reading_errors = simulator.sensor_draws()
        table = table | {"sensors": {"gain": estimator_of(scenario).gain} | table["sensors"]}
    model = Model(table)
    model.x0 = simulator.drawn()["initial"][0]
    model.g = simulator.drawn()["input_gain"][0] if "input_gain" in table else model.g
    return model, draws


def random_actions(seed, *shape):
    """Some lie beyond ±1. All are exact in float32."""
    return np.random.default_rng(seed).integers(-80, 81, shape) / 64


def assert_close(pairs):
    """Each of our results is the model's, to a share of its largest value."""
    gaps = {
        key: np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1.0)
        for key, (ours, theirs) in pairs.items()
    }
    assert {key: gap for key, gap in gaps.items() if not gap < 1e-5} == {}


@pytest.mark.parametrize("seed", range(42))
def test_a_run_is_the_model_s(seed):
    table, scenario = case(seed)
    model, draws = model_and_draws(table, scenario, seed)
    name, control = LOOPS[seed % len(LOOPS)]
    actions = random_actions(seed, scenario.steps, scenario.agents, scenario.action_size)
    observed = []

    def play(observation):
        observed.append(np.reshape(observation, (scenario.agents, -1)).copy())
        return actions[len(observed) - 1].ravel()

    policy, modelled = (play, actions) if name == "actions" else (name, name)
    run = cg.simulate(scenario, cg.Controller(policy, control=control), seed=seed)
    expected = model.run_held(modelled, draws, shielded=control == SHIELD)
    pairs = {"x": (run.x, expected.x), "u": (run.u[:-1], expected.u)}
    pairs["cost"] = (run.scores["cost"], expected.cost)
    if observed:
        pairs["observations"] = (np.array(observed), expected.observations)
    if "felt_force" in run.law_states:
        pairs["force"] = (run.law_states["felt_force"][:-1], expected.felt)
    if "sensors" in table:
        pairs["estimates"] = (run.estimates, expected.estimates)
    if "messages" in table:
        pairs["sent"] = (run.sent.astype(float), expected.sent)
        pairs["messages"] = (run.scores["messages"], expected.sent.mean())
    assert_close(pairs)


@pytest.mark.parametrize("seed", range(21))
def test_each_row_of_a_batch_is_the_model_s(seed):
    """Episodes that run side by side have a build of their own. The last row starts a block."""
    table, scenario = case(seed, drawn_graph=seed % 4 == 3)
    name, control = LOOPS[seed % 3]
    loop = ClosedLoop(law=SAMPLED) if name == "sampled" else ClosedLoop.of(scenario, control)
    size = LANES + 1
    batch = Simulator(scenario, size, loop, scoring=True)
    assert batch.plan.lanes == LANES
    actions = random_actions(seed, scenario.steps, *batch.actions.shape)
    batch.reset(np.arange(size), seed, np.arange(size))
    x, observed, sent = [batch.states], [], []
    costs = np.zeros(size)
    for action in actions:
        observed.append(batch.observations.copy())
        if name == "actions":
            batch.actions[:] = action
        batch.step()
        x.append(batch.states)
        sent.append(batch.senders)
        costs -= batch.rewards.sum(axis=1)

    for row in (seed % LANES, LANES):
        model, draws = model_and_draws(table, scenario, seed, row)
        modelled = actions[:, row] if name == "actions" else name
        expected = model.run_held(modelled, draws, shielded=control == SHIELD)
        pairs = {"x": (np.array(x)[:, row], expected.x), "cost": (costs[row], expected.cost)}
        pairs["observations"] = (np.array(observed)[:, row], expected.observations)
        if "messages" in table:
            pairs["sent"] = (np.array(sent, dtype=float)[:, row], expected.sent)
        assert_close(pairs)


def with_integral(m, x, z, t):
    return -0.5 * m[:-1] - 0.1 * x[1:] - 0.3 * z[0], m[0]


@pytest.mark.parametrize("seed", [2, 5, 6])
def test_a_user_s_law_reads_what_the_model_s_agents_know(seed):
    table, scenario = case(seed)
    model, draws = model_and_draws(table, scenario, seed)
    integrals = np.zeros((scenario.agents, 1))

    def modelled(step, known):
        u = -0.5 * known.s[:, :-1] - 0.1 * known.x[:, 1:] - 0.3 * integrals
        integrals[:] += scenario.dt * known.s[:, :1]
        return u / table["action_limit"]

    control = SHIELD if seed % 2 else "direct"
    run = cg.simulate(scenario, cg.Law(with_integral, states=1), control=control, seed=seed)
    expected = model.run_held(modelled, draws, shielded=control == SHIELD)
    assert_close({"x": (run.x, expected.x), "cost": (run.scores["cost"], expected.cost)})
