"""Sensors, messages and follow, in seeded mixtures, against an independent model."""

import numpy as np
import pytest
from support.mixed import mixed_case
from support.model import Model
from support.radio import Draws

import consensus_gym as cg
from consensus_gym.protocols.loop import ClosedLoop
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


def model_and_draws(table, scenario, seed):
    simulator = Simulator(scenario, 1, ClosedLoop.of(scenario, SHIELD))
    simulator.reset(0, seed, 0)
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


def gaps(seed):
    """How far each result is from the model's, as a share of its largest value."""
    table = mixed_case(seed) | {"solver": {"tolerance": 1e-9}}
    scenario = cg.load_scenario(table)
    model, draws = model_and_draws(table, scenario, seed)
    name, control = LOOPS[seed % len(LOOPS)]
    shape = (scenario.steps, scenario.agents, scenario.action_size)
    # Some lie beyond ±1. All are exact in float32.
    actions = np.random.default_rng(seed).integers(-80, 81, shape) / 64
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
    return {
        key: np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1.0)
        for key, (ours, theirs) in pairs.items()
    }


@pytest.mark.parametrize("seed", range(42))
def test_a_run_is_the_model_s(seed):
    assert {key: gap for key, gap in gaps(seed).items() if not gap < 1e-5} == {}
