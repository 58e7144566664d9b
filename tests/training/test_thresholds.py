"""Learning where agents choose when to send."""

import json

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.training import folder
from consensus_gym.training.imitation import teacher_for
from consensus_gym.training.settings import settle
from consensus_gym.training.trainer import Trainer

pytest.importorskip("stable_baselines3")

TASK = cg.Scenario(
    ([[0.0]], [[1.0]]),
    cg.Graph.generate("ring", 3),
    duration=1.0,
    sensors={"error": 0.01},
    messages={"threshold": 0.3, "price": 0.05, "chosen": True},
)
QUICK = {"steps": 240, "networks": 2, "checkpoints": 1, "validation_episodes": 2, "hidden": [4]}


@pytest.fixture(autouse=True)
def _without_figures(monkeypatch):
    monkeypatch.setattr(folder, "_draw_curve", lambda saved, path: None)


def started(**given):
    settings = settle(TASK, QUICK | given)
    trainer = Trainer(TASK, settings, teacher_for(TASK, settings))
    trainer.start()
    return trainer


@pytest.mark.parametrize("given", [{}, {"algorithm": "sac"}, {"shared": False}, {"odd": False}])
def test_the_saved_policy_is_the_learners_with_a_threshold_that_ignores_the_mirror(given):
    trainer = started(**given)
    random = np.random.default_rng(0)
    weights = trainer.learner.head.weight
    weights.data += weights.new_tensor(0.1 * random.standard_normal(weights.shape))
    trainer.advance()
    policy = SavedPolicy(trainer._saved(trainer.learner.layers(), {}), TASK)
    mirror = trainer.learner.env.mirror
    inputs = random.standard_normal((5, len(mirror))).astype("f4")
    actions = policy.network(inputs)
    assert actions == pytest.approx(np.clip(trainer.learner.act(inputs), -1, 1), abs=1e-5)
    if given.get("odd", True):
        mirrored = policy.network(inputs * mirror)
        assert mirrored[:, ::2] == pytest.approx(-actions[:, ::2], abs=1e-5)
        assert mirrored[:, 1::2] == pytest.approx(actions[:, 1::2], abs=1e-5)


def test_imitating_a_protocol_keeps_the_whole_threshold():
    policy = SavedPolicy(started(warm_start="static").best(), TASK)
    assert policy.predict([0.3, 0.5, 2.0])[0][1] > 0.9


def test_ppo_speaks_less_where_messages_are_dear_and_its_file_says_that_it_chooses(tmp_path):
    quiet = {"gain": [[-1.0]], "cancel": 0.0, "band": 0.0, "reserve": 0.0}
    task = TASK.replace(sampled=quiet, control="shielded-sampled")
    policy = cg.train(task, tmp_path / "run", steps=20_000, checkpoints=1)
    # The shield fixes the inputs, so only the threshold can lower the cost. Its entry starts at 0.
    before, after = policy.saved.curve[1]
    assert after < before
    assert policy.predict([0.3, 0.5, 2.0])[0][1] > 0
    with np.load(tmp_path / "run" / "policy.npz") as file:
        assert json.loads(file["metadata"].tobytes())["format"] == 2
    with pytest.raises(cg.UsageError, match="ends in a threshold"):
        cg.make_policy(tmp_path / "run", task.replace(messages={"chosen": False}))
    with pytest.raises(cg.UsageError, match="another scenario"):
        cg.train(task.replace(messages={"price": 0.06}), tmp_path / "run", resume=True)


def test_gradients_keep_the_whole_threshold_and_say_so():
    pytest.importorskip("optax")
    with pytest.warns(UserWarning, match="keeps the whole threshold"):
        trainer = started(algorithm="gradient", history=[])
    trainer.advance()
    trainer.advance()
    action, _ = SavedPolicy(trainer.best(), TASK).predict([0.3, 0.5, 2.0])
    assert action[0] < 0
    assert action[1] == 1
