"""Results as a table, JSON and CSV."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from support.cases import integrators

import consensus_gym as cg
from consensus_gym.notes import UNCODED
from consensus_gym.reports import share

STORED = Path(__file__).parent / "stored" / "format-1.json"
NAMES = ["=SUM(A1)", 'naïve, "[bold]"', "007"]


@pytest.fixture(scope="module")
def results():
    scenario = cg.load_scenario("MassSpringLeader-v0").replace(duration=0.5)
    policies = dict(zip(NAMES, ["open-loop", "static", "adaptive-ideal"], strict=True))
    return cg.evaluate(scenario, policies, episodes=3, seed=2**70)


def test_json_and_pickles_lose_nothing(results, tmp_path):
    results.save(tmp_path / "results.JSON")
    for again in (cg.Results.load(tmp_path / "results.JSON"), pickle.loads(pickle.dumps(results))):
        assert again.to_dict() == results.to_dict()
        assert (str(again), again.to_csv()) == (str(results), results.to_csv())
        assert again.details() == results.details()


def test_json_has_the_documented_layout(results):
    data = json.loads(results.to_json())
    entry, result = data["policies"]["007"], results["007"]
    assert data["target"] == cg.certify("MassSpringLeader-v0").guaranteed
    assert entry["cost"] == dict(zip(("mean", "low", "high"), result.cost, strict=True))
    assert (entry["within_target"], entry["diverged"]) == (result.within_target, 0.0)


def test_csv_has_every_digit_and_no_formula(results, tmp_path):
    results.save(tmp_path / "results.csv")
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text("utf-8").splitlines()))
    assert [row["policy"] for row in rows] == ["'=SUM(A1)", *NAMES[1:]]
    for row, result in zip(rows, results.values(), strict=True):
        for score in set(result.episodes) - {"target"}:
            cells = [float(row[score + end]) for end in ("", "_low", "_high")]
            assert cells == list(result.estimate(score))
        assert row["D6"] == str(result.bounds.get("D6", ""))


def test_the_table_shows_names_as_given_and_says_what_each_set_bounds(results):
    text = results.details()
    assert all(name in text for name in NAMES)
    assert "D5: a bound on the error and the adaptive gains" in text
    assert "D6: a bound on the time average" in text
    assert "1 episode." in str(cg.evaluate("MassSpring-v0", "open-loop", episodes=1))


@pytest.mark.parametrize("preset", cg.preset_names())
def test_the_defaults_fit_a_small_terminal_on_every_preset(preset):
    reports = cg.evaluate(preset, episodes=10), cg.simulate(preset), cg.stress(preset, budget=2)
    for report in reports:
        lines = str(report).splitlines()
        assert lines[0].startswith(f"{preset}: ")
        assert len(lines) <= 16
        assert max(map(len, lines)) <= 80
    for result in (*reports, *reports[0].values()):
        assert UNCODED not in [note.code for note in result.notes]


def test_the_first_line_says_which_policy_costs_least():
    # Left alone, two integrators at ±1 cost 4 in 4 s. Under u = −x they cost 1.01 (1 − e^−8)/2.
    task = integrators(duration=4.0)
    text = " ".join(str(cg.evaluate(task, ["open-loop", "linear-ideal"], episodes=2)).split())
    assert "linear-ideal costs least, 87% less than the next best, open-loop." in text
    twins = cg.evaluate(task, {"a": "open-loop", "b": "open-loop"}, episodes=2)
    assert "a and b cost least, too close to rank." in str(twins)
    assert str(twins).splitlines()[2].split() == ["policy", "cost", "tail", "error"]


def test_the_first_line_takes_no_ratio_to_a_penalty_and_ranks_no_centralised_policy():
    task = integrators(duration=4.0, divergence_limit=10.0)
    apart = cg.Controller(lambda seen: np.sign(seen[:1]), shared=True)
    results = cg.evaluate(task, {"idle": "open-loop", "apart": apart}, episodes=2)
    assert "idle costs least; the next best, apart, can diverge." in str(results)
    results = cg.evaluate(
        task, {"idle": "open-loop", "all": lambda seen: [-0.01, 0.01]}, episodes=2
    )
    assert results["all"].cost.mean < 4
    assert "centralised policies aside, idle costs 4.00." in str(results)


def test_notes_keep_their_codes_in_a_file(results, tmp_path):
    results.save(tmp_path / "results.json")
    again = cg.Results.load(tmp_path / "results.json")
    for before, after in zip([results, *results.values()], [again, *again.values()], strict=True):
        marks = [{"code": note.code, "severity": note.severity} for note in after.notes]
        assert before.to_dict()["note_codes"] == marks
    assert "peak-above-limit" in [note.code for note in again["007"].notes]


def test_a_bound_in_mean_square_comes_with_the_share_of_episodes_that_clip():
    # In the first step b = ∓|x_0 − x_1|/2 unless the message is lost, and the limit is 1.
    task = cg.load_scenario(integrators(duration=8.0)).replace(
        initial=cg.Uniform(-2, 2), links={"loss": 0.1}, sampled={"gain": [[-0.5]]}, action_limit=1.0
    )
    results = cg.evaluate(task, "sampled", episodes=20)
    runs = [cg.simulate(task, "sampled", episode=k) for k in range(20)]
    clipped = sum(abs(run.u).max() >= 1 for run in runs) / 20
    assert 0 < clipped == results["sampled"].clipped < 1
    text = " ".join(str(results).split())
    assert f"reaches the limit in {clipped:.0%} of the episodes" in text
    assert "* Only if no input reaches its limit" in text


def test_the_compact_csv_keeps_its_columns_and_adds_new_ones_last(tmp_path):
    task = cg.load_scenario("MassSpring-v0").replace(duration=4.0, input_limit=500.0)
    cg.evaluate(task, ["open-loop", "static-ideal"], episodes=2).save(tmp_path / "t.compact.csv")
    header = (tmp_path / "t.compact.csv").read_text("utf-8").splitlines()[0].split(",")
    released = ["policy", "cost", "tail error", "within target", "proved at most", "in the limit"]
    assert [name for name in header if name in released] == released
    assert header[-1] == "only if"


def test_a_penalty_is_called_one_and_is_never_the_best(tmp_path):
    task = cg.load_scenario("MassSpring-v0").replace(duration=0.5, divergence_limit=0.1)
    push = cg.Controller(lambda seen: [1.0], shared=True)
    results = cg.evaluate(task, {"a": "open-loop", "b": push}, episodes=2)
    assert [result.diverged for result in results.values()] == [1, 1]
    results.save(tmp_path / "table.md")
    table = (tmp_path / "table.md").read_text("utf-8")
    assert "a, b: 100% of the episodes diverged, and score a penalty." in table
    assert "| **" not in table


def test_a_share_is_never_rounded_to_all_or_none():
    for count in (300, 10**4, 10**7):
        assert 0 < float(share(1 / count)[:-1]) < float(share(1 - 1 / count)[:-1]) < 100
    assert [share(value) for value in (0.0, 0.5, 1.0)] == ["0%", "50%", "100%"]
    assert (share(1 - 2e-14), share(2e-14)) == ("100%", "0%")


def test_a_format_1_file_opens():
    """The file is from release 0.1.0, and is never edited."""
    results = cg.Results.load(STORED)
    assert (results.scenario, results.episodes, results.seed) == ("MassSpring-v0", 3, 7)
    assert list(results) == ["open-loop", "static-ideal"]
    for name, entry in json.loads(STORED.read_text())["policies"].items():
        assert results[name].cost._asdict() == pytest.approx(entry["cost"])
        assert results[name].within_target == entry["within_target"]
    assert results["static-ideal"].bounds["guaranteed"] == pytest.approx(2.22, abs=0.005)


def test_a_seed_still_gives_the_stored_episodes():
    stored = cg.Results.load(STORED)
    for name, result in cg.evaluate("MassSpring-v0", list(stored), episodes=3, seed=7).items():
        assert result.episodes["cost"] == pytest.approx(stored[name].episodes["cost"], rel=5e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_a_windows_shell_redirected(encoding, tmp_path):
    (tmp_path / "r.json").write_text(STORED.read_text(), encoding=encoding, newline="\r\n")
    assert cg.Results.load(tmp_path / "r.json").to_dict() == cg.Results.load(STORED).to_dict()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format": 1', '"format": 4', "format 4.*Upgrade"),
        ('"format": 1', '"format": "1"', "without quotes"),
        ('"format": 1,', "", "'format' is missing"),
        ('"seed": 7', '"seed": 7,,', "not valid JSON"),
        pytest.param('"seed": 7', '"seed": ' + "7" * 5000, "not valid JSON", id="long"),
        ('"episodes": 3', '"episodes": 4', "each of 4 episodes"),
        ('"static-ideal"', '"open-loop"', "given twice"),
        ('"diverged": [0.0', '"diverged": [0.5', "0 or 1"),
        ('"diverged": [0.0', '"diverged": [NaN', "NaN"),
        ('"notes": []', '"notes": "none"', "must be a list"),
        ('"control": "direct"', '"control": 3', "must be text"),
        ('"bounds": {}', '"bounds": []', "not laid out"),
        ('"policies": {', '"policies": {}, "other": {', "no policy"),
    ],
)
def test_a_damaged_file_is_refused(old, new, words, tmp_path):
    (tmp_path / "r.json").write_text(STORED.read_text().replace(old, new))
    with pytest.raises(cg.UsageError, match=rf"r\.json: .*{words}"):
        cg.Results.load(tmp_path / "r.json")


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "r.json").write_text(STORED.read_text().replace("open-loop", "нуль"), "cp1251")
    with pytest.raises(cg.UsageError, match="UTF-8"):
        cg.Results.load(tmp_path / "r.json")


def test_mistaken_names(results, tmp_path):
    with pytest.raises(cg.UsageError, match=r"\.json, \.csv, \.md, \.tex or"):
        results.save(tmp_path / "results.txt")
    with pytest.raises(cg.UsageError, match="Check the path"):
        cg.Results.load(tmp_path / "missing.json")
    with pytest.raises(cg.UsageError, match="Did you mean 'cost'"):
        results["007"].estimate("costs")
    with pytest.raises(cg.UsageError, match="Unknown policy"):
        results.difference("007", "008")
