"""`consensus-gym benchmark`: its options, its files and its refusals."""

import json
import shutil
from pathlib import Path

import pytest
from filelock import FileLock

import consensus_gym as cg
from consensus_gym.cli import main
from consensus_gym.cli.benchmark import LOCK_FILE
from consensus_gym.policies.shipped import PRETRAINED

LOSSY = "MassSpringLossy-v0"
POLICY = """
import consensus_gym as cg

def damp(seen):
    print("a stray line")
    return [-0.1 * seen[0] - 0.2 * seen[1]]

policy = cg.Controller(damp, shared=True)
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    episodes = [] if "--episodes" in arguments else ["--episodes", "1"]
    with pytest.raises(SystemExit) as stop:
        main(["benchmark", *episodes, "--preset", LOSSY, *arguments])
    return stop.value.code


def test_the_command_adds_a_policy_where_it_fits(capsys):
    shutil.copy(PRETRAINED / "Platoon-v0" / "tuned.json", "mine.json")
    assert run("--preset", "Platoon-v0", "--policy", "mine.json", "--budget", "0", "--json") == 0
    data, folder = json.loads(capsys.readouterr().out), Path("leaderboard")
    lossy, platoon = data["boards"]
    assert data["format"] == 3
    assert platoon["search"] is None
    assert platoon["policies"]["mine.json"]["cost"] == platoon["policies"]["tuned"]["cost"]
    assert "another plant" in lossy["not_run"]["mine.json"]
    assert json.loads((folder / "leaderboard.json").read_text()) == data
    assert "mine.json did not run" in (folder / "leaderboard.md").read_text(encoding="utf-8")
    assert run() == 2
    assert "--overwrite" in capsys.readouterr().err


def test_a_policy_in_a_python_file_enters_under_its_name(capsys):
    Path("file.py").write_text(POLICY)
    assert run("--policy", "mine=file.py:policy", "--strength", "0.1", "--json") == 0
    row = json.loads(capsys.readouterr().out)["boards"][0]["policies"]["mine"]
    policy = {"mine": "file.py:policy"}
    assert row["cost"]["mean"] == cg.evaluate(LOSSY, policy, episodes=1)["mine"].cost.mean
    worst = cg.stress(LOSSY, policy, budget=2, strength=0.1)
    assert row["worst_case"]["tail_error"] == worst.tail_error


def test_a_users_scenario_gets_a_board_a_row_of_seeds_and_tables_for_a_paper(capsys):
    scenario = cg.load_scenario("MassSpring-v0").replace(name="my_ring", duration=2.0)
    cg.save_scenario(scenario.replace(graph=cg.Graph.generate("ring", 3)), "ring.toml")
    seeds = ["MassSpring-v0/ppo", "MassSpring-v0/sac"]
    options = ["--preset", "ring.toml", "--episodes", "3", "--budget", "2"]
    with pytest.raises(SystemExit, match="0"):
        main(["benchmark", *options, *(f"--policy=a_b={seed}" for seed in seeds)])
    assert len(capsys.readouterr().out.splitlines()) <= 16
    (board,) = json.loads(Path("leaderboard/leaderboard.json").read_text())["boards"]
    row, best = board["policies"]["a_b"], board["best_protocol"]
    results = cg.evaluate("ring.toml", {"a_b": cg.Seeds(seeds), best: best}, episodes=3)
    assert (board["preset"], row["cost"]) == ("my_ring", results["a_b"].cost._asdict())
    assert row["against_best_protocol"]["high"] == pytest.approx(
        results.difference("a_b", best).high
    )
    worst = max(cg.stress("ring.toml", seed, budget=2).tail_error for seed in seeds)
    assert row["worst_case"]["tail_error"] == worst
    assert r"a\_b & " in Path("leaderboard/leaderboard.tex").read_text()
    assert "cost,cost low,cost high" in Path("leaderboard/leaderboard.compact.csv").read_text(
        "utf-8"
    )


def test_a_second_run_into_a_folder_is_refused(capsys):
    Path("leaderboard").mkdir()
    with FileLock(Path("leaderboard", LOCK_FILE)):
        assert run("--overwrite") == 2
    assert "Another benchmark is writing" in capsys.readouterr().err
    assert not list(Path("leaderboard").glob("leaderboard.*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--preset", "Platon-v0"], "Did you mean 'Platoon-v0'"),
        (["--policy", "absent.npz"], "no policy at"),
        (["--policy", "ppo=linear"], "has a row named 'ppo'"),
        (["--policy", "clairvoyant=linear"], "has a row named 'clairvoyant'"),
        (["--policy", "a=linear", "--policy", "a=absent.npz"], "no policy at"),
        (["--training-seeds", "absent"], "holds no"),
        (["--episodes", "0"], "episodes must"),
        (["--budget", "-1"], "budget must"),
        (["--strength", "-1"], "strength"),
        (["--workers", "0"], "workers"),
        (["--control", "sheilded"], "Did you mean 'shielded'"),
        (["--control", "shielded"], "continuous time"),
    ],
)
def test_a_mistake_stops_it_before_any_file(capsys, arguments, message):
    assert run(*arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())
