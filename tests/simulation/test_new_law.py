"""Follow docs/project/extending.md in a copy of the package, and check the law that it adds.

The copy compiles its own kernel, so this takes about half a minute.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.cases import integrators

import consensus_gym as cg
from consensus_gym.certificates import certificate
from consensus_gym.certificates.proof import Proof

ROOT = Path(__file__).parents[2]
SCRIPT = """
import json, pathlib, sys
import consensus_gym as cg
from consensus_gym.export.controller import describe
from consensus_gym.export.trajectory import save_trajectory
from consensus_gym.export.writers import write_json

table, runs = json.loads(sys.argv[1]), {}
for form in ("continuous", "held"):
    run = cg.simulate(table, "easing", held=form == "held")
    runs[form] = {"z": run.law_states["z"].tolist(), "x": run.x[..., 0].tolist()}
    runs[form] |= {"certified": run.certified, "text": str(run.details())}
    runs[form]["panels"] = [axes.get_title(loc="left") for axes in cg.plot_run(run).axes]
    save_trajectory(run, pathlib.Path(f"{form}.csv"))
    name = "easing" if form == "held" else "easing-ideal"
    write_json(describe(run.scenario, name), pathlib.Path(f"{form}.json"))
print(json.dumps(runs | {"package": cg.__file__}))
"""
T = 0.1 * np.arange(31)
Z = -0.5 + 3.5 * np.exp(-2 * T)


def follow_the_page(package):
    """The page's diff names each file, and then has one line that is there before each addition."""
    shutil.copy(ROOT / "tests/support/easing.py", package / "protocols")
    page = (ROOT / "docs/project/extending.md").read_text(encoding="utf-8")
    diff = re.search(r"```diff\n(.*?)```", page, re.DOTALL)[1]
    for name, changes in re.findall(r"^@@ (\S+)\n([^@]*)", diff, re.MULTILINE):
        text = (package / name).read_text(encoding="utf-8")
        for there, added in re.findall(r"^ (.*\n)((?:\+.*\n)+)", changes, re.MULTILINE):
            assert text.count(there) == 1, there
            text = text.replace(there, there + re.sub(r"(?m)^\+", "", added))
        (package / name).write_text(text, encoding="utf-8")


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    folder = tmp_path_factory.mktemp("new_law")
    ignore = shutil.ignore_patterns("__pycache__", "pretrained")
    follow_the_page(
        shutil.copytree(ROOT / "consensus_gym", folder / "consensus_gym", ignore=ignore)
    )
    table = integrators(duration=3.0, action_limit=100.0)
    table["solver"] = {"tolerance": 1e-8}
    settings = {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(folder), "NUMBA_OPT": "0"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, json.dumps(table)],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    runs = json.loads(done.stdout)
    assert folder in Path(runs["package"]).parents
    return runs, folder


@pytest.mark.parametrize("form", ["continuous", "held"])
def test_its_state_starts_where_it_says_and_passes_zero(outcome, form):
    run = outcome[0][form]
    np.testing.assert_allclose(run["z"], np.column_stack([Z, Z]), atol=1e-6)
    assert not run["certified"]
    assert "easing" in run["text"]
    assert run["panels"][-1] == "z"
    table = np.genfromtxt(outcome[1] / f"{form}.csv", delimiter=",", names=True, encoding="utf-8")
    np.testing.assert_allclose(table["z"][::2], Z, atol=1e-6)


def test_it_steers_in_continuous_time(outcome):
    # Two integrators at ±x, with K = −1: x' = −2(1 + z)x.
    x = np.exp(-2 * (0.5 * T + 1.75 * (1 - np.exp(-2 * T))))
    np.testing.assert_allclose(np.array(outcome[0]["continuous"]["x"])[:, 0], x, atol=1e-6)


def test_it_steers_held(outcome):
    gains = (1 + Z[1:]) / (1 + 0.1 * (1 + Z[1:]))
    x = np.cumprod([1.0, *(1 - 2 * 0.1 * gains)])
    np.testing.assert_allclose(np.array(outcome[0]["held"]["x"])[:, 0], x, rtol=1e-5)


@pytest.mark.parametrize("form", ["continuous", "held"])
def test_an_export_rebuilds_its_state(outcome, form):
    law = json.loads((outcome[1] / f"{form}.json").read_text(encoding="utf-8"))[form]
    assert law["kind"] == "easing"
    first = np.broadcast_to(law["states"]["z"]["first"], 2)
    rebuilt = law["rest"] + np.outer(np.exp(-law["gamma"] * T), first - law["rest"])
    np.testing.assert_allclose(rebuilt, outcome[0][form]["z"], atol=1e-6)


class NoGrowth(Proof):
    """Two integrators under a held protocol never move apart."""

    sense, limit, rate, mean = "samples", 2.0, 0.0, 2.0

    def envelope(self, t, start):
        return np.full(len(t), np.sum(start.x[-1] ** 2))

    def after(self, t, error, force=0.0):
        return error


def test_a_theorem_needs_only_to_be_listed(monkeypatch):
    def prove(scenario, constants, law, held):
        return NoGrowth(scenario) if held and law.kind == "adaptive" else []

    monkeypatch.setattr(certificate, "THEOREMS", (*certificate.THEOREMS, prove))
    task = cg.load_scenario(integrators(action_limit=100.0))
    run = cg.simulate(task, "adaptive", held=True)
    assert (run.certificate.guaranteed, set(run.envelope)) == (2.0, {2.0})
    assert "settles below 2.\n" in str(cg.certify(task, "adaptive", held=True).details())
    assert cg.evaluate(task, "adaptive", episodes=2)["adaptive"].tail_bound == pytest.approx(2.0)
