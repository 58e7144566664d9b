"""A value that could mean two things is refused or noted, and every size has a limit."""

import re
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import savemat

import consensus_gym as cg
from consensus_gym.scenario.file import title_of, to_table

A, B = [[0, 1], [0, 0]], [[0], [1]]


def ring(agents=6, plant=(A, B), **keys):
    return cg.Scenario(plant, cg.Graph.generate("ring" if agents > 2 else "path", agents), **keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"uncertainty": lambda x, t, u: -u / 3}, "input_gain"),
        ({"uncertainty": lambda x, u: 0}, "input_gain"),
        ({"uncertainty": lambda x, u, t: 0}, "input_gain"),
        ({"protocol": {"rho": lambda x, t, action: 0}}, "input_gain"),
        ({"uncertainty": lambda x, i: 0}, "its i would get the time"),
        ({"uncertainty": lambda x, v: 0}, "its v would get the time"),
        ({"uncertainty": lambda i, x, t: 0}, "its x would get the time"),
        ({"leader": {"pinned": [1, 0, 0, 0, 0, 0]}}, r"pinned = \[0\]"),
        ({"leader": {"pinned": np.array([0, 0, 2.0, 0, 1, 0])}}, r"pinned = \{2: 2.0, 4: 1.0\}"),
        ({"leader": {"pinned": np.arange(6) == 3}}, r"pinned = \[3\]"),
        ({"leader": {"pinned": [1, 0, 0, 0, 0]}}, "mask"),
        ({"initial": [True, 0.5]}, "true or false"),
        ({"plant": ([[0, True], [0, 0]], B)}, "true or false"),
        ({"offsets": [np.array([True, False]), *np.zeros((5, 2))]}, "true or false"),
        ({"protocol": {"tau": [1, 2, 3, 4, 5, np.True_]}}, "true or false"),
        ({"initial": np.ma.array([1.0, 2.0], mask=[0, 1])}, "masked"),
        ({"input_gain": cg.Uniform(-0.5, 1.0)}, "input_gain reaches -0.5.*above 0"),
        ({"input_gain": [1, 1, 0, 1, 1, 1]}, "input_gain reaches 0"),
        ({"input_gain": [1, 2]}, r"input_gain has shape \(2,\)"),
        ({"input_limit": [1, 2]}, "input_limit has shape .* 1 input"),
        ({"action_limit": [1] * 6}, "action_limit has shape .* 1 input"),
        ({"input_limit": 0}, "above 0"),
        ({"state_names": ["position"]}, "1 name.*needs 2"),
        ({"input_names": ["force\x1b[2J"]}, "one line"),
        ({"divergence_limit": 1e200}, r"limit of 1e\+150"),
        ({"initial": cg.Uniform(0, 1), "offsets": [1e200, 0]}, r"limit of 1e\+150"),
        ({"protocol": {"kappa": 1e-320}}, "limit of 1e-150"),
        ({"solver": {"budget": 10**30}}, "above the limit"),
        ({"initial": range(10**12)}, "limit of 50,000,000"),
        ({"initial": np.broadcast_to(0.0, (10**6, 10**6))}, "limit of 50,000,000"),
        ({"initial": [[0.0] * 10**5] * 10**5}, "limit of 50,000,000"),
        ({"agents": 10**5, "plant": (-np.eye(600), np.ones(600))}, "limit of 50,000,000"),
        ({"plant": SimpleNamespace(A=A, B=B, E=np.diag([1, 50]))}, "descriptor"),
    ],
)
def test_a_doubtful_value_is_refused(keys, words):
    with pytest.raises(cg.ScenarioError, match=words):
        ring(**keys)


@pytest.mark.parametrize("name", ["i", "j", "k", "n", "idx", "agent", "who", "v", "_", "car"])
def test_the_index_may_have_any_honest_name(name):
    task = ring(uncertainty=eval(f"lambda x, t, {name}: {name}"))
    assert task.uncertainty[0](np.zeros(2), 0.0, 4, 1) == 4
    assert not task.notes


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"agents": 2, "initial": [1, -1]}, "one for each state"),
        ({"agents": 2, "initial": [[1, 2], [0, 0]]}, "Each row is read as an agent"),
        ({"agents": 2, "uncertainty": cg.Linear([-1, -2])}, "one for each state"),
        ({"agents": 2, "plant": (A, np.eye(2)), "input_limit": [1, 2]}, "one for each input"),
        ({"agents": 2, "plant": (A, np.eye(2)), "input_gain": [1, 2]}, "for each agent"),
        ({"agents": 2, "leader": {"pinned": [1, 0]}}, r"both agents.*\[0\]"),
        ({"leader": {"pinned": [3, 3]}}, "twice"),
        ({"uncertainty": lambda u, t: u[0]}, "u is the state"),
    ],
)
def test_a_value_with_a_usual_reading_is_noted(keys, words):
    (note,) = ring(**keys).notes
    assert re.search(words, note)


def test_the_presets_need_no_notes():
    assert not any(cg.load_scenario(name).notes for name in cg.preset_names())


def test_a_descriptor_matrix_in_a_file_is_never_ignored(tmp_path):
    path, E = tmp_path / "plant.mat", np.diag([1.0, 50.0])
    for content in ({"A": A, "B": B, "E": E}, {"sys": {"a": A, "b": B, "e": E}}):
        savemat(path, content)
        with pytest.raises(cg.ScenarioError, match=r"plant\.mat.*descriptor"):
            ring(plant=path)
    for harmless in (np.eye(2), np.zeros((0, 0)), np.ones((2, 1))):
        savemat(path, {"A": A, "B": B, "E": harmless})
        assert ring(plant=path).plant == cg.Plant(A, B)


@pytest.mark.parametrize(
    "keys",
    [
        {"input_gain": cg.Uniform([0.5] * 6, 2.0)},
        {"input_limit": [1.0, 2.0]},
        {"action_limit": [1.0, 2.0]},
        {"state_names": ["position (m)", "speed (m/s)"]},
        {"protocol": {"credit": 0}},
    ],
)
def test_only_a_file_with_a_new_key_has_format_2(keys, tmp_path):
    path, plant = tmp_path / "s.toml", (A, np.eye(2))
    for task, version in ((ring(plant=plant), 1), (ring(plant=plant, **keys), 2)):
        cg.save_scenario(task, path)
        assert tomllib.loads(path.read_text())["format"] == version
        assert to_table(cg.load_scenario(path)) == to_table(task)


def test_names_change_no_result_and_do_not_outlive_their_plant():
    preset = cg.load_scenario("MassSpring-v0")
    assert preset.state_labels == ("displacement (m)", "velocity (m/s)")
    assert title_of(preset.replace(state_names=None, input_names=None)) == "MassSpring-v0"
    other = preset.replace(plant=([[0]], [[1]]), uncertainty=(), protocol={"P": None})
    assert (other.state_labels, other.input_labels) == (("state 1",), ("input 1",))
