"""MATLAB and NumPy files."""

import contextlib
import gzip
import io
import pickle
import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from consensus_gym.errors import ScenarioError
from consensus_gym.readers import text

STAR = np.array([[0, 1, 1, 1], [1, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]], dtype=np.uint8)
SPARSE = scipy.sparse.csc_array(STAR.astype(float))


def written(save, *args, **options):
    stream = io.BytesIO()
    save(stream, *args, **options)
    return stream.getvalue()


def mat(compress=False, **variables):
    return written(scipy.io.savemat, variables, do_compression=compress)


@pytest.mark.parametrize(
    "data",
    [
        mat(G=STAR, name="star", groups=np.ones((4, 1))),
        mat(True, Problem={"A": SPARSE, "id": 7, "notes": np.array(["a", 1], dtype=object)}),
        mat(edges=[[1, 2], [1, 3], [1, 4]]),
        written(np.savez, L=np.diag([3, 1, 1, 1]) - STAR),
        written(np.save, STAR.astype(bool)),
        written(scipy.sparse.save_npz, SPARSE),
    ],
    ids=range(6),
)
def test_the_graph_is_found(read, data):
    assert (read(data, "a.mat").adjacency.toarray() == STAR).all()


def test_a_choice_of_variables_is_the_users(read):
    data = mat(first=STAR, second=2 * STAR)
    with pytest.raises(ScenarioError, match=r"first, second.*Set variable"):
        read(data, "a.mat")
    assert read(data, "a.mat", variable="second").adjacency[0, 1] == 2


def test_nothing_is_unpickled(read, tmp_path):
    class MakesFile:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    archive = written(np.savez, A=np.array([MakesFile()]))
    with pytest.raises(ScenarioError, match="never loaded"):
        read(archive, "a.npz", variable="A")
    for name in "a.npz", "a.gpickle", "a.txt":
        with pytest.raises(ScenarioError):
            read(pickle.dumps(MakesFile()), name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "pack",
    [
        lambda zeros: mat(True, A=zeros),
        lambda zeros: written(np.savez_compressed, A=zeros),
        lambda zeros: gzip.compress(zeros.tobytes()),
        lambda zeros: zeros.tobytes(),
    ],
)
def test_the_size_limit_holds_for_unpacked_data(read, monkeypatch, pack):
    monkeypatch.setattr(text, "MAX_BYTES", 10_000)
    with pytest.raises(ScenarioError, match="larger than the limit"):
        read(pack(np.zeros((100, 100))), "a.mat")


def test_headers_are_not_trusted(read):
    cell = mat(c=np.array([[1, "a"]], dtype=object))
    huge = cell.replace(struct.pack("<2i", 1, 2), struct.pack("<2i", 10**5, 10**5), 1)
    with pytest.raises(ScenarioError, match="larger than its data"):
        read(huge, "a.mat")
    shape = struct.pack("<4i", 5, 8, 1, 1)
    with pytest.raises(ScenarioError, match="no valid shape"):
        read(mat(c="a").replace(shape, struct.pack("<4i", 5, 0, 1, 0)), "a.mat")
    with pytest.raises(ScenarioError, match="too short"):
        read(written(np.save, STAR).replace(b"(4, 4), }      ", b"(4000, 40000),}"), "a.npy")
    with pytest.raises(ScenarioError, match="-v7'"):
        read(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "a.mat")
    nested = {"A": STAR}
    for _ in range(40):
        nested = {"inner": nested}
    with pytest.raises(ScenarioError, match="Nesting"):
        read(mat(**nested), "a.mat")


def test_a_damaged_byte_never_crashes(read):
    data = mat(Problem={"A": SPARSE, "name": "star"})
    for at in range(128, len(data), 4):
        with contextlib.suppress(ScenarioError):
            read(data[:at] + b"\x63" + data[at + 1 :], "a.mat")
