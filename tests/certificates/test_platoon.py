"""The script that checks a platoon's gain."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import cont2discrete

SCRIPT = Path(__file__).parents[2] / "scripts" / "check_platoon.py"


@pytest.fixture
def check(monkeypatch, capsys):
    """Run the script, and give its variables and its text on one line."""

    def run(flags):
        monkeypatch.setattr(sys, "argv", [SCRIPT.name, *flags.split()])
        left = runpy.run_path(str(SCRIPT), run_name="__main__")
        return left, " ".join(capsys.readouterr().out.split())

    return run


def first_gap_at_worst(gain, g):
    """The first car alone, without delay: the sum of its responses to drag and to the leader."""
    A, B = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -2.0]]), np.array([[0], [0], [2.0]])
    Phi, G, *_ = cont2discrete((A, B, np.eye(3), 0), 0.05)
    closed, state, total = Phi + g * G @ gain, G, 0.0
    for _ in range(4000):
        total += abs(state[0, 0])
        state = closed @ state
    return (3.0 + 0.4) * total


def test_gap_errors_shrink_where_every_car_hears_the_leader(check):
    left, text = check("--cars 4 --gain -1 -2 -0.5 --delay 0 --loss 0")
    assert text.startswith("Stable: yes.")
    assert "Errors shrink along the string" in text
    assert "errors shrank" in text
    assert (np.array(left["met"]) <= left["bounds"]).all()
    worst = first_gap_at_worst(2 * np.array([[-1, -2, -0.5]]), 0.9)
    assert worst <= left["bounds"][0] <= 1.3 * worst


def test_errors_that_grow_are_no_failure(check):
    left, text = check("--cars 5 --ahead-only --delay 0.1 --loss 0")
    assert text.startswith("Stable: yes, with a delay of 0.1 s.")
    assert "Errors may grow along the string" in text
    assert (np.diff(left["bounds"]) > 0).all()
    assert "errors grew" in text


def test_a_very_long_string_has_a_verdict_and_a_bound_on_every_gap(check):
    left, text = check("--cars 1000 --delay 0.1 --loss 0 --cancel 0.8")
    assert text.startswith("Stable: yes")
    assert len(left["bounds"]) == 1000
    assert (np.array(left["met"]) <= left["bounds"]).all()


def test_an_unstable_gain_is_told_its_cause(check):
    _, text = check("--cars 4 --delay 1.5 --loss 0")
    assert text.startswith("Stable: no.")
    assert "links.delay" in text
    assert "sign" not in text


def test_a_bad_flag_gives_one_message(check, capsys):
    with pytest.raises(SystemExit) as stop:
        check("--follow 1.5")
    assert stop.value.code == 2
    assert "follow" in capsys.readouterr().err.splitlines()[-1]
