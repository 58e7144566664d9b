"""What results say about how a policy ran, in each form that they take."""

import csv
import dataclasses
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

import consensus_gym as cg
from consensus_gym.readers import text

STORED = Path(__file__).parent / "stored"
# Two integrators at ±1, with K = −1 and c = 1/2: in continuous time u(0) = ∓1, four limits.
PAIR = cg.Scenario(
    ([[0]], [[1]]),
    [[0, 1], [1, 0]],
    initial=[[1.0], [-1.0]],
    protocol={"P": [[1.0]], "kappa": 1e-3, "credit": 3.0},
    action_limit=0.25,
    duration=1.0,
    dt=0.25,
)


@pytest.fixture(scope="module")
def results():
    policies = {
        "first at limit": lambda seen: [-1.0, 0.5],
        "ideal": "linear-ideal",
        "shield": cg.Controller(lambda seen: [0.0], shared=True, control="shielded"),
        "budget": cg.Controller("static", control="shielded-budget"),
    }
    return cg.evaluate(PAIR, policies, episodes=2)


def test_the_shares_of_time_the_peak_and_the_credit(results):
    direct, ideal, shield, _ = results.values()
    assert (direct.time_at_limit.mean, direct.time_corrected.mean) == pytest.approx((0.5, 0))
    # Doing nothing never meets the shield's demand, this far from agreement.
    assert (shield.time_at_limit.mean, shield.time_corrected.mean) == pytest.approx((0, 1))
    assert (direct.peak_ratio, ideal.peak_ratio) == pytest.approx((1, 4))
    assert [result.credit for result in results.values()] == [None, None, None, 3.0]
    assert "Inputs reach up to 4 times action_limit" in " ".join(str(results).split())
    assert [result.clipped for result in results.values()] == [1, 0, 0, 0]
    kinds = ["yours", "the paper's, continuous", "yours, shielded", "the paper's, shielded"]
    assert [result.about for result in results.values()] == kinds
    table = " ".join(results.details().split())
    for words in (
        "1.00 × action limit 50% 0%",
        "4.00 × action limit",
        "peaked at 4.00 times",
        "credit 3",
    ):
        assert words in table


def test_centralised_rows_stand_apart_in_every_form(results):
    flags = [True, False, False, False]
    assert [entry["centralised"] for entry in results.to_dict()["policies"].values()] == flags
    rows = csv.DictReader(results.to_csv().splitlines())
    assert [row["centralised"] for row in rows] == list(map(str, flags))
    order = ["ideal", "shield", "budget", "centralised", "first at limit"]
    for report, tables in ((results, 1), (results.details(), 4)):
        names = re.findall(rf"^({'|'.join(order)})(?: +\S|:$)", str(report), re.MULTILINE)
        assert names == tables * order
        page = ElementTree.fromstring(report._repr_html_())
        assert ["".join(row[0].itertext()) for row in page.iter("tr")] == tables * [
            "policy",
            *order,
        ]


def test_format_2_keeps_the_labels(results, tmp_path):
    results.save(tmp_path / "results.json")
    assert cg.Results.load(tmp_path / "results.json").to_dict() == results.to_dict()


def test_what_format_1_lacks_stays_unknown(tmp_path):
    cg.Results.load(STORED / "format-1.json").save(tmp_path / "again.json")
    results = cg.Results.load(tmp_path / "again.json")
    keys = ("centralised", "credit", "peak_ratio", "time_at_limit", "time_corrected")
    for result, row in zip(
        results.values(), csv.DictReader(results.to_csv().splitlines()), strict=True
    ):
        assert {getattr(result, key) for key in keys} == {None}
        assert {row[key] for key in keys} == {""}
    text = " ".join(str(results).split())
    assert "not recorded whether this is centralised" in text
    assert "settles below 2.22 *" in text  # Nor were its conditions.
    assert "time at a limit" not in results.details()


def test_a_file_above_the_limit_of_other_files_opens(results, tmp_path, monkeypatch):
    results.save(tmp_path / "results.json")
    monkeypatch.setattr(text, "MAX_BYTES", 100)
    assert list(cg.Results.load(tmp_path / "results.json")) == list(results)


def test_names_stay_whole_and_stay_text(results):
    long = " ".join(["a long name"] * 15)
    names = {"a\rb\x1b[2J": r"a\rb\x1b[2J", "<b>&\ud800": r"<b>&\ud800", long: long}
    renamed = dataclasses.replace(results, policies=dict.fromkeys(names, results["ideal"]))
    for shown in names.values():
        assert sum(line.startswith(f"{shown} ") for line in str(renamed).splitlines()) == 1
    rows = csv.DictReader(renamed.to_csv().splitlines())
    assert [row["policy"] for row in rows] == list(names.values())
    page = ElementTree.fromstring(renamed._repr_html_())
    assert [row[0].text for row in page.iter("tr")][1:4] == list(names.values())
    assert "\x1b" not in str(renamed)
