"""What a plant's file or a list declares is believed, and two meanings are refused or noted."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.linalg import expm, logm
from scipy.signal import StateSpace

import consensus_gym as cg
from consensus_gym.scenario.file import to_table

STORED = Path(__file__).parent / "stored"
RING = cg.Graph.generate("ring", 4)
ROAD = [["truck", "van"], ["van", "car"]]
CART = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[0.0], [1.0]])
GAINS = {"truck": 0.1, "van": 0.5, "car": 1.0}
VEHICLES = {name: (CART[0], gain * CART[1]) for name, gain in GAINS.items()}


def cells(*values):
    row = np.empty((1, len(values)), object)
    for k, value in enumerate(values):
        row[0, k] = value
    return row


@pytest.fixture
def mat(tmp_path):
    def save(**variables):
        savemat(tmp_path / "plant.mat", variables)
        return tmp_path / "plant.mat"

    return save


def codes(task):
    return [note.code for note in task.notes]


def test_a_column_for_each_agent_is_read_as_inputs_with_a_note(mat):
    path = STORED / "b_column_per_agent.mat"
    A, B = (loadmat(path)[key] for key in "AB")
    for given in (path, (A, B), (A.transpose(2, 0, 1), B)):
        task = cg.Scenario(given, RING)
        assert task.plant.own_B.tolist() == [B.tolist()] * 4
        assert codes(task) == ["columns-as-inputs"]
    advised = cg.Scenario(mat(A=A, B=B[:, None, :]), RING).plant
    assert advised.own_B[:, :, 0].tolist() == B.T.tolist()
    assert codes(cg.Scenario((A[:, :, 0], B), RING)) == ["columns-as-inputs"]


def test_real_inputs_still_load_if_there_are_as_many_agents(mat):
    A, pair = np.dstack([np.eye(4, k=2), 2 * np.eye(4, k=2)]), cg.Graph.generate("path", 2)
    planar, dense = np.eye(4, 2, k=-2), np.arange(1.0, 9.0).reshape(4, 2)
    task = cg.Scenario(mat(A=A, B=planar), pair)
    assert task.plant.own_B.tolist() == [planar.tolist()] * 2
    assert codes(task) == ["columns-as-inputs"]
    assert cg.Scenario((A[:, :, 0], dense), pair).notes == ()
    assert cg.Scenario(mat(A=A, B=dense), pair).plant.own_B.tolist() == [dense.tolist()] * 2


@pytest.mark.parametrize("agents", [3, 4])
def test_satellites_share_one_b_with_a_wheel_for_each_of_them(mat, agents):
    inertia = np.array([[4, 0.1, 0.2], [0.1, 5, 0.3], [0.2, 0.3, 6]])
    wheels = np.c_[np.eye(3), np.ones(3)][:, :agents]
    B = np.vstack([np.zeros((3, agents)), np.linalg.solve(inertia, wheels)])
    A = np.array([np.eye(6, k=3) - np.diag([0, 0, 0, k, k, k]) for k in range(agents)])
    for given in ((A, B), mat(A=A.transpose(1, 2, 0), B=B)):
        task = cg.Scenario(given, cg.Graph.generate("ring", agents))
        assert task.plant.own_A.tolist() == A.tolist()
        assert task.plant.own_B.tolist() == [B.tolist()] * agents
        assert codes(task) == ["columns-as-inputs"]


def test_a_single_struct_goes_before_an_array_of_them(mat):
    one, run = {"A": CART[0], "B": CART[1]}, {"A": np.eye(2), "B": np.ones((2, 1))}
    structs = np.array([tuple(run.values())] * 2, dtype=[("A", object), ("B", object)])
    for runs in (structs, cells(run, run)):
        path = mat(sys=one, runs=runs)
        plant = cg.Plant.read(path)
        assert plant == cg.Plant(*CART)
        assert codes(plant) == ["variable-chosen"] * 2
        assert cg.Plant.read(path, "runs.A", "runs.B").own_A.shape == (2, 2, 2)
    lower = {"a": CART[0], "b": CART[1]}
    texts = cells({"A": "first", "B": "x"}, {"A": "second", "B": "y"})
    assert cg.Plant.read(mat(sys=lower, runs=texts)) == cg.Plant(*CART)
    links = mat(net={"A": 1 - np.eye(4)}, runs=cells(run, run))
    assert cg.Graph.read(links, variable="A").edges == 6


def test_steps_in_cells_are_not_about_a_stack(mat):
    path = mat(A=np.dstack([CART[0]] * 4), B=CART[1], dt=cells(0.1, 0.2))
    assert cg.Plant.read(path).own_A.shape == (4, 2, 2)


def test_a_dropped_c_points_to_the_sensors(mat):
    A, B = CART
    C = np.array([[1.0, 0.0]])
    for plant in (
        StateSpace(A, B, C, 0),
        cg.Plant.read(mat(A=A, B=B, C=C)),
        cg.Plant.read(mat(sys={"a": A, "b": B, "c": C})),
        cg.Plant.read(mat(car=cells(*[{"A": A, "B": B, "C": C}] * 4))),
        cg.Plant.read(mat(A=np.dstack([A] * 4), B=B, C=np.dstack([C] * 4))),
        [StateSpace(A, B, C, 0)] * 4,
    ):
        task = cg.Scenario(plant, RING)
        assert codes(task) == ["outputs-dropped"]
        assert (task.sensors, task.plant.A.tolist()) == (None, A.tolist())
        assert codes(task.replace(sensors={"C": C})) == []
    for other in (np.eye(2), np.zeros((1, 2)), np.eye(3), 5.0, "text", cells("a", "b")):
        assert cg.Plant.read(mat(A=A, B=B, C=other)).notes == ()


@pytest.mark.parametrize("h", [0.001, 0.01, 0.1])
@pytest.mark.parametrize("name", ["MassSpring-v0", "Convoy-v0", "Spacecraft-v0"])
def test_a_sampled_plant_is_noted_and_the_advice_converts_it(name, h):
    plant, pair = cg.load_scenario(name).plant, [[0, 1]]
    n, p = plant.B.shape
    step = expm(h * np.block([[plant.A, plant.B], [np.zeros((p, n + p))]]))
    assert "looks-sampled" in codes(cg.Scenario((step[:n, :n], step[:n, n:]), pair, dt=h))
    back = logm(step).real / h
    np.testing.assert_allclose(back[:n], np.c_[plant.A, plant.B], atol=1e-7)
    assert "looks-sampled" not in codes(cg.Scenario((back[:n, :n], back[:n, n:]), pair))


@pytest.mark.parametrize("A", [[[1]], [[0, 1], [-1, 1]], [[1, 2], [3, 1]], [[0.1, 1], [-1, 0.1]]])
def test_an_unstable_plant_is_not_called_sampled(A):
    assert cg.Scenario((A, np.ones(len(A))), RING).notes == ()


def test_cells_beside_a_single_plant_are_not_about_it(mat):
    path = mat(A=CART[0], B=CART[1], dt=cells(0.1, 0.2), E=cells(CART[0], CART[0]))
    assert cg.Plant.read(path) == cg.Plant(*CART)


def test_a_cube_is_read_along_its_first_axis_only_in_python(mat):
    cube, pair = np.arange(8.0).reshape(2, 2, 2), cg.Graph.generate("path", 2)
    assert "stack-axis" in codes(cg.Scenario((cube, CART[1]), pair))
    with pytest.raises(cg.ScenarioError, match="first axis or the last"):
        cg.Scenario(mat(A=cube, B=CART[1]), pair)
    advised = cg.Scenario(mat(A=cells(*cube), B=CART[1]), pair)
    assert (advised.plant.own_A.tolist(), advised.notes) == (cube.tolist(), ())


@pytest.mark.parametrize("name", ["plants_in_cells.mat", "plants_in_structs.mat"])
def test_cells_and_structs_give_a_plant_for_each_agent(name):
    plant = cg.Scenario(STORED / name, RING).plant
    rates = 1 / np.array([0.5, 0.7, 0.3, 0.6])
    np.testing.assert_allclose(plant.own_A, [[[0, 1], [0, -rate]] for rate in rates])
    np.testing.assert_allclose(plant.own_B, [[[0], [rate]] for rate in rates])


@pytest.mark.parametrize(("A", "B"), [("A", "car.B"), ("car.A", "car.B"), ("p.A", "p.B")])
def test_they_do_in_octaves_text_too(A, B):
    plant = cg.Plant.read(STORED / "octave_cells.txt", A, B)
    assert plant.own_A.tolist() == [[[0, 1], [0, -1]], [[0, 1], [0, -2]]]
    assert plant.own_B.tolist() == [[[0], [1]], [[0], [2]]]


def test_each_struct_is_believed(mat):
    one = {"A": CART[0], "B": CART[1], "Ts": 0.0, "E": np.eye(2)}
    assert cg.Plant.read(mat(cars=cells(one, one, one))).own_A.shape == (3, 2, 2)
    for change, cause in (({"Ts": 0.1}, "is discrete"), ({"E": 2 * np.eye(2)}, "descriptor")):
        with pytest.raises(cg.ScenarioError, match=cause):
            cg.Plant.read(mat(cars=cells(one, one | change)), "A", "B")
    for A, cause in (
        (cells(CART[0], np.eye(3)), "same sizes"),
        (cells(CART[0], "text"), "not an array"),
        (cells(*[CART[0]] * 4).reshape(2, 2), "one row or column"),
    ):
        with pytest.raises(cg.ScenarioError, match=cause):
            cg.Plant.read(mat(A=A, B=CART[1]))


def test_a_step_beside_a_named_plant_gives_a_note(mat):
    path = STORED / "workspace_with_step.mat"
    with pytest.raises(cg.ScenarioError, match='naming both: A = "A" and B = "B"') as refusal:
        cg.Scenario(path, RING)
    assert "d2c" not in str(refusal.value)
    table = {"plant": {"file": path, "A": "A", "B": "B"}, "graph": {"kind": "ring", "agents": 4}}
    for task in (cg.load_scenario(table), cg.Scenario(cg.Plant.read(path, "A", "B"), RING)):
        assert task.plant == cg.Plant(*CART)
        assert codes(pickle.loads(pickle.dumps(task))) == ["sample-time-beside"]
    both = mat(A=CART[0], B=CART[1], Ad=np.eye(2), Bd=CART[1], Ts=0.1)
    assert cg.Plant.read(both, "A", "B") == cg.Plant(*CART)
    with pytest.raises(cg.ScenarioError, match="is discrete"):
        cg.Plant.read(both, "Ad", "Bd")


def gains(task):
    return dict(zip(task.graph.labels, task.plant.own_B[:, 1, 0], strict=True))


def test_a_named_plant_stays_with_its_agent(tmp_path):
    task = cg.Scenario(VEHICLES, ROAD)
    cg.save_scenario(task, tmp_path / "road.toml")
    assert to_table(task)["format"] == 3
    tables = {name: {"A": A.tolist(), "b": B.tolist()} for name, (A, B) in VEHICLES.items()}
    listed = [{"agent": name, **table} for name, table in tables.items()]
    for again in (
        task,
        cg.load_scenario(tmp_path / "road.toml"),
        cg.load_scenario({"plant": tables, "graph": {"edges": ROAD}}),
        cg.load_scenario({"plant": listed, "graph": {"edges": ROAD}}),
        cg.Scenario({name: {"A": A, "B": B} for name, (A, B) in VEHICLES.items()}, ROAD),
        cg.Scenario(to_table(task)["plant"], ROAD),
        pickle.loads(pickle.dumps(task)),
        task.replace(graph=cg.Graph.from_edges(ROAD, agents=["van", "car", "truck"])),
    ):
        assert (gains(again), again.notes) == (GAINS, ())


def test_a_dict_is_one_plant_or_names_its_agents(mat):
    for table in ({"A": CART[0], "B": CART[1]}, {"file": mat(A=CART[0], B=CART[1])}):
        assert cg.Scenario(table, RING).plant == cg.Plant(*CART)
    for names in (["B", "A"], ["B", "A", "file"]):
        plants = dict(zip(names, VEHICLES.values(), strict=False))
        task = cg.Scenario(plants, [[names[0], name] for name in names[1:]])
        assert gains(task) == dict(zip(names, GAINS.values(), strict=False))
    with pytest.raises(cg.ScenarioError, match="Unknown key 'C'"):
        cg.Scenario({"A": CART[0], "B": CART[1], "C": np.eye(2)}, RING)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["truck", "van"], "'car' has 0 plants"),
        (["truck", "van", "van", "car"], "'van' has 2 plants"),
        (["truck", "van", "Car"], "Did you mean 'car'"),
        (["truck", "van", None], "Only some"),
    ],
)
def test_every_agent_needs_one_plant(names, cause):
    plants = [{"A": 0, "B": 1} | ({"agent": name} if name else {}) for name in names]
    with pytest.raises(cg.ScenarioError, match=cause):
        cg.load_scenario({"plant": plants, "graph": {"edges": ROAD}})


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"plant": list(VEHICLES.values())}, "plant"),
        ({"initial": [[0, 0], [1, 0], [2, 0]]}, "initial.states"),
        ({"offsets": [[-1, 0], [0, 0], [1, 0]]}, "formation.offsets"),
        ({"input_gain": cg.Uniform(0.1, [1, 2, 3])}, "input_gain"),
        ({"protocol": {"tau": [1, 2, 3]}}, "protocol.tau"),
        ({"uncertainty": cg.Sine(1, [1, 2, 3])}, "sine frequency"),
        ({"disturbance": cg.Constant(np.eye(3, 2))}, "constant amplitude"),
        ({"uncertainty": lambda x, t, i: i}, "the i of"),
    ],
)
def test_a_bare_list_beside_sorted_names_gets_a_note(given, named):
    (note,) = cg.Scenario(**{"plant": CART, "graph": ROAD} | given).notes
    assert "(car, truck, van)" in note
    assert named in note
    for graph in (cg.Graph.from_edges(ROAD, agents=list(GAINS)), cg.Graph.generate("path", 3)):
        assert cg.Scenario(**{"plant": CART, "graph": graph} | given).notes == ()


def test_a_value_that_all_share_gets_none():
    assert cg.Scenario(CART, ROAD, initial=[1, 2], disturbance=cg.Sine([0, 1])).notes == ()


def test_a_formation_is_told_that_the_default_start_is_about_the_origin():
    carts = ([[0, 1], [0, 0]], [0, 1]), cg.Graph.generate("ring", 3)
    offsets = np.array([[0.0, 0.0], [5.0, 0.0], [10.0, 0.0]])
    piled = cg.Scenario(*carts, offsets=offsets)
    assert [note.code for note in piled.notes] == ["start-ignores-formation"]
    assert not piled.replace(initial=cg.Uniform(offsets - 1, offsets + 1)).notes
    with pytest.raises(cg.ScenarioError, match="zeros for those such as speeds"):
        piled.replace(offsets=offsets[:, :1])
