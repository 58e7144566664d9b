"""The MATLAB script, run in GNU Octave on an exported file alone, follows our trajectory."""

import shutil
import subprocess

import numpy as np
import pytest
from promises.surface import LATEST, SHORT
from scipy.io import loadmat
from support.cases import random_case
from support.policies import made_up

import consensus_gym as cg
from consensus_gym.export.controller import describe
from consensus_gym.export.trajectory import save_trajectory
from consensus_gym.export.writers import SCRIPT, write_mat
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.policies.tuned import Parameters

OCTAVE = shutil.which("octave-cli")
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
    yield "lossy", (preset("MassSpringLossy-v0"), "gradient")
    own = {"gain": [[-2.0, -0.3, -0.8], [0.2, -1.5, 0.1]], "cancel": 0.7, "reserve": 0.3}
    radio = {"loss": 0.4, "delay": 0.2, "noise": 0.05, "keep": True}
    faulty = real.replace(sampled=own, links=radio, leader={"pinned": {0: 0.5, 2: 2.0}})
    stamped = faulty.replace(links={"stamped": True})
    yield "sampled", (faulty, "sampled")
    yield "kept", (stamped, "static")
    network = SavedPolicy(made_up(faulty, action_limit=[3, 9]), faulty)
    yield "shield", (faulty, cg.Controller(network, control="shielded-sampled"))
    tuned = Parameters("sampled", {"gain": [[-4.0, 0, -1], [0, -3, 0]], "cancel": 0.9})
    yield "shield-tuned", (stamped, cg.Controller(tuned.loop(stamped), control="shielded-sampled"))
    turns = preset("MassSpringSwitching-v0", 30, links=radio, offsets=np.arange(12.0).reshape(6, 2))
    turns = turns.replace(sampled={"gain": [[-4.2, -7.2]], "cancel": 0.8, "reserve": 1.0})
    yield "shield-switching", (turns, cg.Controller("static", control="shielded-sampled"))


NAMES = [
    *("centralised", "full", "static", "adaptive", "linear", "sliding", "adaptive-bounded"),
    *("static-printed", "tuned", "ppo", "sac", "switching", "deadzones", "drawn", "own-plants"),
    *("lossy", "sampled", "kept", "shield", "shield-tuned", "shield-switching"),
]


def octave(lines, folder):
    program = "\n".join([f"addpath('{SCRIPT.parent}');", *lines])
    command = [OCTAVE, "--norc", "--no-history", "--eval", program]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    """Each case with what Octave made of it, from one start of Octave."""
    folder, listed = tmp_path_factory.mktemp("octave"), dict(cases())
    lines = []
    for name, (scenario, policy) in listed.items():
        write_mat(describe(scenario, policy, seed=3, episode=2), folder / f"{name}.mat")
        lines.append(
            f"[t, x, u] = run_exported('{name}.mat'); c = load('{name}.mat');"
            f"names = cellfun(@double, c.state_names, 'UniformOutput', false);"
            f"save('-v6', '{name}-run.mat', 't', 'x', 'u', 'names');"
        )
    done = octave(lines, folder)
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
    assert (0 < ours.time_corrected < 1) == name.startswith("shield")


def test_octave_reads_the_units(ran):
    scenario, _, theirs = ran["tuned"]
    names = [bytes(codes.astype("u1")).decode() for codes in theirs["names"].ravel()]
    assert names == list(scenario.state_labels)
    assert "²" in names[-1]


def test_a_file_of_format_1_still_runs(tmp_path):
    run = f"[t, x] = run_exported('{LATEST / 'controller.mat'}'); save('-v6', 'run.mat', 'x');"
    assert octave([run], tmp_path).returncode == 0
    ours = cg.simulate(SHORT, "adaptive", held=True)
    assert loadmat(tmp_path / "run.mat")["x"] == pytest.approx(ours.x, abs=1e-4)


def test_no_variable_hides_a_built_in(tmp_path):
    write_mat(describe(preset("Convoy-v0", input_limit=None), "static"), tmp_path / "law.mat")
    write_mat(describe(preset("MassSpring-v0"), "ppo", "shielded-sampled"), tmp_path / "shield.mat")
    save_trajectory(cg.simulate(SHORT, "adaptive"), tmp_path / "run.mat")
    names = {name for file in tmp_path.iterdir() for name in loadmat(file) if name[0] != "_"}
    # A trajectory's gain e keeps its released name, though Octave also calls exp(1) so.
    lines = [f"if exist('{n}') || iskeyword('{n}'), disp('{n}'); end" for n in names - {"e"}]
    assert len(names) > 30
    assert octave([*lines, "disp('done')"], tmp_path).stdout.split() == ["done"]


def test_the_script_refuses_what_it_does_not_know(tmp_path):
    known = describe(preset("MassSpring-v0"), "static", "shielded-sampled")
    files = {
        "held kind 'new'": known | {"held": known["held"] | {"kind": "new"}},
        "shield's kind 'new'": known | {"shield": known["shield"] | {"kind": "new"}},
        "term 'new'": known | {"episode": known["episode"] | {"uncertainty": [{"kind": "new"}]}},
        "continuous time": describe(preset("MassSpring-v0"), "static", "shielded"),
        "has format 3": known | {"format": 3},
    }
    for k, data in enumerate(files.values()):
        write_mat(data, tmp_path / f"{k}.mat")
    lines = [f"try, run_exported('{k}.mat'); catch, disp(lasterr); end" for k in range(len(files))]
    for cause, said in zip(files, octave(lines, tmp_path).stdout.splitlines(), strict=True):
        assert cause in said
