import copy
import pickle
import tomllib

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
import tomli_w

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.plant import Plant, as_plant, plant_from_table, plant_to_table

A = [[0.0, 1.0], [-2.0, -0.1]]
B = [[0.0], [0.4]]
C, D = [[1.0, 0.0]], [[0.0]]


def assert_is_example(plant):
    assert (plant.A.tolist(), plant.B.tolist(), plant.n, plant.p) == (A, B, 2, 1)


@pytest.mark.parametrize(
    "given",
    [
        (A, B),
        (A, [0, 0.4]),
        (scipy.sparse.csr_array(A), np.array(B)),
        control.ss(A, B, C, D),
        scipy.signal.StateSpace(A, B, C, D),
    ],
)
def test_every_form_gives_the_same_plant(given):
    assert_is_example(as_plant(given))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (control.ss(A, B, C, D, 0.1), "discrete-time"),
        (control.ss(A, B, C, D, True), "discrete-time"),
        (scipy.signal.StateSpace(A, B, C, D, dt=0.1), "discrete-time"),
        (control.tf([1], [1, 1]), "transfer function"),
        (([[0, 1]], [1]), "square"),
        ((A, [[0, 1]]), "Transpose"),
        ((A, [0, np.nan]), "finite"),
        ((A, [0, 1j]), "real"),
        ((A, [[], []]), "with entries"),
        ((scipy.sparse.eye_array(10**6), B), "limit"),
    ],
)
def test_refusals_name_the_cause(given, cause):
    with pytest.raises(ScenarioError, match=cause):
        as_plant(given)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_plant_and_its_copies_cannot_be_edited(clone):
    source = np.array(A)
    original = Plant(source, B)
    source[0, 0] = 9
    for plant in original, clone(original):
        assert_is_example(plant)
        with pytest.raises(ValueError, match="read-only"):
            plant.A[0, 0] = 1
        with pytest.raises(AttributeError):
            plant.B = B


@pytest.mark.parametrize(
    "save",
    [
        lambda file, **arrays: scipy.io.savemat(file, arrays),
        lambda file, **arrays: scipy.io.savemat(file, arrays, format="4"),
        lambda file, **arrays: scipy.io.savemat(file, {"sys": arrays}, do_compression=True),
        np.savez,
        np.savez_compressed,
    ],
)
def test_files(tmp_path, save):
    path = tmp_path / "PLANT.MAT"
    with path.open("wb") as file:
        save(file, A=A, B1=[[1.0], [1.0]], B2=B, Ts=0.0)
    assert_is_example(Plant.read(path, B="B2"))
    assert_is_example(plant_from_table({"file": path.name, "B": "B2"}, tmp_path))
    with pytest.raises(ScenarioError, match=r"PLANT\.MAT.*'B'.*B1.*B2"):
        as_plant(path)

    with path.open("wb") as file:
        save(file, A=A, B=B, Ts=0.1)
    with pytest.raises(ScenarioError, match=r"discrete-time.*Ts = 0\.1"):
        Plant.read(path)


def test_table_round_trip(tmp_path):
    text = tomli_w.dumps(plant_to_table(Plant(A, B)))
    assert_is_example(plant_from_table(tomllib.loads(text), tmp_path))


@pytest.mark.parametrize(
    ("table", "cause"),
    [({"A": A}, "lacks the key 'B'"), ({"fiel": "a"}, "'file'"), ({"file": "no.mat"}, "no.mat")],
)
def test_bad_tables(tmp_path, table, cause):
    with pytest.raises(ScenarioError, match=cause):
        plant_from_table(table, tmp_path)
