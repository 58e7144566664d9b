"""Sensors, messages, the scene and `follow`: bad input, and what copies and files keep."""

import dataclasses
import io
import pickle

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.scenario.features import CORE, unhandled
from consensus_gym.scenario.file import title_of, to_table
from consensus_gym.scenario.visibility import hidden_states
from consensus_gym.training.fingerprint import fingerprint

CARTS = cg.Scenario(
    ([[0, 1], [0, 0]], [0, 1]),
    cg.Graph.generate("ring", 4),
    state_names=["position (m)", "speed (m/s)"],
)
SECTIONS = [
    {"sensors": {}},
    {"sensors": {"measured": [0], "error": 0.01, "gain": [[0.4], [2.0], [6.0]]}},
    {"sensors": {"C": [[1.0, 0.5], [0.0, 2.0]], "noise": [0.1, 0.2]}},
    {"messages": {}},
    {"messages": {"threshold": 0.1, "predict": False, "price": 2.0, "chosen": True}},
    {"messages": {"fading": 0.3, "rate": 0.5, "relative": 0.2}},
    {"sampled": {"follow": 0.5}},
    {"scene": {"positions": [1, 0]}},
]


@pytest.mark.parametrize("changes", SECTIONS)
def test_a_section_survives_files_pickles_and_copies(changes, tmp_path):
    task = CARTS.replace(**changes)
    cg.save_scenario(task, tmp_path / "task.toml")
    ((name, given),) = changes.items()
    assert (to_table(CARTS)["format"], to_table(task)["format"]) == (2, 4)
    for again in (
        cg.load_scenario(tmp_path / "task.toml"),
        pickle.loads(pickle.dumps(task)),
        task.replace(**{name: {}}),
    ):
        section = getattr(again, name)
        assert {key: np.asarray(getattr(section, key)).tolist() for key in given} == given
        assert (to_table(again), again.features) == (to_table(task), task.features)


def test_each_section_but_the_scene_is_a_feature_with_its_own_fingerprint():
    tasks = [CARTS.replace(**changes) for changes in SECTIONS]
    assert [unhandled(task, CORE) for task in tasks] == [
        *[["sensors"]] * 3,
        *[["messages"]] * 3,
        ["sampled.follow"],
        [],
    ]
    assert len(set(map(fingerprint, tasks))) == len(tasks)
    assert fingerprint(tasks[-1]) == fingerprint(CARTS)


@pytest.mark.parametrize("name", cg.preset_names())
def test_a_scene_changes_no_fingerprint_or_title(name):
    preset = cg.load_scenario(name)
    for scene in (None, {"positions": [1]}):
        assert fingerprint(preset.replace(scene=scene)) == fingerprint(preset)
        assert title_of(preset.replace(scene=scene, description="Other words")) == name


def test_states_go_by_name_with_or_without_their_unit():
    task = CARTS.replace(sensors={"measured": ["speed (m/s)", "position"]}, scene={"positions": 0})
    assert (task.sensors.measured, task.scene.positions) == ((1, 0), (0,))


def test_new_outputs_replace_the_old_and_keep_the_rest():
    task = CARTS.replace(sensors={"measured": [0], "error": 0.1}).replace(sensors={"C": [2, 0]})
    assert (task.sensors.measured, task.sensors.C.tolist()) == (None, [[2, 0]])
    assert task.sensors.error == 0.1
    assert not task.sensors.C.flags.writeable
    assert task.replace(sensors=None).features == CARTS.features


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sensors": {"measured": [1]}}, r"motion of position \(m\) never"),
        ({"sensors": {"C": [[0, 0]]}}, r"position \(m\), speed \(m/s\) never"),
        ({"sensors": {"C": [[1, 0, 0]]}}, r"sensors.C has shape \(1, 3\)"),
        ({"sensors": {"C": [[1, 0]], "measured": [0]}}, "both say"),
        ({"sensors": {"measured": [0], "gain": [[1, 2]]}}, r"need \(2, 1\), or \(3, 1\)"),
        ({"sensors": {"measured": [0], "error": [0.1, 0.1]}}, "1 output"),
        ({"sensors": {"measured": [2]}}, "position 2"),
        ({"sensors": {"measured": [-1]}}, "0 or more"),
        ({"sensors": {"measured": [1, 1]}}, "twice"),
        ({"sensors": {"measured": [True, False]}}, "whole number"),
        ({"sensors": {"measured": []}}, "empty"),
        ({"sensors": {"measured": ["place"]}}, "Unknown state 'place'"),
        ({"sensors": {"error": -0.1}}, "sensors.error must be 0 or more"),
        ({"sensors": {"noise": np.nan}}, "sensors.noise holds NaN"),
        ({"sensors": True}, "must be a table"),
        ({"sensors": {}, "control": "shielded"}, r"cannot have \[sensors\]"),
        ({"messages": {}, "control": "residual-static"}, r"cannot have \[messages\]"),
        ({"messages": {"threshold": -1}}, "messages.threshold must be 0 or more"),
        ({"messages": {"threshold": [1, 2]}}, "one number"),
        ({"messages": {"price": -1}}, "messages.price must be 0 or more"),
        ({"messages": {"chosen": "yes"}}, "true or false"),
        ({"messages": {"treshold": 1}}, "Unknown key 'treshold'"),
        ({"threshold": 1}, r"belongs to \[messages\]"),
        ({"noise": 1}, r"belongs to \[links\] or \[sensors\]"),
        ({"sampled": {"follow": 1.1}}, "between 0 and 1"),
        ({"sampled": {"follow": -0.1}}, "between 0 and 1"),
        ({"scene": {"positions": [0, 1, 2]}}, "3 states"),
        ({"scene": {}}, "lacks the key"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(cg.ScenarioError) as refusal:
        CARTS.replace(**changes)
    assert refusal.match(cause)
    assert str(refusal.value) == f"{refusal.value.cause} {refusal.value.remedy}".rstrip()


@pytest.mark.parametrize("dt", [1e-4, 0.05, 1.0])
@pytest.mark.parametrize(
    ("A", "C", "hidden"),
    [
        (np.eye(4, k=1), [[1, 0, 0, 0]], []),
        (np.eye(4, k=1), [[0, 0, 1, 0]], [0, 1]),
        ([[0, 1e-6], [0, 0]], [[1e-8, 0]], []),
        (np.diag([0, -1]), [[1, 0]], []),  # It dies away.
        (np.diag([0, 1]), [[1, 0]], [1]),
        (np.kron(np.eye(2), [[0, 1], [0, 0]]), [[1, 0, -1, 0]], [0, 1, 2, 3]),
        (np.kron(np.diag([1, 2]), [[0, 1], [-1, 0]]), [[1, 0, 1, 0]], []),
    ],
)
def test_hidden_states(A, C, hidden, dt):
    assert hidden_states(np.array(A, float), np.array(C, float), dt) == hidden


@pytest.mark.parametrize("seed", range(3))
def test_fast_actuators_do_not_disguise_twins_of_which_only_the_sum_is_read(seed):
    one = np.eye(4, k=1)
    one[2] = [0, 0, -3000, 3000]
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(8, 8)))[0]
    twins = turn.T @ np.kron(np.eye(2), one) @ turn
    each = np.eye(8)[[0, 4]] @ turn
    assert hidden_states(twins, each.sum(axis=0, keepdims=True), 1.0) == list(range(8))
    assert hidden_states(twins, each, 1.0) == []


def test_a_swing_that_is_read_every_half_period_hides_its_speed():
    swing, position = np.array([[0.0, 1.0], [-1.0, 0.0]]), np.eye(1, 2)
    assert hidden_states(swing, position, np.pi) == [1]
    assert hidden_states(swing, position, 3.0) == []


def test_a_subclass_is_a_new_feature_only_with_a_new_field():
    class Cart(cg.Plant):
        pass

    class Hum(cg.Sine):
        pass

    @dataclasses.dataclass(frozen=True, eq=False)
    class Chirp(cg.Sine):
        sweep: float = 1.0

    plant = Cart(CARTS.plant.A, CARTS.plant.B)
    assert unhandled(CARTS.replace(plant=plant, uncertainty=Hum(1.0)), CORE) == []
    assert unhandled(CARTS.replace(uncertainty=Chirp(1.0)), CORE) == ["term.Chirp (a subclass)"]


def test_a_subclass_does_not_pass_under_the_name_of_its_base():
    @dataclasses.dataclass(frozen=True, eq=False)
    class Sine(cg.Sine):
        damping: float = 1.0

    assert unhandled(CARTS.replace(uncertainty=Sine(1.0)), CORE) == ["term.Sine (a subclass)"]


def test_a_new_kind_of_draw_is_a_feature_wherever_it_stands():
    @dataclasses.dataclass(frozen=True, eq=False)
    class Skewed(cg.Uniform):
        skew: float = 1.0

    draw = Skewed(0.5, 1.0)
    for changes in (
        {"initial": draw},
        {"input_gain": draw},
        {"uncertainty": cg.Constant(draw)},
        {"leader": {"pinned": [0], "input": cg.Sine(draw)}},
    ):
        assert unhandled(CARTS.replace(**changes), CORE) == ["draw.Skewed (a subclass)"]


# Every later release must keep these importable, or the scenarios pickled by this one are lost.
PICKLED = {
    "notes": "Note",
    "scenario.draws": "Uniform",
    "scenario.functions": "Function",
    "scenario.graph": "Graph",
    "scenario.model": "Scenario",
    "scenario.parts": "Leader Links Protocol Sampled Solver",
    "scenario.plant": "AgentPlants Plant",
    "scenario.sensing": "Messages Sensors",
    "scenario.states": "Scene",
    "scenario.terms": "Constant Deadzone Linear Pulse Saturation Sine",
    "scenario.topology": "RandomGraphs Switching",
}


def push(t):
    return 1.0


def test_a_pickle_names_only_numpy_and_classes_that_stay_where_they_are():
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    terms = [cg.Constant(1), cg.Deadzone([1, 0]), cg.Saturation([1, 0]), cg.Pulse(1, 2, 1), push]
    tasks = [
        *map(cg.load_scenario, cg.preset_names()),
        *(CARTS.replace(**changes) for changes in SECTIONS),
        CARTS.replace(plant=[CARTS.plant] * 4, graph=cg.RandomGraphs(4)),
        CARTS.replace(graph=[[1, 2], [2, 3], [3, 4]], uncertainty=terms),
    ]
    Reader(io.BytesIO(pickle.dumps(tasks))).load()
    expected = {
        f"consensus_gym.{module}.{name}"
        for module, names in PICKLED.items()
        for name in names.split()
    }
    assert {name for name in found if not name.startswith(("numpy.", __name__))} == expected
