"""Tables as spreadsheets and scripts write them. One with two readings is refused or noted."""

import numpy as np
import pytest

from consensus_gym.errors import ScenarioError

RING = [[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]]


def table(one="1", zero="0", diagonal=None, between=",", top="", side=("",) * 4, end="\n"):
    cells = [[one if value else zero for value in row] for row in RING]
    for i, row in enumerate(cells):
        row[i] = zero if diagonal is None else diagonal
    return top + "".join(side[i] + between.join(row) + end for i, row in enumerate(cells))


LETTERS = {"top": "name,A,B,C,D\n", "side": ("A,", "B,", "C,", "D,")}
NUMBERS = {"top": ",1,2,3,4\n", "side": ("1,", "2,", "3,", "4,")}


@pytest.mark.parametrize(
    "text",
    [
        table(zero="", **LETTERS),
        "My ring\n" + table(zero="", **LETTERS).replace(",", "\t"),
        table(zero="", **NUMBERS),
        table(zero="", top="A,B,C,D\n"),
        table(zero="", side=LETTERS["side"]),
        table(zero="", between=";"),
        table(zero="", diagonal="0", **LETTERS),
        table(diagonal="", **LETTERS),
        table(diagonal="-", between=" "),
        table("TRUE", "FALSE"),
        table("True", "False", **NUMBERS),
        table("True", "False", top="0,1,2,3\n"),
        table("TRUE", "FALSE", top='"","V1","V2","V3","V4"\n', side=NUMBERS["side"]),
        table(top='"","V1","V2","V3","V4"\n', side=NUMBERS["side"]),
        table("WAHR", "", between=";"),
        table(between=" ", end=";\n"),
        table(between=", ", end=" ;\n").rstrip(";\n"),
        "% a ring\nA = [" + table(between=" ", end=";\n") + "];",
        "[" + table(between=" ", end="; ") + "]",
        str(np.array(RING, float)),
        str(RING),
        f"```csv\n{table()}```\n",
        "0 1;\n1 2;\n2 3;\n3 0;\n",
    ],
)
def test_spellings_of_a_ring(read, text):
    graph = read(text)
    assert (graph.adjacency.toarray().tolist(), graph.directed) == (RING, False)


def test_small_tables_of_truth_are_no_edges(read):
    assert read("FALSE,TRUE\nTRUE,FALSE\n").labels == (0, 1)


def test_a_row_of_truth_is_no_title(read):
    with pytest.raises(ScenarioError):
        read(",TRUE,FALSE,TRUE\n,FALSE,TRUE,FALSE\n,TRUE,FALSE,TRUE\n,FALSE,TRUE,FALSE\n")


def test_half_a_matrix_needs_its_direction(read):
    text = ",a,b,c\na,,1,0\nb,,,2\nc,,,\n"
    with pytest.raises(ScenarioError, match="One half"):
        read(text)
    assert read(text, directed=False).adjacency.toarray()[1].tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,a,b,c\na,0,1,0\nb,1,0,2\nc,0,2,0\nTotal,1,3,2\n", "Line 5 .* totals"),
        ("name,a,b,c,Sum\na,0,1,0,1\nb,1,0,2,3\nc,0,2,0,2\n", "column of totals"),
        (",a,b,c,Total\na,0,1,0,1\nb,1,0,2,3\nc,0,2,0,2\nTotal,1,3,2,0\n", "totals"),
        (",a,b,c,Total\na,0,1,0,1\nb,1,0,2,3\nc,0,2,0,2\nTotal,1,3,2,\n", "totals"),
        (",a,b,c,All\na,0,1,0,1\nb,1,0,2,3\nc,0,2,0,2\nAll,1,3,2,6\n", "totals"),
        ("0,1,0,1\n1,0,2,3\n0,2,0,2\n1,3,2,6\n", "totals"),
        (",a,b,c,d\na,0,1,0,1\nb,1,0,,0\nc,0,1,0,1\nd,1,0,1,0\n", "Line 3 has an empty cell"),
        (",a,b,c\na,,1,\nb,1,,n/a\nc,,1,\n", "Line 3 has 'n/a'"),
    ],
)
def test_totals_and_missing_values_are_named(read, text, cause):
    with pytest.raises(ScenarioError, match=cause):
        read(text)


def test_an_agent_may_be_named_like_a_total(read):
    assert read("from,to\nAisne,Oise\nSomme,Oise\n").labels == ("Aisne", "Oise", "Somme")


def test_a_triangle_is_no_path_with_totals(read):
    assert read(",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0\n").edges == 3


@pytest.mark.parametrize(
    "text", ["0,1\n1,2\n2,3\n3,4\n4,1\n", "0\t1\t2\n1\t2\t5\n2\t3\t5\n3\t4\t5\n4\t1\t5\n"]
)
def test_numbered_columns(read, text):
    assert "5 agents. If it is a header" in " ".join(read(text).notes)
    assert "there are 4 agents" in " ".join(read(text).notes)
    for header, agents in ((True, 4), (False, 5)):
        graph = read(text, header=header)
        assert graph.agents == agents
        assert "If it is a header" not in " ".join(graph.notes)


def test_an_edge_that_repeats_a_header_of_numbers_is_kept(read):
    assert read("0,1\n0,1\n1,2\n", header=True).edges == 2


def test_numbered_rows(read):
    assert "numbers the rows" in " ".join(read("0,5,6\n1,6,7\n2,7,8\n3,8,5\n").notes)


@pytest.mark.parametrize(
    ("first", "second", "noted"),
    [
        ("North", "North.", True),
        ("North", "NORTH", True),
        ("North", "Norht", True),
        ("North", "Nort", True),
        ("New York", "New  York", True),
        ("bus_1", "bus01", True),
        ("Zürich", "Zurich", True),
        ("North", "South", False),
        ("bus1", "bus10", False),
        ("bus101", "bus11", False),
        ("10.1.11.0", "10.11.1.0", False),
        ("Room A", "Room B", False),
    ],
)
def test_names_that_nearly_coincide(read, first, second, noted):
    notes = " ".join(read(f"source,target\n{first},East\nEast,{second}\n").notes)
    assert (repr(first) in notes and repr(second) in notes) == noted
