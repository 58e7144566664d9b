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
    assert text.row("open-loop").split()[-2:] == ["0%", "0%"]
    assert text.row("static").split()[-2:] == ["100%", "0%"]
    assert cg.Results.load("a.json").to_dict() == expected.to_dict()
    rows = csv.DictReader(Path("a.csv").read_text(encoding="utf-8-sig").splitlines())
    costs = {name: result.cost.mean for name, result in expected.items()}
    assert {row["policy"]: float(row["cost"]) for row in rows} == costs
    assert "adaptive-ideal" in Path("out/a.svg").read_text(encoding="utf-8")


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
