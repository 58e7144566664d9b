"""Policies named as file.py:object."""

import pickle
import sys
from itertools import pairwise

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.policies.resolve import resolve
from consensus_gym.workers.jobs import pack

# Two integrators at ±1 on one link, so s = ±2 at first and ‖err‖² = 2x².
PAIR = cg.Scenario(
    ([[0]], [[1]]),
    [[0, 1], [1, 0]],
    initial=[[1.0], [-1.0]],
    action_limit=1.0,
    effort_weight=0.0,
    duration=1.0,
    dt=0.5,
)
POLICIES = """
from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from gains import GAIN

import consensus_gym as cg

print("Loading.")


def whole(seen):
    return -GAIN * seen.reshape(2, -1)[:, 0]


@dataclass
class Remembering:
    gain: float

    def predict(self, seen, state=None):
        first = seen[:1] if state is None else state
        return -self.gain * first, first


one = cg.Controller(lambda seen: -GAIN * seen[:1], shared=True)
recurrent = cg.Controller(Remembering(GAIN), shared=True)
graph = cg.Controller(lambda seen: -GAIN * seen[-2] * seen[-1:], shared=True, observation="links")
law = cg.Law(lambda m, x, z, t: -GAIN * m)
shielded = cg.Controller("static", control="shielded")
again = __file__ + ":again"

if __name__ == "__main__":
    raise SystemExit
"""


def write(folder, gain=0.25):
    folder.mkdir(exist_ok=True)
    (folder / "gains.py").write_text(f"GAIN = {gain}")
    (folder / "mine.py").write_text(POLICIES)
    return folder / "mine.py"


def cost_along(*x):
    """∫ x² dt along straight lines through these points, half a second apart."""
    return sum((a * a + a * b + b * b) / 6 for a, b in pairwise(x))


@pytest.mark.parametrize(
    ("name", "cost", "centralised"),
    [
        ("whole", cost_along(1, 0.75, 0.75**2), True),
        ("one", cost_along(1, 0.75, 0.75**2), False),
        ("graph", cost_along(1, 0.75, 0.75**2), False),
        ("recurrent", cost_along(1, 0.75, 0.5), False),
    ],
)
def test_each_kind_of_object_gives_its_closed_form(name, cost, centralised, tmp_path, capsys):
    result = cg.evaluate(PAIR, {"mine": f"{write(tmp_path)}:{name}"}, episodes=1)["mine"]
    assert result.cost.mean == pytest.approx(cost, rel=1e-3)
    assert result.centralised is centralised
    assert capsys.readouterr().out == ""


def test_the_caller_overrules_the_files_controller(tmp_path):
    source = f"{write(tmp_path)}:shielded"
    assert resolve(source, PAIR).control == "shielded"
    assert resolve(cg.Controller(source, control="direct"), PAIR).control == "direct"


def test_two_folders_keep_their_own_modules(tmp_path):
    path, arguments = list(sys.path), list(sys.argv)
    sources = [f"{write(tmp_path / f'g={gain}:', gain)}:one" for gain in (0.25, 0.5)]
    costs = [result.cost.mean for result in cg.evaluate(PAIR, sources, episodes=1).values()]
    assert costs == pytest.approx([cost_along(1, 0.75, 0.75**2), cost_along(1, 0.5, 0.25)], 1e-3)
    assert (sys.path, sys.argv, "gains" in sys.modules) == (path, arguments, False)


def test_a_policy_travels_with_the_modules_beside_it(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "rule.py").write_text("def act(seen):\n    return -seen[:1]")
    (tmp_path / "mine.py").write_text("import parts.rule\npolicy = lambda x: parts.rule.act(x)")
    parcel = pack(PAIR, {"mine": resolve(f"{tmp_path}/mine.py:policy", PAIR)})["mine"]
    (tmp_path / "parts" / "rule.py").unlink()
    assert pickle.loads(parcel.content)[1].policy(np.array([3.0])) == -3


def test_a_law_is_compiled_in_a_worker(tmp_path):
    (result,) = cg.evaluate(PAIR, f"{write(tmp_path)}:law", episodes=1, workers=2).values()
    assert result.cost.mean == pytest.approx(1 - np.exp(-1), rel=1e-3)  # x = e^(−t/2)
    assert (result.control, result.centralised) == ("continuous", False)
    assert not any("Numba" in note for note in result.notes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("\nimport no_such_module", "does not import at line 2: ModuleNotFoundError.*no_such_mod"),
        ("def policy(:", r"does not import: SyntaxError.*line 1"),
        ("def f():\n    return 1 / 0\nf()", "at line 2: ZeroDivisionError"),
        ("import sys\nsys.exit(3)", "at line 2: SystemExit: 3.*__main__"),
        ("import consensus_gym as cg\npolicy = cg.Law(lambda m: m)", r"function of \(m, x, z, t\)"),
        ("\0", "does not import"),
        ("policy = 3", "is 3. It must be a Law"),
        ("class policy: pass", "is a class. Make an instance"),
        ("def polcy(seen): pass", "Did you mean 'polcy'"),
        ("", "defines no policy"),
    ],
)
def test_a_bad_file_is_refused_before_any_run(text, words, tmp_path):
    (tmp_path / "bad.py").write_text(text)
    policies = [lambda seen: pytest.fail("A run began."), f"{tmp_path}/bad.py:policy"]
    with pytest.raises(cg.UsageError, match=words):
        cg.evaluate(PAIR, policies)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("mine.py", r"Say which object.*mine\.py:"),
        ("mine.py:", "Say which object"),
        ("mine.py:again", "only names another"),
        ("other.py:one", r"There is no file .*other\.py\."),
    ],
)
def test_a_bad_source_is_refused(source, words, tmp_path):
    write(tmp_path)
    with pytest.raises(cg.UsageError, match=words):
        cg.evaluate(PAIR, f"{tmp_path}/{source}")
