"""One policy's failure costs no other result, and what is too large is refused."""

import csv
import json
import os
import signal
import subprocess
import sys

import pytest
from support import spreading

import consensus_gym as cg

RING = {"kind": "ring", "agents": 6}
PENDULUMS = {"plant": {"A": [[0, 1], [9.81, 0]], "B": [[0], [1]]}, "graph": RING}


def test_leaderless_pendulums_keep_their_table_and_are_explained():
    with pytest.warns(UserWarning, match="'adaptive-ideal' failed"):
        results = cg.evaluate(PENDULUMS, episodes=2)
    assert list(results) == ["open-loop", "static", "adaptive", "static-ideal"]
    assert ["adaptive-ideal", "failed"] in [line.split() for line in str(results).splitlines()]
    # The common motion grows as e^(√9.81 t), and ln 10 / √9.81 = 0.735.
    assert "0.74 s" in {note.code: note for note in results.notes}["unstable-without-leader"]
    with pytest.raises(cg.SimulationError, match=r"too stiff.*fall over together"):
        cg.evaluate(PENDULUMS, "adaptive-ideal", episodes=2)


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (lambda seen: {}["gain"], "It raised KeyError: 'gain'"),
        (lambda seen: sys.exit(4), "It raised SystemExit: 4"),
        (lambda seen: [0.0, 0.0], "must return an action of shape"),
    ],
)
def test_a_failed_policy_is_marked_in_every_form(policy, words, tmp_path):
    scenario = spreading.short()
    with pytest.warns(UserWarning, match=words):
        results = cg.evaluate(scenario, {"bad": policy, "good": "static"}, episodes=2)
    alone = cg.evaluate(scenario, "static", episodes=2)["static"]
    assert {name: r.to_dict() for name, r in results.items()} == {"good": alone.to_dict()}
    with pytest.raises(KeyError, match="'bad' failed"):
        results["bad"]
    results.save(tmp_path / "results.json")
    assert words in cg.Results.load(tmp_path / "results.json").failed["bad"]
    assert list(json.loads(results.to_json())["policies"]) == ["good"]
    good, bad = csv.DictReader(results.to_csv().splitlines())
    assert (good["failed"], bad["cost"], bad["failed"]) == ("", "", results.failed["bad"])
    assert "bad failed:" in results._repr_html_()


@pytest.mark.parametrize(
    "changes", [{"links": {"noise": 0.1}}, {"links": {"loss": 0.2, "delay": 0.05}}]
)
def test_a_continuous_protocol_on_faulty_links_costs_only_its_row(changes):
    scenario = spreading.short().replace(**changes)
    with pytest.warns(UserWarning, match="'static-ideal' failed"):
        results = cg.evaluate(scenario, ["static-ideal", "static"], episodes=2)
    assert (list(results), list(results.failed)) == (["static"], ["static-ideal"])
    with pytest.raises(cg.ScenarioError, match="continuous time"):
        cg.evaluate(scenario, "static-ideal")


def test_where_every_policy_fails_the_first_error_is_raised():
    with pytest.raises(KeyError, match="gain"):
        cg.evaluate(spreading.short(), [lambda seen: {}["gain"], lambda seen: 1 / 0])


def test_an_error_from_progress_ends_the_evaluation():
    calls = []

    def cancel(share):
        calls.append(share)
        raise InterruptedError

    with pytest.raises(InterruptedError):
        cg.evaluate(spreading.short(), ["static", "adaptive"], progress=cancel)
    assert len(calls) == 1


def test_workers_that_raise_or_keep_dying_cost_only_their_policy():
    scenario = spreading.short()
    policies = {
        "dies": spreading.in_workers(spreading.die),
        "raises": spreading.in_workers(lambda: 1 / 0),
        "static": "static",
    }
    with pytest.warns(UserWarning, match="failed"):
        results = cg.evaluate(scenario, policies, episodes=2, workers=2)
    assert "died 3 times" in results.failed["dies"]
    assert "ZeroDivisionError" in results.failed["raises"]
    spreading.assert_identical(results, cg.evaluate(scenario, "static", episodes=2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"episodes": 10**9}, "limit of 10,000,000"),
        ({"episodes": 10**400}, "limit of 10,000,000"),
        ({"episodes": 10**7, "policies": ["static"] * 20}, "limit of 16 GB"),
        ({"workers": 10**9}, "limit of 10,000"),
        ({"policies": {1: "static", "1": "adaptive"}}, "Two policies are named '1'"),
        ({"policies": ["static", "statik"]}, "Did you mean 'static'"),
        ({"progress": True}, "progress must be a function"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(options, words, monkeypatch):
    monkeypatch.setattr("consensus_gym.evaluation.chunks.play", lambda *_: pytest.fail("It ran."))
    with pytest.raises(cg.UsageError, match=words):
        cg.evaluate("MassSpring-v0", **options)


BUSY = """
import os, time
import consensus_gym as cg

def busy(seen):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(600)

cg.evaluate("MassSpring-v0", busy, episodes=1, workers=2)
"""


@pytest.mark.skipif(os.name != "posix", reason="It sends signals.")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_workers_end_with_their_parent(name):
    with subprocess.Popen([sys.executable, "-c", BUSY], stdout=subprocess.PIPE) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        parent.send_signal(getattr(signal, name))
        try:
            # The pipe closes only when every process that inherited it has ended.
            assert parent.communicate(timeout=120)[0] == b""
        except subprocess.TimeoutExpired:
            for worker in workers:
                os.kill(worker, signal.SIGKILL)
            raise


def test_a_law_given_as_a_bare_function_is_told_of_law():
    def pd(s, x, z, t):
        return -s[0] - s[1]

    with pytest.raises(cg.UsageError) as refusal:
        cg.evaluate("MassSpring-v0", pd, episodes=1)
    assert "cg.Law(pd)" in refusal.value.remedy
