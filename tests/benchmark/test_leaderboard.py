"""The leaderboard's numbers, verdicts and files."""

import json
import re
import shutil

import numpy as np
import pytest
from scipy import stats

import consensus_gym as cg
from consensus_gym.benchmark import boards, text
from consensus_gym.benchmark.pages import html
from consensus_gym.benchmark.tasks import HOME, tasks_of
from consensus_gym.cli import main
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.policies.shipped import PRETRAINED

PRESET = "MassSpringLeader-v0"


@pytest.fixture(scope="module")
def leaderboard():
    return boards.run_benchmark([PRESET], ["linear"], episodes=4)


def test_rows_hold_what_evaluate_gives(leaderboard):
    (board,) = leaderboard["boards"]
    protocols = ["static", "adaptive", "static-ideal", "adaptive-ideal"]
    results = cg.evaluate(PRESET, [*protocols, "tuned"], episodes=4)
    costs = {name: result.episodes["cost"] for name, result in results.items()}
    best, row = min(protocols, key=lambda name: costs[name].mean()), board["policies"]["tuned"]
    paired = stats.ttest_rel(costs["tuned"], costs[best]).confidence_interval()
    assert board["best_protocol"] == best
    assert row["cost_ratio"] == pytest.approx(costs["tuned"].mean() / costs[best].mean())
    assert [row["against_best_protocol"][end] for end in ("low", "high")] == pytest.approx(paired)


def test_only_a_covered_run_has_an_envelope(leaderboard):
    rows = leaderboard["boards"][0]["policies"]
    held = ("direct", "held, no limit")
    assert rows["static-ideal"]["trace"]
    for row in rows.values():
        assert bool(row["trace"]) == row["certified"] == (row["control"] not in held)
        if row["trace"]:
            assert np.less_equal(row["trace"]["squared_error"], row["trace"]["envelope"]).all()


@pytest.mark.parametrize(
    ("low", "high", "verdict"),
    [(-2, -1, "wins"), (1, 2, "loses"), (-2, 1, "unclear"), (None, None, "unclear")],
)
def test_a_verdict_needs_the_whole_interval(low, high, verdict):
    assert boards.compare(Estimate(-0.5, low, high))["verdict"] == verdict


def test_a_loss_is_spelled_out(leaderboard):
    assert leaderboard["boards"][0]["policies"]["linear"]["cost_ratio"] > 1
    board = json.loads(json.dumps(leaderboard["boards"][0]))
    board["policies"]["linear"]["against_best_protocol"]["verdict"] = "loses"
    heading, _, line = (row.split("|") for row in text.summary([board]).splitlines())
    assert "loses to the protocol" in line[heading.index(" linear ")]


def test_the_page_stands_alone_and_keeps_names_as_text(leaderboard):
    data = json.loads(json.dumps(leaderboard))
    rows = data["boards"][0]["policies"]
    rows["<b>$a|b_$</b>"] = rows.pop("linear")
    page = html(data)
    assert "<td>&lt;b&gt;$a|b_$&lt;/b&gt;</td>" in page
    assert [link[:15] for link in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image/png;"]


def test_unseen_tasks_reach_600_agents_and_break_the_stated_bounds():
    tasks = tasks_of([HOME], 100)[1:]
    assert {task.scenario.agents: task.episodes for task in tasks} == {6: 100, 60: 20, 600: 5}
    beyond = [task.scenario for task in tasks if task.scenario.protocol.e is not None]
    assert len(beyond) == 2
    assert all("understated" in cg.certify(scenario).problems[0] for scenario in beyond)


def test_every_training_seed_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(boards, "tasks_of", lambda *a: tasks_of(*a)[:1])
    (tmp_path / HOME).mkdir()
    for seed in (10, 2):
        shutil.copy(PRETRAINED / HOME / "ppo.npz", tmp_path / HOME / f"ppo-seed{seed}.npz")
    data = boards.run_benchmark([HOME], episodes=2, runs=tmp_path)
    rows = data["boards"][0]["policies"]
    assert text.seed_groups(data["boards"][0]) == {"ppo": ["ppo seed 2", "ppo seed 10"]}
    assert rows["ppo seed 2"]["cost"] == rows["ppo"]["cost"]
    assert rows["ppo"]["training"]["curve"]["steps"]
    assert "| ppo seed 10 |" in text.markdown(data)


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["benchmark", "--episodes", "1", "--preset", "Platoon-v0", *arguments])
    return stop.value.code


def test_the_command_adds_a_policy_where_it_fits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(PRETRAINED / "Platoon-v0" / "tuned.json", "mine.json")
    assert run("--preset", "MassSpringLossy-v0", "--policy", "mine.json", "--json") == 0
    data, folder = json.loads(capsys.readouterr().out), tmp_path / "leaderboard"
    platoon, lossy = data["boards"]
    assert data["format"] == 1
    assert platoon["policies"]["mine.json"]["cost"] == platoon["policies"]["tuned"]["cost"]
    assert "shape" in lossy["not_run"]["mine.json"]
    assert json.loads((folder / "leaderboard.json").read_text()) == data
    assert "mine.json did not run" in (folder / "leaderboard.md").read_text(encoding="utf-8")
    assert run() == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--preset", "Platon-v0"], "Did you mean 'Platoon-v0'"),
        (["--policy", "absent.npz"], "no policy at"),
        (["--training-seeds", "absent"], "holds no"),
        (["--episodes", "0"], "episodes must"),
    ],
)
def test_a_mistake_stops_it_before_any_file(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert run(*arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
