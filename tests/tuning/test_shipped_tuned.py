"""The shipped `tuned` policies."""

import json

import gymnasium as gym
import pytest

import consensus_gym as cg
from consensus_gym.policies.shipped import PRETRAINED
from consensus_gym.policies.tuned import read_tuned
from consensus_gym.tuning.space import ideal_network

HOME = "MassSpring-v0"


def file_of(preset):
    return PRETRAINED / preset / "tuned.json"


@pytest.mark.parametrize("preset", cg.preset_names())
def test_each_guarantees_the_target_on_the_ideal_network(preset):
    parameters, metadata = read_tuned(file_of(preset))
    ideal = ideal_network(cg.load_scenario(preset))
    certificate = cg.certify(parameters.apply(ideal), parameters.protocol)
    assert certificate.guaranteed <= cg.certify(preset).target * (1 + 1e-9)
    assert len({0, metadata["tuning_seed"], metadata["selection_seed"]}) == 3


def test_it_beats_the_published_gains_and_claims_no_certificate():
    results = cg.evaluate(HOME, ["static", "tuned"], episodes=32)
    assert results["tuned"].cost.mean <= 0.85 * results["static"].cost.mean
    assert results["tuned"].within_target == 1
    assert not results["tuned"].certified


def test_make_policy_costs_what_evaluate_says():
    env = gym.make(f"consensus_gym/{HOME}")
    policy, (seen, _), state, cost = cg.make_policy("tuned", env), env.reset(seed=0), None, 0.0
    for _ in range(cg.load_scenario(HOME).steps):
        action, state = policy.predict(seen, state)
        seen, reward, *_ = env.step(action)
        cost -= reward
    assert cost == pytest.approx(cg.evaluate(HOME, "tuned", episodes=1)["tuned"].cost.mean)


def test_another_graph_keeps_the_theorem():
    path = cg.load_scenario(HOME).replace(graph=cg.Graph.generate("path", 20))
    parameters = read_tuned(file_of(HOME))[0]
    certificate = cg.certify(parameters.apply(path), parameters.protocol)
    assert certificate.guaranteed <= cg.certify(path).target
    assert cg.evaluate(path, "tuned", episodes=2)["tuned"].within_target == 1


def test_on_chua_it_is_continuous_with_its_own_certificate():
    task = cg.load_scenario("Chua-v0").replace(duration=0.2)
    parameters = read_tuned(file_of("Chua-v0"))[0]
    changed = parameters.apply(task)
    result = cg.evaluate(task, "tuned", episodes=1)["tuned"]
    direct = cg.simulate(changed, parameters.protocol)
    assert result.control == "continuous"
    assert result.cost.mean == pytest.approx(direct.scores["cost"])
    assert result.bounds["guaranteed"] == direct.certificate.guaranteed
    assert cg.simulate(task, "tuned").envelope == pytest.approx(direct.envelope)
    with pytest.raises(cg.UsageError, match="continuous time"):
        cg.make_policy("tuned", task)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data.update(format=2), "format 2"),
        (lambda data: data.update(protocol="linear"), "Unknown protocol"),
        (lambda data: data["parameters"].pop("P"), "lacks the key 'P'"),
        (lambda data: data["parameters"].update(kappa="wide"), "kappa"),
        (lambda data: data["parameters"].update(P=[[1, 0], [0, 1]]), "LMI"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    data = json.loads(file_of(HOME).read_text())
    damage(data)
    (tmp_path / "tuned.json").write_text(json.dumps(data))
    with pytest.raises(cg.UsageError, match=message):
        cg.evaluate(HOME, str(tmp_path / "tuned.json"), episodes=1)
