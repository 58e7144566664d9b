"""Models under VecNormalize, under any file name, and from sb3-contrib."""

import pickle
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.errors import MissingExtraError
from consensus_gym.policies.resolve import resolve
from consensus_gym.workers.jobs import pack

sb3 = pytest.importorskip("stable_baselines3")
VecNormalize = pytest.importorskip("stable_baselines3.common.vec_env").VecNormalize
TASK = cg.load_scenario("MassSpring-v0").replace(duration=0.5)
SMALL = {
    "PPO": {"n_steps": 4, "batch_size": 24, "n_epochs": 1},
    "SAC": {"buffer_size": 60, "learning_starts": 1000},
}


def trained(name, normalize=True, **options):
    env = cg.sb3_vec_env(TASK, num_envs=1)
    env = VecNormalize(env, **options) if normalize else env
    model = getattr(sb3, name)("MlpPolicy", env, policy_kwargs={"net_arch": [4]}, **SMALL[name])
    return model.learn(24), env


def costs(policy):
    return cg.evaluate(TASK, {"it": policy}, episodes=2)["it"].episodes["cost"]


def by_hand(model, mean=0.0, variance=1.0, clip=np.inf):
    def act(seen):
        scaled = np.clip((seen - mean) / np.sqrt(variance + 1e-8), -clip, clip)
        return model.predict(scaled.astype(np.float32), deterministic=True)[0]

    return costs(cg.Controller(act, shared=True, batched=True))


@pytest.fixture(scope="module", params=list(SMALL))
def normalized(request):
    model, env = trained(request.param, clip_obs=1.5)
    right = by_hand(model, env.obs_rms.mean, env.obs_rms.var, 1.5)
    assert right != pytest.approx(by_hand(model), rel=1e-5)
    return model, env, pytest.approx(right, rel=1e-7)


def test_a_models_environment_gives_its_statistics(normalized):
    model, env, right = normalized
    count = env.obs_rms.count
    assert costs(model) == right
    assert env.obs_rms.count == count
    parcel = pack(TASK, {"it": resolve(model, TASK)})["it"]
    assert costs(pickle.loads(parcel.content)[1]) == right


@pytest.mark.parametrize(
    ("name", "statistics"),
    [
        ("model", "vec_normalize.pkl"),
        ("model", "env.bin"),
        ("lr0.1", "lr0.1.pkl"),
        ("rl_50_steps", "rl_vecnormalize_50_steps.pkl"),
        ("zoo", "zoo/vecnormalize.pkl"),
    ],
)
def test_statistics_beside_a_file_are_applied(normalized, name, statistics, tmp_path):
    model, env, right = normalized
    (tmp_path / "zoo").mkdir()
    model.save(tmp_path / f"{name}.zip")
    env.save(tmp_path / statistics)
    (tmp_path / "rl_99_steps.zip").touch()
    VecNormalize(cg.sb3_vec_env(TASK)).save(tmp_path / "rl_vecnormalize_99_steps.pkl")
    (result,) = cg.evaluate(TASK, tmp_path / f"{name}.zip", episodes=2).values()
    assert result.episodes["cost"] == right
    assert any(statistics.split("/")[-1] in note for note in result.notes)


def test_missing_or_ambiguous_statistics_give_a_warning(normalized, tmp_path):
    model, env, _ = normalized
    model.save(tmp_path / "model")
    for names in ((), ("first.pkl", "second.pkl")):
        for name in names:
            env.save(tmp_path / name)
        with pytest.warns(UserWarning, match="trained under VecNormalize"):
            (result,) = cg.evaluate(TASK, tmp_path / "model", episodes=1).values()
        assert any("raw observations" in note for note in result.notes)


def test_an_environment_that_normalises_does_so_alone(normalized, tmp_path):
    model, env, _ = normalized
    model.save(tmp_path / "model")
    env.save(tmp_path / "model.pkl")
    seen = np.array([0.3, -0.2, 0.5, 2.0], dtype=np.float32)
    for acts_in, scaled in ((env, seen), (env.venv, env.normalize_obs(seen))):
        action, _ = cg.make_policy(tmp_path / "model", acts_in).predict(seen, deterministic=True)
        assert action == model.predict(scaled, deterministic=True)[0]


def test_damaged_statistics_are_named(normalized, tmp_path):
    model, env, _ = normalized
    model.save(tmp_path / "model")
    (tmp_path / "model.pkl").write_bytes(pickle.dumps(env)[:200])
    with pytest.raises(cg.UsageError, match=r"Cannot load .*model\.pkl"):
        costs(tmp_path / "model")


@pytest.mark.parametrize("name", list(SMALL))
@pytest.mark.parametrize("options", [{"normalize": False}, {"norm_obs": False}])
def test_a_model_of_raw_observations_is_left_alone(name, options, tmp_path):
    model, _ = trained(name, **options)
    model.save(tmp_path / "ppo_lr0.001")
    trained(name)[1].save(tmp_path / "vecnormalize.pkl")
    assert not list(tmp_path.glob("*.zip"))
    with warnings.catch_warnings(action="error"):
        assert costs(tmp_path / "ppo_lr0.001") == pytest.approx(by_hand(model), rel=1e-7)


@pytest.mark.parametrize(
    ("name", "network", "options"),
    [
        ("RecurrentPPO", "MlpLstmPolicy", {"policy_kwargs": {"lstm_hidden_size": 4}}),
        ("TQC", "MlpPolicy", {"buffer_size": 10}),
        ("CrossQ", "MlpPolicy", {"buffer_size": 10, "policy_kwargs": {"net_arch": [4]}}),
        ("TRPO", "MlpPolicy", {}),
        ("ARS", "MlpPolicy", {"zero_policy": False}),
    ],
)
def test_a_contrib_file_scores_as_its_model_does(name, network, options, tmp_path, monkeypatch):
    algorithm = getattr(pytest.importorskip("sb3_contrib"), name)
    env = gym.make("consensus_gym/Custom-v0", scenario=TASK)
    model = algorithm(network, env, **options)
    model.save(tmp_path / "model")
    assert type(cg.make_policy(tmp_path / "model", TASK)) is algorithm
    assert list(costs(tmp_path / "model")) == list(costs(model))
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    if name == "TRPO":
        assert list(costs(tmp_path / "model")) == list(costs(model))
    else:
        with pytest.raises(MissingExtraError, match="pip install sb3-contrib"):
            costs(tmp_path / "model")


def severities(result):
    return {note.code: note.severity for note in result.notes}


@pytest.mark.parametrize(("low", "high"), [(0.0, 1.0), (-5.0, 3.0)])
def test_a_declared_action_space_is_believed(low, high, tmp_path):
    plain = gym.make("consensus_gym/Custom-v0", scenario=TASK)
    env = gym.wrappers.RescaleAction(plain, np.float32(low), np.float32(high))
    model = sb3.SAC("MlpPolicy", env, policy_kwargs={"net_arch": [4]}, buffer_size=10, seed=0)
    model.save(tmp_path / "model")

    def cost(policy, env):
        seen, total = env.reset(seed=0)[0], 0.0
        for _ in range(TASK.steps):
            seen, reward, *_ = env.step(policy.predict(seen, deterministic=True)[0])
            total -= reward
        return pytest.approx(total, rel=1e-5)

    right = cost(model, env)
    assert right.expected != cost(model, plain)
    for given in (model, model.policy, tmp_path / "model"):
        with pytest.warns(UserWarning, match="rescale=False"):
            result = cg.evaluate(TASK, {"it": given}, episodes=1)["it"]
        assert result.cost.mean == right
        assert severities(result)["actions-rescaled"] == "warning"
    with warnings.catch_warnings(action="error"):
        assert right.expected == cost(cg.make_policy(tmp_path / "model", env), env)
    with pytest.warns(UserWarning, match="rescale=False"):
        assert right.expected == cost(cg.make_policy(tmp_path / "model", plain), plain)
    parcel = pack(TASK, {"it": resolve(cg.Controller(model, rescale=True), TASK)})["it"]
    assert costs(pickle.loads(parcel.content)[1])[0] == right


class Steady:
    """Gives every agent of a network with two inputs the same action."""

    def __init__(self, action, low, high, dtype=np.float32):
        self.action = np.array(action * 2, dtype)
        self.action_space = gym.spaces.Box(
            np.array(low * 2, dtype), np.array(high * 2, dtype), dtype=dtype
        )

    def predict(self, seen):
        return self.action, None


PLANAR = cg.Scenario((np.zeros((2, 2)), np.eye(2)), cg.Graph.generate("path", 2), duration=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("model", "rescale", "code"),
    [
        (Steady([1, -3], [-5, -4], [3, 0]), True, "actions-rescaled"),
        (Steady([150, 50], [0, 0], [200, 200], np.uint8), True, "actions-rescaled"),
        (Steady([0.75, -0.5], [0, -np.inf], [1, np.inf]), True, "actions-rescaled"),
        (Steady([0.5, -0.5], [-np.inf] * 2, [np.inf] * 2), None, "actions-clipped"),
        (Steady([0.5, -0.5], [-3.4e38, -1e8], [3.4e38, 1e8]), None, "actions-clipped"),
        (Steady([0.5, -0.5], [0, -np.inf], [np.inf, 0]), None, "actions-clipped"),
        (Steady([0.5, -0.5], [-1, -0.5], [1, -0.5]), None, None),
        (Steady([0.5, -0.5], [-10, -0.5], [10, 0.5]), False, None),
    ],
)
def test_each_input_has_its_own_range_or_none(model, rescale, code):
    result = cg.evaluate(PLANAR, {"it": cg.Controller(model, rescale=rescale)}, episodes=1)["it"]
    plain = cg.evaluate(PLANAR, {"it": lambda seen: np.array([0.5, -0.5] * 2)}, episodes=1)["it"]
    assert result.cost.mean == pytest.approx(plain.cost.mean)
    of_actions = {key: value for key, value in severities(result).items() if "actions-" in key}
    assert of_actions == ({code: "info"} if code else {})


def test_a_model_without_a_threshold_is_refused_where_agents_choose_one():
    task = PLANAR.replace(messages={"chosen": True})
    with pytest.raises(cg.UsageError, match=r"lacks a threshold\. With messages\.chosen"):
        cg.evaluate(task, Steady([0, 0], [-1, -1], [1, 1]), episodes=1)


def test_an_environment_that_takes_other_actions_gives_a_warning(tmp_path):
    plain = gym.make("consensus_gym/Custom-v0", scenario=TASK)
    sb3.A2C("MlpPolicy", plain, policy_kwargs={"net_arch": [4]}).save(tmp_path / "model")
    with pytest.warns(UserWarning, match="without the wrapper"):
        cg.make_policy(tmp_path / "model", gym.wrappers.RescaleAction(plain, 0, 1))
    with warnings.catch_warnings(action="error"):
        cg.make_policy(tmp_path / "model", gym.wrappers.ClipAction(plain))


@pytest.mark.parametrize(("shared", "depth"), [(True, 6), (True, 2), (True, 4), (False, 3)])
def test_stacked_frames_are_named(shared, depth):
    env = sb3.common.vec_env.VecFrameStack(cg.sb3_vec_env(TASK, shared=shared), depth)
    model = sb3.A2C("MlpPolicy", env, policy_kwargs={"net_arch": [4]})
    with pytest.raises(cg.UsageError, match=f"are {depth} of their .* stacked frames"):
        costs(model)
