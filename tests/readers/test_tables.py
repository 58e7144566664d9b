"""Edge lists and matrices as people save them: the clean file's graph, or a named cause."""

import gzip
import io
import itertools

import numpy as np
import pytest

from consensus_gym.errors import ScenarioError

WEIGHTS = np.array([[0, 0.5, 0, 0], [0.5, 0, 1.25, 0], [0, 1.25, 0, 2], [0, 0, 2, 0]])
PATH = (WEIGHTS > 0).astype(float)


def saved(array, **options):
    stream = io.StringIO()
    np.savetxt(stream, array, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "0 1 0.5\n1 2 1.25\n2 3 2\n",
        "0\t1\t0,5\r1\t2\t1,25\r2\t3\t2",
        "0\t\t1 0.5\n1\t2\t1.25\n  2   3\t2\n",
        "Title\n0\t\t1\t0.5\n1\t2\t1.25\n2\t\t3\t2\n",
        "0 1 0,5\n1 2 1,25\n2 3 2,0\n",
        "0, 1, 0.5  # slow\n1, 2, 1.25\n% note\n\n2, 3, 2,\n,,\n",
        '0,1,"0,5"\n1,2,"1,25"\n2,3,2\n',
        "A weighted path\n0 1 0.5\n1 2 1.25\n2 3 2\n",
        "My network, 2024;;\n\nSOURCE;Target;WEIGHT\n0;1;0,5\n1;2;1,25\n2;3;2\n",
        "sep=|\nweight|to|from\n0.5|1|0\n1.25|2|1\n2|3|2\n",
        ",source,target,weight\n0,0,1,0.5\n1,1,2,1.25\n2,2,3,2\n",
        "line,node_i,node_j,weight,kind\na,0,1,0.5,x\nb,1,2,1.25,x\nc,2,3,2,y\n",
        "i,j,w\n0,1,0.5\ni,j,w\n1,2,1.25\n2,3,2\n",
        "0 1 {'weight': 0.5}\n1 2 {'a': 'b, c', 'weight': np.float64(1.25)}\n2 3 {'weight': 2}\n",
        saved([[0.5, 0, 1], [1.25, 1, 2], [2, 2, 3]], header="weight source target"),
        saved(WEIGHTS),
        saved(WEIGHTS, fmt="%g").replace(".", ","),
        saved(np.diag(WEIGHTS.sum(axis=1)) - WEIGHTS, delimiter=","),
        "Links;;;\n" + saved(WEIGHTS, fmt="%g", delimiter=";").replace(".", ","),
        "0,1,2,3\n" + saved(WEIGHTS, fmt="%g", delimiter=","),
        ",0,1,2,3\n0,0,0.5,0,0\n1,0.5,0,1.25,0\n2,0,1.25,0,2\n3,0,0,2,0\n",
    ],
)
def test_spellings_of_one_weighted_graph(read, text):
    graph = read(text)
    assert (graph.labels, graph.directed) == ((0, 1, 2, 3), False)
    assert (graph.adjacency.toarray() == WEIGHTS).all()


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("1 2\n2 3\n3 4", (1, 2, 3, 4)),
        ("Sensor network\nleft right\n1 2\n2 3\n3 4", (1, 2, 3, 4)),
        ("1,2.0\n2,3.0\n3,4.0", (1, 2, 3, 4)),
        ("007,008\n008,009\n009,010", ("007", "008", "009", "010")),
        ("node1,node2\nnode2,node3\nnode3,node10", ("node1", "node2", "node3", "node10")),
        ("u v\nv w\nw x", ("u", "v", "w", "x")),
        ("Roads\nA a,B b\nB b,C c\nC c,D d", ("A a", "B b", "C c", "D d")),
        ('from\tto\nA a\t"B, b"\nB, b\tC\nC\tD', ("A a", "B, b", "C", "D")),
        ("from,to,length\na,b,7\nb,c,8\nc,d,9", ("a", "b", "c", "d")),
        ("z,y,x,w\n0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0", ("z", "y", "x", "w")),
        ("u,v,w,x\n0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0", ("u", "v", "w", "x")),
        ("z,0,1,0,0\ny,1,0,1,0\nx,0,1,0,1\nw,0,0,1,0", ("z", "y", "x", "w")),
        ("y z x w\nz 1 0 0 0\ny 0 1 1 0\nx 1 0 0 1\nw 0 0 1 0", ("z", "y", "x", "w")),
    ],
)
def test_labels_are_kept(read, text, labels):
    graph = read(text)
    assert graph.labels == labels
    assert (graph.adjacency.toarray() == PATH).all()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    graph = read("from,to\r\nKöln,Zürich\r\n".encode(encoding), "ROADS.CSV")
    assert graph.labels == ("Köln", "Zürich")
    assert ("Windows-1252" in " ".join(graph.notes)) == (encoding == "cp1252")


def test_options_settle_what_is_open(read):
    assert read("Омск,Уфа".encode("cp1251"), encoding="cp1251").labels == ("Омск", "Уфа")
    text = "line,head,tail,x\nl1,a,b,0.5\n"
    assert read(text, source="HEAD", target=2, weight="x").adjacency[0, 1] == 0.5
    assert read("0 1 1,500", decimal=",").adjacency[0, 1] == 1.5
    assert read("0 1 -4", weight=False).adjacency[0, 1] == 1
    assert read("town,city\na,b\nb,c", header=True).agents == 3
    assert read("leader,1\n1,2\n2,3", header=False).agents == 4
    assert read("0 2\n2 0", format="edges").labels == (0, 2)
    assert read("0 2\n2 0", format="adjacency").adjacency[0, 1] == 2


def test_direction(read):
    heard = [[0, 0], [1, 0]]
    assert read("to,from\n1,0", directed=True).adjacency.toarray().tolist() == heard
    assert read("Source,Target,Type\n0,1,Directed").adjacency.toarray().tolist() == heard
    assert read(",a,b\na,0,1\nb,0,0").adjacency.toarray().tolist() == heard


def test_gzip(read):
    assert read(gzip.compress(b"0 1\n1 2\n"), "graph.txt.gz").edges == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("# nothing\n", "no data"),
        ("from,to\n", "no edges"),
        ("0 1\n1 2\n3\n", "Line 3"),
        ("0,1\n1,2\n2;3\n3,4\n", "Line 3"),
        ("from,to,weight\n0,1,0,5\n1,2,1\n", "Line 2 has 4"),
        ("from,to,weight\n0,1,\n1,2,1\n", "Line 2 has an empty cell"),
        ("from,to\n0,1\n1,NaN\n", "Line 3.*missing id"),
        ("0,1\n#DIV/0!,2\n2,3\n", "Line 2.*missing id"),
        ("0,1\n1,2\n2,3\nTotal,6\n", "totals"),
        ("0 1 1,500\n", "decimal"),
        ("0;1;1.500\n1;2;0,5\n", "decimal"),
        ("01,2\n1,3\n3,4\n", "leading zeros"),
        ("0 -> 1\n1 -> 2\n", "'->'"),
        ("from,to\n[0, 1]\n[1, 2]\n", "id belongs"),
        ("0 1 2\n1 2\n2 3\n", "further neighbours"),
        ("town,city\na,b\nb,c\n", "header or an edge"),
        ("4 5\n0 1\n1 2\n2 3\n3 0\n0 2\n", "header or an edge"),
        ("leader,1\n1,2\n2,3\n", "header or an edge"),
        ("line,head,tail\n1,2,3\n2,3,4\n", "Set source and target"),
        ("0 2\n2 0\n", "matrix or a list of edges"),
        ("NaN,1,2,3\n1,0,0,0\n2,0,0,0\n3,0,0,0\n", "Line 1 has 'NaN'"),
        ("0,1,0,0\n1,0,1,0\n0,1,0\n0,0,1,0\n", "no square matrix"),
        (",a,b,c\na,0,1,0\nb,1,0,1\nd,0,1,0\n", "row 'd'"),
        ('a,"b\nb,c\n', "quote"),
        ("0 1\n\x01\x02\n", "not a text file"),
    ],
)
def test_refusals_name_the_file_and_cause(read, text, cause):
    with pytest.raises(ScenarioError, match=rf"graph\.txt: .*{cause}"):
        read(text)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"wieght": 2}, "Did you mean 'weight'"),
        ({"weight": "cots"}, "Did you mean 'cost'"),
        ({"source": "from"}, "both source and target"),
        ({"variable": "A"}, "no meaning"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"format": "excel"}, "Unknown format"),
    ],
)
def test_bad_options(read, options, cause):
    with pytest.raises(ScenarioError, match=cause):
        read("from,to,cost\n0,1,2\n", **options)


def test_too_many_lines(read):
    with pytest.raises(ScenarioError, match="limit of 5,000,000 lines"):
        read("0 1" + "\n" * 5_000_001)


@pytest.mark.parametrize(
    "content",
    [
        "from,to,weight\n-,-,kg\n0,1,2\n1,2,3\n",
        "from,to,weight\n,,-\na,b,2\nb,c,3\n",
        "from;to;length\n;;km\na;b;2\nb;c;3\n",
        "from,to,length\nname,name,km\na,b,2\nb,c,3\n",
        "from,to\n(id),(id)\n0,1\n1,2\n",
        "from to length\n[-] [-] [m]\n0 1 2\n1 2 3\n",
        ",a,b,c\nunit,m,m,m\na,0,1,1\nb,1,0,1\nc,1,1,0\n",
        ",a,b,c\n,-,-,-\na,0,1,1\nb,1,0,1\nc,1,1,0\n",
    ],
)
def test_a_row_of_units_is_named(read, content):
    with pytest.raises(ScenarioError, match=r"Line 2, .* row of units"):
        read(content)
    assert read(content.replace("\n", "\n#", 1), header=True).agents == 3


@pytest.mark.parametrize("content", ["from,to\na,b\n1,2\n2,3\n", "u,v,km\na,b,far\n1,2,3\n2,3,4\n"])
def test_two_names_above_numbers_are_an_edge(read, content):
    graph = read(content)
    assert (graph.labels, graph.edges) == ((1, 2, 3, "a", "b"), 3)
    assert "edge-may-be-units" in [note.code for note in graph.notes]


def test_another_fault_is_not_blamed_on_units(read):
    with pytest.raises(ScenarioError, match="convention is for matrices"):
        read("from,to\na,b\n1,2\n2,3\n", convention="paper")


def test_units_that_are_skipped_with_the_header_do_no_harm(read):
    assert read("Car,Next\n(id),(id)\n0,1\n1,2\n").labels == (0, 1, 2)


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
@pytest.mark.parametrize("top", [["name", "a", "b", "c"], ["", "a", "b", "c"], ["", "4", "5", "6"]])
def test_a_matrix_has_its_columns_in_any_order(read, top, order):
    weights = [[0, 0.25, 0], [2, 0, 3], [0.5, 0, 0]]
    rows = [top, *([name, *row] for name, row in zip(top[1:], weights, strict=True))]
    graph = read("\n".join(",".join(str(row[k]) for k in order) for row in rows))
    assert list(map(str, graph.labels)) == top[1:]
    assert graph.adjacency.T.toarray().tolist() == weights


def test_three_edges_are_no_matrix_with_its_labels_in_the_middle(read):
    assert read("1,a,2\n3,1,5\n4,2,5\n", header=False).labels == (1, 2, 3, 4, "a")


def test_a_missing_value_is_no_unit(read):
    assert read("from,to,length\na,b,n/a\nc,d,3\n", weight=False).agents == 4
