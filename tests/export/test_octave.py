"""The MATLAB script, run in GNU Octave on an exported file alone, follows our trajectory."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from support.cases import random_case
from support.policies import made_up

import consensus_gym as cg
from consensus_gym.export.controller import describe
from consensus_gym.export.writers import write_mat
from consensus_gym.policies.saved import SavedPolicy

OCTAVE = shutil.which("octave-cli")
SCRIPTS = Path(__file__).parents[2] / "scripts"
pytestmark = pytest.mark.skipif(OCTAVE is None, reason="GNU Octave is not installed")


def preset(name, steps=12, **changes):
    scenario = cg.load_scenario(name)
    return scenario.replace(duration=steps * scenario.dt, **changes)


def cases():
    real = cg.load_scenario(random_case(1, inputs=2, leader=True, disturbed=True, offsets=True))
    real = real.replace(input_gain=cg.Uniform(0.7, 1.4), action_limit=[3, 9], input_limit=[5, 2])
    pulse = {"kind": "pulse", "amplitude": 2.0, "period": 0.23, "width": 0.11, "start": 0.07}
    protocols = ("static", "adaptive", "linear", "sliding", "adaptive-bounded", "static-printed")
    networks = {
        "centralised": {"shared": False},
        "full": {"observation": "full", "odd": False, "output": "tanh"},
    }
    for name, changes in networks.items():
        saved = made_up(real, action_limit=[3, 9], **changes)
        yield name, (real, SavedPolicy(saved, real))
    yield from ((name, (real, name)) for name in protocols)
    yield "tuned", (preset("Platoon-v0"), "tuned")
    yield "ppo", (preset("Spacecraft-v0"), "ppo")
    yield "sac", (preset("MassSpring-v0"), "sac")
    yield "switching", (preset("MassSpringSwitching-v0", 20), "ppo")
    yield "deadzones", (preset("Chua-v0", 2, control="direct"), "open-loop")
    drawn = preset("MassSpring-v0", graph=cg.RandomGraphs(5, probability=0.5), uncertainty=pulse)
    plants = [([[0, 1 + k / 9], [-k, 0]], [[k / 20], [1 + k / 4]]) for k in range(6)]
    yield "own-plants", (preset("MassSpring-v0", plant=plants), "linear")
    yield "drawn", (drawn, "static")


NAMES = [
    *("centralised", "full", "static", "adaptive", "linear", "sliding", "adaptive-bounded"),
    *("static-printed", "tuned", "ppo", "sac", "switching", "deadzones", "drawn", "own-plants"),
]


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    """Each case with what Octave made of it, from one start of Octave."""
    folder, listed = tmp_path_factory.mktemp("octave"), dict(cases())
    lines = [f"addpath('{SCRIPTS}');"]
    for name, (scenario, policy) in listed.items():
        write_mat(describe(scenario, policy, seed=3, episode=2), folder / f"{name}.mat")
        lines.append(
            f"[t, x, u] = run_exported('{name}.mat'); c = load('{name}.mat');"
            f"names = cellfun(@double, c.state_names, 'UniformOutput', false);"
            f"save('-v6', '{name}-run.mat', 't', 'x', 'u', 'names');"
        )
    command = [OCTAVE, "--norc", "--no-history", "--eval", "\n".join(lines)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return {name: (*case, loadmat(folder / f"{name}-run.mat")) for name, case in listed.items()}


@pytest.mark.parametrize("name", NAMES)
def test_octave_follows_our_trajectory(ran, name):
    scenario, policy, theirs = ran[name]
    scenario = scenario.replace(solver={"tolerance": 1e-9})
    ours = cg.simulate(scenario, policy, held=True, seed=3, episode=2)
    assert np.abs(ours.x[-1] - ours.x[0]).max() > 0.1
    assert theirs["t"].ravel() == pytest.approx(ours.t)
    assert theirs["x"] == pytest.approx(ours.x, rel=1e-5, abs=1e-5)
    assert theirs["u"].reshape(ours.u[:-1].shape) == pytest.approx(ours.u[:-1], abs=2e-4)


def test_octave_reads_the_units(ran):
    scenario, _, theirs = ran["tuned"]
    names = [bytes(codes.astype("u1")).decode() for codes in theirs["names"].ravel()]
    assert names == list(scenario.state_labels)
    assert "²" in names[-1]
