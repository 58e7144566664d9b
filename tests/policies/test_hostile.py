"""The policy that does harm on purpose."""

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.policies.hostile import HostilePolicy
from consensus_gym.policies.names import descriptions, policy_names
from consensus_gym.policies.resolve import default_policies, resolve
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.policies.shipped import PRETRAINED

LAW = {"gain": [[-2.0]], "cancel": 0.0, "band": 0.5, "reserve": 0.0}
PAIR = cg.Scenario(([[0]], [[1]]), cg.Graph.generate("path", 2), sampled=LAW, duration=5.0)


@pytest.mark.parametrize(
    ("rule", "actions"),
    [
        ("away", [1, 1, -1]),
        ("toward", [-1, -1, 1]),
        ("pump", [1, -1, -1]),
        ("constant", [1, 1, 1]),
    ],
)
def test_each_rule_pushes_at_full_input(rule, actions):
    policy = HostilePolicy(PAIR, "direct", "local", rule)
    state = None
    for s, expected in zip([0.2, 0.1, -0.1], actions, strict=True):
        action, state = policy.predict([s, 0.0, 1.0], state)
        assert action.tolist() == [expected]


def test_behind_the_shield_it_holds_two_agents_as_far_apart_as_the_band_allows():
    run = cg.simulate(PAIR, "hostile", control="shielded-sampled")
    # At rest, 2·|x_1 − x_2| = band.
    assert abs(run.x[-1, 0, 0] - run.x[-1, 1, 0]) == pytest.approx(0.25, rel=1e-4)


def test_it_finds_the_rule_that_suits_the_task():
    # A leader at rest is left furthest behind by followers that all push one way.
    string = cg.Graph.generate("path", 5)
    led = PAIR.replace(graph=string, leader={"pinned": [0]}, duration=20.0)
    assert resolve("hostile", led, "shielded-sampled").policy.rule == "constant"
    assert cg.make_policy("hostile", cg.parallel_env(PAIR)).rule in ("away", "pump")


def test_it_runs_only_when_asked_for_and_is_described():
    assert "hostile" not in default_policies(PAIR)
    assert set(policy_names()) <= descriptions().keys()


def test_a_run_of_that_name_comes_first(tmp_path, monkeypatch):
    task = cg.load_scenario("MassSpring-v0").replace(duration=0.1)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hostile").mkdir()
    assert isinstance(resolve("hostile", task).policy, HostilePolicy)
    shipped = (PRETRAINED / "MassSpring-v0" / "ppo.npz").read_bytes()
    (tmp_path / "hostile" / "policy.npz").write_bytes(shipped)
    assert isinstance(resolve("hostile", task).policy, SavedPolicy)


def test_it_keeps_the_whole_threshold():
    policy = HostilePolicy(PAIR.replace(messages={"chosen": True}), "direct", "local", "toward")
    assert np.array_equal(policy.predict([0.2, 0.0, 1.0])[0], [-1, 1])
