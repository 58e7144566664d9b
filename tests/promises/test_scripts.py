"""Each release's own MATLAB script runs what `export` writes today."""

from pathlib import Path

import pytest
from promises import surface
from promises.surface import RELEASES, SHORT
from scipy.io import loadmat
from support.octave import needs_octave, run_octave

import consensus_gym as cg

pytestmark = needs_octave
# The policy, the control, and what is changed in the scenario.
ON_SOUND_LINKS = [
    ("static", "direct", {}),
    ("adaptive", "direct", {"leader": cg.Leader([0, 3], input=cg.Sine(0.5))}),
    ("ppo", "direct", {}),
]
FAULTS = {"loss": 0.3, "delay": 0.05, "noise": 0.01}
SAMPLED = {"gain": [[-4.0, -5.0]], "cancel": 0.7, "reserve": 0.5}
LATER = [
    ("static", "direct", {"links": FAULTS}),
    ("sampled", "direct", {"sampled": SAMPLED}),
    ("ppo", "shielded-sampled", {"sampled": SAMPLED, "links": FAULTS}),
]
RUNS = {"b77d631": ON_SOUND_LINKS, "c8b99d5": ON_SOUND_LINKS + LATER}
UNKNOWN = [
    ("sampled", "direct", {"sampled": SAMPLED | {"follow": 0.3}}),
    ("static", "direct", {"sensors": {"error": 0.1}}),
    ("static", "direct", {"messages": {"threshold": 0.1}}),
]
REFUSES = {"b77d631": LATER + UNKNOWN, "c8b99d5": UNKNOWN}


def export(number, policy, control, changes):
    """Write NUMBER.mat, and give the run that it holds."""
    scenario = cg.load_scenario(SHORT).replace(duration=0.25, **changes)
    source = RELEASES["b77d631"] / "policy.npz" if policy == "ppo" else policy
    cg.save_scenario(scenario, "task.toml")
    surface.run_command(f"export task.toml --policy {source} --control {control} -o {number}.mat")
    return cg.simulate(scenario, source, control=control, held=True)


@pytest.mark.parametrize("name", RUNS)
def test_a_release_s_script_follows_our_trajectory(name):
    runs = [export(k, *case) for k, case in enumerate(RUNS[name])]
    lines = [
        f"[t, x] = run_exported('{k}.mat'); save('-v6', 'run{k}.mat', 'x');"
        for k in range(len(runs))
    ]
    done = run_octave(lines, Path(), RELEASES[name] / "run_exported.m")
    assert done.returncode == 0, done.stderr
    for k, run in enumerate(runs):
        assert loadmat(f"run{k}.mat")["x"] == pytest.approx(run.x, abs=1e-4)


@pytest.mark.parametrize("name", REFUSES)
def test_a_release_s_script_refuses_what_it_would_run_wrongly(name):
    lines = []
    for k, case in enumerate(REFUSES[name]):
        export(k, *case)
        lines.append(f"try, run_exported('{k}.mat'); disp('ran'); catch, disp(lasterr); end")
    done = run_octave(lines, Path(), RELEASES[name] / "run_exported.m")
    for _, said in zip(lines, done.stdout.splitlines(), strict=True):
        assert "format" in said
