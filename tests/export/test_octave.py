"""The MATLAB script, run in GNU Octave on an exported file alone, follows our trajectory."""

from dataclasses import replace

import numpy as np
import pytest
from promises.surface import SECOND, SHORT, THIRD
from scipy.io import loadmat
from support.cases import integrators, random_case
from support.mixed import mixed_case
from support.octave import needs_octave, run_octave
from support.policies import made_up

import consensus_gym as cg
from consensus_gym.export.controller import describe, save_controller
from consensus_gym.export.trajectory import save_trajectory
from consensus_gym.export.writers import SCRIPT
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.policies.tuned import Parameters

pytestmark = needs_octave
MIXED = range(14)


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
    sensing = faulty.replace(sensors={"error": 0.02}, messages={"threshold": 0.3})
    yield (
        "shield-sensing",
        (sensing, cg.Controller(tuned.loop(sensing), control="shielded-sampled")),
    )
    choosing = real.replace(messages={"threshold": 0.5, "chosen": True})
    yield "choosing", (choosing, network_for(choosing, shared=False))
    # One state, one input and one link, which is down half the time: every array has a lone axis.
    blinking = {"agents": 2, "directed": True, "dwell": 0.2}
    blinking["sequence"] = [{"edges": [[0, 1]]}, {"edges": []}]
    lone = integrators(graph=blinking, links=radio, sampled={"gain": [[-1.0]], "follow": 0.5})
    lone |= {"sensors": {"error": 0.02}, "messages": {"threshold": 0.1}}
    yield "lone", (cg.load_scenario(lone), "sampled")
    yield from ((f"mixed-{seed}", mixed(seed)) for seed in MIXED)


def network_for(scenario, **changes):
    """A made-up policy, with an output for each agent's threshold where that is chosen."""
    saved = made_up(scenario, action_limit=scenario.action_limit, **changes)
    if scenario.action_size > scenario.plant.p:
        weights, _ = saved.layers[-1]
        outputs = len(weights) // scenario.plant.p * scenario.action_size
        rng = np.random.default_rng(0)
        last = rng.normal(0, 0.2, (outputs, weights.shape[1])), np.zeros(outputs)
        metadata = saved.metadata | {"chosen": True}
        saved = replace(saved, metadata=metadata, layers=(saved.layers[0], last))
    return SavedPolicy(saved, scenario)


def mixed(seed):
    """Sensors, messages or follow, under each kind of controller in turn."""
    scenario = cg.load_scenario(mixed_case(seed, duration=1.0))
    network = network_for(scenario, observation="full")
    shielded = cg.Controller(network, control="shielded-sampled")
    return scenario, (shielded, "sampled", network, "adaptive")[seed % 4]


NAMES = [
    *("centralised", "full", "static", "adaptive", "linear", "sliding", "adaptive-bounded"),
    *("static-printed", "tuned", "ppo", "sac", "switching", "deadzones", "drawn", "own-plants"),
    *("lossy", "sampled", "kept", "shield", "shield-tuned", "shield-switching"),
    *("shield-sensing", "choosing", "lone"),
    *(f"mixed-{seed}" for seed in MIXED),
]


def octave(lines, folder):
    return run_octave(lines, folder, SCRIPT)


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    """Each case with what Octave made of it, from one start of Octave."""
    folder, listed = tmp_path_factory.mktemp("octave"), dict(cases())
    lines = []
    for name, (scenario, policy) in listed.items():
        save_controller(describe(scenario, policy, seed=3, episode=2), folder / f"{name}.mat")
        lines.append(
            f"[t, x, u, sent, estimates] = run_exported('{name}.mat'); c = load('{name}.mat');"
            f"names = cellfun(@double, c.state_names, 'UniformOutput', false);"
            f"save('-v6', '{name}-run.mat', 't', 'x', 'u', 'sent', 'estimates', 'names');"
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
    assert theirs["x"].reshape(ours.x.shape) == pytest.approx(ours.x, rel=1e-5, abs=1e-5)
    assert theirs["u"].reshape(ours.u[:-1].shape) == pytest.approx(ours.u[:-1], abs=2e-4)
    assert (ours.time_corrected > 0) == ours.loop.shielded
    estimates = ours.x if scenario.sensors is None else ours.estimates
    assert theirs["estimates"].reshape(ours.x.shape) == pytest.approx(estimates, rel=1e-5, abs=1e-5)
    assert np.all(theirs["sent"] == (True if scenario.messages is None else ours.sent))


def test_octave_reads_the_units(ran):
    scenario, _, theirs = ran["tuned"]
    names = [bytes(codes.astype("u1")).decode() for codes in theirs["names"].ravel()]
    assert names == list(scenario.state_labels)
    assert "²" in names[-1]


@pytest.mark.parametrize(
    ("file", "scenario", "policy", "control"),
    [
        (SECOND / "controller.mat", SHORT, "adaptive", None),
        (THIRD / "controller.mat", THIRD / "sampled-links.toml", "static", "shielded-sampled"),
    ],
)
def test_a_release_s_file_still_runs(file, scenario, policy, control, tmp_path):
    run = f"[t, x] = run_exported('{file}'); save('-v6', 'run.mat', 'x');"
    assert octave([run], tmp_path).returncode == 0
    ours = cg.simulate(scenario, policy, held=True, control=control)
    assert loadmat(tmp_path / "run.mat")["x"] == pytest.approx(ours.x, abs=1e-4)


def test_only_the_first_files_names_hide_a_built_in(tmp_path):
    sensing = preset("Convoy-v0", sensors={"error": 0.01}, messages={"threshold": 0.1})
    save_controller(describe(sensing, "static"), tmp_path / "law.mat")
    save_controller(
        describe(preset("MassSpring-v0"), "ppo", "shielded-sampled"), tmp_path / "shield.mat"
    )
    save_trajectory(cg.simulate(sensing, "adaptive", held=True), tmp_path / "run.mat")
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
        "has format 4": known | {"format": 4},
    }
    for k, data in enumerate(files.values()):
        save_controller(data, tmp_path / f"{k}.mat")
    lines = [f"try, run_exported('{k}.mat'); catch, disp(lasterr); end" for k in range(len(files))]
    for cause, said in zip(files, octave(lines, tmp_path).stdout.splitlines(), strict=True):
        assert cause in said
