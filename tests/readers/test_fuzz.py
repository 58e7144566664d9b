"""Damaged files give a graph or a ScenarioError. FUZZ_ROUNDS=50000 makes the search longer."""

import os
import random
import re

import pytest

from consensus_gym.errors import ScenarioError

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 200))
SAMPLES = {
    "edges": "# Directed graph\n# Nodes: 4 Edges: 3\nfrom,to,weight\n1,2,0.5\n2,3,1\n3,4,2\n",
    "konect": "% asym posweighted\n% 3 4 4\n1 2 1 90\n2 3 2 91\n3 4 1 92\n",
    "names": 'Roads\nOslo;"Bergen";0,5\nBergen;Molde;2\nMolde;Oslo;1\n',
    "matrix": ",a,b,c\na,0,1,0\nb,1,0,2\nc,0,2,0\n",
    "blanks": "name,1,2,3\n1,,1,\n2,1,,2\n3,,2,\n",
    "truths": "FALSE\tTRUE\tFALSE\nTRUE\tFALSE\tTRUE\nFALSE\tTRUE\tFALSE\n",
    "literal": "L = [1 -1 0;\n-1 2 -1;\n0 -1 1];\n",
    "gml": 'graph [ directed 1\nnode [ id 1 label "a" ]\nnode [ id 2 label "b&amp;" ]\n'
    "edge [ source 1 target 2 weight 0.5 graphics [ x 1 ] ]\n]\n",
    "pajek": '*Partition p\n*Vertices 3\n1\n*Network n\n*Vertices 3 1\n1 "a"\n2 "b" [1-2]\n'
    "*Arcs :1\n1 2 2 c Red\n*Edgeslist\n1: 2 3\n*Matrix\n0 1\n",
    "graphml": '<graphml>\n<key id="w" attr.name="weight">\n<default>2</default>\n</key>\n'
    '<graph edgedefault="directed">\n<node id="a"/>\n<node id="b"/>\n<edge source="a" target="b" '
    'directed="0">\n<data key="w">3</data>\n</edge>\n</graph>\n</graphml>\n',
    "mtx": "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 0.5\n3 2 1\n",
    "octave": "# name: s\n# type: scalar struct\n# length: 2\n# name: G\n# type: sparse matrix\n"
    "# nnz: 1\n# rows: 2\n# columns: 2\n1 2 1\n# name: v\n# type: matrix\n# ndims: 2\n1 2\n5\n6\n",
}
PIECES = (
    *" \t\n,;|\"'[]{}#%*:-.<>\0²٣é",
    *("", "0", "1", "-1", "1e999", "1e308", "1e-400", "nan", "9" * 18, "9" * 5000, "1,234", "\r"),
    *("Total", "TRUE", "array", "pattern", "&#0;", "sep=,\n", "source", "bip", "cell"),
)
OPTIONS = (
    *({}, {}, {}, {}, {"directed": True}, {"directed": False}, {"header": True}, {"header": False}),
    *({"format": "edges"}, {"format": "adjacency"}, {"format": "laplacian"}, {"weight": False}),
    *({"source": 1, "target": 0}, {"weight": 2}, {"agents": 4}, {"duplicates": "sum"}),
)


def mutated(text, chance):
    for _ in range(chance.randint(1, 3)):
        parts = re.findall(chance.choice((r"(?s).", r"\w+|\W", r".*\n?")), text) or [""]
        at, other = chance.randrange(len(parts)), chance.choice(parts)
        here, piece = parts[at], chance.choice(PIECES)
        parts[at] = chance.choice(("", piece, piece + here, other, here + other))
        text = "".join(parts if chance.random() < 0.95 else parts[:at])
    return text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SAMPLES)
def test_only_a_graph_or_a_scenario_error_comes_out(read, kind):
    assert read(SAMPLES[kind]).edges
    chance, refused = random.Random(kind), 0
    for _ in range(ROUNDS):
        text, options = mutated(SAMPLES[kind], chance), chance.choice(OPTIONS)
        try:
            graph = read(text, **options)
        except ScenarioError:
            refused += 1
        except Exception as error:
            error.add_note(f"{text!r:.600} with {options}")
            raise
        else:
            assert graph.adjacency.shape == (graph.agents, graph.agents)
            assert (graph.adjacency.data > 0).all()
    assert 0 < refused < ROUNDS
