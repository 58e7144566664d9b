import csv
import json
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest
from PIL import Image

import consensus_gym as cg
from consensus_gym.cli import common
from consensus_gym.evaluation import run as run_module
from consensus_gym.pictures.gif import caption_of

# u_i = −(x_i − x_j)/2, at an action limit of 10.
MINE = "def policy(seen):\n    return -0.05 * seen.reshape(2, -1)[:, 0]\n"


@pytest.fixture
def cli(cli):
    text = Path("pair.toml").read_text().replace("duration = 4.0", "duration = 12.0")
    Path("pushed.toml").write_text(text + "d = 3.0\n")
    Path("mine.py").write_text(MINE)
    return cli


def test_a_case_is_found_saved_and_replayed(cli):
    mine = "--policy mine=mine.py:policy"
    found = cli(f"stress pushed.toml {mine} --strength 0.2 --budget 8 -o case.json --json").data
    assert found["tail_error"] == pytest.approx(2 * 2.0**2, rel=1e-4)
    assert (found["format"], found["policy"], found["centralised"]) == (1, "mine", True)
    replay = cli(f"simulate pushed.toml {mine} --case case.json --json").data
    assert (replay["policy"], replay["scores"]["tail_error"]) == ("mine", found["tail_error"])
    assert "policy of your own" in cli("simulate pushed.toml --case case.json").message
    assert "another scenario" in cli("gif pair.toml --policy static --case case.json").message
    assert "another scenario" in cli("simulate pair.toml --case case.json").message


def test_a_gif_replays_the_cases_own_policy(cli):
    Path("pushed.toml").write_text(Path("pair.toml").read_text() + "d = 3.0\n")
    text = cli("stress pushed.toml --control shielded --strength none --budget 4 -o case.json")
    assert "proves only what it found" in text.out
    assert cli("gif pushed.toml --case case.json").status == 0
    with Image.open("pushed-static-case.gif") as image:
        assert image.n_frames == 9
    run = cg.save_gif("pushed.toml", None, "again.gif", case="case.json")
    assert run.scores["tail_error"] == cg.Case.load("case.json").tail_error
    assert caption_of(run) == "static · shielded control · stress case"


def test_gifs_of_continuous_and_centralised_policies(cli):
    assert cli("gif pair.toml --policy static-ideal").status == 0
    assert cli("gif pair.toml --policy mine.py:policy").status == 0
    assert {path.name for path in Path().glob("*.gif")} == {
        "pair-static-ideal.gif",
        "pair-policy.gif",
    }
    law = cg.save_gif("pair.toml", {"law": cg.Law(lambda m, x, z, t: -0.5 * m)}, "law.gif")
    assert law.x[2, 0, 0] == pytest.approx(1 / 2.718282, rel=1e-4)
    assert caption_of(law) == "law · in continuous time"
    assert " · centralised · " in caption_of(cg.simulate("pair.toml", "mine.py:policy"))


def test_margins_are_printed_saved_and_drawn(cli):
    policies = "--policy mine=mine.py:policy --policy static-ideal"
    files = "-o margins.json --figure margins.png"
    text = cli(f"stress pushed.toml --margin {policies} --strength 0.04 --budget 4 {files}")
    # 2(10 s)² passes the target of 0.125 at s = 0.025. The bisection tries 0, 0.02 and 0.028.
    margin = json.loads(Path("margins.json").read_text())["policies"]["mine"]["margin"]
    assert margin == pytest.approx(0.02 * 2**0.5)
    assert "centralised:" in text.out
    with Image.open("margins.png") as image:
        assert image.format == "PNG"


def test_the_table_is_short_and_goes_into_a_paper(cli):
    files = "-o t.tex -o t.md -o t.compact.csv -o case.json"
    text = cli(f"stress pushed.toml --policy a_b=mine.py:policy --strength 0.2 --budget 8 {files}")
    assert len(text.out.splitlines()) <= 16
    assert "a\\_b & 8.00" in Path("t.tex").read_text()
    assert "8.00" in Path("t.md").read_text(encoding="utf-8")
    (row,) = csv.DictReader(Path("t.compact.csv").read_text(encoding="utf-8").splitlines())
    assert float(row["found at least"]) == pytest.approx(cg.Case.load("case.json").tail_error, 1e-5)
    assert "peak input" in cli("stress pushed.toml --budget 2 --details").out


@pytest.mark.filterwarnings("default::RuntimeWarning")
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupted_command_saves_its_case(cli, monkeypatch, request, number, status):
    def stop(share):
        signal.raise_signal(number)

    # A suite that was started in the background inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    before = signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(common, "progress", contextmanager(lambda label: (yield stop)))
    text = cli("stress pushed.toml")
    (path,) = Path().glob("case-*.json")
    assert (text.status, "interrupted" in text.out, path.name in text.err) == (status, True, True)
    assert signal.getsignal(signal.SIGTERM) is before
    assert cg.Case.load(path).policy == "static"


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_passing_an_envelope_fails_the_command(cli, monkeypatch):
    envelope = run_module.run_envelope
    monkeypatch.setattr(run_module, "run_envelope", lambda *a: envelope(*a) / 100)
    text = cli("stress pushed.toml --policy static-ideal --budget 4")
    assert (text.status, len(list(Path().glob("case-*.json")))) == (1, 1)
    assert "PASSES THE CERTIFICATE'S ENVELOPE" in text.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--strength -1", "must be 0 or more"),
        ("--strength strong", "is a number such as 0.25"),
        ("--strength 1 --strength 2", "add --margin"),
        ("--margin --strength none", "strengths that are numbers"),
        ("--within ranges --strength 0.25", "Leave out --strength"),
        ("-o case.csv", "End the name in .json"),
    ],
)
def test_a_mistake_gets_one_message(cli, options, message):
    assert message in cli(f"stress pushed.toml {options}").message


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 4}, "Upgrade consensus-gym"),
        ({"kind": None}, "This is not a case"),
        ({"drawn": []}, "drawn cannot be"),
        ({"strength": -1}, "must be 0 or more"),
        ({"uncertainty": None}, "must have shape"),
        ({"uncertainty": "1"}, "not text"),
    ],
)
def test_a_damaged_case_gets_one_message(cli, change, message):
    cli("stress pushed.toml --budget 1 -o case.json")
    Path("case.json").write_text(json.dumps(json.loads(Path("case.json").read_text()) | change))
    refusal = cli("simulate pushed.toml --case case.json").message
    assert refusal.startswith("Error: case.json: ")
    assert message in refusal
