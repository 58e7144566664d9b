"""A graph above a limit is refused before it is built. Each file here is damaged further down."""

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.readers import edge_table, edges, text


@pytest.fixture
def small_limits(monkeypatch):
    for module, name in (
        (edges, "MAX_AGENTS"),
        (edge_table, "MAX_AGENTS"),
        (edges, "MAX_EDGES"),
        (text, "MAX_LINES"),
    ):
        monkeypatch.setattr(module, name, 100)
    monkeypatch.setattr(text, "MAX_CELLS", 1000)


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize(
    "content",
    [
        "".join(f"{2 * i} {2 * i + 1}\n" for i in range(60)) + "1 2 x y z",
        "# Nodes: 101\n" + "1 2\n" * 60 + "x",
        "% sym unweighted\n% 1 101 101\n1 2\n",
        "0," * 1100 + '"',
        "[" + "0 1;" * 101 + "]",
        "*Vertices 101\nx",
        "*Vertices 3\n*Arcslist\n1 " + "2 " * 101 + "x",
        "graph [" + "node\t[ id 1 ]" * 101,
        "<graphml><graph>" + '<node id="1"/>' * 101,
    ],
    ids=lambda content: content[:16],
)
def test_files(read, content):
    with pytest.raises(cg.ScenarioError, match="limit of 1"):
        read(content)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cg.Graph.from_edges([[0, 1]], agents=range(10**12)),
        lambda: cg.Graph.from_edges(np.broadcast_to([0, 1], (10**12, 2))),
        lambda: cg.Graph.from_adjacency(np.broadcast_to(1.0, (10**6, 10**6))),
        lambda: cg.Scenario(plant=([[0]], [[1]]), graph=np.broadcast_to([0, 1], (10**12, 2))),
        lambda: cg.Scenario(plant=([[0]], [[1]]), graph=np.broadcast_to(1, (10**6, 10**6))),
    ],
)
def test_arrays(make):
    with pytest.raises(cg.ScenarioError, match="above the limit"):
        make()


def test_running_out_of_memory_names_the_file(read, monkeypatch):
    monkeypatch.setattr(text, "decode", lambda *_: np.empty(2**60, np.uint8))
    with pytest.raises(cg.ScenarioError, match=r"graph\.txt: .* more memory"):
        read("0 1")
