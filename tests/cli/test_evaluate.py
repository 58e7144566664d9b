import csv
import math
from pathlib import Path

import pytest

import consensus_gym as cg


def test_json_has_the_documented_shape_and_the_closed_form(cli):
    line = "evaluate pair.toml --policy open-loop --policy static-ideal --episodes 3 --json"
    data = cli(line).data
    assert data["target"] == pytest.approx(0.125)
    assert list(data["policies"]) == ["open-loop", "static-ideal"]
    idle, ideal = data["policies"].values()
    assert idle["cost"] == pytest.approx({"mean": 4, "low": 4, "high": 4})
    assert (idle["within_target"], idle["diverged"], idle["certified"]) == (0.0, 0.0, False)
    assert ideal["tail_error"]["mean"] == pytest.approx(2 * math.exp(-6), rel=0.01)
    assert (ideal["within_target"], ideal["certified"]) == (1.0, True)


def test_the_demo_gives_a_table_files_and_a_figure(cli):
    text = cli("evaluate MassSpring-v0 --episodes 4 --seed 7 -o a.json -o a.csv --figure out/a.svg")
    expected = cg.evaluate("MassSpring-v0", episodes=4, seed=7)
    assert text.out == f"{expected}\n"
    assert len(text.out.splitlines()) <= 16
    assert text.row("open-loop").split()[-1] == "nothing"
    assert text.row("static-ideal").endswith("settles below 2.22")
    details = cli("evaluate MassSpring-v0 --episodes 4 --seed 7 --details")
    assert details.out == f"{expected.details()}\n"
    assert cg.Results.load("a.json").to_dict() == expected.to_dict()
    rows = csv.DictReader(Path("a.csv").read_text(encoding="utf-8-sig").splitlines())
    costs = {name: result.cost.mean for name, result in expected.items()}
    assert {row["policy"]: float(row["cost"]) for row in rows} == costs
    assert "adaptive-ideal" in Path("out/a.svg").read_text(encoding="utf-8")


def test_one_name_given_twice_is_a_row_of_seeds_in_every_table(cli):
    policies = "--policy a_b=linear --policy static --policy a_b=open-loop"
    data = cli(
        f"evaluate pair.toml {policies} --episodes 2 -o t.tex -o t.md -o t.compact.csv --json"
    ).data
    assert list(data["policies"]) == ["a_b", "static"]
    assert data["policies"]["a_b"]["seeds"]["cost"][1] == pytest.approx(4)
    row = next(csv.DictReader(Path("t.compact.csv").read_text("utf-8").splitlines()))
    assert float(row["cost high"]) == pytest.approx(data["policies"]["a_b"]["cost"]["high"], 1e-5)
    for name in ("t.tex", "t.md"):
        assert r"a\_b: The mean of 2 training seeds" in Path(name).read_text("utf-8")


def test_control_reaches_the_policy(cli):
    data = cli("evaluate pair.toml --policy static --control shielded --episodes 1 --json").data
    result = data["policies"]["static"]
    assert (result["control"], result["certified"]) == ("shielded", True)


def test_the_remaining_options_reach_evaluate(cli, monkeypatch):
    def refuse(*_, observation, workers, ray_address, **__):
        raise cg.UsageError(f"{observation} {workers} {ray_address}")

    monkeypatch.setattr("consensus_gym.evaluation.evaluate.evaluate", refuse)
    line = "evaluate pair.toml --observation full --workers 3 --ray-address local"
    assert cli(line).message == "Error: full 3 local"


def test_policies_take_the_users_names(cli):
    Path("k=1.py").write_text("def idle(seen):\n    print('Asked.')\n    return [0.0, 0.0]")
    sources = ["mine=k=1.py:idle", "k=1.py:idle", "paper=static", "static", "static"]
    options = " ".join(f"--policy {source}" for source in sources)
    policies = cli(f"evaluate pair.toml {options} --episodes 1 --json").data["policies"]
    assert list(policies) == ["mine", "k=1.py:idle", "paper", "static", "static (2)"]
    assert policies["mine"]["cost"]["mean"] == pytest.approx(4)
    assert policies["paper"] == policies["static"]
    assert "runs that file" in " ".join(cli("evaluate --help").out.split())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("a=static --policy a=static-ideal", "seeds of 'a' differ in control mode"),
        ("MassSpring-v0/ppo", "agents with 2 states"),
        ("MassSpring-v0/gradent", "Did you mean 'gradient'"),
        ("MasSpring-v0/ppo", "Did you mean 'MassSpring-v0'"),
        ("Chua-v0/sac", "only for: MassSpring-v0"),
        ("static=adaptive --policy static", "Two policies are named 'static'"),
        ("=static", "NAME=SOURCE"),
        ("a=", "NAME=SOURCE"),
        ("./lr=0.1/model.zip", "no policy at ./lr=0.1/model.zip"),
        ("a=bad.py:policy", "bad.py does not import at line 1: NameError"),
    ],
)
def test_a_bad_policy_option_is_refused(cli, options, words):
    Path("bad.py").write_text("policy = undefined")
    assert words in cli(f"evaluate pair.toml --policy {options}").message


def test_a_file_that_cannot_be_saved_costs_no_other(cli):
    Path("block.py").write_text("import os\nos.mkdir('a.json')\nidle = lambda seen: [0.0, 0.0]")
    outcome = cli("evaluate pair.toml --policy idle=block.py:idle -o a.json -o b.json")
    assert (outcome.status, "idle costs 4.00" in outcome.out) == (2, True)
    assert list(cg.Results.load("b.json")) == ["idle"]
