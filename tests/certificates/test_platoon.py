"""The script that checks a platoon's gain."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import cont2discrete

import consensus_gym as cg

SCRIPT = Path(__file__).parents[2] / "scripts" / "check_platoon.py"
GAIN = np.array([[-1, -2, -0.5]])


@pytest.fixture
def check(monkeypatch, capsys):
    """Run the script, and give its variables and its text on one line. It must fit a screen."""

    def run(flags):
        monkeypatch.setattr(sys, "argv", [SCRIPT.name, *flags.split()])
        left = runpy.run_path(str(SCRIPT), run_name="__main__")
        text = capsys.readouterr().out
        if "--details" not in flags:
            assert len(text.splitlines()) <= 16
            assert max(map(len, text.splitlines())) <= 80
        return left, " ".join(text.split())

    return run


def car(lag=0.5):
    A = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1 / lag]])
    B = np.array([[0], [0], [1 / lag]])
    return cont2discrete((A, B, np.eye(3), 0), 0.05)[:2]


def first_gap_at_worst(g):
    """The first car alone, without delay: the sum of its responses to drag and to the leader."""
    Phi, G = car()
    closed = Phi + g * G @ (2 * GAIN)
    state = G
    total = 0.0
    for _ in range(4000):
        total += abs(state[0, 0])
        state = closed @ state
    return (3.0 + 0.4) * total


def number(pattern, text):
    return float(re.search(pattern.replace("#", r"(\d+\.?\d*)"), text)[1])


@pytest.mark.parametrize("spread", [0, 0.1])
def test_gap_errors_shrink_where_every_car_hears_the_leader(check, spread):
    left, text = check(f"--cars 4 --gain -1 -2 -0.5 --delay 0 --loss 0 --spread {spread}")
    assert text.startswith("Stable: yes.")
    assert "Errors grow along the string: no. Their bounds* fall" in text
    assert ("Cars differ by ±10%" if spread else "Equal cars") in text
    assert "applies the gain to both links" in text
    assert (np.array(left["met"]) <= left["bounds"]).all()
    worst = first_gap_at_worst(1 - spread)
    assert worst <= left["bounds"][0] <= 1.3 * worst


def test_the_braking_of_ones_own_car_is_measured_and_saved(check, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, text = check("--cars 1 --lag 0.3 --spacing 10 --delay 0 --loss 0 --save mine.toml")
    Phi, G = car(0.3)
    error = np.zeros(3)
    gaps, commands = [], []
    for step in range(400):
        command = 2 * GAIN @ error
        leader = -3.0 if 80 <= step < 140 else 0.0
        error = Phi @ error + G @ (command - 0.4 - leader)
        gaps.append(10 - error[0])
        commands.append(abs(command[0]))
    assert min(gaps) - 0.01 <= number("least gap was #", text) <= min(gaps)
    assert max(commands) <= number("peak command #", text) <= max(commands) + 0.01
    assert number("shorter than #", text) <= min(gaps)
    assert "Gaps ignore a car's length" in text
    assert "gif mine.toml --policy sampled" in text
    assert cg.simulate("mine.toml", "sampled").least_gap == pytest.approx(min(gaps))


def test_only_a_bound_without_conditions_rules_out_touching(check):
    flags = "--cars 2 --delay 0 --gain -0.5 -2 -0.5 --lag 0.1"
    assert "Touching: no, if" in check(f"{flags} --loss 0")[1]
    assert "Touching: not in the braking" in check(f"{flags} --loss 0.1")[1]


def test_errors_that_grow_are_no_failure(check):
    left, text = check("--ahead-only --delay 0.1 --loss 0")
    assert text.startswith("Stable: yes, with a delay of 0.1 s. Touching: yes")
    assert "Errors grow along the string: yes" in text
    assert "In this braking one did." in text
    assert (np.diff(left["bounds"]) > 0).all()


@pytest.mark.parametrize("follow", [0, 0.5, 1])
def test_growth_has_one_answer_and_a_bound_one_rounding(check, follow):
    left, text = check(f"--loss 0.2 --follow {follow} --details")
    assert "Errors grow along the string: no." in text
    assert "may grow" not in text
    assert left["met"][-1] < left["met"][0] / 2
    phrases = ("proved only below #", "square may be #", "may ask for #", "input up to #")
    (shown,) = {number(phrase, text) for phrase in phrases}
    assert shown >= left["certificate"].settled_input[0]


def test_bounds_that_rise_alone_do_not_say_that_errors_grow(check):
    _, text = check("--loss 0.2 --spread 0.15")
    assert "Errors grow along the string: not known" in text
    assert "cautious with --spread" in text


def test_a_very_long_string_has_a_verdict_and_a_bound_on_every_gap(check):
    left, text = check("--cars 1000 --delay 0.1 --loss 0 --cancel 0.8")
    assert text.startswith("Stable: yes")
    assert len(left["bounds"]) == 1000
    assert (np.array(left["met"]) <= left["bounds"]).all()


def radius_with_delay(steps):
    """Of one car, whose states are its error and the commands under way."""
    Phi, G = car()
    loop = np.eye(3 + steps, k=-1)
    loop[:3, :3] = Phi
    loop[:3, -1:] = G
    loop[3, :3] = 2 * GAIN
    return abs(np.linalg.eigvals(loop)).max()


def test_too_long_a_delay_is_told_the_longest_that_is_stable(check):
    _, text = check("--cars 4 --delay 1.5 --loss 0")
    assert text.startswith("Stable: no.")
    steps = round(number("stable with --delay #", text) / 0.05)
    assert radius_with_delay(steps) < 1 < radius_with_delay(steps + 1)
    assert "links.delay" not in text


def test_a_gain_of_the_wrong_sign_is_told_the_right_one(check):
    assert "stable with --gain -1 -2 -0.5." in check("--gain 1 2 0.5")[1]


@pytest.mark.parametrize("flags", ["follow 1.5", "lag 0", "spacing nan", "spread 1"])
def test_a_bad_flag_gives_one_message(check, capsys, flags):
    with pytest.raises(SystemExit) as stop:
        check(f"--{flags}")
    assert stop.value.code == 2
    assert flags.split()[0] in capsys.readouterr().err.splitlines()[-1]


def test_a_certificate_says_that_errors_shrink_only_if_no_bound_rises(check):
    for flags, shrink in (("--spread 0", True), ("--spread 0.1", False)):
        left, _ = check(f"--cars 5 --loss 0.2 {flags}")
        assert (np.diff(left["bounds"]) < 0).all() == shrink
        assert ("Errors shrink" in str(left["certificate"])) == shrink
