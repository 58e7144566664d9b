"""What a file says about itself is believed, and its content counts for more than its name."""

import gzip
import io

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from consensus_gym.errors import ScenarioError

CHAIN = "1 2\n2 3\n3 4\n"
ONE_WAY = np.eye(4, k=-1)
BOTH_WAYS = ONE_WAY + ONE_WAY.T


def notes(graph):
    return " ".join(graph.notes)


@pytest.mark.parametrize(
    ("header", "directed"),
    [
        ("% asym unweighted", True),
        ("%asym positive\n% 3 4 4", True),
        ("% asym", True),
        ("# Directed graph (each unordered pair of nodes is saved once): a.txt", True),
        ("# A small network\n# This is a directed network\n# FromNodeId ToNodeId", True),
        ("# directed: true", True),
        ("// digraph", True),
        ("A directed graph of four", True),
        ("% sym unweighted", False),
        ("# Undirected graph: a.txt", False),
        ("# directed=False", False),
        ("# non-directed", False),
        ("# not a directed graph", False),
        ("# Films directed by one person, and redirected pages", False),
    ],
)
def test_a_declared_direction(read, header, directed):
    graph = read(f"{header}\n{CHAIN}")
    assert graph.directed == directed
    assert (graph.adjacency.toarray() == (ONE_WAY if directed else BOTH_WAYS)).all()


def test_edges_listed_both_ways_are_undirected_unless_their_weights_differ(read):
    assert not read("# Directed graph\n1 2\n2 1\n2 3\n3 2\n3 3\n").directed
    graph = read("% asym posweighted\n1 2 0.5\n2 1 4\n")
    assert graph.adjacency.toarray().tolist() == [[0, 4], [0.5, 0]]


def test_the_option_overrides_the_header_with_a_note(read):
    graph = read(f"% asym unweighted\n{CHAIN}", directed=False)
    assert not graph.directed
    assert "declares a directed graph" in notes(graph)


def test_a_header_that_says_both_is_refused(read):
    with pytest.raises(ScenarioError, match="both directed and undirected"):
        read(f"# Directed graph\n# It is undirected\n{CHAIN}")


def test_half_of_a_matrix_that_is_declared_undirected(read):
    graph = read("# undirected\n0 1 0 0\n0 0 1 0\n0 0 0 1\n0 0 0 0\n")
    assert (graph.adjacency.toarray() == BOTH_WAYS).all()


@pytest.mark.parametrize("column", ["Directed,true", "is_directed,1", "Direction,directed"])
def test_a_column_of_directions(read, column):
    name, value = column.split(",")
    assert read(f"from,to,{name}\n1,2,{value}\n2,3,{value}\n").directed


def test_the_sides_of_a_bipartite_graph_are_different_agents(read):
    graph = read("% bip unweighted\n% 4 2 3\n1 1\n1 2\n2 2\n2 3\n")
    assert graph.labels == ("L1", "L2", "R1", "R2", "R3")
    assert graph.adjacency.toarray()[:2, 2:].tolist() == [[1, 1, 0], [0, 1, 1]]


@pytest.mark.parametrize(("kind", "weight"), [("posweighted", 3), ("unweighted", 1)])
def test_konect_times_are_neither_weights_nor_a_matrix(read, kind, weight):
    graph = read(f"% sym {kind}\n1 2 3 90\n2 3 3 91\n3 4 3 92\n2 1 3 93\n")
    assert (graph.adjacency.toarray() == weight * BOTH_WAYS).all()


@pytest.mark.parametrize("header", ["% sym unweighted\n% 3 5 5", "# Nodes: 5 Edges: 3"])
def test_declared_sizes(read, header):
    assert read(f"{header}\n{CHAIN}").labels == (1, 2, 3, 4, 5)
    cut = read(f"{header}\n1 2\n2 3\n")
    assert cut.agents == 3
    assert "declares 3 edges, but the file has 2" in notes(cut)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("p edge 4 3\ne 1 2\ne 2 3\ne 3 4\n", "DIMACS"),
        ("c roads, by length\nc\np sp 3 2\nc arcs\na 1 2 7\na 2 3 7\n", "DIMACS"),
        ("p max 3 2\nn 1 s\nn 3 t\na 1 2 7\na 2 3 7\n", "DIMACS"),
        ("p tw 3 2\n1 2\n2 3\n", "DIMACS"),
        ("e 1 2\ne 2 3\ne 3 4\n", "DIMACS keyword"),
        ("graph G {\na b\n}\n", "Graphviz"),
        ('{"a": "b",\n"b": "c"}', "JSON"),
        ("dl n=3\nformat=edgelist1\ndata:\n1 2\n2 3\n", "UCINET"),
        ("nodedef>name\na\nb\nedgedef>node1,node2\na,b\n", "GDF"),
        ("1 a\n2 b\n3 c\n#\n1 2\n2 3\n", "Trivial Graph Format"),
        (
            "%%MatrixMarket matrix coordinate pattern general\n% kind: bipartite graph\n",
            "bipartite",
        ),
    ],
)
def test_other_formats_are_not_taken_for_tables(read, text, cause):
    with pytest.raises(ScenarioError, match=cause):
        read(text)


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


@pytest.mark.parametrize("name", ["a", "a.mat", "a.npz", "a.gml", "a.mtx", "a.paj", "a.xls"])
@pytest.mark.parametrize(
    "content",
    [
        CHAIN,
        f"MATLAB wrote this list\n{CHAIN}",
        f"% a comment\n*Vertices 4\n*Edges\n{CHAIN}",
        'Creator "x" ' + " ".join(nx.generate_gml(nx.path_graph(4))),
        written(lambda file: np.savez(file, A=BOTH_WAYS)),
        written(lambda file: scipy.io.savemat(file, {"A": BOTH_WAYS})),
        gzip.compress(written(lambda file: scipy.io.savemat(file, {"A": BOTH_WAYS}, format="4"))),
    ],
    ids=["edges", "title", "pajek", "gml", "npz", "mat", "mat4"],
)
def test_content_decides(read, content, name):
    assert (read(content, name).adjacency.toarray() == BOTH_WAYS).all()


def test_unsigned_matrix_market(read):
    matrix = scipy.sparse.coo_array(BOTH_WAYS.astype(np.uint32))
    graph = read(written(lambda file: scipy.io.mmwrite(file, matrix)))
    assert (graph.adjacency.toarray() == BOTH_WAYS).all()


def graphml(keys="", default="undirected", first="", second=""):
    return f"""<graphml>{keys}<graph edgedefault="{default}">
        <node id="a"/><node id="b"/><node id="c"/>
        <edge source="a" target="b" {first}/><edge source="b" target="c" {second}/>
        </graph></graphml>"""


@pytest.mark.parametrize(
    ("key", "weight"),
    [
        ('id="w" for="all" attr.name="weight"', 0.25),
        ('id="w" attr.name="weight" attr.type="string"', 0.25),
        ('id="weight" for="edge"', 0.25),
        ('id="w" for="node" attr.name="weight"', 1),
    ],
)
def test_graphml_defaults(read, key, weight):
    graph = read(graphml(f"<key {key}><default> 0.25 </default></key>"))
    assert graph.adjacency.data.tolist() == [weight] * 4


@pytest.mark.parametrize(
    ("default", "first", "second", "heard"),
    [
        ("undirected", "1", "true", [[0, 0, 0], [1, 0, 0], [0, 1, 0]]),
        ("undirected", "1", "0", [[0, 0, 0], [1, 0, 1], [0, 1, 0]]),
        ("directed", "false", "0", [[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
    ],
)
def test_an_edge_has_a_direction_of_its_own(read, default, first, second, heard):
    gml = f"""graph [ directed {int(default == "directed")} node [ id 0 ] node [ id 1 ]
        node [ id 2 ] edge [ source 0 target 1 directed {first} ]
        edge [ source 1 target 2 directed {second} ] ]"""
    for text in (gml, graphml("", default, f'directed="{first}"', f'directed="{second}"')):
        assert read(text).adjacency.toarray().tolist() == heard


def test_yed_labels(read):
    node = (
        '<node id="{}"><data key="d"><y:S><y:NodeLabel>{}<y:M/></y:NodeLabel></y:S></data></node>'
    )
    text = f"""<graphml xmlns:y="y"><key id="d" for="node" yfiles.type="nodegraphics"/><graph>
        {node.format(0, "Oslo")}{node.format(1, "Rome")}<edge source="0" target="1"/>
        </graph></graphml>"""
    assert read(text, label="label").labels == ("Oslo", "Rome")


@pytest.mark.parametrize("generate", [nx.generate_gml, nx.generate_graphml])
def test_attributes_that_differ_from_keywords_in_case(read, generate):
    graph = nx.Graph(Directed="sometimes", Node="x")
    graph.add_node("a", ID=7, Label="same")
    graph.add_edge("a", "b", weight=2.0, Weight=5.0, Source="census", Target="x")
    text = "\n".join(generate(graph))
    assert (read(text).labels, read(text).adjacency[0, 1]) == (("a", "b"), 2)
    assert read(text, weight="Weight").adjacency[0, 1] == 5


@pytest.mark.parametrize("weight", ["weight 1 weight 2", "weight [ x 2 ]"])
def test_a_gml_weight_is_one_number(read, weight):
    with pytest.raises(ScenarioError, match="finite number"):
        read(f"graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 {weight} ] ]")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("*Partition p\n*Vertices 3\n1\n1\n2\n*Network n\n*Vertices 3\n*Edges\n1 2\n2 3", ""),
        ("*Vector v\n*Vertices 3\n1\n1\n2\n*Cluster c\n1\n*Vertices 3\n*Edges\n1 2\n2 3", ""),
        ("*Vertices 3\n*Partition p\n*Vertices 3\n1\n1\n2\n*Edges\n1 2\n2 3", ""),
        ('*Vertices 3\n*Arcs :1 "a"\n*Edges :1 "a"\n1 2\n2 3', ""),
        ('*Vertices 3\n*Edges :1 "likes"\n1 2\n*Edges:2\n2 3', "2 relations"),
        ("*Vertices 3\n*Edges\n1: 1 2\n2: 2 3", "2 relations"),
        ("*Vertices 3\n*Matrix\n0 1 0 1 0 0 0 0 0\n*Matrix\n0 0 0 0 0 1 0 1 0", "2 relations"),
        ("*Vertices 3\n*Edges\n1 2 [1-4]\n2 3 1 [5-*]", "Times"),
    ],
)
def test_pajek_sections(read, text, note):
    graph = read(text)
    assert graph.adjacency.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert note in notes(graph)
    assert ("relations" in notes(graph)) == ("relations" in note)


def test_a_pajek_matrix_of_two_modes(read):
    graph = read("*Vertices 3 1\n*Matrix\n2 5\n")
    assert graph.adjacency.toarray().tolist() == [[0, 2, 5], [2, 0, 0], [5, 0, 0]]
