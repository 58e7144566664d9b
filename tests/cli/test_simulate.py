import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.io import loadmat

import consensus_gym as cg
from consensus_gym.export.trajectory import save_trajectory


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

    assert "static-ideal meets the target" in text.out.splitlines()[0]
    assert float(text.row("tail error").split(",")[0]) == pytest.approx(2 * np.exp(-6), rel=0.01)
    assert text.row("proved").endswith("settles below 0.125")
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
    text = cli("simulate MassSpring-v0 --policy ppo -o run.csv --details")
    assert (text.row("control"), text.row("proved")) == ("direct", "nothing")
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


def test_a_held_law_s_gains_leave_the_released_columns_in_place(cli):
    cli("simulate pair.toml --policy adaptive --control shielded -o run.csv")
    header = list(read_csv("run.csv")[0])
    assert header[3:10] == [
        *("x1", "u1", "squared_error", "envelope", "target", "format", "centralised")
    ]
    assert header[-2:] == ["d", "e"]


def test_a_diverged_run_is_reported_and_saved(cli):
    wild = cg.load_scenario("pair.toml").replace(plant=([[3]], [[1]]), protocol={"P": [[0.1]]})
    cg.save_scenario(wild, "wild.toml")
    text = cli("simulate wild.toml --policy open-loop -o run.json")
    # e^(3t) passes the limit of 1,000 at 2.3 s.
    assert "diverges at 2.5 s" in text.out.splitlines()[0]
    data = json.loads(Path("run.json").read_text())
    assert (data["diverged"], len(data["x"])) == (True, 6)


def test_every_format_holds_the_budgets_the_credit_and_the_names(cli):
    cg.save_scenario(cg.load_scenario("MassSpring-v0").replace(duration=1.0), "short.toml")
    options = "--policy mine=static --control shielded-budget -o a.json -o a.csv -o a.mat"
    text = cli(f"simulate short.toml {options} --details")
    run = cg.simulate("short.toml", cg.Controller("static", control="shielded-budget"))
    data, rows = json.loads(Path("a.json").read_text()), read_csv("a.csv")
    mat = loadmat("a.mat", simplify_cells=True)
    assert (text.row("control"), text.row("credit")) == ("shielded-budget", "4")
    assert data["budget"][0] == run.budget[0].tolist()
    assert mat["budget"].tolist() == data["budget"]
    assert [float(row["budget"]) for row in rows] == np.ravel(data["budget"]).tolist()
    for key in ("credit", "time_corrected", "time_at_limit"):
        assert float(rows[0][key]) == mat[key] == data[key]
    assert (mat["policy"], mat["format_version"], mat["centralised"]) == ("mine", 2, False)
    assert mat["scores"] == data["scores"]
    assert rows[0]["x2_name"] == mat["state_names"][1] == data["state_names"][1] == "velocity (m/s)"


def test_an_envelope_is_blank_while_an_input_is_at_its_limit(cli):
    # At the limit x = ±(1 − t/2), until the law's own |u| = |x| falls to 1/2 at t = 1.
    cg.save_scenario(cg.load_scenario("pair.toml").replace(input_limit=0.5), "limited.toml")
    text = cli("simulate limited.toml -o a.json -o a.csv -o a.mat")
    envelope = json.loads(Path("a.json").read_text())["envelope"]
    assert (envelope[:2], envelope[-1] > 0) == ([None, None], True)
    assert read_csv("a.csv")[0]["envelope"] == ""
    assert np.isnan(loadmat("a.mat")["envelope"][0, 0])
    assert text.row("peak input").endswith("of the time")


def test_an_input_far_above_the_action_limit_is_pointed_out(cli):
    cg.save_scenario(cg.load_scenario("pair.toml").replace(action_limit=0.1), "small.toml")
    assert cli("simulate small.toml").row("peak input") == "1.00, which is 10 times action_limit"
    assert cli("simulate pair.toml").row("peak input") == "1.00"


def test_a_laws_states_are_saved_and_names_stay_text(cli):
    def agent(m, x, z, t):
        return -0.5 * m, np.ones(1)

    def link(dx, dz, q, weight, t):
        return dx, 2 * np.ones(1)

    graph = cg.Graph.from_edges([("a\rb", "c\x1b[2J")])
    law = cg.Law(agent, states=1, link=link, link_states=1)
    run = cg.simulate(cg.load_scenario("pair.toml").replace(graph=graph, name="x\x1b[2J<b>"), law)
    for name in ("a.csv", "a.json", "a.mat"):
        save_trajectory(run, Path(name))
    last = read_csv("a.csv")[-4:]
    assert [row["role"] for row in last] == ["agent", "agent", "link", "link"]
    assert [float(row["z1"] or row["q1"]) for row in last] == pytest.approx([4, 4, 8, 8])
    assert (last[2]["agent"], last[2]["hears"]) == (r"a\rb", r"c\x1b[2J")
    assert json.loads(Path("a.json").read_text())["links"] == [[0, 1], [1, 0]]
    assert loadmat("a.mat")["q"].shape == (9, 2, 1)
    assert "\x1b" not in repr(run)
    assert "&lt;b&gt;" in run._repr_html_()
