"""The sampled protocol, its shield, and stamped and kept links, against the independent model."""

import pickle

import numpy as np
import pytest
from support.cases import integrators, random_case, replay, with_protocol
from support.fronts import FRONTS, Single, assert_same, random_actions
from support.model import Model, norms
from support.radio import Draws, Radio

import consensus_gym as cg
from consensus_gym.evaluation.rollout import play, simulator_for
from consensus_gym.evaluation.scores import episode_evidence
from consensus_gym.policies.resolve import resolve
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.adversary import Adversary

SHIELD = "shielded-sampled"
ROUGH = {"loss": 0.4, "delay": 0.2, "noise": 0.05}
RING = [[0, 1, 0.7], [1, 2, 1.3], [2, 3, 1.0], [3, 0, 0.5]]
TURNS = {"sequence": [{"edges": RING[::2]}, {"edges": RING[1:]}], "dwell": 0.3}
CASES = {
    "sound": ({}, {}),
    "formation": ({"offsets": True, "inputs": 2, "input_gain": [0.8, 1.0, 1.2, 0.9]}, {}),
    "directed": ({"graph": {"edges": RING, "directed": True}, "input_limit": 2.0}, ROUGH),
    "stamped": ({"leader": True, "offsets": True, "inputs": 2}, ROUGH | {"stamped": True}),
    "kept": ({"leader": True, "disturbed": True}, ROUGH | {"keep": True}),
    "switching": ({"graph": TURNS}, ROUGH | {"keep": True, "stamped": True}),
}


def case(name):
    options, links = CASES[name]
    table = random_case(list(CASES).index(name), duration=2.0, links=links, **options)
    if "leader" in table:
        table["leader"]["pinned"] = {0: 0.6, 2: 1.7}
    gain = Model(table).K / 2
    return table | {"sampled": {"gain": gain, "cancel": 0.7, "band": 0.3, "reserve": 0.6}}


def draws(table):
    """What the links of episode 0 of seed 0 draw."""
    simulator = simulator_for(cg.load_scenario(table), ClosedLoop(), 1)
    simulator.reset(0, 0, 0)
    return simulator.link_draws()


def radio(table, stamped):
    return Radio(Model(table), *draws(table), stamped)


@pytest.mark.parametrize("shielded", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_a_run_is_the_model_s(name, shielded):
    table = case(name)
    scenario = cg.load_scenario(table)
    actions = random_actions(scenario, 20).astype(float) if shielded else None
    expected = Model(table).run_held(
        actions if shielded else "sampled", Draws(*draws(table)), shielded=shielded
    )
    policy = cg.Controller(replay(actions), control=SHIELD) if shielded else "sampled"
    run = cg.simulate(scenario, policy)
    close = {"rtol": 2e-3, "atol": 2e-3}
    np.testing.assert_allclose(run.x, expected.x, **close)
    np.testing.assert_allclose(run.u[:-1], expected.u, **close)
    np.testing.assert_allclose(run.law_states["felt_force"][:-1], expected.felt, **close)
    assert run.scores["cost"] == pytest.approx(expected.cost, rel=1e-3)
    assert run.scores["shield_intervention"] == pytest.approx(expected.changed.mean(), rel=1e-3)
    assert run.time_at_limit == pytest.approx(expected.clipped.mean())
    clips = np.flatnonzero(expected.clipped.any(axis=1))
    assert run.last_at_limit == pytest.approx(0.1 * (max(clips, default=-1) + 1))
    if shielded:
        np.testing.assert_allclose(run.law_states["reserve"][:-1], expected.reserve, **close)
        assert run.time_corrected == pytest.approx((expected.changed > 1e-12).mean())
    else:
        assert (run.control, list(run.law_states)) == ("direct", ["felt_force"])


@pytest.mark.parametrize("control", ["direct", SHIELD])
@pytest.mark.parametrize("name", ["directed", "stamped", "kept", "switching"])
def test_a_policy_sees_what_the_links_say(name, control):
    table = case(name)
    model, links = Model(table), radio(table, table["links"].get("stamped"))
    front = Single(cg.load_scenario(table), control=control, observation="links")
    seen, slots = front.reset(seed=0), front.env.neighbours
    for action in random_actions(front.env.scenario, 20):
        nodes = front.env.batch.node_states[0]
        weights, differences = links.hear(np.vstack([nodes[:4] - model.h, nodes[-1]]))
        fields, at = cg.observation_fields(seen, model.n), (np.arange(4)[:, None], slots)
        used = weights[at] * (slots >= 0)
        s = np.einsum("ij,ijk->ik", weights, differences)
        np.testing.assert_allclose(fields.disagreement, s, atol=1e-5)
        np.testing.assert_allclose(fields.degree, weights.sum(axis=1), atol=1e-6)
        np.testing.assert_allclose(fields.link_weights, used, atol=1e-6)
        np.testing.assert_allclose(
            fields.link_differences, differences[at] * (used > 0)[..., None], atol=1e-5
        )
        seen = front.step(action).observation


def _agent(m, x, z, t):
    return m[:1] + m[2:], x[:1] - z


def _link(dx, dz, q, weight, t):
    return -weight * np.array([dx[0], dx[1], 0.3 * dz[0]])


@pytest.mark.parametrize(
    "links", [{"stamped": True}, {"keep": True}, {"stamped": True, "keep": True}]
)
def test_a_user_s_law_hears_stamped_and_kept_states(links):
    table = case("kept") | {"links": {"loss": 0.4, "delay": 0.2, **links}, "action_limit": 100.0}
    run = cg.simulate(table, cg.Law(_agent, states=1, initial=0.5, link=_link))
    model = radio(table, links.get("stamped"))
    model.noise = model.noise[..., :1]
    for x, leader, z, u in zip(run.x, run.leader, run.z, run.u[:-1], strict=False):
        weights, differences = model.hear(np.block([[x, z], [leader, 0.0]]))
        expected = -np.sum(weights * (differences @ [1.0, 0.0, 0.3]), axis=1)
        np.testing.assert_allclose(u[:, 0], expected, atol=1e-12)


def test_the_shield_takes_a_user_s_law():
    table = case("kept")
    run = cg.simulate(table, cg.Law(lambda m, x, z, t: 60.0), control=SHIELD)
    expected = Model(table).run_held(np.ones((20, 4, 1)), Draws(*draws(table)), shielded=True)
    np.testing.assert_allclose(run.u[:-1], expected.u, atol=2e-3)


def test_stamped_links_make_a_delay_independent_of_the_frame():
    table = {
        "plant": {"A": [[0.0, 1.0], [0.0, 0.0]], "B": [[0.0], [1.0]]},
        "graph": {"edges": RING, "directed": True},
        "duration": 2.0,
    }
    start = np.random.default_rng(0).normal(size=(4, 2))

    def shift(stamped, policy):
        task = cg.load_scenario(
            table
            | {
                "links": {"delay": 0.1, "stamped": stamped},
                "sampled": {"gain": [-1, -2], "cancel": 0.5},
            }
        )
        still, moving = (
            cg.simulate(task, policy, held=True, states=np.add(start, [0, v])) for v in (0, 25)
        )
        return np.abs(still.squared_error - moving.squared_error).max()

    assert shift(True, "linear") < 1e-4 < 1e-2 < shift(False, "linear")
    assert shift(False, "sampled") < 1e-8


def test_a_stated_gain_runs_as_written_even_if_it_is_unstable():
    # The difference of two integrators is multiplied by 1 + 2·dt·gain = −1.4 in each step.
    table = integrators((0.1, -0.1), action_limit=1e3, sampled={"gain": [[-12.0]]})
    np.testing.assert_allclose(
        cg.simulate(table, "sampled").x[:, 0, 0], 0.1 * (-1.4) ** np.arange(11)
    )


def test_a_policy_that_uses_its_whole_action_is_not_saturated():
    table = integrators(action_limit=2.0, sampled={"gain": [[-0.5]], "reserve": 100.0})
    run = cg.simulate(table, cg.Controller(lambda seen: np.ones(2), control=SHIELD))
    assert run.u[0].tolist() == [[2.0], [2.0]]
    assert run.last_at_limit == run.time_at_limit == 0.0


@pytest.mark.parametrize("name", ["formation", "kept"])
def test_lanes_and_fronts_agree_bit_for_bit(name):
    scenario = cg.load_scenario(case(name))
    actions, single = random_actions(scenario, 20), Single(scenario, control=SHIELD)
    single.reset(seed=3)
    expected = single.play(actions)
    for front in (kind(scenario, control=SHIELD) for kind in FRONTS[1:]):
        front.reset(seed=3)
        assert_same(front.play(actions), expected)
    # The rows start over at different times, which must not disturb row 3.
    batch = simulator_for(scenario, ClosedLoop.of(scenario, SHIELD), 9)
    batch.reset(np.arange(9), np.arange(9), 0)
    for _ in range(2):
        batch.reset(3, 3, 0)
        for k, (action, step) in enumerate(zip(actions, expected, strict=True)):
            batch.reset((4 + k % 5), k, 0)
            batch.actions[:] = action
            batch.step()
            np.testing.assert_array_equal(batch.observations[3], step.observation)


@pytest.mark.parametrize("name", ["sound", "formation", "directed", "stamped", "switching"])
def test_the_protocol_as_a_policy_gives_the_same_episode(name):
    scenario = cg.load_scenario(case(name))
    front, expected = Single(scenario, observation="full"), cg.simulate(scenario, "sampled")
    policy, seen, state = cg.make_policy("sampled", front.env), front.reset(seed=0), None
    for u in expected.u[:-1]:
        action, state = policy.predict(seen, state)
        np.testing.assert_allclose(3.0 * action, u, atol=1e-3)
        seen = front.step(action).observation


def test_names():
    scenario = cg.load_scenario(case("sound"))
    with pytest.raises(cg.UsageError, match="observation='full'"):
        cg.make_policy("sampled", Single(scenario).env)
    with pytest.raises(cg.UsageError, match="sampled-ideal"):
        cg.simulate(scenario, "sampled-ideal")
    alone = cg.simulate(scenario, "sampled", held=True)
    np.testing.assert_array_equal(cg.simulate(scenario, "sampled", control=SHIELD).x, alone.x)
    assert cg.simulate(scenario, "sampled", control="shielded").control == "shielded"


# With the last two, the force changes the state by more than its own size within a step.
@pytest.mark.parametrize(
    ("name", "kind", "scale", "slack"),
    [
        *((name, "linear", 1, 4) for name in ("sound", "formation", "kept")),
        *(("formation", kind, 3, 4) for kind in ("saturation", "deadzone")),
        *(("sound", kind, 20, 40) for kind in ("linear", "deadzone")),
    ],
)
def test_the_largest_force_bounds_the_force_between_the_samples(name, kind, scale, slack):
    table = with_protocol(case(name), d=None, e=None) | {"divergence_limit": 1e30}
    table["uncertainty"][0] = {"kind": kind, "gain": scale * table["uncertainty"][0]["gain"]}
    run, model = cg.simulate(table, "sampled"), Model(table)
    largest = 0.0
    for k, (x, u) in enumerate(zip(run.x[:-1], run.u, strict=False)):
        y = np.concatenate([x.ravel(), np.zeros(model.n + 11)])
        for t in 0.1 * (k + np.arange(50) / 50):
            f = model.total(table["uncertainty"], model.split(y)[0], t, model.p)
            largest = max(largest, norms(f).max())
            y = y + 0.002 * model.rates(t, y, "direct", model.H, u)
    assert largest <= run.largest_force < slack * largest


def test_the_largest_force_sees_a_peak_that_every_sample_misses():
    # x_1 = sin(10πt) is zero at each sample, and f = 1e-3·x_1.
    table = integrators(
        uncertainty=[{"kind": "linear", "gain": [[1e-3, 0.0]]}], protocol={"P": None}
    )
    turn = 10 * np.pi
    table |= {"plant": {"A": [[0, turn], [-turn, -1e-9]], "B": [[0], [1]]}, "protocol": {}}
    table |= {"initial": {"states": [[0.0, 1.0]] * 2}, "sampled": {"gain": [[0.0, 0.0]]}}
    assert 1e-3 <= cg.simulate(table, "sampled").largest_force < 1.2e-3


def test_the_largest_force_of_a_batch_and_of_an_adversary():
    scenario = cg.load_scenario("MassSpring-v0").replace(duration=1.0, sampled={"gain": [-10, -9]})
    loop, forces = resolve("sampled", scenario), []
    for adversary in (None, Adversary(scenario, 0.05)):
        batch = simulator_for(scenario, loop, 9, adversary=adversary)
        batch.reset(np.arange(9), 0, np.arange(9))
        play(batch, loop)
        forces.append(episode_evidence(batch)["largest_force"])
    assert forces[0][5] == cg.simulate(scenario, "sampled", episode=5).largest_force
    assert forces[1].tolist() == [1.0] * 9


def test_the_largest_force_of_a_function_needs_a_stated_bound():
    table = integrators(uncertainty=[lambda t: 0.3], sampled={"gain": [[-1.0]]})
    for d, force in ((None, np.inf), (0.2, np.inf), (0.4, 0.4)):
        scenario = cg.load_scenario(with_protocol(table, d=d))
        run, front = cg.simulate(scenario, "sampled"), Single(scenario, control=SHIELD)
        front.reset(seed=0)
        assert run.largest_force == force
        assert front.step(np.zeros((2, 1))).info["certified"] == run.certified == (d == 0.4)


def test_a_force_that_outruns_the_step_leaves_a_run_certified():
    # Damping of 60/s, which acts three times over within dt.
    task = cg.load_scenario("MassSpring-v0").replace(
        duration=1.0, uncertainty=cg.Linear([[0, -60.0]]), sampled={"gain": [-1, -1]}
    )
    run = cg.simulate(task, "sampled")
    assert 60 * np.abs(run.x[..., 1]).max() <= run.largest_force < np.inf
    assert (run.squared_error <= run.envelope).all()


def test_an_environment_is_certified_from_its_last_clip_on():
    # b = −4x is clipped at 2 while x > 0.5, and x falls by 0.2 in each such step.
    shield = {"gain": [[-2.0]], "band": 0.0, "reserve": 0.0}
    scenario = cg.load_scenario(integrators(action_limit=2.0, sampled=shield))
    for kind in FRONTS[:2]:
        front = kind(scenario, control=SHIELD)
        front.reset(seed=0)
        steps = front.play(np.ones((10, 2, 1), np.float32))
        assert [step.info["certified"] for step in steps] == [False] * 3 + [True] * 7
    assert cg.simulate(scenario, "sampled").last_at_limit == pytest.approx(0.3)


def test_a_copy_goes_on_with_the_reserve_and_the_kept_messages():
    scenario = cg.load_scenario(case("kept"))
    front, actions = Single(scenario, control=SHIELD), random_actions(scenario, 20)
    front.reset(seed=0)
    front.play(actions[:3])
    twin = pickle.loads(pickle.dumps(front))
    assert_same(twin.play(actions[3:]), front.play(actions[3:]))


def test_a_graph_that_each_episode_draws_keeps_its_own_links():
    drawn = cg.RandomGraphs(6, degree=3)
    task = cg.load_scenario("MassSpring-v0").replace(
        graph=drawn, duration=1.0, links={"loss": 0.5, "keep": True}, sampled={"gain": [-2, -3]}
    )
    run = cg.simulate(task, "sampled", episode=2)
    fixed = cg.simulate(task.replace(graph=run.graph), "sampled", episode=2)
    np.testing.assert_array_equal(run.x, fixed.x)


@pytest.mark.parametrize("protocol", ["static", "adaptive"])
def test_the_paper_s_protocols_read_the_pinning_weights(protocol):
    table = case("kept") | {"links": {}, "duration": 0.5}
    run, expected = cg.simulate(table, protocol), Model(table).run(protocol)
    np.testing.assert_allclose(run.x, expected.x, atol=2e-3)
    assert run.certificate.lam == pytest.approx(Model(table).lam, rel=1e-6)


def test_a_held_law_reports_how_much_it_asked_for():
    scenario = cg.load_scenario(integrators(action_limit=10.0))
    loop = resolve(cg.Law(lambda m, x, z, t: 60.0 - m), scenario, "direct")
    batch = simulator_for(scenario, loop, 1)
    batch.reset(0, 0, 0)
    play(batch, loop)
    assert episode_evidence(batch)["largest_demand"] == pytest.approx([6.2])
