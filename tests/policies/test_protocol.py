"""The paper's protocols with the input held for dt."""

import pickle

import numpy as np
import pytest
from support.cases import integrators, random_case, with_protocol
from support.model import Model, norms

import consensus_gym as cg

LAWS = ["static", "linear", "sliding", "static-printed"]
LAWS += ["adaptive", "adaptive-bounded", "adaptive-bounded-printed"]
TABLE = random_case(0, inputs=2, leader=True, offsets=True, action_limit=6.0)
TABLE = with_protocol(TABLE, d0=[0.0, 1.0, 2.0, 3.0], e0=0.5, c2=2.0)


def observations(rng, *shape):
    seen = rng.normal(size=(*shape, 5)) * 10 ** rng.uniform(-3, 1, (*shape, 1))
    seen[..., 3:] = rng.uniform(0.5, 3, (*shape, 2))
    return seen


@pytest.mark.parametrize("law", LAWS)
def test_the_action_is_the_papers_gain_softened_for_dt(law):
    model, policy, state = Model(TABLE), cg.make_policy(law, TABLE), None
    par, dt, d, e = model.par, TABLE["dt"], model.par.d0, model.par.e0
    for seen in observations(np.random.default_rng(0), 20, 4):
        w, x = seen[:, :3] @ model.K.T, seen[:, 3:4]
        size, keep_d, keep_e = norms(w), *np.exp([-par.tau * par.phi, -par.epsilon * par.psi]) ** dt
        d = keep_d * d + (1 - keep_d) * (size**2 + size) / par.phi
        e = keep_e * e + (1 - keep_e) * size * norms(x) / par.psi
        k = norms(model.input(law, w, x, 0.0, d, e, 0 * w)) / size
        k /= 1 + dt * np.linalg.norm(model.K @ model.B, 2) * seen[:, 4] * k
        action, state = policy.predict(seen.ravel(), state)
        assert action.dtype == np.float32
        assert action == pytest.approx(np.clip(k[:, None] * w / 6.0, -1, 1).ravel(), rel=1e-5)


@pytest.mark.parametrize("law", LAWS)
def test_an_agents_action_depends_only_on_its_own_observations(law):
    together, alone = cg.make_policy(law, TABLE), cg.make_policy(law, TABLE, agent="agent_2")
    ours = own = None
    for seen in observations(np.random.default_rng(1), 5, 4):
        actions, ours = together.predict(seen, ours)
        action, own = alone.predict(seen[2], own)
        assert np.array_equal(action, actions[2])


@pytest.mark.parametrize("law", ["static", "adaptive", "linear", "adaptive-bounded"])
def test_the_held_law_tends_to_the_continuous_one(law):
    table = random_case(1, leader=True, duration=0.5, action_limit=1e3)
    ideal, gaps = cg.simulate(table, law).x, []
    for finer in (50, 200):
        held = cg.simulate(table | {"dt": 0.1 / finer}, law, held=True)
        gaps.append(np.abs(held.x[::finer] - ideal).max())
    assert gaps[1] < gaps[0] / 3
    assert gaps[1] < 0.02 * np.abs(ideal).max()


@pytest.mark.parametrize("law", ["static", "adaptive", "sliding"])
def test_a_very_stiff_law_is_stable_when_held(law):
    protocol = {"kappa": 1e-9, "d": 1e3, "d0": 1e3}
    graph = {"kind": "star", "agents": 5}
    table = integrators(range(5), graph=graph, protocol=protocol, action_limit=1e6, duration=5.0)
    run = cg.simulate(table, law, held=True)
    assert np.abs(run.x).max() <= 4.0
    assert run.squared_error[-1] < run.squared_error[0]


def test_batches_dicts_and_pickles_give_the_same_actions():
    policy, seen = cg.make_policy("adaptive", TABLE), observations(np.random.default_rng(2), 3, 4)
    each = np.array([policy.predict(network)[0] for network in seen])
    assert np.array_equal(policy.predict(seen.reshape(3, 20))[0], each.reshape(3, 8))
    assert np.array_equal(pickle.loads(pickle.dumps(policy)).predict(seen)[0], each)
    by_name, _ = policy.predict({f"agent_{i}": seen[0, i] for i in (2, 0, 3, 1)})
    assert np.array_equal([by_name[f"agent_{i}"] for i in range(4)], each[0])


def test_gains_travel_in_the_state_and_are_forgotten_at_an_episodes_start():
    policy, seen = cg.make_policy("adaptive", TABLE), np.full((2, 20), 0.1)
    first, state = policy.predict(seen)
    kept = state[0].copy()
    second, _ = policy.predict(seen, state, episode_start=np.array([True, False]))
    assert np.array_equal(second[0], first[0])
    assert (np.abs(second[1]) > np.abs(first[1])).any()
    assert np.array_equal(state[0], kept)
    assert np.array_equal(policy.predict(seen)[0], first)


def test_unnamed_agents_with_parameters_of_their_own_get_a_warning():
    with pytest.warns(UserWarning, match="agent="):
        cg.make_policy("static", TABLE).predict(np.ones(5))


@pytest.mark.filterwarnings("ignore::consensus_gym.errors.SlowFunctionWarning")
def test_a_held_law_reads_rho_at_its_own_state_and_time():
    class Rho:
        def __call__(self, x, t, i):
            return abs(x[0]) + t + i

    scenario = cg.load_scenario(integrators(protocol={"rho": Rho()}))
    run = cg.simulate(scenario, "static", held=True)
    x = run.x[:-1, :, 0]
    w, R = x[:, ::-1] - x, np.abs(x) + run.t[:-1, None] + [0, 1]
    k = 0.5 + R**2 / np.maximum(R * np.abs(w), 0.5)
    assert run.u[:-1, :, 0] == pytest.approx(k * w / (1 + 0.1 * k), rel=1e-5)
    assert run.observation == "full"
    with pytest.raises(cg.UsageError, match="observation='full'"):
        cg.make_policy("static", scenario)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.ones(7),), "reads 5 numbers for an agent, or 20"),
        ((np.full(20, np.nan),), "NaN"),
        ((np.ones(20), (np.zeros((8, 2)),)), "does not fit"),
        ((np.ones(20), (np.zeros((4, 2)),), [True] * 3), "does not fit"),
    ],
)
def test_bad_arguments_of_predict(arguments, words):
    with pytest.raises(cg.UsageError, match=words):
        cg.make_policy("adaptive", TABLE).predict(*arguments)
