"""Every file that a release stored opens whole, its checkpoints resume, and its cases replay."""

import json
import pickle
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from promises import programs, surface
from promises.compare import assert_holds
from promises.surface import RELEASES, SHORT, THIRD, TINY_TRAINING

import consensus_gym as cg
from consensus_gym.benchmark.pages import write_pages
from consensus_gym.training.folder import CHECKPOINT_FILE


def stored_files(pattern):
    paths = [path for folder in RELEASES.values() for path in sorted(folder.rglob(pattern))]
    return [
        pytest.param(p, id=str(p.relative_to(THIRD.parent))) for p in paths if p.stem != "recipe"
    ]


@pytest.mark.parametrize("path", stored_files("*.toml"))
def test_a_scenario_keeps_every_value(path):
    cg.save_scenario(cg.load_scenario(path), "again.toml")
    stored, again = (tomllib.loads(p.read_text("utf-8")) for p in (path, Path("again.toml")))
    del stored["format"]
    assert_holds(again, stored)


def test_results_keep_every_value(release, recorded):
    stored = recorded("results")
    del stored["format"]
    assert_holds(cg.Results.load(release / "results.json").to_dict(), stored)


def test_a_trajectory_can_be_run_again(recorded):
    stored = recorded("run")
    run = cg.simulate(SHORT, stored["policy"], seed=stored["seed"], episode=stored["episode"])
    for key in ("t", "x", "u", "d", "e", "squared_error", "envelope"):
        np.testing.assert_allclose(getattr(run, key), stored[key], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["policy.npz", "tuned.json", "tuned.toml"])
def test_a_stored_policy_keeps_its_cost(name, release, recorded):
    scenario, policy = (
        (release / name, "static") if name == "tuned.toml" else (SHORT, release / name)
    )
    costs = cg.evaluate(scenario, {name: policy}, episodes=2)[name].episodes["cost"]
    np.testing.assert_allclose(costs, recorded("file_costs")[name], rtol=1e-4)


@pytest.mark.parametrize("path", stored_files("case-*.json"))
def test_a_case_replays(path):
    name = path.stem.removeprefix("case-")
    scenario, policy, _ = surface.case_requests()[name]
    run = cg.simulate(scenario, policy, case=path)
    found = json.loads(path.with_name("case_errors.json").read_text())[name]
    start = json.loads(path.with_name("case_starts.json").read_text())[name]
    assert run.squared_error[surface.CASE_START] == pytest.approx(start, rel=1e-4)
    # Late in the case "leader" round-off grows: a start that differs by 1e-7, or another processor,
    # moves the releases' own tail errors by 4%.
    assert run.scores["tail_error"] == pytest.approx(found, rel=0.1 if name == "leader" else 1e-4)


@pytest.mark.parametrize("path", stored_files("*.pickle"))
def test_a_scenario_s_pickle_opens_whole(path):
    scenario = pickle.loads(path.read_bytes())
    cost = json.loads((path.parent.parent / "pickle_costs.json").read_text())[path.stem]
    assert programs.first_cost(scenario) == pytest.approx(cost, rel=1e-4)
    assert programs.first_cost(scenario.replace(name="again")) == pytest.approx(cost, rel=1e-4)


def test_a_leaderboard_can_be_drawn_again(recorded):
    stored = recorded("leaderboard")
    data, text, page = (Path(f"again.{suffix}") for suffix in ("json", "md", "html"))
    write_pages(recorded("leaderboard"), data, text, page)
    assert_holds(json.loads(data.read_text("utf-8"))["boards"], stored["boards"])
    for name in stored["boards"][0]["policies"]:
        assert name in text.read_text("utf-8")
        assert name in page.read_text("utf-8")


@pytest.mark.parametrize("path", stored_files("checkpoint-*.npz"))
def test_an_unfinished_run_resumes(path):
    scenarios = {"file": SHORT, "preset": "MassSpring-v0", "gradient": "MassSpringLossy-v0"}
    scenarios["shield"] = THIRD / "sampled-links.toml"
    scenario = scenarios.get(path.stem.split("-")[1]) or surface.scenario_with_function()
    Path("run").mkdir()
    shutil.copy(path, Path("run", CHECKPOINT_FILE))
    shares = []
    curve = cg.train(scenario, "run", resume=True, progress=shares.append).metadata["curve"]
    assert min(shares) > 0.5  # It stopped halfway, and did not start again.
    assert (curve[0]["steps"], curve[-1]["steps"]) == (0, TINY_TRAINING["steps"])
