"""Sensors, messages and `follow` in JAX, beside the SciPy model that is given JAX's draws."""

import numpy as np
import pytest
from support.cases import random_case
from support.model import Model
from support.radio import Draws

import consensus_gym as cg
from consensus_gym.synthesis.estimator import estimator_of

jax = pytest.importorskip("jax")
from consensus_gym.jax import State, make  # noqa: E402

KEY = jax.random.key(0)
PAIR = cg.Graph.generate("path", 2)
FAULTS = {"loss": 0.3, "delay": 0.2, "noise": 0.02}
SENSORS = {"measured": [0, 2], "error": 0.02, "noise": [0.01, 0.0]}
SWITCHING = {
    "sequence": [{"edges": [[0, 1], [2, 3, 0.5]]}, {"edges": [[1, 2], [2, 3, 2.0]]}],
    "agents": 4,
    "dwell": 0.3,
}
CASES = {
    "follow": {"links": FAULTS | {"keep": True}, "graph": SWITCHING},
    "sensors": {"sensors": SENSORS, "links": FAULTS | {"keep": True, "stamped": True}},
    "everything": {
        "sensors": SENSORS,
        "messages": {"threshold": 0.5, "fading": 2, "relative": 0.05, "price": 0.1, "chosen": True},
        "links": FAULTS,
        "graph": SWITCHING,
    },
    "direct": {
        "sensors": SENSORS,
        "messages": {"threshold": 0.3, "predict": False},
        "control": "direct",
    },
}


def played(env, actions):
    """The states, the observations and infos of an episode, and the readings' errors in it."""
    errors = []
    if env.sensing:
        draw = env.sensing.draw

        def recorded(key):
            v = draw(key)
            jax.debug.callback(errors.append, v, ordered=True)
            return v

        env.sensing.draw = recorded
    seen, state = env.reset(KEY)
    steps = []
    for key, action in zip(jax.random.split(KEY, len(actions)), actions, strict=True):
        after, moved, _, _, info = env.step_env(key, state, action.ravel())
        steps.append((state, seen, info))
        seen, state = after, moved
    jax.effects_barrier()
    return *jax.tree.map(lambda *all_steps: np.array(all_steps), *steps), np.array(errors)


@pytest.mark.parametrize("name", CASES)
def test_an_episode_is_the_scipy_models(name):
    law = {"gain": -0.3 * np.eye(2, 3), "cancel": 0.6, "follow": 0.4, "band": 0.5, "reserve": 0.2}
    table = random_case(1, inputs=2, leader=True, offsets=True, duration=2.0, input_limit=2.0)
    table |= {"sampled": law, "control": "shielded-sampled"} | CASES[name]
    scenario = cg.load_scenario(table)
    if scenario.sensors:
        table["sensors"] = SENSORS | {"gain": estimator_of(scenario).gain}
    actions = np.random.default_rng(0).uniform(-1.2, 1.2, (20, 4, scenario.action_size))
    states, seen, infos, errors = played(make(scenario), actions)

    draws = Draws(reading_errors=errors if scenario.sensors else None)
    if scenario.links.faults:
        draws.arrived = ~states.lost
        draws.noise, draws.push_noise = np.split(states.noise, [3], axis=-1)
    run = Model(table).run_held(actions, draws, shielded=scenario.control != "direct")
    assert run.closest_call > 1e-4
    assert states.x[:, :4] == pytest.approx(run.x[:-1], abs=1e-3)
    assert states.memory.estimates[:, :4] == pytest.approx(run.estimates[:-1], abs=1e-3)
    assert seen.reshape(20, 4, -1) == pytest.approx(run.observations, abs=2e-3)
    assert infos["cost"].sum() == pytest.approx(run.cost, rel=1e-3)
    assert ("messages" in infos) == bool(scenario.messages)
    if scenario.messages:
        assert 0.2 < run.sent.mean() < 0.9
        assert np.array_equal(states.memory.sent[:, -1], run.sent)
        assert infos["messages"] == pytest.approx(run.sent.mean(axis=1))


def test_the_state_keeps_its_eight_fields():
    fields = "time x drawn earlier lost noise memory shield"
    assert State._fields == tuple(fields.split())


def test_readings_have_the_stated_errors():
    sensors = {"error": [0.3, 0.0], "noise": [0.0, 2.0]}
    env = make(cg.load_scenario("MassSpring-v0").replace(sensors=sensors))
    state = jax.vmap(env.reset)(jax.random.split(KEY, 500))[1]
    errors = np.reshape(state.memory.estimates - state.x, (-1, 2))
    assert np.quantile(errors[:, 0], [0, 0.25, 1]) == pytest.approx([-0.3, -0.15, 0.3], abs=0.02)
    assert errors[:, 1].std() == pytest.approx(2.0, rel=0.05)


def test_with_rare_messages_the_gradient_is_the_slope_of_the_mean_cost():
    # At fixed times of sending this loop is unstable, and the exact derivative is of no use.
    rule = {"threshold": 0.1, "relative": 1e-9}
    env = make(cg.load_scenario("MassSpring-v0").replace(messages=rule))

    def cost(gain, key):
        def step(carry, key):
            seen, state = carry
            action = gain * seen.reshape(6, -1)[:, :2].sum(axis=1)
            seen, state, reward, _, _ = env.step_env(key, state, action)
            return (seen, state), -reward

        return jax.lax.scan(step, env.reset(key), jax.random.split(key, 400))[1].sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(cost), (None, 0)))
    keys = jax.random.split(KEY, 16)
    slope = (both(-0.18, keys)[0] - both(-0.22, keys)[0]).mean() / 0.04
    assert float(both(-0.2, keys)[1].mean()) == pytest.approx(float(slope), rel=0.15)


def test_diverging_is_charged_for_the_messages_that_it_skips():
    free = cg.Scenario(([[0]], [[1]]), PAIR, initial=[[1], [0]], divergence_limit=0.6, duration=1.0)
    costs = []
    for task in (free, free.replace(messages={"price": 0.25})):
        env = make(task)
        info = env.step_env(KEY, env.reset(KEY)[1], np.array([1.0, -1.0]))[4]
        assert info["terminated"]
        costs.append(float(info["cost"]))
    assert costs[1] - costs[0] == pytest.approx(0.25 * 20)


def test_an_action_without_its_threshold_is_refused():
    env = make(cg.Scenario(([[0]], [[1]]), PAIR, messages={"chosen": True}))
    with pytest.raises(cg.UsageError, match=r"must have \(4,\)\. With messages\.chosen"):
        env.step(KEY, env.reset(KEY)[1], np.zeros(2))
