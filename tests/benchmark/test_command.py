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
    with pytest.raises(SystemExit) as stop:
        main(["benchmark", "--episodes", "1", "--preset", LOSSY, *arguments])
    return stop.value.code


def test_the_command_adds_a_policy_where_it_fits(capsys):
    shutil.copy(PRETRAINED / "Platoon-v0" / "tuned.json", "mine.json")
    assert run("--preset", "Platoon-v0", "--policy", "mine.json", "--budget", "0", "--json") == 0
    data, folder = json.loads(capsys.readouterr().out), Path("leaderboard")
    lossy, platoon = data["boards"]
    assert data["format"] == 2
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
