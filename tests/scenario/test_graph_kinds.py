import networkx as nx
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.graph import Graph, graph_to_table


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        ("ring", {}, nx.cycle_graph(6)),
        ("ring", {}, nx.path_graph(2)),
        ("ring", {"directed": True}, nx.cycle_graph(5, nx.DiGraph)),
        ("path", {}, nx.path_graph(4)),
        ("star", {}, nx.star_graph(4)),
        ("grid", {}, nx.grid_2d_graph(3, 4)),
        ("grid", {"columns": 2}, nx.grid_2d_graph(5, 2)),
        ("complete", {}, nx.complete_graph(7)),
        ("random", {"probability": 1}, nx.complete_graph(5)),
    ],
)
def test_kinds_match_networkx(kind, options, expected):
    graph = Graph.generate(kind, len(expected), **options)
    assert (graph.adjacency.T.toarray() == nx.to_numpy_array(expected, sorted(expected))).all()
    assert graph.notes == ()


@pytest.mark.parametrize("kind", ["ring", "path", "star", "grid", "random"])
@pytest.mark.parametrize("agents", [1, 2, 3, 7, 100_000])
def test_every_size_is_connected_and_sparse(kind, agents):
    graph = Graph.generate(kind, agents)
    assert connected_components(graph.adjacency)[0] == 1
    assert graph.agents == agents
    assert graph.edges <= 2 * agents


def test_each_pair_has_the_asked_probability():
    draws = [Graph.generate("random", 6, seed=seed, probability=0.6) for seed in range(1000)]
    share = np.mean([graph.adjacency.toarray() for graph in draws], axis=0)
    assert np.abs(share - 0.6 * (1 - np.eye(6))).max() < 4 * np.sqrt(0.6 * 0.4 / 1000)


def test_mean_degree():
    assert 2 * Graph.generate("random", 5000, degree=8).edges / 5000 == pytest.approx(8, rel=0.03)
    assert Graph.generate("random", 50, probability=0).edges == 49


def test_a_seed_keeps_its_graph():
    """Published results depend on these edges, so no release may change them."""
    edges = graph_to_table(Graph.generate("random", 6, seed=2**64))["edges"]
    assert edges == [[0, 2], [0, 4], [0, 5], [1, 4], [1, 5], [2, 3], [2, 4], [3, 4], [4, 5]]


@pytest.mark.parametrize(
    ("kind", "agents", "options", "cause"),
    [
        ("rign", 4, {}, "Did you mean 'ring'"),
        ("ring", 0, {}, "1 or more"),
        ("ring", 10**12, {}, "limit"),
        ("complete", 100_000, {}, "limit"),
        ("random", 100_000, {"probability": 0.5}, "limit"),
        ("star", 4, {"directed": True}, "cannot be directed"),
        ("ring", 4, {"seed": 1}, "'seed'"),
        ("random", 4, {"seed": -1}, "seed"),
        ("random", 4, {"degree": 4}, "allow 3"),
        ("random", 4, {"degree": 2, "probability": 0.5}, "Remove one"),
    ],
)
def test_refusals_name_the_cause(kind, agents, options, cause):
    with pytest.raises(ScenarioError, match=cause):
        Graph.generate(kind, agents, **options)


@pytest.mark.parametrize("kind", ["ring", "path", "star", "grid", "random"])
def test_a_large_graph_is_the_same_with_32_bit_default_integers(kind, monkeypatch):
    """As with NumPy 1 on Windows."""
    expected, arange = Graph.generate(kind, 50_000), np.arange
    monkeypatch.setattr(np, "arange", lambda *ends, dtype=np.int32: arange(*ends, dtype=dtype))
    assert Graph.generate(kind, 50_000) == expected
