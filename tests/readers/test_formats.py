"""GraphML, GML, Pajek and Matrix Market."""

import networkx as nx
import pytest
import scipy.io

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.graph import Graph

WRITERS = {"graphml": nx.write_graphml, "gml": nx.write_gml, "net": nx.write_pajek}
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n"


def example(kind):
    graph = kind()
    graph.add_weighted_edges_from([("New York", "Köln", 0.5), ("Köln", "Oslo", 1e-5)])
    graph.add_node("alone")
    return graph


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("suffix", WRITERS)
def test_what_networkx_writes(tmp_path, read, suffix, kind, encoding):
    expected, path = example(kind), tmp_path / "clean"
    WRITERS[suffix](expected, path)
    text = path.read_text("utf-8").replace("\n", "\r\n")
    graph = read(text.encode(encoding), f"GRAPH.{suffix.upper()}")
    assert graph.labels == ("Köln", "New York", "Oslo", "alone")
    assert graph.directed == expected.is_directed()
    assert (graph.adjacency.T.toarray() == nx.to_numpy_array(expected, graph.labels)).all()


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_what_scipy_writes(tmp_path, kind, dense):
    matrix = nx.to_scipy_sparse_array(example(kind))
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix.toarray() if dense else matrix)
    assert (matrix != Graph.read(tmp_path / "a.mtx").adjacency.T).nnz == 0


def test_matrix_market_by_hand(read):
    assert read(MARKET + "\n2 2 1\n% note\n2 1 0,5\n").adjacency[0, 1] == 0.5
    assert read("%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n2 1\n1 2").edges == 1


def test_gml_with_repeated_labels_and_edges(read):
    text = """Creator "x" graph [ node [ id 1 label "None" ] node [ id 2 label "None" ]
        edge [ source 1 target 2 value 1e-05 ] edge [ source 2 target 1 value 1e-05 ] ]"""
    graph = read(text, "a.gml")
    assert (graph.labels, graph.edges, graph.adjacency[0, 1]) == ((1, 2), 1, 1)
    assert "labelled by their ids" in " ".join(graph.notes)
    assert read(text, "a.gml", weight="value").adjacency[0, 1] == 1e-5


def test_graphml_labels_and_default_weight(read):
    text = """<graphml><key id="n" for="node" attr.name="Name" attr.type="string"/>
        <key id="w" for="edge" attr.name="Weight" attr.type="double"><default>2</default></key>
        <graph edgedefault="undirected"><node id="0"><data key="n">Oslo</data></node><node id="1"/>
        <edge source="0" target="1"/></graph></graphml>"""
    assert read(text).labels == (0, 1)
    graph = read(text, label="name")
    assert (graph.labels, graph.adjacency[0, 1]) == ((1, "Oslo"), 2)


@pytest.mark.parametrize(
    ("body", "heard"),
    [
        ("*edgeslist\n1 2 3\n2 1\n", [[0, 1, 1], [1, 0, 0], [1, 0, 0]]),
        ("*Arcs\n*Edges\n1 2 0,5 c Red\n1 3 c Blue\n", [[0, 0.5, 1], [0.5, 0, 0], [1, 0, 0]]),
        ("*Arcs\n1 2\n*Edges\n2 3\n", [[0, 0, 0], [1, 0, 1], [0, 1, 0]]),
        ("*Matrix\n0 2 0\n0 0 1\n0 0 0\n", [[0, 0, 0], [2, 0, 0], [0, 1, 0]]),
        ("*Arcs\n1 2\n*Vector v\n*Vertices 3\n1\n2\n3\n", [[0, 0, 0], [1, 0, 0], [0, 0, 0]]),
    ],
)
def test_pajek_without_vertex_lines(read, body, heard):
    graph = read(f"% comment\n*VERTICES 3\n{body}", "a.net")
    assert (graph.labels, graph.adjacency.toarray().tolist()) == ((1, 2, 3), heard)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE g [<!ENTITY a "aa">]><graphml>&a;</graphml>', "entities"),
        ("<graphml>" + "<a>" * 100, "Nesting"),
        ("<graphml><graph>", "Not valid XML"),
        ("<graphml><graph/><graph/></graphml>", "one graph"),
        (
            '<graphml><graph><node id="a"/><edge source="a" target="b"/></graph></graphml>',
            "Declare",
        ),
        ("graph [ " + "a [ " * 100, "Nesting"),
        ("graph [ node [ id 1 ]", "complete"),
        ("graph [ node [ id 1 ] node [ id 1 ] ]", "Two nodes"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "Unknown node '2'"),
        ("graph [\n node [ id 1 label “a b” ] ]", "line 2"),
        ("*Vertices 99999999999\n", "limit"),
        ("*Vertices 2\n*Edges\n0 1\n", "Line 3.*from 1 to 2"),
        ("*Vertices 2\n*Edges\n1 2 much\n", "finite number"),
        (MARKET + "99999999999 99999999999 1\n2 1 1\n", "limit"),
        (MARKET + "9 9 99999999999\n2 1 1\n", "limit"),
        (MARKET + "3 3 2\n2 1 1\n", "complete"),
        (MARKET + "3 3 1\n1 0 1\n", "Line 3"),
        (MARKET + "3 3 2\n2 1 1\n1 2 1\n", "one triangle"),
        (MARKET.replace("real", "complex"), "real, integer or pattern"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals_name_the_cause(read, text, cause):
    with pytest.raises(ScenarioError, match=cause):
        read(text)
