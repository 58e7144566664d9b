"""Sensors, messages and follow in results, runs, files, searches and cases."""

import csv
import json

import numpy as np
import pytest
from support import spreading

import consensus_gym as cg
from consensus_gym.evaluation.case import fingerprint
from consensus_gym.policies.resolve import resolve
from consensus_gym.worst_case.adjoint import affordable_slopes

# Left alone, one agent drifts by 0.1 in a step, and the other rests.
PLAIN = cg.Scenario(
    ([[0.0]], [[1.0]]),
    cg.Graph.generate("path", 2),
    initial=[[0.0], [0.0]],
    uncertainty=cg.Constant([[1.0], [0.0]]),
    protocol={"P": [[1.0]]},
    sampled={"gain": [[-0.5]]},
    duration=1.2,
    dt=0.1,
)
QUIET = PLAIN.replace(messages={"threshold": 0.25})
CHOSEN = QUIET.replace(messages={"chosen": True})
FEATURES = {
    "sensors": {"sensors": {"error": 0.01}},
    "messages": {"messages": {"threshold": 0.05}},
    "chosen": {"messages": {"threshold": 0.05, "chosen": True, "price": 0.1}},
    "follow": {"sampled": {"follow": 0.3}},
}


def test_a_run_says_who_sent_and_what_each_agent_estimated():
    run = cg.simulate(QUIET, "open-loop")
    assert np.argwhere(run.sent).tolist() == [[0, 0], [0, 1], [3, 0], [6, 0], [9, 0]]
    assert list(run.scores.items())[-1] == ("messages", pytest.approx(5 / 24))
    assert "21% sent" in str(run)
    sensing = cg.simulate(PLAIN.replace(sensors={"error": 0.01, "gain": [[1.0]]}))
    assert 0.005 < np.abs(sensing.estimates - sensing.x).max() <= 0.01


def test_messages_come_last_in_every_file_and_only_where_they_count(tmp_path):
    policies = {"idle": "open-loop", "both": cg.Seeds(["static", "sampled"])}
    results = cg.evaluate(QUIET, policies, episodes=2)
    assert results["idle"].messages == pytest.approx([5 / 24] * 3)
    for name in ("r.json", "r.csv", "r.compact.csv", "r.tex"):
        results.save(tmp_path / name)
    assert cg.Results.load(tmp_path / "r.json").to_dict() == results.to_dict()
    for name, gap in (("r.csv", "_"), ("r.compact.csv", " ")):
        row = next(csv.DictReader((tmp_path / name).read_text("utf-8").splitlines()))
        assert list(row)[-3:] == ["messages", f"messages{gap}low", f"messages{gap}high"]
        assert float(row["messages"]) == pytest.approx(5 / 24, rel=1e-5)
    assert r"21\%" in (tmp_path / "r.tex").read_text()
    assert "21%" in str(results)
    plain = cg.evaluate(PLAIN, "open-loop", episodes=2)
    assert plain["open-loop"].messages is None
    assert "messages" not in plain.to_json() + plain.to_csv() + str(plain)


def test_a_policy_chooses_its_threshold_with_its_last_entry():
    def choosing(entry):
        return cg.Controller(lambda seen: [0.0, entry], shared=True)

    policies = {"whole": choosing(1.0), "half": choosing(0.0), "none": "open-loop"}
    results = cg.evaluate(CHOSEN, policies, episodes=1)
    shares = [result.messages.mean for result in results.values()]
    assert shares == pytest.approx([5 / 24, 7 / 24, 5 / 24])


@pytest.mark.parametrize(
    "policy", [lambda seen: np.zeros(2), cg.Controller(lambda seen: [0.0], shared=True)]
)
def test_an_action_without_that_entry_is_refused(policy):
    with pytest.raises(cg.UsageError, match="lacks the entry for its threshold"):
        cg.evaluate(CHOSEN, policy, episodes=1)


@pytest.mark.parametrize("feature", FEATURES)
def test_a_search_takes_no_gradient_that_ignores_them_and_its_case_replays(feature, tmp_path):
    task = PLAIN.replace(**FEATURES[feature])
    assert affordable_slopes(PLAIN, resolve("sampled", PLAIN))[0] > 0
    assert affordable_slopes(task, resolve("sampled", task)) == (0, 0)
    worst = cg.stress(task, "sampled", budget=4)
    worst.save(tmp_path / "case.json")
    stored = json.loads((tmp_path / "case.json").read_text())
    assert stored["format"] == (2 if feature == "follow" else 3)
    assert np.array_equal(cg.simulate(task, case=tmp_path / "case.json").x, worst.run.x)
    assert not worst.exceeds_envelope
    if feature != "follow":  # That is a gain, and a case may be replayed with others.
        with pytest.raises(cg.ScenarioError, match=r"differs from .* in its (sensors|messages)"):
            cg.simulate(PLAIN, case=worst.case)


def test_every_key_of_the_two_sections_changes_the_fingerprint():
    sensors = {"C": [[2.0]], "error": 0.1, "noise": 0.1, "gain": [[0.5]]}
    messages = dict.fromkeys(("threshold", "fading", "rate", "relative", "price"), 0.5)
    messages |= {"predict": False, "chosen": True}
    base = PLAIN.replace(sensors=cg.Sensors(), messages=cg.Messages())
    tasks = [base, *(base.replace(sensors={key: value}) for key, value in sensors.items())]
    tasks += [base.replace(messages={key: value}) for key, value in messages.items()]
    assert len({str(fingerprint(task)) for task in tasks}) == len(tasks)


def test_workers_give_the_numbers_of_a_serial_run():
    task = PLAIN.replace(**FEATURES["sensors"], **FEATURES["chosen"], **FEATURES["follow"])
    serial = cg.evaluate(task, ["static", "sampled"], episodes=2)
    spreading.assert_identical(cg.evaluate(task, list(serial), episodes=2, workers=2), serial)
