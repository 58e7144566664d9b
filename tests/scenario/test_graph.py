import copy
import pickle
import random
import tomllib

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import tomli_w

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.graph import Graph, as_graph, graph_from_table, graph_to_table

EDGES = [[0, 1, 2], [1, 2, 1], [2, 3, 3], [0, 2, 1]]
ADJACENCY = np.array([[0, 2, 1, 0], [2, 0, 1, 0], [1, 1, 0, 3], [0, 0, 3, 0]])
LAPLACIAN = np.array([[3, -2, -1, 0], [-2, 3, -1, 0], [-1, -1, 5, -3], [0, 0, -3, 3]])
CHAIN = [[0, 0, 0], [-1, 1, 0], [0, -1, 1]]  # 0 → 1 → 2: agent 0 hears nobody.


def laplacian(graph):
    return graph.laplacian().toarray().tolist()


@pytest.mark.parametrize(
    "given",
    [
        EDGES,
        np.array(EDGES, dtype=float),
        [[0, 1, 2], [1, 2], [2, 3, 3], [0, 2]],
        [*EDGES, [1, 1, 5], [1, 0, 2], [1, 3, 0]],
        ADJACENCY.tolist(),
        ADJACENCY.astype(np.uint8),
        ADJACENCY + np.eye(4),
        scipy.sparse.csc_matrix(ADJACENCY.astype(np.uint8)),
        LAPLACIAN,
        scipy.sparse.coo_array(LAPLACIAN),
        nx.Graph([(i, j, {"weight": w}) for i, j, w in reversed(EDGES)]),
    ],
)
def test_every_form_gives_the_same_graph(given):
    graph = as_graph(given)
    assert laplacian(graph) == LAPLACIAN.tolist()
    assert (graph.labels, graph.edges, graph.directed) == ((0, 1, 2, 3), 4, False)
    assert graph.adjacency.dtype == np.float64
    assert graph.adjacency.indices.tolist() == np.nonzero(ADJACENCY)[1].tolist()


def test_order_of_edges_does_not_matter():
    edges = [[f"bus{i}", f"bus{i + 1}", i + 1] for i in range(11)]
    graph = Graph.from_edges(edges)
    assert graph.labels == tuple(f"bus{i}" for i in range(12))
    random.Random(0).shuffle(edges)
    assert Graph.from_edges([[j, i, w] for i, j, w in edges]) == graph


@pytest.mark.parametrize(
    "graph",
    [
        Graph.from_edges([[0, 1], [1, 2]], directed=True),
        Graph.generate("path", 3, directed=True),
        as_graph(nx.DiGraph([(0, 1), (1, 2)])),
        Graph.from_adjacency(np.eye(3, k=1)),
        Graph.from_adjacency(np.eye(3, k=-1), convention="paper"),
        Graph.from_laplacian(CHAIN, convention="paper"),
        Graph.from_laplacian(np.transpose(CHAIN)),
        Graph.from_laplacian([[1, -1, 0], [0, 1, -1], [0, 0, 0]], convention="networkx"),
    ],
)
def test_the_head_of_a_directed_path_leads(graph):
    assert (laplacian(graph), graph.directed, graph.edges) == (CHAIN, True, 2)


def test_notes_say_what_was_done():
    notes = " ".join(Graph.from_edges([[1, 2, 0.5], [2, 1, 0.5], [2, 2], [2, 3]]).notes)
    for fact in "start at 1", "1 self-loop", "1 duplicate", "from 0.5 to 1":
        assert fact in notes
    assert Graph.from_edges([[0, 1]]).notes == ()


@pytest.mark.parametrize(("rule", "weight"), [("sum", 5), ("max", 3)])
def test_parallel_edges(rule, weight):
    assert Graph.from_edges([[0, 1, 2], [1, 0, 3]], duplicates=rule).adjacency[0, 1] == weight


@pytest.mark.parametrize(("weight", "connectivity"), [("weight", 1.187), (False, 0.4685)])
def test_karate_club_with_and_without_weights(weight, connectivity):
    graph = Graph.from_networkx(nx.karate_club_graph(), weight=weight)
    assert np.linalg.eigvalsh(laplacian(graph))[1] == pytest.approx(connectivity, abs=1e-3)
    assert ("weights-source" if weight else "weights-ignored") in [n.code for n in graph.notes]


def test_labels():
    graph = Graph.from_edges([["Oslo", 3], [3, 10]])
    assert [graph.index(label) for label in (3, "3", np.int64(10), "Oslo")] == [0, 0, 1, 2]
    with pytest.raises(ScenarioError, match="Did you mean 'Oslo'"):
        graph.index("olso")
    assert Graph.from_edges([[1, 2]], agents=4).labels == (0, 1, 2, 3)
    assert Graph.from_edges([[1, 4]], agents=4).labels == (1, 2, 3, 4)
    assert as_graph(nx.grid_2d_graph(1, 2)).labels == ("(0, 0)", "(0, 1)")


@pytest.mark.parametrize(
    ("given", "edges"),
    [
        ([[0, 1], [1, 2]], 2),
        ([[0, 1], [1, 0]], 1),
        ([[0, 1, 1], [1, 2, 1], [2, 3, 1]], 3),
        ([[0, 1, 0], [1, 0, 1], [0, 1, 0]], 2),
        ([[0]], 0),
    ],
)
def test_small_squares_are_told_apart(given, edges):
    assert as_graph(given).edges == edges


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([[0, 2], [2, 0]], "could be a matrix or a list of edges"),
        (CHAIN, "convention"),
        ([[0, 1, -1]], "not negative"),
        ([[0, 1, np.nan]], "finite"),
        ([[0, 1, "2"]], "must be a number"),
        ([[0, 1, 2], [1, 0, 3]], "weights 2 and 3"),
        ([[0, 1.5]], "whole number or text"),
        ([[3, "3"]], "Two agents"),
        ([0, 1], r"\[i, j\]"),
        ([], "no edges"),
        (None, "must be a Graph"),
        (np.ones((4, 5)), "square"),
        (LAPLACIAN + np.eye(4), "sums to 1"),
        (scipy.sparse.coo_array((10**10, 10**10)), "limit"),
    ],
)
def test_refusals_name_the_cause(given, cause):
    with pytest.raises(ScenarioError, match=cause):
        as_graph(given)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(
    "clone", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_graph_and_its_copies_cannot_be_edited(clone):
    graph = clone(Graph.from_edges(EDGES))
    for place in (0, 1), (0, 3):
        with pytest.raises(ValueError, match="read-only"):
            graph.adjacency[place] = 7
    with pytest.raises(ValueError, match="read-only"):
        graph.adjacency.setdiag(1)
    with pytest.raises(AttributeError):
        graph.directed = True
    graph.adjacency.copy().setdiag(1)
    assert laplacian(graph) == LAPLACIAN.tolist()


@pytest.mark.parametrize(
    "graph",
    [
        Graph.from_edges([], agents=1),
        Graph.from_edges([[2, 0, 0.1], [0, 2, 1 / 3]], agents=4, directed=True),
        Graph.from_edges([["b", "7"], ["b", 1]], agents=["b", "alone", "7", 1]),
    ],
)
def test_table_round_trip(graph, tmp_path):
    table = tomllib.loads(tomli_w.dumps(graph_to_table(graph)))
    assert graph_from_table(table, tmp_path) == graph


def test_a_file_is_found_beside_the_scenario(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "g.csv").write_text("0,1\n1,2\n")
    assert laplacian(graph_from_table({"file": "data\\g.csv", "directed": True}, tmp_path)) == CHAIN


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({}, "exactly one"),
        ({"kind": "ring", "edges": []}, "edges and kind"),
        ({"kind": "ring"}, "lacks the key 'agents'"),
        ({"edges": [[0, 1]], "seed": 1}, "no meaning"),
        ({"edges": [[0, 1]], "directed": "no"}, "true or false"),
        ({"edges": [[0, 5]], "agents": 3}, "agents is 3"),
        ({"edge": []}, "Did you mean 'edges'"),
    ],
)
def test_bad_tables(table, cause, tmp_path):
    with pytest.raises(ScenarioError, match=cause):
        graph_from_table(table, tmp_path)
