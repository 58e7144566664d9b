import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import consensus_gym as cg


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_two_integrators_meet_as_the_closed_form_says(cli):
    # u_i = −(x_i − x_j)/2 gives x = ±e^(−t) and ‖err‖² = 2e^(−2t).
    text = cli("simulate pair.toml -o new/run.json -o run.CSV --figure run.png")
    data = json.loads(Path("new/run.json").read_text())
    t = np.arange(9) / 2
    assert (data["format"], data["agents"], data["t"]) == (2, ["=left", "right"], t.tolist())
    np.testing.assert_allclose(data["x"], np.exp(-t)[:, None, None] * [[1], [-1]], atol=1e-3)
    np.testing.assert_allclose(data["envelope"], 0.125 + 1.875 * np.exp(-2 * t), rtol=1e-6)
    assert (data["leader"], data["d"], data["certified"]) == (None, None, True)

    rows = read_csv("run.CSV")
    assert list(rows[0]) == [
        *("t", "role", "agent", "x1", "u1"),
        *("squared_error", "envelope", "target", "format"),
        *("centralised", "credit", "time_corrected", "time_at_limit", "x1_name", "u1_name"),
    ]
    assert [row["agent"] for row in rows] == ["'=left", "right"] * 9
    for column, name in (("x1", "x"), ("u1", "u")):
        assert [float(row[column]) for row in rows] == np.ravel(data[name]).tolist()
    for name in ("t", "squared_error", "envelope"):
        assert [float(row[name]) for row in rows[::2]] == data[name]

    assert text.row("outcome") == "within target"
    assert float(text.row("tail error")) == pytest.approx(2 * np.exp(-6), rel=0.01)
    assert text.row("certificate").endswith("0.125")
    assert text.err.count("Wrote") == 3
    with Image.open("run.png") as image:
        assert image.format == "PNG"


def test_the_scores_are_those_that_the_manual_defines(cli):
    scores = cli("simulate pair.toml --json").data["scores"]
    effort = (1 - np.exp(-8)) / 2
    expected = {
        "cost": 1.01 * effort,
        "effort": effort,
        "tail_error": 2 * np.exp(-6),
        "tail_ratio": 16 * np.exp(-6),
        "settling_time": 1.5,  # ‖err‖² crosses 0.125 at ln 4 = 1.39 s
        "peak_input": 1.0,
        "chatter": (1 - np.exp(-3.5)) / 4,
    }
    assert {name: scores[name] for name in expected} == pytest.approx(expected, rel=0.01)


def test_an_unshielded_learner_has_no_certificate(cli):
    text = cli("simulate MassSpring-v0 --policy ppo -o run.csv")
    assert (text.row("control"), text.row("certificate")) == ("direct", "none")
    assert "covers" in text.out
    assert {row["envelope"] for row in read_csv("run.csv")} == {""}


def test_seed_and_episode_choose_the_episode_of_evaluate(cli):
    data = cli("simulate MassSpring-v0 --policy adaptive --held --seed 4 --episode 2 --json").data
    costs = cg.evaluate("MassSpring-v0", "adaptive", episodes=3, seed=4)["adaptive"].episodes
    assert data["scores"]["cost"] == pytest.approx(costs["cost"][2])


def test_the_leader_and_the_gains_are_in_the_table(cli):
    cli("simulate MassSpringLeader-v0 --policy adaptive -o run.csv")
    run, rows = cg.simulate("MassSpringLeader-v0", "adaptive"), read_csv("run.csv")
    leader = [row for row in rows if row["role"] == "leader"]
    assert [[float(row["x1"]), float(row["x2"])] for row in leader] == run.leader.tolist()
    assert {row[key] for row in leader for key in ("agent", "u1", "d", "e")} == {""}
    assert {row["format"] for row in rows} == {"2"}
    for gain in "de":
        column = [float(row[gain]) for row in rows if row["agent"] == "3"]
        assert column == getattr(run, gain)[:, 3].tolist()


def test_a_diverged_run_is_reported_and_saved(cli):
    wild = cg.load_scenario("pair.toml").replace(plant=([[3]], [[1]]), protocol={"P": [[0.1]]})
    cg.save_scenario(wild, "wild.toml")
    text = cli("simulate wild.toml --policy open-loop -o run.json")
    # e^(3t) passes the limit of 1,000 at 2.3 s.
    assert text.row("outcome") == "diverged at 2.5 s"
    data = json.loads(Path("run.json").read_text())
    assert (data["diverged"], len(data["x"])) == (True, 6)
