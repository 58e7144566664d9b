"""What the learner meets, what it learns, and what is exported."""

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.policies.saved import SavedPolicy, read_saved
from consensus_gym.training.episodes import Episodes, cost_to_go, team_rewards
from consensus_gym.training.imitation import teacher_for
from consensus_gym.training.settings import VALIDATION_SEED, settle
from consensus_gym.training.trainer import Trainer

pytest.importorskip("stable_baselines3")
from consensus_gym.training.sb3_env import WORST_REWARD

TASK = cg.load_scenario("MassSpring-v0").replace(duration=2.0)
QUICK = {"steps": 720, "networks": 4, "horizon": 0.5, "checkpoints": 1, "validation_episodes": 4}


def trainer_for(scenario=TASK, **given):
    settings = settle(scenario, QUICK | given)
    trainer = Trainer(scenario, settings, teacher_for(scenario, settings))
    trainer.start()
    return trainer


@pytest.mark.parametrize(
    "given",
    [
        {"algorithm": "ppo", "history": [1, 5]},
        {"algorithm": "ppo", "shared": False, "odd": False, "control": "shielded"},
        {"algorithm": "sac", "observation": "full", "hidden": [8], "odd": False},
        {"algorithm": "sac", "shared": False, "history": [], "control": "residual-static"},
    ],
)
def test_the_saved_policy_acts_as_the_model_does(tmp_path, given):
    trainer = trainer_for(**given, sb3={"batch_size": 20})
    while trainer.done < trainer.batches:
        trainer.advance()
    trainer.best().write(tmp_path / "policy.npz")
    policy, state = SavedPolicy(read_saved(tmp_path), TASK), None
    task, model = trainer.learner.env, trainer.learner.model
    inputs = task.reset()
    for _ in range(9):
        # The policy sees only what the environment shows; the model also the critic's columns.
        action, state = policy.predict(task.episodes.simulator.observations, state)
        expected, _ = model.predict(inputs, deterministic=True)
        assert np.abs(expected).max() > 1e-3
        assert action.ravel() == pytest.approx(expected.ravel(), abs=1e-5)
        inputs, *_ = task.step(expected)


@pytest.mark.parametrize(
    "given",
    [
        {"algorithm": "ppo", "steps": 60_000, "networks": 24, "learning_rate": 0.01},
        {"algorithm": "sac", "steps": 20_000, "networks": 16, "sb3": {"batch_size": 128}},
    ],
    ids=["ppo", "sac"],
)
def test_it_learns_from_nothing(given):
    trainer = trainer_for(**given, horizon=1.0)
    while trainer.done < trainer.batches:
        trainer.advance()
    idle = cg.evaluate(TASK, "open-loop", episodes=4, seed=VALIDATION_SEED)["open-loop"].cost.mean
    assert trainer.curve[0]["cost"] == pytest.approx(idle)
    assert trainer.curve[-1]["cost"] < 0.7 * idle


def test_the_warm_start_imitates_and_the_critic_learns_first():
    trainer = trainer_for(warm_start="static", horizon=2.0, networks=8, steps=4000)
    static = cg.evaluate(TASK, "static", episodes=4, seed=VALIDATION_SEED)["static"].cost.mean
    assert trainer.best().metadata["warm_start_cost"] == pytest.approx(static, rel=0.05)
    outputs = [trainer.learner.layers()[-1][0]]
    for _ in range(2):
        trainer.advance()
        outputs.append(trainer.learner.layers()[-1][0])
    assert np.array_equal(outputs[0], outputs[1])
    assert not np.array_equal(outputs[1], outputs[2])


def test_a_residual_policy_starts_as_its_protocol_and_the_start_is_never_kept():
    trainer = trainer_for(control="residual-static", warm_start="static", learning_rate=0.3)
    ideal = cg.evaluate(TASK, {"it": "static-ideal"}, episodes=4, seed=VALIDATION_SEED)["it"]
    assert trainer.curve[0]["cost"] == pytest.approx(ideal.cost.mean)
    trainer.curve[0]["cost"] = 0.0
    while trainer.done < trainer.batches:
        trainer.advance()
    assert trainer.best().metadata["steps"] == 720


def test_a_protocol_teaches_a_direct_policy_whatever_the_scenarios_mode():
    scenario = TASK.replace(control="residual-adaptive")
    settings = settle(scenario, {"control": "direct", "warm_start": "adaptive"})
    assert teacher_for(scenario, settings).law.name == "adaptive"


def test_the_cost_to_go_of_an_integrator_has_its_closed_form():
    line = cg.Scenario(plant=cg.Plant([[0.0]], [[1.0]]), graph=TASK.graph, dt=0.05)
    # X = dt + X − (dt X)² / (dt r + dt² X), so X² − dt X − r = 0.
    expected = (0.05 + np.sqrt(0.05**2 + 4 * line.effort_weight)) / 2
    assert cost_to_go(line)[0, 0] * 6 == pytest.approx(expected)
    assert team_rewards(np.array([[1.0, 2.0, 4.0]]), 0.5).tolist() == [[4.0, 4.5, 5.5]]


@pytest.mark.parametrize("preset", ["MassSpring-v0", "Platoon-v0"])
def test_shaping_changes_an_episodes_sum_only_at_its_ends(preset):
    scenario = cg.load_scenario(preset).replace(duration=0.5)
    episodes = Episodes(scenario, settle(scenario, QUICK | {"seed": 7}))
    episodes.begin(0)
    first = episodes.potential.sum()
    shaped = sum(episodes.step(np.zeros((episodes.rows, 1)))[0].sum() for _ in range(10))
    plain = cg.evaluate(scenario, "open-loop", episodes=4, seed=2**32 + 7)["open-loop"]
    assert shaped == pytest.approx(first - episodes.potential.sum() - 4 * plain.cost.mean)
    squares = (episodes.error**2).sum(axis=(1, 2))
    assert squares == pytest.approx(episodes.simulator.outcomes["squared_error"])


def test_diverging_is_worse_than_any_other_future():
    plant = cg.Plant([[30.0]], [[1.0]])
    scenario = cg.Scenario(plant=plant, graph=TASK.graph, duration=2.0, dt=0.05, action_limit=0.1)
    task = trainer_for(scenario, horizon=2.0).learner.env
    task.reset()
    steps = [task.step(np.zeros((24, 1)))[:3] for _ in range(30)]
    inputs, rewards, dones = (np.array(part) for part in zip(*steps, strict=True))
    assert dones.any()
    assert np.isfinite(inputs).all()
    assert rewards[~dones].min() >= -WORST_REWARD
    assert rewards[dones] == pytest.approx(-WORST_REWARD / (1 - task.settings.gamma))
