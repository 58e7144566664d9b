"""Saved policies: their arithmetic, their file, and the ways to run them."""

import io
import json
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from support.policies import made_up

import consensus_gym as cg
from consensus_gym.policies.saved import SavedPolicy, network_output, read_saved

TASK = cg.load_scenario("MassSpring-v0").replace(duration=1.0)


@pytest.fixture
def path(tmp_path):
    made_up(TASK).write(tmp_path / "policy.npz")
    return tmp_path / "policy.npz"


def test_features_by_hand():
    features = made_up(TASK, history=(2,)).features
    memory = features.first_memory(1)
    # s / H / scale = (3, 4); log(1 + ‖x‖) = 1.5 in [0, 2]; H = 2 in [1, 3].
    first = features.read(np.array([[12.0, 16.0, math.expm1(1.5), 2.0]]), memory)[0]
    z = np.array([0.6, 0.8]) * math.asinh(5)
    assert first == pytest.approx([*z, 0.5, 0, 0, 0, 0, 0])
    features.remember(np.array([[0.8]]), memory)
    # Nobody is heard: the levels are clipped, and the average of s stays.
    silent = features.read(np.array([[0.0, 0.0, 1e6, 0.0]]), memory)[0]
    assert silent == pytest.approx([0, 0, 1, -1, *-z, 0.4, 0])
    half = -np.array([0.6, 0.8]) * math.asinh(2.5)
    agreed = np.array([[0.0, 0.0, 0.0, 3.0]])
    assert features.read(agreed, memory)[0] == pytest.approx([0, 0, -1, 1, *-z, 0.4, -0.5])
    assert features.read(agreed, memory)[0, 4:] == pytest.approx([*half, 0.4, 0.25])


@pytest.mark.parametrize("odd", [True, False])
@pytest.mark.parametrize("history", [(), (1, 5)])
@pytest.mark.parametrize(("observation", "shared"), [("local", True), ("full", False)])
def test_the_quick_policy_is_the_one_that_is_trained(odd, history, observation, shared):
    saved = made_up(TASK, history=history, observation=observation, shared=shared, odd=odd)
    policy, features, random = SavedPolicy(saved, TASK), saved.features, np.random.default_rng(0)
    layers = [(weights.T, bias) for weights, bias in saved.layers]
    mirror = np.tile(features.mirror, 1 if shared else 6) if odd else None
    memory, pure = policy.first_memory(72), policy.first_memory(72)
    for seen in random.uniform(0.1, 3, (6, 72, policy.features)):
        seen[random.random(72) < 0.4, :4] *= [0, 0, 1, 0]  # These hear nobody.
        inputs, pure = features.after_seeing(seen, pure)
        output = network_output(layers, inputs.reshape(72 if shared else 12, -1), mirror)
        expected = output.reshape(72, 1).clip(-1, 1)
        pure = features.after_acting(expected, pure)
        assert policy.act(seen, memory) == pytest.approx(expected, abs=1e-5)
    assert memory == pytest.approx(pure, abs=1e-5)


def test_an_episode_has_the_same_numbers_in_any_batch():
    task, policy = TASK.replace(duration=1.0), cg.make_policy("gradient", "MassSpring-v0")
    one, some, many = (
        cg.evaluate(task, {"it": policy}, episodes=count)["it"].episodes["cost"].tolist()
        for count in (1, 75, 1100)
    )
    assert (one, some) == (many[:1], many[:75])


def test_an_odd_policy_mirrors_a_whole_episode():
    policy = SavedPolicy(made_up(TASK), TASK)
    state = mirrored = None
    for seen in np.random.default_rng(0).uniform(0.1, 3, (5, 6, 4)):
        action, state = policy.predict(seen, state)
        opposite, mirrored = policy.predict(seen * [-1, -1, 1, 1], mirrored)
        assert np.abs(action).max() > 0.01
        assert opposite == pytest.approx(-action, abs=1e-6)


@pytest.mark.parametrize("shared", [True, False])
def test_every_front_gives_the_cost_that_evaluate_does(tmp_path, shared):
    made_up(TASK, shared=shared).write(path := tmp_path / "policy.npz")
    expected = cg.evaluate(TASK, {"it": path}, episodes=1, seed=3)["it"].cost.mean
    env, team = gym.make("consensus_gym/Custom-v0", scenario=TASK), cg.parallel_env(TASK)
    for front, total in ((env, float), (team, lambda rewards: sum(rewards.values()))):
        policy, state, cost = cg.make_policy(path, front), None, 0.0
        seen, _ = front.reset(seed=3)
        for _ in range(TASK.steps):
            action, state = policy.predict(seen, state)
            seen, reward, *_ = front.step(action)
            cost -= total(reward)
        assert cost == pytest.approx(expected, rel=1e-5)


def test_a_file_a_folder_and_the_object_agree(path):
    policy = cg.make_policy(str(path), TASK)
    forms = [str(path), path.parent, policy, pickle.loads(pickle.dumps(policy))]
    costs = {result.cost.mean for result in cg.evaluate(TASK, forms, episodes=2).values()}
    assert len(costs) == 1
    assert read_saved(path).curve == ([0, 600], [9.0, 7.0])


def test_it_brings_its_own_mode_and_observation(tmp_path):
    made_up(TASK, control="residual-static", observation="full").write(path := tmp_path / "p.npz")
    result = cg.evaluate(TASK, {"it": path}, episodes=1, control="direct")["it"]
    assert (result.control, result.observation) == ("residual-static", "full")
    with pytest.raises(cg.UsageError, match="control='residual-static'"):
        cg.make_policy(path, cg.parallel_env(TASK, observation="full"))
    with pytest.raises(cg.UsageError, match="observation='full'"):
        cg.make_policy(path, cg.parallel_env(TASK, control="residual-static"))


def test_a_local_policy_ignores_the_states_and_takes_the_shield(path):
    env = cg.parallel_env(TASK, observation="full", control="shielded")
    seen = np.random.default_rng(1).uniform(0.1, 3, (6, 6))
    wide, _ = cg.make_policy(path, env).predict(seen)
    assert np.array_equal(wide, cg.make_policy(path, TASK).predict(seen[:, :4])[0])


def test_what_does_not_fit_is_refused(path, tmp_path):
    larger = TASK.replace(graph=cg.Graph.generate("ring", 9))
    assert cg.simulate(larger, path).x.shape[1] == 9
    with pytest.raises(cg.UsageError, match="2 states and 1 inputs"):
        cg.evaluate("Platoon-v0", path)
    with pytest.warns(UserWarning, match="action_limit = 20"):
        cg.make_policy(path, TASK.replace(action_limit=5.0))
    made_up(TASK, shared=False).write(whole := tmp_path / "whole.npz")
    policy = cg.make_policy(whole, TASK)
    for form in (whole, policy):
        with pytest.raises(cg.UsageError, match="centralised, for 6 agents"):
            cg.evaluate(larger, form)
    with pytest.raises(cg.UsageError, match="all 6 agents together"):
        policy.predict(np.ones(4))


def rewrite(path, metadata=(), **arrays):
    with np.load(path) as stored:
        entries = dict(stored)
    text = json.dumps(json.loads(entries["metadata"].tobytes()) | dict(metadata))
    np.savez(path, **entries | {"metadata": np.frombuffer(text.encode(), "u1")} | arrays)


def bare_array():
    np.save(buffer := io.BytesIO(), np.ones(3))
    return buffer.getvalue()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:900]),
        lambda path: path.write_bytes(path.read_bytes().replace(b"direct", b"dirEct")),
        lambda path: path.write_text("version https://git-lfs.github.com/spec/v1"),
        lambda path: path.write_bytes(bare_array()),
        lambda path: np.savez(path, weights=np.ones(3)),
        lambda path: rewrite(path, bias_0=np.ones(4)),
        lambda path: rewrite(path, bias_0=np.full(5, np.nan)),
        lambda path: rewrite(path, bias_0=np.array([{}] * 5)),
        lambda path: rewrite(path, scale=np.zeros(2)),
        lambda path: rewrite(path, {"history": [1]}),
        lambda path: rewrite(path, {"control": "manual"}),
    ],
)
def test_a_damaged_file_is_refused(path, spoil):
    spoil(path)
    with pytest.raises(cg.UsageError, match=r"policy\.npz is damaged"):
        read_saved(path)


def test_a_later_format_asks_for_an_upgrade(path):
    rewrite(path, {"format": 3})
    with pytest.raises(cg.UsageError, match=r"format 3.*Upgrade"):
        read_saved(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.npz", "no policy at absent.npz"),
        ("runs/absent", "no policy at runs/absent"),
        ("pp0", "Did you mean 'ppo'"),
        ("", "Unknown policy"),
        (".", "holds no policy.npz"),
        ("tuned.toml", "give it as the scenario"),
    ],
)
def test_a_missing_policy_is_named(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tuned.toml").touch()
    with pytest.raises(cg.UsageError, match=message):
        cg.evaluate(TASK, name)
