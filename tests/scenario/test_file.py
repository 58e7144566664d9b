"""Scenario files: as people save them, and as `save_scenario` does."""

import re
from pathlib import Path

import numpy as np
import pytest
from support.cases import integrators, random_case

import consensus_gym as cg
from consensus_gym.scenario.file import to_table

STORED = Path(__file__).parent / "stored" / "format-1.toml"
TEXT = STORED.read_text(encoding="utf-8")
SMALL = "[plant]\nA = [[0]]\nB = [[1]]\n[graph]\nkind = 'ring'\nagents = 4\n"


@pytest.fixture
def load(tmp_path):
    def read(content, name="mine.toml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return cg.load_scenario(tmp_path / name)

    return read


def test_a_format_1_file_opens_with_its_meaning():
    scenario = cg.load_scenario(STORED)
    assert (scenario.name, scenario.description) == ("stored", "Trois véhicules")
    assert (scenario.steps, scenario.delay_steps, scenario.target) == (20, 2, 0.75)
    assert (scenario.graph.labels, scenario.pins) == (("front", "middle", "rear"), (0,))
    assert scenario.graph.laplacian().diagonal().tolist() == [2.0, 2.5, 0.5]
    kinds = [type(term) for term in scenario.uncertainty]
    assert kinds == [cg.Linear, cg.Saturation, cg.Deadzone, cg.Constant]
    # The leader's speed decays from 1, and it brakes from 0.25 s to 0.75 s.
    speed = np.exp(-1.0) - 2 * (np.exp(-0.625) - np.exp(-0.875))
    assert cg.simulate(scenario, "adaptive", held=True).leader[-1, 1] == pytest.approx(speed)


DIRECTED = [{"edges": [[0, 1, 2.0]]}, {"edges": [[1, 0]]}]
SAVED = {
    **{name: name for name in cg.preset_names()},
    "stored": STORED,
    "arrays": random_case(0, inputs=2, leader=True, disturbed=True, offsets=True),
    "fresh": integrators(range(5), graph={"kind": "random", "fresh": True, "agents": 5}),
    "directed": integrators(graph={"directed": True, "dwell": 0.2, "sequence": DIRECTED}),
    "numpy labels": integrators(leader={"pinned": [np.int64(1)]}),
}


@pytest.mark.parametrize("source", SAVED.values(), ids=SAVED)
def test_a_saved_scenario_gives_the_same_episodes(source, tmp_path):
    scenario = cg.load_scenario(source)
    cg.save_scenario(scenario, tmp_path / "new" / "saved.toml")
    again = cg.load_scenario(tmp_path / "new" / "saved.toml")
    assert to_table(again) == to_table(scenario)
    short = (s.replace(duration=5 * s.dt) for s in (scenario, again))
    first, second = (cg.simulate(s, "adaptive", held=True, seed=3) for s in short)
    assert np.array_equal(first.x, second.x)
    assert first.scores == second.scores


def test_a_function_is_not_saved_and_the_old_file_stays(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text("precious")
    with pytest.raises(cg.ScenarioError, match="holds no code"):
        cg.save_scenario(integrators(uncertainty=lambda t: 0.0), path)
    assert path.read_text() == "precious"


UNTIDY = {
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "foreign comment": "# Три машины\n".encode("cp1251") + TEXT.encode("cp1252"),
    "old mac": TEXT.replace("\n", "\r"),
    "upper keys": re.sub(r"(?m)^(\w+ =|\[.*\]$)", lambda found: found[0].upper(), TEXT),
    "lower keys": re.sub(r"(?m)^[ABP] =", lambda found: found[0].lower(), TEXT),
    "choices": TEXT.replace('"direct"', '"Direct "').replace('"sine"', '"SINE"'),
}


@pytest.mark.parametrize("content", UNTIDY.values(), ids=UNTIDY)
def test_untidy_files_give_the_clean_result(content, load):
    assert to_table(load(content, "MINE.TOML")) == to_table(cg.load_scenario(STORED))


def test_kinds_of_graph_in_any_case(load):
    assert load(SMALL.replace("ring", "Ring")).graph == cg.Graph.generate("ring", 4)
    fresh = load(SMALL.replace("ring", "RANDOM") + "fresh = true")
    assert isinstance(fresh.graph, cg.RandomGraphs)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("# Nothing yet\n", "is empty"),
        ("[plant]\nA = 0\nB = 1", "lacks the key 'graph'"),
        ("format = 5\nnew = 1\n" + SMALL, "format 5.*Upgrade"),
        ("format = '1'\n" + SMALL, "format .1., and this release"),
        ("dt = '0.1'\n" + SMALL, "dt .*without quotes"),
        (SMALL.replace("4", "'4'"), "agents.*'4'"),
        (SMALL.replace("[[1]]", "[['1']]"), "B .*quotes"),
        (SMALL + "[solver]\nbudget = '100'", "budget .*without quotes"),
        ("dt = 0,1\n" + SMALL, "with a point"),
        (f"name = 'Кольцо'\n{SMALL}".encode("cp1251"), "line 1 .*UTF-8"),
        (f'\nname = "隊列表示"\n{SMALL}'.encode("cp932"), "line 2 .*UTF-8"),
        ("dt = nan\n" + SMALL, "NaN"),
        ("duraton = 1\n" + SMALL, "Did you mean 'duration'"),
        ("dt = 0.1\nDT = 0.2\n" + SMALL, "'dt' is given twice"),
        (SMALL + "dt = 0.1", r"In \[graph\]: Unknown key 'dt'"),
        ("initial = 3\n" + SMALL, r"\[initial\] must be a table"),
        (SMALL + "fresh = true", 'needs kind = "random"'),
        (SMALL + "dwell = 1.0", "switching"),
        ("name = 2024-01-01\n" + SMALL + "[protocol]\nkappa = 2024-01-01", "real numbers"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(content, words, load):
    with pytest.raises(cg.ScenarioError, match=rf"mine\.toml: .*{words}"):
        load(content)


def test_files_are_found_beside_the_scenario(tmp_path, load):
    np.savez(tmp_path / "plant.npz", A=[[-1.0]], B2=[[2.0]])
    (tmp_path / "Links.csv").write_text("source,target\nAnn,Bo\nBo,Cy\n")
    text = "[plant]\nfile = 'plant.npz'\nB = 'B2'\n[graph]\nfile = 'Links.csv'\n"
    scenario = load(text + "[leader]\npinned = ['Cy']")
    assert (scenario.name, scenario.pins, scenario.plant.B.item()) == ("mine", (2,), 2.0)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("massspring-v0", "Did you mean 'MassSpring-v0'"),
        ("no.toml", "Check the path"),
        (3, "not 3"),
    ],
)
def test_an_unknown_source(source, words):
    with pytest.raises(cg.ScenarioError, match=words):
        cg.load_scenario(source)
