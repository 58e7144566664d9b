"""The text that Octave's `save` writes by default."""

import gzip

import pytest

import consensus_gym as cg


def variable(name, kind, body, **keywords):
    header = "".join(f"# {key}: {value}\n" for key, value in keywords.items())
    return f"# name: {name}\n# type: {kind}\n{header}{body}\n\n\n"


CREATED = "# Created by Octave 8.4.0\n"
SQUARE = {"rows": 4, "columns": 4}
ROWS = " 0 1 0 0\n 0 0 1 0\n 0 0 0 1\n 0 0 0 0"
A = variable("A", "matrix", " 0 1\n 0 -0.5", rows=2, columns=2)
B = variable("B", "matrix", " 0\n 2", rows=2, columns=1)
TITLE = variable("title", "string", "a cart", elements=1, length=6)


@pytest.mark.parametrize(
    "text",
    [
        variable("G", "matrix", ROWS, **SQUARE),
        variable("G", "global bool matrix", ROWS, **SQUARE) + TITLE + variable("n", "scalar", 4),
        variable("G", "sparse matrix", "1 2 1\n2 3 1\n3 4 1", nnz=3, **SQUARE),
        variable("G", "uint8 matrix", " 4 4\n" + "\n".join("0000100001000010"), ndims=2),
    ],
)
def test_a_graph(read, text):
    graph = read(CREATED + text, "a.mat")
    assert list(zip(*graph.adjacency.nonzero(), strict=True)) == [(1, 0), (2, 1), (3, 2)]


def plant(tmp_path, text, pack=str.encode):
    path = tmp_path / "plant.mat"
    path.write_bytes(pack(CREATED + text))
    return cg.Plant.read(path)


@pytest.mark.parametrize(
    "text",
    [
        TITLE + A + B,
        variable("sys", "scalar struct", " 1 1\n# length: 3", ndims=2) + A + TITLE + B,
        variable("old", "cell", "", rows=1, columns=1) + A.replace("0.5", "9") + A + B,
    ],
)
@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_a_plant(tmp_path, text, pack):
    assert plant(tmp_path, text, pack) == cg.Plant([[0, 1], [0, -0.5]], [0, 2])


def test_what_eye_gives(tmp_path):
    eye = variable("B", "diagonal matrix", "1\n3", rows=2, columns=2)
    assert plant(tmp_path, A + eye).B.tolist() == [[1, 0], [0, 3]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (A + B + variable("Ts", "scalar", 0.1), "iscrete"),
        (A + B.replace("\n 2", ""), "'B' does not hold"),
        (A + A + B, "Two variables"),
        (A + B.replace("matrix", "complex matrix"), "not an array"),
        (A + variable("B", "diagonal matrix", 1, rows=1, columns=10**12), "limit"),
    ],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(cg.ScenarioError, match=cause):
        plant(tmp_path, text)


@pytest.mark.parametrize(
    ("start", "option"), [(b"Octave-1-L\0\1\0\0\0A", "-binary"), (b"\x89HDF\r\n\x1a\n", "-hdf5")]
)
@pytest.mark.parametrize("reader", [cg.Plant.read, cg.Graph.read])
def test_its_other_formats_are_named(tmp_path, start, option, reader):
    (tmp_path / "a.mat").write_bytes(start + bytes(200))
    with pytest.raises(cg.ScenarioError, match=f"Octave's {option} files .* -v7"):
        reader(tmp_path / "a.mat")
