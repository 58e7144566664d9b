"""A run's folder, resuming, the settings and the command."""

import json
import os

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.cli import main
from consensus_gym.policies.saved import read_saved
from consensus_gym.training import folder
from consensus_gym.training.fingerprint import fingerprint
from consensus_gym.training.settings import settle

torch = pytest.importorskip("torch")
pytest.importorskip("stable_baselines3")

TASK = cg.load_scenario("MassSpring-v0").replace(duration=0.25)
QUICK = {"steps": 240, "networks": 2, "checkpoints": 2, "validation_episodes": 2}


@pytest.fixture(autouse=True)
def _in_a_folder_without_figures(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if not any(word in request.node.name for word in ("command", "curve")):
        monkeypatch.setattr(folder, "_draw_curve", lambda saved, path: None)


def stop_at(limit):
    def progress(share):
        if share >= limit:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(
    "given", [{"algorithm": "ppo"}, {"algorithm": "sac", "sb3": {"buffer_size": 84}}]
)
def test_a_resumed_run_is_the_run_that_never_stopped(given):
    whole = cg.train(TASK, "whole", **QUICK, **given).saved
    with pytest.raises(KeyboardInterrupt):
        cg.train(TASK, "parts", progress=stop_at(0.75), **QUICK, **given)
    assert read_saved("parts").curve[0] == [0, 120]
    assert not read_saved("parts").metadata["finished"]
    assert cg.train(TASK, "parts", resume=True).metadata == whole.metadata
    with np.load("whole/checkpoint.npz") as one, np.load("parts/checkpoint.npz") as other:
        assert all(np.array_equal(one[name], other[name]) for name in one.files)


def test_time_alone_also_brings_a_checkpoint(monkeypatch, tmp_path):
    monkeypatch.setattr("consensus_gym.training.train.CHECKPOINT_SECONDS", -1.0)
    with pytest.raises(KeyboardInterrupt):
        cg.train(TASK, "run", progress=stop_at(0.75), **QUICK)
    assert folder.read_checkpoint(tmp_path / "run", TASK, {})[1]["done"] == 3


def test_seeds_differ_and_the_callers_state_is_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    threads = torch.get_num_threads()
    one, other = (cg.train(TASK, seed=seed, **QUICK).metadata for seed in (0, 1))
    assert one["validation_cost"] != other["validation_cost"]
    assert read_saved("runs/MassSpring-v0-ppo-seed1").metadata == other
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002
    assert torch.get_num_threads() == threads


def test_nothing_is_overwritten(tmp_path):
    cg.train(TASK, "run", **QUICK)
    files = {path: path.read_bytes() for path in (tmp_path / "run").glob("*.*")}
    for scenario, output, given, message in [
        (TASK, "run", QUICK, "holds a run already"),
        (TASK, ".", QUICK, "holds other files"),
        (TASK, "run/curve.csv", QUICK, "Cannot write to"),
        (TASK, "rnu", {"resume": True}, "no run to resume"),
        (TASK, "run", {"resume": True, "gamma": 0.5}, r"gamma = 0\.\d+, not 0\.5"),
        (TASK, "run", {"resume": True, "steps": 60}, "steps may grow"),
        (TASK.replace(effort_weight=1.0), "run", {"resume": True}, "another scenario"),
    ]:
        with pytest.raises(cg.UsageError, match=message):
            cg.train(scenario, output, **given)
    with folder.claim(tmp_path / "run", True), pytest.raises(cg.UsageError, match="Another proc"):
        cg.train(TASK, "run", resume=True)
    with pytest.raises(cg.UsageError, match="is a training checkpoint"):
        cg.evaluate(TASK, "run/checkpoint.npz")
    assert files == {path: path.read_bytes() for path in files}


def test_a_run_that_is_extended_warns_that_it_is_not_a_longer_run(recwarn):
    cg.train(TASK, "run", **QUICK)
    cg.train(TASK, "run", resume=True, **QUICK)
    assert not any("planned for" in str(warning.message) for warning in recwarn)
    with pytest.warns(UserWarning, match="planned for 240 steps.*differ from a run of 480"):
        extended = cg.train(TASK, "run", resume=True, steps=480).saved
    assert extended.curve[0] == [0, 120, 240, 480]
    fresh = cg.train(TASK, "fresh", **QUICK | {"steps": 480}).saved
    assert extended.curve[1][-1] != fresh.curve[1][-1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"algorithm": "dqn"}, "Unknown algorithm"),
        ({"step": 5}, "Did you mean 'steps'"),
        ({"steps": 0}, "steps must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"gamma": 1}, "gamma must be below 1"),
        ({"horizon": 9}, "horizon must be from"),
        ({"hidden": []}, "hidden must be a list"),
        ({"shared": "no"}, "true or false"),
        ({"control": "shield"}, "Did you mean 'shielded'"),
        ({"warm_start": "statc"}, "Did you mean 'static'"),
        ({"warm_start": "static-ideal"}, "cannot imitate"),
        ({"warm_start": "static", "control": "residual-adaptive"}, "from 'adaptive'"),
        ({"sb3": {"n_epoch": 3}}, "Did you mean 'n_epochs'"),
        ({"sb3": {"batch_size": 1}}, "stable-baselines3 refuses"),
        ({"sb3": {"n_epochs": "two"}}, "n_epochs"),
        ({"observation": "links"}, "cannot read 'links'"),
        ({"networks": 10**9}, "above the limit of 100,000"),
        ({"hidden": [10**6]}, "above the limit of 1,024"),
        ({"history": [1] * 9}, "above the limit of 8"),
        ({"credit": 4}, "credit needs control='shielded-budget'"),
        ({"adversary": 0.25}, "choose the algorithm 'gradient'"),
        ({"algorithm": "gradient", "shared": False}, "choose the algorithm 'ppo'"),
        ({"algorithm": "gradient", "control": "residual-static"}, "do not pass through"),
        ({"algorithm": "gradient", "correction_weight": 1}, "needs a shield"),
        ({"recipe": "absent.toml"}, "absent.toml"),
    ],
)
def test_a_bad_setting_is_refused_before_any_file_is_made(tmp_path, given, message):
    with pytest.raises(cg.UsageError, match=message):
        cg.train(TASK, "run", **QUICK | given)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "is empty"), ("format = 2", "Upgrade"), ('format = "1"', "without quotes")],
)
def test_a_bad_recipe_is_refused(tmp_path, text, message):
    (tmp_path / "recipe.toml").write_text(text)
    with pytest.raises(cg.UsageError, match=message):
        cg.train(TASK, recipe="recipe.toml")


def test_the_command_trains_what_evaluate_then_runs(tmp_path, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        assert stop.value.code == 0
        return capsys.readouterr().out

    cg.save_scenario(TASK, "task.toml")
    (tmp_path / "r.toml").write_text("format = 1\nsteps = 9e9\nvalidation_episodes = 2\nseed = 4")
    options = ("task.toml", "--recipe", "r.toml", "--steps", "90", "--centralised", "-o", "run")
    record = json.loads(run("train", *options, "--json"))
    assert (record["folder"], record["seed"], record["shared"]) == ("run", 4, False)
    table = np.loadtxt("run/curve.csv", delimiter=",", skiprows=1)
    assert table[:, 1].tolist() == [point["cost"] for point in record["curve"]]
    assert (tmp_path / "run/curve.png").read_bytes().startswith(b"\x89PNG")
    validation = ("--episodes", "2", "--seed", str(record["validation_seed"]), "--json")
    scored = json.loads(run("evaluate", "task.toml", "--policy", "run", *validation))
    assert scored["policies"]["run"]["cost"]["mean"] == pytest.approx(record["validation_cost"])
    shown = " ".join(run("train", "task.toml", "-o", "run", "--resume").split())
    assert f"{record['validation_cost']:.4g}" in shown
    rivals = cg.evaluate(TASK, ["static", "adaptive"], episodes=2, seed=record["validation_seed"])
    least = min(rivals[name].cost.mean for name in ("static", "adaptive"))
    assert f"costs {least:.4g} there" in shown
    assert ("--warm-start" in shown) == (least < record["validation_cost"])


def _with_function(size=1.0, **changes):
    return TASK.replace(**{"uncertainty": lambda x, t: -size * x[0]} | changes)


def test_a_run_with_a_function_resumes_only_on_its_own_scenario(tmp_path):
    settings = settle(TASK, QUICK)
    folder.write_checkpoint(tmp_path, fingerprint(_with_function()), settings, {}, {})
    renamed = _with_function(name="other", state_names=["y", "v"])
    assert folder.read_checkpoint(tmp_path, renamed, {})[0] == settings
    for changed in (
        _with_function(graph=cg.Graph.generate("path", 6)),
        _with_function(effort_weight=1.0),
        _with_function(plant=([[0, 1], [0, -1]], [[0], [0.4]])),
        _with_function(size=2.0),
        _with_function(uncertainty=lambda x, t: -x[0] if x[0] < 50 else 0.0),
    ):
        with pytest.raises(cg.UsageError, match="another scenario"):
            folder.read_checkpoint(tmp_path, changed, {})


def test_a_function_is_known_by_its_values_where_its_code_is_the_same():
    one, same, other = (
        fingerprint(_with_function(uncertainty=lambda t, table={"size": size}: table["size"] * t))
        for size in (1.0, 1.0, 2.0)
    )
    assert one == same != other


def test_a_policy_carries_its_credit_and_each_inputs_limit():
    plant = cg.Plant([[0, 1], [0, 0]], np.eye(2))
    unequal = {"action_limit": [2.0, 5.0], "input_gain": cg.Uniform(0.5, 1.5), "duration": 0.25}
    task = cg.Scenario(plant, TASK.graph, effort_weight=0.0, **unequal)
    policy = cg.train(task, "run", control="shielded-budget", credit=0.01, **QUICK)
    assert (policy.credit, policy.metadata["action_limit"]) == (0.01, [2.0, 5.0])
    validation = {"episodes": 2, "seed": policy.metadata["validation_seed"]}
    own, rich = (
        cg.evaluate(scenario, "run", **validation)["run"].cost.mean
        for scenario in (task, task.replace(protocol={"credit": 16.0}))
    )
    assert own == pytest.approx(policy.metadata["validation_cost"])
    assert rich != pytest.approx(own, rel=0.01)
    with pytest.warns(UserWarning, match="action_limit = 2, 5, and this scenario has 5,"):
        cg.make_policy("run", task.replace(action_limit=5.0))


def test_the_warm_start_imitates_a_function_in_a_python_file(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def damp(seen):\n    return -0.05 * seen.reshape(6, 4)[:, :2].sum(axis=1)\n"
    )
    policy = cg.train(TASK, "run", warm_start="mine.py:damp", **QUICK | {"networks": 16})
    validation = {"episodes": 2, "seed": policy.metadata["validation_seed"]}
    results = cg.evaluate(TASK, {"mine": "mine.py:damp", "none": "open-loop"}, **validation)
    mine, none = (results[name].cost.mean for name in ("mine", "none"))
    assert policy.metadata["warm_start_cost"] == pytest.approx(mine, abs=0.1 * abs(none - mine))


@pytest.mark.parametrize("name", ["curve.csv", "curve.png"])
def test_a_curve_that_is_open_elsewhere_only_warns(tmp_path, monkeypatch, name):
    def replace(draft, final, replace=os.replace):
        if final.name == name:
            raise PermissionError(13, "Access is denied")
        replace(draft, final)

    with monkeypatch.context() as locked:
        locked.setattr(os, "replace", replace)
        locked.setattr("time.sleep", lambda seconds: None)
        with pytest.warns(UserWarning, match=f"{name} cannot be replaced: Access is denied"):
            policy = cg.train(TASK, tmp_path / "run", steps=90, validation_episodes=2)
    assert policy.metadata["finished"]
    cg.train(TASK, tmp_path / "run", resume=True)
    assert (tmp_path / "run" / name).stat().st_size > 0


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_a_policy_trained_behind_the_sampled_shield_runs_behind_it(tmp_path, algorithm):
    task = TASK.replace(links={"loss": 0.2}, sampled={"gain": [[-5, -6]], "band": 0, "reserve": 0})
    given = {"algorithm": algorithm, "control": "shielded-sampled", "warm_start": "static"}
    policy = cg.train(task, tmp_path / "run", steps=90, validation_episodes=2, **given)
    # With no band and no reserve, whatever it learned acts as the protocol.
    seed = policy.metadata["validation_seed"]
    protocol = cg.evaluate(task, "sampled", episodes=2, seed=seed)["sampled"]
    assert policy.metadata["validation_cost"] == pytest.approx(protocol.cost.mean, rel=1e-6)
